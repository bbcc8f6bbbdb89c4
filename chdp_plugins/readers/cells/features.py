"""The columns in which a source says what each feature is: a gene, an antibody, a peak."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
import pandas as pd
from scipy import sparse

from chdp_core import warn
from chdp_plugins.readers.tables.sheets import Sheet

# What Cell Ranger, MuData and others call the genes among several kinds of feature.
_EXPRESSION = re.compile(r"(?i)gene[ _.]?expression|gex")
_GENE = re.compile(rf"{_EXPRESSION.pattern}|m?rna|genes?|sct")
# Kinds of gene, as GTF and GFF files have them.
_BIOTYPE = re.compile(
    r"(?i).*(rna|gene|coding|transcript|intronic|overlapping)|cds|exon|antisense|ribozyme|tec"
)
_OTHER = re.compile(
    r"(?i).*(antibod|antigen|crispr|multiplex|hashtag|totalseq|abseq|codeword|control.probe).*"
    r"|(adt|hto|cmo|ab|peak|guide|s?grna)s?|atac|cite(.?seq)?|hashing"
    r"|protein.expression|surface.proteins?"
)
_PROTEIN = re.compile(r"(?i)prot(eins?)?")  # Antibodies if the rest are "RNA"; else genes.
_MODALITY = re.compile(r"(?i)modality|assay")
# Headings of such columns. Joining AnnData objects adds "-0" and the like.
KIND_HEADING = re.compile(
    r"(?i)((feature|library|data)[_. ]?)?(types?|kinds?|class|modality|assay)(-.+)?"
)
GENE = "gene"


def is_gene_kind(kind: str) -> bool:
    return _GENE.fullmatch(kind) is not None


def is_kind(word: str) -> bool:
    """Whether it is a kind of feature, or of gene."""
    return any(pattern.fullmatch(word) for pattern in (_GENE, _BIOTYPE, _OTHER))


def _meanings(heading: str, words: set[str]) -> dict[str, str]:
    """What each word of a column says. Only a column of modalities makes an unknown one no gene."""
    rest = {word for word in words if word and not _OTHER.fullmatch(word)}
    genes = set(filter(is_gene_kind, rest))
    is_modality = any(map(_EXPRESSION.fullmatch, rest)) or bool(
        genes and (_MODALITY.search(heading) or all(map(_PROTEIN.fullmatch, rest - genes)))
    )

    def meaning(word: str) -> str:
        if word not in rest:
            return word
        if word in genes or _BIOTYPE.fullmatch(word):
            return GENE
        return word if is_modality else ""

    return {word: meaning(word) for word in words}


def stated_kinds(columns: Iterable[tuple[str, Sequence[str]]]) -> tuple[str, ...]:
    """For each feature: ``GENE``, what else any of these headed columns says it is, or ""."""
    said = []
    for heading, words in columns:
        meanings = _meanings(heading, set(words))
        said.append([meanings[word] for word in words])
    return tuple(
        max(kinds, key=lambda kind: (kind not in ("", GENE), kind))
        for kinds in zip(*said, strict=True)
    )


@attrs.frozen(eq=False)
class Counts:
    """(cells, features) values, which need not be counts; NaN is a missing one.

    Attributes:
        advice: a sentence on where else the source may hold counts.
        kinds: what the source says that each feature is, as ``stated_kinds`` gives it.
    """

    name: str
    values: sparse.csr_array
    genes: tuple[str, ...]
    advice: Callable[[], str] = str
    kinds: tuple[str, ...] = ()


Cells: TypeAlias = tuple[pd.DataFrame, Counts]  # What is known of each cell, and its values.
Split: TypeAlias = tuple[Sheet, Counts | None]  # The same of a table, which may have no counts.


def as_name(value: Any) -> str:
    """A name of any type as text; "" for none."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return "" if pd.isna(value) is True else str(value)


def unique_names(names: Iterable[str], source: str) -> tuple[str, ...]:
    """The names, with "-1", "-2" and so on after each repeat, as AnnData has it."""
    result = list(names)
    taken, seen, repeated = set(result), Counter[str](), []
    for index, name in enumerate(result):
        if seen[name]:
            while f"{name}-{seen[name]}" in taken:
                seen[name] += 1
            result[index] = f"{name}-{seen[name]}"
            taken.add(result[index])
            repeated.append((name, result[index]))
        seen[name] += 1
    if repeated:
        warn(
            f"{len(repeated)} duplicate gene name(s) in {source} got a suffix: the second "
            f"{repeated[0][0]!r} is {repeated[0][1]!r}."
        )
    return tuple(result)


def to_csr(values: Any) -> sparse.csr_array:
    """A canonical copy of a sparse matrix, or of a dense one read a block of rows at a time."""
    if sparse.issparse(values):
        result = sparse.csr_array(values, copy=True)
    else:
        step = 1 + 4_000_000 // max(values.shape[1], 1)
        blocks = (np.asarray(values[i : i + step]) for i in range(0, max(values.shape[0], 1), step))
        wide = (each.astype(np.promote_types(each.dtype, np.int32)) for each in blocks)
        result = sparse.csr_array(sparse.vstack([sparse.csr_array(each) for each in wide]))
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def cell_frame(cells: Iterable[str]) -> pd.DataFrame:
    return pd.DataFrame(index=pd.Index(list(cells), dtype=object))


