"""Some rows of the parts of an AnnData store, read without the others."""

from typing import Any

import pandas as pd

from chdp_core import Array


def is_by_row(stored: Any) -> bool:
    """Whether a stored matrix is dense, or sparse with each row in one piece."""
    return hasattr(stored, "dtype") or stored.attrs.get("encoding-type") == "csr_matrix"


def rows_of(values: Any, rows: Array) -> Any:
    """Of an array, a backed sparse matrix or a frame. One read serves rows that lie close."""
    if isinstance(values, pd.DataFrame):
        return values.iloc[rows]
    block = values[int(rows[0]) : int(rows[-1]) + 1]
    block = block.compute() if hasattr(block, "compute") else block
    return block if block.shape[0] == len(rows) else block[rows - rows[0]]


def stored_rows(stored: Any, rows: Array) -> Any:
    """Of a matrix, a column or a whole frame."""
    from anndata.io import read_elem, sparse_dataset

    kind = stored.attrs.get("encoding-type")
    if kind == "dataframe":
        index, names = stored.attrs["_index"], list(stored.attrs["column-order"])
        frame = pd.DataFrame({name: stored_rows(stored[name], rows) for name in names})
        labels = pd.Index(
            stored_rows(stored[index], rows), name=None if index == "_index" else index
        )
        return frame.set_index(labels) if names else pd.DataFrame(index=labels)
    if kind == "categorical":
        codes, levels = rows_of(stored["codes"], rows), read_elem(stored["categories"])
        return pd.Categorical.from_codes(codes, levels, bool(stored.attrs["ordered"]))
    if kind == "csr_matrix":
        return rows_of(sparse_dataset(stored), rows)
    if kind == "array":
        return rows_of(stored, rows)
    if kind == "string-array":
        return rows_of(stored.asstr() if hasattr(stored, "asstr") else stored, rows).astype(object)
    return read_elem(stored)[rows]
