"""Binary formats and folders are known by their content, packed or not."""

import bz2
import gzip
import sys
import tarfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import sparse

from chdp_core import ChdpError, ChdpWarning
from chdp_plugins.readers.sources import read_table
from chdp_plugins.readers.tables import parquet
from tests.inputs.cells import COUNTS, DONORS, assert_reads, read

anndata = pytest.importorskip("anndata")
h5py = pytest.importorskip("h5py")

pytestmark = pytest.mark.filterwarnings("error::chdp_core.errors.ChdpWarning")

TABLE = pd.DataFrame({"length": [1.5, 2.5, 4.0], "site": ["007", "007", "a b"], "year": [1, 2, 3]})


@pytest.fixture
def adata():
    with anndata.settings.override(allow_write_nullable_strings=True):  # For pandas 3.
        var = pd.DataFrame(index=COUNTS.columns)
        yield anndata.AnnData(sparse.csr_matrix(COUNTS), DONORS.copy(), var)


@pytest.mark.parametrize(
    ("column", "gene", "other"),
    [("feature_types", "Gene Expression", "Antibody Capture"), ("modality", "GEX", "ADT")],
)
def test_anndata_keeps_only_genes(adata, tmp_path, column, gene, other):
    adata.var[column] = [gene] * 7 + [None, other, other]
    adata.write_h5ad(tmp_path / "m.h5ad")
    for source in (adata, tmp_path / "m.h5ad"):
        with pytest.warns(ChdpWarning, match=f"2 feature.*'Zq8x'.*left out: {other}"):
            assert_reads(source, COUNTS.iloc[:, :8])
        assert_array_equal(read(source, response=["Zq9x"]).y[:, 0], COUNTS["Zq9x"])
    assert_reads(adata[:, 8:], COUNTS.iloc[:, 8:])


@pytest.mark.parametrize("column", ["feature_type", "type"])
@pytest.mark.parametrize(
    "kinds",
    [
        ["protein_coding", "lncRNA"] * 5,
        ["CDS", "RNA", "gene", "tRNA", "repeat_region"] * 2,
        ["protein", "rRNA"] * 5,
        ["Gene Expression", "lncRNA"] * 5,
    ],
)
def test_biotypes_are_all_genes(adata, column, kinds):
    adata.var[column] = kinds
    assert_reads(adata)


@pytest.mark.parametrize(
    "columns",
    [
        {"type": ("gene", "Antibody Capture")},
        {"feature_type": ("protein_coding", "ADT")},
        {"feature_types": (None, "Antibody Capture")},
        {"assay": ("SCT", "HTO")},
        {"feature_types": ("Gene Expression",) * 2, "modality": ("rna", "protein")},
    ],
)
def test_antibodies_by_any_column(adata, columns):
    for column, (gene, other) in columns.items():
        adata.var[column] = [gene] * 8 + [other] * 2
    with pytest.warns(ChdpWarning, match="^2 feature"):
        assert_reads(adata, COUNTS.iloc[:, :8])


@pytest.mark.parametrize("names", [["CD3_TotalSeqB", "ADT-CD4"], ["adt_CD3", "CD4_prot"]])
@pytest.mark.parametrize("kind", [None, "Gene Expression"])
def test_antibodies_by_their_names(adata, names, kind):
    adata.var_names = [*COUNTS.columns[:8], *names]
    adata.var["feature_types"] = kind
    with pytest.warns(ChdpWarning, match="^2 feature.*antibodies"):
        assert_reads(adata, COUNTS.iloc[:, :8])


@pytest.mark.parametrize("layout", [sparse.csr_matrix, sparse.csc_matrix])
def test_lazy_sparse_anndata(adata, layout):
    array = pytest.importorskip("dask.array")
    adata.X = array.from_array(COUNTS.to_numpy(), chunks=(5, 10)).map_blocks(layout)
    assert_reads(adata, group="donor")


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress])
def test_a_packed_h5ad(adata, write, tmp_path, pack):
    adata.layers["umi"], adata.X = adata.X, adata.X / 7
    adata.write_h5ad(tmp_path / "m.h5ad")
    path = write(pack((tmp_path / "m.h5ad").read_bytes()), "packed")
    assert_reads(path, layer="umi", group="donor")
    with pytest.raises(ChdpError, match=r"X of packed.*data\.layer=umi"):
        read(path)


def write_mudata(path, modalities):
    with h5py.File(path, "w") as file:
        anndata.io.write_elem(file, "obs", DONORS[::-1])
        anndata.io.write_elem(file, "var", pd.DataFrame(index=COUNTS.columns))
        for name, values in modalities.items():
            anndata.io.write_elem(file.require_group("mod"), name, anndata.AnnData(values))
    return path


