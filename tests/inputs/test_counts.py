"""Count matrices from every source give the same sparse rows."""

import gzip
import io
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import mmwrite

from chdp_core import ChdpError, ChdpWarning
from chdp_plugins.readers.chunks import read_rows
from chdp_plugins.readers.sources import read_table
from tests.support import shared

anndata = pytest.importorskip("anndata")
h5py = pytest.importorskip("h5py")

MODEL = {"group": "donor", "covariates": ["time"]}


@pytest.fixture
def obs(counts):
    return pd.DataFrame({"donor": ["a", "b"] * 6, "time": np.linspace(0, 1, 12)}, counts.index)


@pytest.fixture
def adata(counts, obs):
    with anndata.settings.override(allow_write_nullable_strings=True):  # For pandas 3.
        yield anndata.AnnData(sparse.csr_matrix(counts), obs, pd.DataFrame(index=counts.columns))


def assert_holds(data, counts, obs=None):
    y = data.y
    assert isinstance(y, sparse.csr_array) and y.has_canonical_format and y.data.all()
    assert y.dtype == y.indices.dtype == y.indptr.dtype == np.int32
    assert_array_equal(y.toarray(), counts)
    assert (list(data.responses), list(data.ids)) == (list(counts.columns), list(counts.index))
    if obs is not None:
        assert list(np.array(data.groups)[data.group]) == list(obs["donor"])
        assert_array_equal(data.columns["time"], obs["time"])


@pytest.mark.parametrize("layout", [sparse.csr_matrix, sparse.csc_matrix, np.array])
@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_anndata(job, adata, counts, obs, tmp_path, layout, dtype):
    adata.X = layout(counts.to_numpy(dtype))
    adata.write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    for source in (adata, backed, tmp_path / "cells.h5ad"):
        ready = job(source, **MODEL)
        assert_holds(ready.data, counts, obs)
        assert ready.recipe.likelihood.name == "baynorm"
    assert_holds(job(adata[3:], **MODEL).data, counts[3:], obs[3:])


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize(
    ("change", "kind"), [(np.log1p, "fractional"), (lambda y: y - 1, "negative")]
)
def test_other_values_are_refused_naming_the_counts(
    job, adata, counts, tmp_path, on_disk, change, kind
):
    adata.raw = adata.copy()
    adata = adata[:, :3].copy()
    adata.layers["umi"], adata.layers["half"] = adata.X.copy(), adata.X / 2
    adata.X = sparse.csr_matrix(change(adata.X.toarray()))
    adata.write_h5ad(tmp_path / "cells.h5ad")
    source = tmp_path / "cells.h5ad" if on_disk else adata
    with pytest.raises(ChdpError, match=f"{kind}.*counts in 'umi' and 'raw': set data.layer=umi"):
        job(source)
    assert_holds(job(source, layer="umi").data, counts.iloc[:, :3])
    assert_holds(job(source, layer="raw").data, counts)
    with pytest.raises(ChdpError, match="Did you mean 'umi'"):
        job(source, layer="umis")


def test_other_likelihoods_take_obs_genes_or_an_embedding(job, adata, counts, obs):
    adata.obsm["X_pca"] = np.random.default_rng(0).normal(size=(12, 2))
    assert_array_equal(job(adata, response="time").data.y[:, 0], obs["time"])
    assert_array_equal(job(adata, response="Pax6,cd4").data.y, counts[["Pax6", "Cd4"]])
    assert_array_equal(job(adata, layer="X_pca", likelihood="gaussian").data.y, adata.obsm["X_pca"])


def test_the_missing_extra_is_named(job, adata, tmp_path, monkeypatch):
    adata.write_h5ad(tmp_path / "cells.h5ad")
    monkeypatch.setitem(sys.modules, "anndata", None)
    with pytest.raises(ChdpError, match=r"chdp-framework\[singlecell\]"):
        job(tmp_path / "cells.h5ad")


def test_a_damaged_file_is_named(job, adata, tmp_path, write):
    adata.write_h5ad(tmp_path / "cells.h5ad")
    with pytest.raises(ChdpError, match=r"cut\.h5ad.*damaged"):
        job(write((tmp_path / "cells.h5ad").read_bytes()[:3000], "cut.h5ad"))


