"""What the names in a table of counts show: which are genes, which cells, and which neither."""

import re
from collections.abc import Collection, Sequence
from functools import cached_property

import attrs

from chdp_core import warn
from chdp_plugins.readers.cells.features import CELL_STATISTIC
from chdp_plugins.readers.joins import cell_key, naming_columns
from chdp_plugins.readers.tables.column import Column, folded
from chdp_plugins.readers.tables.sheets import Sheet

CELL = re.compile(
    r"(?i)^cells?\b|^cell[-_ .]?(\d|id|name|index|barcode|no\b|num)|^barcode"
    r"|(?<![ACGT])[ACGT]{10,18}(?![ACGT])"
)
GENE = re.compile(
    r"(?i)^genes?\b|^gene[-_ .]?(\d|id|name|symbol|index|no\b|num)|^ens[a-z]*g\d|^symbol|^feature"
    r"|^entrez|^ensembl|^hgnc"
)
TAXON = re.compile(r"(?i)^(species|taxon|taxa|otu|asv)([-_ .]?(id|name|code))?$")
# Longer than most barcodes, it may also be a guide RNA or an amplicon, and so a feature.
_SEQUENCE = re.compile(r"(?i)[ACGT]{10}")
# Symbols that nearly every experiment has, and so many of them as no cells are called by chance.
_HOUSEKEEPING = re.compile(r"(?i)RP[LS]\d+[AL]?|MT-[A-Z]+\d?|ACTB|GAPDH|MALAT1|B2M|EEF1A1")
_ENOUGH_HOUSEKEEPING = 5
_NEARLY_ALL = 0.8  # The share of headings that must be barcodes for the others to stand out.

# Headings of columns that may hold whole numbers and yet are never a gene's or a cell's counts.
_TITLES = ("id", "cell", "cell id", "gene", "gene id", "geneid")
_NOTES = (
    "",
    "group",
    "batch",
    "sample",
    "label",
    "cluster",
    "truth",
    "chr",
    "start",
    "end",
    "length",
)
# Further such headings, as ``folded`` spells them. Leaving these out is announced.
_ID = re.compile(
    r"(cell|gene|feature|transcript|spot|row|barcode|ncbi|hgnc) ?"
    r"(id|idx|index|no|num|number|label)s?"
    r"|.+ id|entrez ?(gene)? ?(id)?|barcodes?|index|unnamed: 0"
)
_MEASURE = re.compile(
    r"(gene|exon|exonic|transcript|tx|effective|feature) ?(length|len|size|start|end)"
    r"|(start|end) pos(ition)?|width|strand|chrom(osome)?( name)?|gc( content| percent)"
    r"|(n|num) ?cells( by counts)?|mean counts|pct dropout.*"
)
# What a survey or an experiment notes of each sample. LAT, lon and ph are genes.
_DESIGN = re.compile(
    r"(elevation|altitude|depth|latitude|longitude|temperature|year|month|week|day|date|age"
    r"|time ?(point)?|plot|site|station|transect|quadrat|replicate|donor|patient|plate|well|fov"
    r"|clusters?|batch|sample|group)( ?(no|nr|num|number)| (m|cm|c|years|days))?"
)


@attrs.frozen(slots=False)
class Clues:
    """What tells genes from cells and annotations.

    Attributes:
        columns: the annotations that are needed, which are therefore no genes.
        genes: the genes that are needed, if they are known.
        metadata: a table that names the cells.
        guesses: whether a heading that is not ``expected`` may mark an annotation.
    """

    columns: Collection[str]
    genes: Collection[str] = ()
    metadata: Sheet | None = None
    guesses: bool = True

    @cached_property
    def _notes(self) -> set[str]:
        return {*_TITLES, *_NOTES, *map(folded, self.columns)}

    @cached_property
    def _genes(self) -> set[str]:
        return set(map(folded, self.genes))

    def is_expected(self, name: str) -> bool:
        """Whether it heads an annotation that is needed, or one so usual as to need no mention."""
        return folded(name) in self._notes

    def is_annotation(self, name: str) -> bool:
        key = folded(name)
        known = any(pattern.fullmatch(key) for pattern in (_ID, _MEASURE, _DESIGN))
        known = known or bool(CELL_STATISTIC.fullmatch(name))
        return key in self._notes or (self.guesses and known and key not in self._genes)

    def listed(self, names: Sequence[str]) -> int:
        """How many of these the metadata has as cells."""
        listings = naming_columns(self.metadata) if self.metadata else []
        keys = set(map(cell_key, names))
        return max((len(keys.intersection(map(cell_key, each))) for each in listings), default=0)


