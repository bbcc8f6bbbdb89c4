"""Parquet files and folders, whole or some rows at a time."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from chdp_core import Array, ChdpError

# The values that are decoded at a time.
_BATCH = 8_000_000


def data_files(folder: Path) -> Iterator[Path]:
    """The files below a folder, less hidden ones and markers such as Spark's ``_SUCCESS``."""
    for parent, folders, files in os.walk(folder):
        folders[:] = sorted(name for name in folders if "=" in name or name[0] not in "._")
        yield from (Path(parent, name) for name in sorted(files) if name[0] not in "._")


def _place(file: Path) -> list[str | int]:
    """Numbers in a path count by value, as they do for Dask, so part 2 comes before part 10."""
    pieces = re.split(r"([0-9]+)", file.as_posix())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def _dataset(folder: Path) -> Any:
    """The parts in turn. A folder called ``site=007`` gives its rows that text in a column."""
    from pyarrow import dataset, parquet

    if not folder.is_dir():
        return dataset.dataset(str(folder))
    if (folder / "_delta_log").exists():
        raise ChdpError(
            f"{folder} is a Delta table, whose files may hold deleted rows. Export it as Parquet."
        )
    files = sorted(data_files(folder), key=_place)
    schemas = [parquet.read_schema(file) for file in files]
    for file, schema in zip(files, schemas, strict=True):
        if set(schema.names) != set(schemas[0].names):
            raise ChdpError(
                f"{folder} is not one Parquet table: {files[0]} and {file} have different "
                "columns. Give one file."
            )
    levels = (level for file in files for level in file.relative_to(folder).parent.parts)
    names = dict.fromkeys(level.partition("=")[0] for level in levels if "=" in level)
    keys = pa.schema([(name, pa.string()) for name in names if name not in schemas[0].names])
    return dataset.dataset(
        list(map(str, files)),
        schema=pa.unify_schemas([*schemas, keys], promote_options="permissive"),
        partitioning=dataset.partitioning(keys, flavor="hive"),
        partition_base_dir=str(folder),
    )


def read(path: Path) -> pd.DataFrame:
    return _dataset(path).to_table().to_pandas() if path.is_dir() else pd.read_parquet(path)


def shape(path: Path) -> tuple[int, int]:
    whole = _dataset(path)
    return whole.count_rows(), len(whole.schema)


def _batches(whole: Any, first: int) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Each with its first row, from the row group that holds the row ``first``."""
    from pyarrow import dataset

    options = {
        "schema": whole.schema,
        "batch_size": max(1, _BATCH // len(whole.schema)),
        "batch_readahead": 0,
        "use_threads": False,
        "fragment_scan_options": dataset.ParquetFragmentScanOptions(pre_buffer=False),
    }
    start = 0
    for group in (each for part in whole.get_fragments() for each in part.split_by_row_group()):
        if start + group.row_groups[0].num_rows <= first:
            start += group.row_groups[0].num_rows
            continue
        for batch in group.to_batches(**options):
            yield start, batch
            start += len(batch)


def read_rows(path: Path, rows: Array) -> pd.DataFrame:
    """``rows`` rise."""
    whole, kept = _dataset(path), []
    for start, batch in _batches(whole, rows[0]):
        low, high = np.searchsorted(rows, [start, start + len(batch)])
        kept += [batch.take(rows[low:high] - start)] if high > low else []
        if high == len(rows):
            break
    frame = pa.Table.from_batches(kept, whole.schema).to_pandas()
    match (whole.schema.pandas_metadata or {}).get("index_columns"):
        # pandas stores an even index as its ends alone.
        case [{"kind": "range", "start": start, "stop": stop, "step": step, "name": name}]:
            labels = pd.RangeIndex(start, stop, step, name=name)
            is_plain = (start, step, name) == (0, 1, None) or len(labels) != whole.count_rows()
            frame.index = pd.RangeIndex(len(frame)) if is_plain else labels[rows]
    return frame