def write_folder(write, folder, counts, new):
    matrix = io.BytesIO()
    mmwrite(matrix, sparse.coo_array(counts.T))
    kind = "\tGene Expression" if new else ""
    contents = {
        "matrix.mtx": matrix.getvalue(),
        "features.tsv" if new else "genes.tsv": "".join(
            f"id_{g}\t{g}{kind}\n" for g in counts
        ).encode(),
        "barcodes.tsv": "\n".join(counts.index).encode(),
    }
    for name, content in contents.items():
        write(gzip.compress(content) if new else content, f"{folder}{name}{'.gz' * new}")


@pytest.mark.parametrize(
    ("folder", "new", "path"),
    [
        ("s/outs/filtered_feature_bc_matrix/", True, "s"),
        ("filtered_gene_bc_matrices/mm10/", False, "filtered_gene_bc_matrices"),
        ("GSM1_", True, "GSM1_matrix.mtx.gz"),
    ],
)
@pytest.mark.filterwarnings("ignore:Of the matrices in")
def test_cell_ranger_folders(job, counts, obs, write, tmp_path, folder, new, path):
    write_folder(write, folder, counts, new)
    write_folder(write, "s/outs/raw_feature_bc_matrix/", counts * 2, True)
    metadata = write(obs[::-1].rename_axis("Barcode").to_csv(), "cells.csv")
    assert_holds(job(tmp_path / path, metadata=metadata, **MODEL).data, counts, obs)


def test_cell_ranger_h5_keeps_only_genes(job, counts, tmp_path):
    matrix = sparse.csc_array(counts.T)
    with h5py.File(tmp_path / "m.h5", "w") as file:
        for key in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{key}"] = getattr(matrix, key)
        file["matrix/barcodes"] = np.array(counts.index, "S")
        file["matrix/features/name"] = np.array(counts.columns, "S")
        file["matrix/features/feature_type"] = [b"Gene Expression"] * 4 + [b"Antibody Capture"]
    with pytest.warns(ChdpWarning, match="Antibody Capture"):
        assert_holds(job(tmp_path / "m.h5").data, counts.iloc[:, :4])


@pytest.mark.parametrize(
    ("version", "h5", "shape"),
    [
        ("1.2.0", "filtered_gene_bc_matrices_h5.h5", (12, 343)),
        ("3.0.0", "filtered_feature_bc_matrix.h5", (1107, 507)),
    ],
)
def test_cell_rangers_own_files_agree(job, version, h5, shape):
    folder = shared(f"data/tenx_formats/{version}")
    first, second = job(folder).data, job(folder / h5).data
    assert first.y.shape == shape and (first.y != second.y).nnz == 0
    assert (first.responses, list(first.ids)) == (second.responses, list(second.ids))


@pytest.mark.parametrize("turn", [False, True])
@pytest.mark.parametrize("name", ["m.csv", "m.csv.gz", "m.xlsx", "m.parquet"])
def test_tables_either_way_round(job, counts, obs, write, tmp_path, turn, name):
    table, path = counts.T if turn else counts, tmp_path / name
    {".xlsx": table.to_excel, ".parquet": table.to_parquet}.get(path.suffix, table.to_csv)(path)
    metadata = write(
        obs.rename(lambda cell: cell.replace("-", "."))[::-1].to_csv(sep="\t"), "c.tsv"
    )
    assert_holds(job(path, metadata=metadata, **MODEL).data, counts, obs)
    assert_holds(job(table, metadata=obs, **MODEL).data, counts, obs)
    assert list(read_table(path, metadata=metadata).labels("donor")) == list(obs["donor"])
    with pytest.raises(ChdpError, match=r"data\.genes_in"):
        job(path)


def test_one_table_may_hold_counts_and_annotations(job, counts, obs, write):
    table = counts.join(obs).assign(truth=1, kind="T cell")
    for source in (table, write(table.to_csv(sep=";", decimal=","))):
        assert_holds(job(source, **MODEL).data, counts, obs)


def test_count_text_as_spreadsheets_save_it(job, counts, write):
    counts["Gapdh"] *= 1000
    table = pd.concat([counts.T, counts.sum(axis=1).to_frame("Total").T]).map("{:,}".format)
    with pytest.warns(ChdpWarning, match="totals"):
        assert_holds(job(write("Counts\n\n" + table.rename_axis("Gene").to_csv())).data, counts)
    with pytest.raises(ChdpError, match="'c1-1' has 'x' in line 3"):
        job(write("gene,c0-1,c1-1\nA,1,2\nB,3,x\nC,1,1\n"))