def mostly(pattern: re.Pattern[str], names: Sequence[str]) -> bool:
    return sum(bool(pattern.search(name)) for name in names) > len(names) / 2


def is_heading(name: str) -> bool:
    """Whether it is a word that heads a column of names, rather than one of the names."""
    word = bool(CELL.match(name) or GENE.match(name)) and not re.search(r"(?i)\d|[ACGT]{10}", name)
    key = folded(name)
    listed = key in (*_TITLES, *_NOTES, "name")
    return word or listed or any(each.fullmatch(key) for each in (_ID, _DESIGN, TAXON))


def _has_housekeeping(names: Sequence[str]) -> bool:
    return sum(bool(_HOUSEKEEPING.fullmatch(name)) for name in names) >= _ENOUGH_HOUSEKEEPING


def genes_in_rows(
    notes: Sheet, down: Sequence[str], across: Sequence[str], clues: Clues
) -> bool | None:
    """Whether ``down`` names genes and ``across`` cells; None if nothing shows it.

    The names outrank the corner, which may label the header row as well as the first column.
    """
    genes, corner = set(clues.genes), [column.name for column in notes.columns[:1]]
    leanings = (  # The strongest evidence comes first.
        len(genes.intersection(down)) - len(genes.intersection(across)),
        -sum(bool(notes.find(name)) for name in clues.columns),
        clues.listed(across) - clues.listed(down),
        mostly(GENE, down) + mostly(CELL, across) - mostly(CELL, down) - mostly(GENE, across),
        _has_housekeeping(down) - _has_housekeeping(across),
    )
    if any(leanings):
        return next(leaning > 0 for leaning in leanings if leaning)
    by_corner = mostly(GENE, corner) - mostly(CELL, corner)
    by_sequences = mostly(_SEQUENCE, across) - mostly(_SEQUENCE, down)
    if by_corner * by_sequences < 0:
        warn(
            f"The DNA sequences that name the {'rows' if by_corner > 0 else 'columns'} of "
            f"{notes.name} are taken as genes, since its corner says {corner[0]!r}. If they are "
            f"cells, set data.genes_in={'columns' if by_corner > 0 else 'rows'}."
        )
    return (by_corner or by_sequences) > 0 if by_corner or by_sequences else None


def is_set_aside(column: Column, clues: Clues) -> bool:
    """Whether only its heading keeps a column from being counts, and nobody asked for it."""
    name = column.name
    return clues.is_annotation(name) and not clues.is_expected(name) and not column.holds_labels()


def row_titles(notes: Sheet, clues: Clues) -> Column | None:
    """The column that names the rows. Numeric ids serve if no words tell the rows apart."""
    if notes.row_names:
        return notes.row_names
    aside = [each for each in notes.columns if is_set_aside(each, clues)]
    free = (c for c in notes.columns if folded(c.name) in _TITLES or not clues.is_expected(c.name))
    words = next((each for each in free if each not in aside), None)
    ids = next((each for each in aside if _ID.fullmatch(folded(each.name))), None)
    if words and ids and len(set(words.labels())) < len(set(ids.labels())) / 2:
        return ids
    return words or ids


def report_columns(
    notes: Sheet, titles: Column | None, across: Sequence[str], totals: Sequence[str], clues: Clues
) -> None:
    """Name the columns of numbers that are left out, and any among barcodes that are kept."""
    aside = [c.name for c in notes.columns if c is not titles and is_set_aside(c, clues)]
    aside += totals
    if aside:
        warn(
            f"The column(s) {', '.join(map(repr, aside))} of {notes.name} are not counts, going by "
            "their headings, and are left out of the matrix. To model one, rename it."
        )
    odd = [name for name in across if not _SEQUENCE.search(name)]
    if 0 < len(odd) <= (1 - _NEARLY_ALL) * len(across):
        warn(
            f"{len(odd)} column(s) of {notes.name}, such as {odd[0]!r}, are read as counts, but "
            "are not headed by a barcode as the others are. If they are annotations, remove them."
        )