# Of HTSeq (bare in old versions; R may add an "X" or make hyphens), STAR and featureCounts.
_TALLY = re.compile(
    r"(?i)X?[-_.]*(no.feature|too.low.aQual|not.aligned|alignment.not.unique)|X?[-_.]+ambiguous"
    r"|N[-_.](unmapped|multimapping|noFeature|ambiguous)"
    r"|Unassigned[-_.](Ambiguity|Multi\w+|No\w+|Unmapped|Mapping\w+|Fragment\w+|Chimera|Secondary"
    r"|Duplicate|Read.Type|Singleton|Overlapping.Length)"
)
# Tallies where they come with one of those; alone, they are as likely a survey's unnamed species.
_PLAIN_TALLY = re.compile(r"(?i)ambiguous|unassigned([-_.]\w+)?|unmapped")
TOTAL = re.compile(r"(?i)((grand|row)[-_. ]?)?totals?|row[-_. ]?sums?")
# What Seurat, Scanpy and scater keep for each cell. A gap is any of "_", ".", "-" and " ".
CELL_STATISTIC = re.compile(
    r"(?i)n[-_. ]?(Count|Feature)s?([-_. ].+)?|nUMIs?|nGenes?"
    r"|n[-_. ](genes|counts|umis?)([-_. ].+)?"
    r"|(log1p|percent|pct.counts)[-_. ].+|total[-_. ](counts|features|genes|reads|umis?).*"
    r"|lib(rary)?[-_. ]?size|size[-_. ]?factor"
    r"|seurat.clusters|.+snn.res.+|(leiden|louvain)([-_. ].+)?|orig.ident"
    r"|(S|G2M|doublet)[-_. ]score|(X_)?(umap|tsne)[-_. ]?\d"
)
# BD's and BioLegend's antibodies, and the usual marks of tags. "adt-1" is a worm's gene.
_ANTIBODY = re.compile(
    r".+\|pAbO|.*(?i:Total.?Seq|AbSeq|hashtag.?\d).*|(ADT|HTO|CITE|CMO)[-_.:].+|(HTO|CMO)\d+"
    r"|(?i:adt|hto|prot)_[A-Z].*|(?i:ab)_CD\d.*|(?i:anti[-_.](human|mouse|CD\d)).*"
    r"|.+[-_.]((?i:ADT|HTO|prot)|CITE)"
)
# The blank codes and negative probes of imaging assays.
_CONTROL = re.compile(
    r"(?i)(blank|neg(ative|prb|probe|control\w*)|system.?control|false.?code|\w*codeword)[-_. ]?\d+"
)
_NEARLY_ALL = 0.8
_NUMBERED = re.compile(r"[A-Za-z]+[-_.:]?\d+")


def totals_among(values: sparse.csr_array, names: Sequence[str]) -> list[int]:
    """The columns that are named as totals, and are nowhere less than the sum of the others."""
    named = [index for index, name in enumerate(names) if TOTAL.fullmatch(name)]
    if not named or len(named) == len(names):
        return []
    columns = values[:, named].toarray()
    rest = values @ np.ones(len(names)) - columns.sum(axis=1)
    return [i for i, column in zip(named, columns.T, strict=True) if not np.any(column < rest)]


def _kinds_by_name(names: Sequence[str]) -> list[str]:
    patterns = {"tallies": _TALLY, "statistics": CELL_STATISTIC, "antibodies": _ANTIBODY}
    patterns["controls"] = _CONTROL
    kinds = [
        next((kind for kind, pattern in patterns.items() if pattern.fullmatch(name)), "")
        for name in names
    ]
    pairs = list(zip(names, kinds, strict=True))
    marked = [name for name, kind in pairs if kind == "antibodies" and "|" not in name]
    numbered = [name for name in marked if _NUMBERED.fullmatch(name)]
    if len(marked) > _NEARLY_ALL * len(names) or len(numbered) > len(names) / 2:
        return [""] * len(names)  # A panel of antibodies, or "ADT_1" and so on, is the subject.
    if "tallies" in kinds:
        return ["tallies" if _PLAIN_TALLY.fullmatch(name) else kind for name, kind in pairs]
    return kinds


def _other_kinds(matrix: Counts) -> list[str]:
    """For each feature, what it is instead of a gene; "" for a gene."""
    kinds = _kinds_by_name(matrix.genes)
    rest = [index for index, kind in enumerate(kinds) if not kind]
    if any(map(TOTAL.fullmatch, matrix.genes)):
        for index in totals_among(matrix.values[:, rest], [matrix.genes[i] for i in rest]):
            kinds[rest[index]] = "totals"
    for index, stated in enumerate(matrix.kinds):
        if stated == GENE and kinds[index] != "antibodies":  # Merging tools call those genes too.
            kinds[index] = ""
        elif stated not in ("", GENE):
            kinds[index] = stated
    return kinds


def only_genes(matrix: Counts, wanted: Collection[str]) -> Counts:
    """The genes and any other feature that is ``wanted``, each with a name of its own.

    A matrix with no genes at all, such as one of antibodies alone, stays whole.
    """
    names, kinds = matrix.genes, _other_kinds(matrix)
    genes = {name.casefold() for name, kind in zip(names, kinds, strict=True) if not kind}
    spared = {name.casefold() for name in wanted} - genes
    kept = [i for i, name in enumerate(names) if not kinds[i] or name.casefold() in spared]
    if genes and len(kept) < len(names):
        if not wanted:
            example = next(name for name, kind in zip(names, kinds, strict=True) if kind)
            warn(
                f"{len(names) - len(kept)} feature(s) in {matrix.name}, such as {example!r}, are "
                f"not genes and are left out: {', '.join(sorted(set(kinds) - {''}))}. To model any "
                "of them, list all that are wanted in data.response."
            )
        matrix = attrs.evolve(matrix, values=matrix.values[:, kept])
        names = tuple(names[index] for index in kept)
    return attrs.evolve(matrix, genes=unique_names(names, matrix.name), kinds=())