def test_cells_without_metadata_or_with_a_missing_count_stay_in_place(
    job, adata, counts, obs, write
):
    with pytest.warns(ChdpWarning) as caught:
        ready = job(write(counts.to_csv()), metadata=obs[1:], **MODEL)
    assert "'c0-1', are not in" in str(caught[0].message)
    assert list(ready.model.data.row) == list(range(1, 12))
    table = counts.astype(float).join(obs)
    table.iloc[2, 1] = np.nan
    with pytest.warns(ChdpWarning, match="^1 incomplete row of 12"):
        ready = job(table, response=list(counts), likelihood="negative_binomial", **MODEL)
    assert list(np.flatnonzero(~ready.data.complete())) == [2]
    with pytest.raises(ChdpError, match="in no column"):
        job(adata, metadata=obs.rename(str.upper))


def test_a_file_per_group_matches_genes_by_name(job, counts, obs, write, tmp_path):
    write_folder(write, "control/outs/m/", counts, True)
    write_folder(write, "treated/outs/m/", counts.iloc[:, :0:-1] + 1, True)
    paths = [tmp_path / name / "outs" / "m" for name in ("control", "treated")]
    cells = pd.concat(
        [obs.assign(sample="treated", time=obs["time"] + 1), obs.assign(sample="control")]
    )
    for metadata in (
        cells,
        cells.set_axis(cells["sample"] + "_" + cells.index),
        [cells[12:], cells[:12]],
    ):
        with pytest.warns(ChdpWarning, match="'Actb', are not in every file"):
            data = job(paths, metadata=metadata, covariates="time").data
        assert_holds(data, pd.concat([counts, counts + 1]).iloc[:, 1:])
        assert (data.groups, list(data.group)) == (("control", "treated"), [0] * 12 + [1] * 12)
        assert_array_equal(data.columns["time"], [*obs["time"], *obs["time"] + 1])
    with pytest.raises(ChdpError, match="2 rows for the cell"):
        job(paths, metadata=cells.drop(columns="sample"))


def test_duplicate_genes_get_a_suffix(job, counts, write):
    path = write(counts.set_axis(["A", "A", "A-1", "B", "A"], axis=1).rename_axis("cell").to_csv())
    with pytest.warns(ChdpWarning, match="2 duplicate gene"):
        assert_holds(job(path).data, counts.set_axis(["A", "A-2", "A-1", "B", "A-3"], axis=1))


def test_the_variable_genes_are_those_that_differ_between_cells(job):
    rng = np.random.default_rng(0)
    means = np.exp(rng.uniform(-1, 4, 200)) * rng.lognormal(0, 0.4, (400, 1))
    means[:100, ::20] *= 8
    y = rng.negative_binomial(5, 5 / (5 + means))
    y[:, 1], y[7] = 0, 0
    data = job(pd.DataFrame(y).add_prefix("g"), genes_in="columns", top_genes=10).data
    assert data.responses == tuple(f"g{gene}" for gene in range(0, 200, 20))
    assert_array_equal(data.y.toarray(), y[:, ::20])


def test_new_cells_are_matched_by_gene_name(job, adata, counts, obs, write):
    adata.layers["umi"] = adata.X
    ready = job(adata, layer="umi", top_genes=3, **MODEL)
    expected, turned = counts[list(ready.data.responses)], counts.iloc[:, ::-1].join(obs)
    plain = anndata.AnnData(adata.X, obs, adata.var)
    for source in (adata[:, ::-1], plain, turned, write(turned.to_csv())):
        assert_holds(read_rows(ready, source), expected, obs)
    for source in (obs, write(obs.assign(depth=1.5).to_csv())):
        assert np.isnan(read_rows(ready, source).y).all()
    with pytest.raises(ChdpError, match=f"lacks 1 of the 3 genes.*{expected.columns[0]}"):
        read_rows(ready, turned.drop(columns=expected.columns[0]))


def test_an_unfiltered_matrix_is_pointed_out(job, counts):
    barcodes = sparse.vstack([sparse.csr_matrix(counts), sparse.csr_matrix((2000, 5))])
    with pytest.warns(ChdpWarning, match="2,000 of the 2,012 rows.*filtered"):
        job(anndata.AnnData(barcodes))


def test_count_text_is_never_dense(write):
    cells, genes = 1000, 1000
    lines = [f"g{gene}," + "0," * gene + "1" + ",0" * (cells - gene - 1) for gene in range(genes)]
    path = write("\n".join(["gene," + ",".join(f"c{cell}" for cell in range(cells)), *lines]))
    tracemalloc.start()
    table = read_table(path, genes_in="rows")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(table) == cells and peak < 8 * cells * genes
