"""Tables of counts: what in them is a gene, a cell or neither."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from chdp_core import ChdpError, ChdpWarning
from chdp_plugins.readers.chunks import read_rows
from tests.inputs.cells import COUNTS, DONORS, assert_reads, made_up, read
from tests.support import shared

pytestmark = pytest.mark.filterwarnings("error::chdp_core.errors.ChdpWarning")

IDS = np.arange(10) * 977 + 10435
LONG = COUNTS.rename_axis(index="cell", columns="gene").stack().rename("count").reset_index()


@pytest.mark.parametrize("corner", ["Cell", "barcode", "cell_id", "gene", "Symbol", ""])
@pytest.mark.parametrize("table", [COUNTS, COUNTS.T])
def test_barcodes_outrank_the_corner(write, table, corner):
    assert_reads(write(table.rename_axis(corner).to_csv()))


def test_barcodes_in_lower_case(write):
    table = COUNTS.rename(str.lower)
    assert_reads(write(table.T.rename_axis("cell").to_csv()), table)


def test_common_symbols_outrank_the_corner(write):
    genes = ["ACTB", "GAPDH", "RPL3", "RPS6", "MT-CO1", *"VWXYZ"]
    table = pd.DataFrame(COUNTS.to_numpy(), [f"w{well}" for well in range(16)], genes)
    assert_reads(write(table.T.rename_axis("Cell").to_csv()), table)


def test_long_sequences_yield_to_the_corner(write):
    guides = [barcode[:16] * 2 for barcode in COUNTS.index[:10]]
    table = pd.DataFrame(COUNTS.to_numpy(), [f"w{well}" for well in range(16)], guides)
    with pytest.warns(ChdpWarning, match="taken as genes.*genes_in=columns"):
        assert_reads(write(table.T.rename_axis("feature").to_csv()), table)


@pytest.mark.parametrize("name", ["m.csv", "m.xlsx"])
@pytest.mark.parametrize("stem", ["ENSG0000090", "Zq"])
def test_a_table_with_no_header(tmp_path, name, stem):
    table, path = COUNTS.T.set_axis([f"{stem}{gene}" for gene in range(10)]), tmp_path / name
    (table.to_csv if name == "m.csv" else table.to_excel)(path, header=False)
    with pytest.raises(ChdpError, match=r"looks like counts.*data\.header=false"):
        read(path, genes_in="rows")
    data = read(path, header=False, genes_in="rows", metadata=DONORS, group="donor")
    assert data.responses == tuple(table.index)
    assert_array_equal(data.y.toarray(), COUNTS)
    assert list(data.group) == [0, 1] * 8


@pytest.mark.parametrize(
    ("corner", "cells"),
    [("", [1, 2] * 8), ("gene", range(0, 32, 2)), ("Hugo", range(16)), ("Hugo", range(99, 147, 3))],
)
def test_numbers_may_name_cells(write, corner, cells):
    table = COUNTS.set_axis(list(map(str, cells)))
    assert_reads(write(table.T.rename_axis(corner).to_csv()), table, genes_in="rows")


def test_a_headerless_file_for_each_cell(write):
    paths = [write(COUNTS.iloc[i].to_csv(header=False), f"{i}.csv") for i in range(3)]
    with pytest.raises(ChdpError, match=r"data\.header=false"):
        read(paths, genes_in="rows")
    assert_array_equal(read(paths, header=False, genes_in="rows").y.toarray(), COUNTS[:3])


@pytest.mark.parametrize("heading", ["entrez_id", "EntrezID", "NCBI gene ID", "entrezgene"])
def test_numeric_ids_name_the_genes(write, heading):
    table = COUNTS.set_axis(IDS.astype(str), axis=1)
    assert_reads(write(table.T.rename_axis(heading).to_csv()), table)


def test_numeric_ids_name_the_cells(write):
    table = COUNTS.set_axis([str(5698 + 31 * cell) for cell in range(16)])
    saved = table.rename_axis("Cell_Index").assign(Sample_Name="pond").to_csv()
    assert_reads(write("####\n## A targeted panel\n####\n" + saved), table)


@pytest.mark.parametrize("heading", ["entrez_id", "gene_length", "Effective.Length", "Total"])
def test_notes_on_genes_are_no_cells(write, heading):
    table = COUNTS.T.assign(**{heading: IDS}).rename_axis("gene_name")
    for source in (write(table.to_csv()), table):
        with pytest.warns(ChdpWarning, match=f"'{heading}' of .* left out"):
            assert_reads(source)


@pytest.mark.parametrize("heading", ["nCount_RNA", "RNA_snn_res.0.8", "n_genes", "percent.mt"])
@pytest.mark.parametrize("turn", [False, True])
def test_notes_on_cells_are_no_genes(write, heading, turn):
    table = COUNTS.assign(**{heading: range(16)})
    with pytest.warns(ChdpWarning, match=f"'{heading}'.* left out"):
        assert_reads(write((table.T if turn else table).to_csv()))


def test_notes_on_cells_serve_as_covariates(job, write):
    data = job(write(COUNTS.assign(nCount_RNA=range(16)).to_csv()), covariates="nCount_RNA").data
    assert_array_equal(data.columns["nCount_RNA"], range(16))
    assert_array_equal(data.y.toarray(), COUNTS)


@pytest.mark.parametrize(
    "name", ["__no_feature", "X__ambiguous", "not_aligned", "N_unmapped", "CD3|CD3E|AHS0033|pAbO"]
)
def test_tallies_and_antibodies_are_left_out_unless_named(write, name):
    path = write(COUNTS.assign(**{name: range(900, 916)}).T.to_csv())
    with pytest.warns(ChdpWarning, match="1 feature.* are not genes and are left out"):
        assert_reads(path)
    assert read(path, response=[name], genes_in="rows").responses == (name,)


def test_genes_with_names_like_those_are_kept(write):
    genes = ["adt-1", "pct-1", "ID1", "PC", "N", "Sum1", "total1", "no", "NGEF", "PC_1"]
    table = COUNTS.set_axis(genes, axis=1)
    assert_reads(write(table.to_csv()), table)


@pytest.mark.parametrize(
    "headings", [("cell", "gene", "count"), ("Var2", "Var1", "value"), ("barcode", "feature", "y")]
)
def test_long_tables(write, headings):
    table = LONG.set_axis(headings, axis=1).assign(donor=DONORS["donor"].to_numpy().repeat(10))
    table = table[(LONG["count"] > 0) | (LONG.index < 10)]
    for source in (table, write(table.iloc[:, ::-1].to_csv(index=False, sep="\t"))):
        assert_reads(source, group="donor")
    assert_reads(table.drop(columns="donor"), group="donor", metadata=DONORS[::-1])


def test_other_tables_are_not_taken_for_long_ones(job):
    table = pd.DataFrame({"a": [*"ppqq"], "b": [*"rsrs"], "n": [3, 1, 4, 9]})
    assert list(read(table, response=["n"], genes_in="columns").y[:, 0]) == [3, 1, 4, 9]
    ready = job(COUNTS.join(DONORS), group="donor")
    assert np.isnan(read_rows(ready, table.assign(donor="a")).y).all()


def test_new_cells_in_a_long_table(job):
    assert_array_equal(read_rows(job(COUNTS), LONG[::-1]).y.toarray(), COUNTS[::-1])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.concat([LONG, LONG[3:4]]), "row 161 .* repeats 'Zq3x'"),
        (LONG.assign(reads=9), "'count' or 'reads' may be the counts"),
        (LONG.assign(cell=[None, *LONG["cell"][1:]]), "row 1 .* has no 'cell'"),
        (LONG.assign(donor=["a", "b"] * 80), "has a second 'donor' in row 2"),
        (pd.DataFrame({"a": [*"ppqq"], "b": [*"rsrs"], "n": 1}), "long table.*'gene' and 'cell'"),
    ],
)
def test_unclear_long_tables_are_refused(table, message):
    with pytest.raises(ChdpError, match=message):
        read(table, group="donor")


def test_one_cell_is_refused_but_may_be_predicted(job):
    with pytest.raises(ChdpError, match=f"one cell, '{COUNTS.index[0]}', with 10 genes"):
        read(COUNTS[:1])
    assert_array_equal(read_rows(job(COUNTS), COUNTS[:1]).y.toarray(), COUNTS[:1])


@pytest.mark.parametrize(
    ("values", "how"),
    [
        (lambda table: np.arange(len(table)) * 977 + 10435, "times the counts of the rest"),
        (lambda table: table.sum(axis=1), "the sum of all the others"),
        (lambda table: range(len(table)), "count up"),
    ],
)
@pytest.mark.parametrize("kind", ["cell", "gene"])
def test_values_give_away_what_no_list_of_names_has(kind, values, how):
    table = COUNTS.set_axis([f"c{cell}" for cell in range(16)])
    table = table.T if kind == "cell" else table
    with pytest.warns(ChdpWarning, match=rf"1 {kind}\(s\) .*{how}.*: 'odd'"):
        read(table.assign(odd=values(table)), genes_in="rows" if kind == "cell" else "columns")


def test_a_column_among_barcodes_is_named():
    with (
        pytest.warns(ChdpWarning, match="vary too little to be counts: 'exons'"),
        pytest.warns(ChdpWarning, match="'exons', are read as counts"),
    ):
        read(COUNTS.T.assign(exons=3))


def test_truly_high_genes_and_cells_pass():
    table = made_up(60, 300)
    table[["MALAT1", "Hbb-bs", "mt-Co1"]] = table.iloc[:, :3] * 500 + 100
    table["marker"] = [5000] * 10 + [0] * 50
    table[:25] *= 30
    assert_reads(table, table)


@pytest.mark.parametrize("name", ["kang_ifnb", "paul15", "labelled/cell_lines"])
def test_real_counts_pass(name):
    pytest.importorskip("anndata")
    read(shared(f"data/{name}.h5ad"))


@pytest.mark.parametrize("spelling", ["{}", "pond_{}-1", "{}-1_2", "pond:{}.1"])
def test_barcodes_match_whatever_one_side_adds(spelling):
    metadata = DONORS.rename(lambda cell: spelling.format(cell[:16]))[::-1]
    with pytest.warns(ChdpWarning, match="by their barcodes alone"):
        assert_reads(COUNTS, metadata=metadata, group="donor")


@pytest.mark.parametrize("suffixes", [["-2"], ["-1_1", "-1_2"]])
def test_barcodes_of_another_sample_do_not_match(suffixes):
    metadata = pd.concat([DONORS.set_axis(DONORS.index.str[:16] + each) for each in suffixes])
    with pytest.raises(ChdpError, match=f"nearest name there is '{metadata.index[0]}'"):
        read(COUNTS, metadata=metadata)


@pytest.mark.parametrize(
    "headings",
    [("well", "gene", "count"), ("plot", "species", "abundance"), ("spot", "gene", "y")],
)
@pytest.mark.parametrize("genes", [COUNTS.columns, IDS.astype(str)])
def test_long_tables_of_numbered_cells_or_genes(write, headings, genes):
    wide = pd.DataFrame(COUNTS.to_numpy(), [str(3 * cell) for cell in range(16)], genes)
    table = wide.stack().reset_index().set_axis(headings, axis=1)
    path = write(table.to_csv(index=False))
    for source in (path, pd.read_csv(path)):
        assert_reads(source, wide)


def test_a_long_table_of_numbers_alone_must_name_its_genes():
    table = pd.DataFrame(COUNTS.to_numpy()).stack().reset_index().set_axis([*"ijv"], axis=1)
    with pytest.raises(ChdpError, match=r"long table.*'i' and 'j'.*'gene' and 'cell'"):
        read(table, genes_in="columns")


@pytest.mark.parametrize("genes", [["x", "y", "z"], ["n", "m"]])
def test_a_few_columns_of_counts_are_no_long_table(genes):
    table = made_up(200, len(genes)).set_axis(genes, axis=1)
    assert_reads(table, table)


@pytest.mark.parametrize("stem", ["ADT_", "HTO-", "leiden_", "percent_"])
@pytest.mark.parametrize("axis", [0, 1])
def test_numbered_names_that_look_like_something_else(write, stem, axis):
    table = COUNTS.set_axis([f"{stem}{i}" for i in range(COUNTS.shape[axis])], axis=axis)
    if axis == 1 and stem.isupper():
        table = table.rename(columns={f"{stem}9": "other"})
    assert_reads(write(table.T.to_csv()), table, genes_in="rows")


@pytest.mark.parametrize("corner", ["Hugo", "species"])
@pytest.mark.parametrize("cells", [range(0, 32, 2), np.random.default_rng(0).permutation(16)])
def test_cells_may_be_numbered_in_any_order(write, corner, cells):
    table = COUNTS.set_axis(list(map(str, cells)))
    assert_reads(write(table.T.rename_axis(corner).to_csv()), table, genes_in="rows")


def test_large_counts_that_never_tie_are_no_header(write):
    table = pd.DataFrame(np.random.default_rng(0).integers(5000, size=(30, 8)), [*"abc"] * 10)
    with pytest.raises(ChdpError, match="looks like counts"):
        read(write(table.to_csv(header=False)), genes_in="rows")


@pytest.mark.parametrize("genes_in", ["rows", "columns"])
def test_a_survey_keeps_its_species(write, genes_in):
    def save(table):
        return write((table.T if genes_in == "rows" else table).to_csv())

    names = ["unknown", "ambiguous", "Unassigned", "unmapped", "other", *"VWXYZ"]
    table = pd.DataFrame(COUNTS.to_numpy(), [f"pond {i}" for i in range(16)], names)
    assert_reads(save(table), table, genes_in=genes_in)
    summed = table.copy()
    summed.insert(3, "total", table.sum(axis=1))
    with pytest.warns(ChdpWarning, match="'total'.* left out"):
        assert_reads(save(summed), table, genes_in=genes_in)
    for kept in (table.rename(columns={"V": "total"}), table.assign(V=table["V"] * 99 + 300)):
        with pytest.warns(ChdpWarning, match="They are modelled"):
            assert_reads(save(kept), kept, genes_in=genes_in)


@pytest.mark.parametrize(
    "heading", ["Elevation (m)", "year", "plot_no", "nCount", "nFeature", "cluster_number"]
)
def test_usual_covariates_are_no_genes(write, heading):
    with pytest.warns(ChdpWarning, match="are not counts, going by their headings"):
        assert_reads(write(COUNTS.assign(**{heading: [3, 1] * 8}).to_csv()))


def test_the_number_of_cells_of_each_gene_is_no_cell():
    with pytest.warns(ChdpWarning, match="'n_cells' of .* left out"):
        assert_reads(COUNTS.T.assign(n_cells=(COUNTS > 0).sum()))


@pytest.mark.parametrize(
    ("values", "how"),
    [
        (lambda table: table.sum(axis=1), "the sum of all the others"),
        (lambda table: (table > 0).sum(axis=1), "others that are not zero"),
        (lambda table: np.random.default_rng(0).permutation(40), "count up"),
        (lambda table: np.arange(40) % 8 + 1, "a cycle"),
        (lambda table: np.arange(40) // 10, "sorted blocks"),
        (lambda table: np.random.default_rng(0).integers(19, 22, 40), "vary too little"),
    ],
)
@pytest.mark.parametrize("genes_in", ["rows", "columns"])
def test_values_give_away_a_note_beside_another(values, how, genes_in):
    table = made_up(40, 24).set_axis([f"r{row}" for row in range(40)])
    with pytest.warns(ChdpWarning, match=f"{how}.*: 'odd'\\."):
        read(table.assign(odd=values(table), plain=table["Zq0x"]), genes_in=genes_in)


def test_a_table_of_presences_passes():
    table = (made_up(60, 30) > 0).astype(int)
    assert_reads(table, table)
