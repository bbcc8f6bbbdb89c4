"""The readers that know genes and cells: AnnData, Cell Ranger's files, and tables of counts."""