@pytest.mark.usefixtures("adata")
def test_mudata(tmp_path):
    path = write_mudata(tmp_path / "m.h5mu", {"prot": COUNTS * 2, "rna": COUNTS})
    with pytest.warns(ChdpWarning, match="modality 'rna'.*Left out: prot"):
        assert_reads(path, group="donor")
    assert_reads(path, COUNTS * 2, layer="prot")
    path = write_mudata(tmp_path / "n.h5mu", {"a": COUNTS * 2, "b": COUNTS})
    with pytest.raises(ChdpError, match=r"data\.layer to one of: a, b"):
        read(path)
    assert_reads(path, layer="b/X")


@pytest.mark.filterwarnings("ignore:.*[Zz]arr")
def test_zarr(adata, write, tmp_path, monkeypatch):
    pytest.importorskip("zarr")
    adata.write_zarr(tmp_path / "m.zarr")
    write(b"\x00\x05\x16\x07", "m.zarr/obs/._donor")
    assert_reads(tmp_path / "m.zarr", group="donor")
    xr.Dataset(TABLE[["length"]]).to_zarr(tmp_path / "t.zarr")
    assert_array_equal(read_table(tmp_path / "t.zarr").numbers("length"), TABLE["length"])
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(ChdpError, match="pip install 'zarr'"):
        read(tmp_path / "m.zarr")


def test_a_genome_of_a_version_3_file(tmp_path):
    matrix, path = sparse.csc_array(COUNTS.T), tmp_path / "filtered_feature_bc_matrix.h5"
    with h5py.File(path, "w") as file:
        for key in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{key}"] = getattr(matrix, key)
        file["matrix/barcodes"] = np.array(COUNTS.index, "S")
        file["matrix/features/name"] = np.array(COUNTS.columns, "S")
        file["matrix/features/genome"] = [b"GRCh38"] * 6 + [b"mm10"] * 4
    assert_reads(path, COUNTS.iloc[:, 6:], layer="mm10")
    assert_reads(tmp_path, COUNTS.iloc[:, :6], layer="GRCh38")
    with pytest.warns(ChdpWarning, match="genomes GRCh38 and mm10"):
        assert_reads(path)
    with pytest.raises(ChdpError, match="no genome 'mm9'"):
        read(path, layer="mm9")


def test_partitioned_parquet(write, tmp_path):
    TABLE.to_parquet(tmp_path / "t", partition_cols=["site", "year"])
    write(b"", "t/_SUCCESS")
    write(b"\x00\x05\x16\x07", "t/site=007/._part.parquet")
    table = read_table(tmp_path / "t")
    for name, column in TABLE.items():
        assert list((table.labels if name == "site" else table.values)(name)) == list(column)
    TABLE[["year"]].to_parquet(tmp_path / "t" / "other.parquet")
    with pytest.raises(ChdpError, match="different columns"):
        read_table(tmp_path / "t")


@pytest.mark.parametrize("name", ["t.nc", "t.nc4", "t.data"])
@pytest.mark.parametrize("version", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
def test_netcdf(write, tmp_path, name, version):
    plain = xr.Dataset({key: ("row", TABLE[key].tolist()) for key in TABLE})
    plain.to_netcdf(tmp_path / name, format=version, engine="netcdf4")
    packed = write(gzip.compress((tmp_path / name).read_bytes()), f"{name}.gz")
    for table in map(read_table, (tmp_path / name, packed)):
        assert_array_equal(table.numbers("length"), TABLE["length"])
        assert list(table.labels("site")) == list(TABLE["site"])


def test_what_is_not_read_is_named(write, tmp_path):
    with h5py.File(tmp_path / "m.loom", "w") as file:
        file.create_group("row_attrs")
    with tarfile.open(tmp_path / "m.tar.gz", "w:gz") as archive:
        archive.add(write("a,b\n1,2\n", "folder/t.csv"), "t.csv")
    for name, cause in {"m.loom": "Loom", "m.tar.gz": "tar arch", "folder": "no matrix"}.items():
        with pytest.raises(ChdpError, match=cause):
            read(tmp_path / name)


@pytest.mark.parametrize("name", ["part.{}.parquet", "day={}/0.parquet", "y2024/m{}/a.parquet"])
def test_parquet_parts_are_read_in_the_order_of_their_numbers(tmp_path, name):
    for number in range(12):
        path = tmp_path / "t" / name.format(number)
        path.parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame({"step": [2 * number, 2 * number + 1]}).to_parquet(path)
    assert read_table(tmp_path / "t").numbers("step").tolist() == list(range(24))
    assert parquet.read_rows(tmp_path / "t", np.array([4, 21]))["step"].tolist() == [4, 21]
