"""The result of a study."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from chdp_core.errors import printable
from chdp_core.files import atomically
from chdp_core.netcdf import LIBRARY
from chdp_core.trace import FORMAT_VERSION
from chdp_plugins.analyses.export import write_csv
from chdp_plugins.studies import tables
from chdp_plugins.studies.cells import Cell
from chdp_plugins.studies.measures import KEYS, measure
from chdp_plugins.studies.tables import by_variant, remarks
from chdp_plugins.studies.trials import Outcome


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Study:
    """What ``compare`` found.

    Attributes:
        table: results.csv, a line for each data set, replicate, variant and seed.
        summary: summary.csv, each variant's mean of each measure, with its standard error.
        differences: differences.csv, each variant's paired difference from the ``baseline``.
        recipe: the study's own, as TOML.
    """

    name: str
    baseline: str
    recipe: str
    table: pd.DataFrame
    summary: pd.DataFrame
    differences: pd.DataFrame
    _caveats: tuple[str, ...] = ()

    @classmethod
    def _of(
        cls, cells: Sequence[Cell], outcomes: Mapping[str, Outcome], baseline: str, **names: str
    ) -> Self:
        heldout = tables.heldout_scores(cells, outcomes)
        table = tables.tidy_table(cells, outcomes, heldout)
        return cls(
            baseline=baseline,
            table=table,
            summary=tables.summary_table(table),
            differences=tables.difference_table(table, heldout, baseline),
            caveats=tuple(dict.fromkeys(each for cell in cells for each in cell.caveats)),
            **names,
        )

    @property
    def dataset(self) -> xr.Dataset:
        """results.nc: each measure by (dataset, replicate, variant, seed), NaN where it is not."""
        codes, labels = zip(*(pd.factorize(self.table[key]) for key in KEYS), strict=True)
        arrays = {}
        for name in tables.measures_in(self.table):
            values = np.full([len(each) for each in labels], np.nan)
            values[codes] = self.table[name].to_numpy(float, na_value=np.nan)
            arrays[name] = (KEYS, values, {"long_name": measure(name).title})
        coords = {key: each.tolist() for key, each in zip(KEYS, labels, strict=True)}
        about = {"format_version": FORMAT_VERSION, "baseline": self.baseline, "recipe": self.recipe}
        return xr.Dataset(arrays, coords, about)

    def write(self, folder: str | Path) -> None:
        """Write the three tables, results.nc and report.html, replacing older ones."""
        from chdp_plugins.studies.report import write_study_report

        folder = Path(folder)
        write_csv(self.table, folder / "results.csv")
        write_csv(self.summary, folder / "summary.csv")
        write_csv(self.differences, folder / "differences.csv")
        dataset = self.dataset
        text = {key: {"dtype": "S1"} for key in ("dataset", "replicate", "variant")}
        with atomically(folder / "results.nc") as path, LIBRARY:
            dataset.to_netcdf(path, engine="netcdf4", encoding=text)
        frames = self.table, self.summary, self.differences
        write_study_report(folder / "report.html", self.name, frames, self._caveats)

    def __repr__(self) -> str:
        ranking = [name for name in tables.measures_in(self.table) if measure(name).better]
        blocks = []
        for dataset in self.summary["dataset"].unique():
            titles = {
                f"{dataset}: mean ± standard error": (self.summary, "mean"),
                f"{dataset}: difference from {self.baseline}": (self.differences, "difference"),
            }
            for title, (frame, column) in titles.items():
                shown = frame[(frame["dataset"] == dataset) & frame["measure"].isin(ranking)]
                if len(shown):
                    grid = by_variant(shown, column, self.table["variant"])
                    blocks.append(f"{title}\n{grid.to_string(line_width=100)}")
        lines = [
            f"{line.variant} on {line.dataset}, {line.cells} of its cells: {line.first}"
            for column in ("error", "notes")
            for line in remarks(self.table, column).itertuples()
        ]
        if warned := (self.table["warnings"] != "").sum():
            lines.append(f"{warned} of {len(self.table)} cells have warnings in the results table.")
        return printable("\n\n".join([*blocks, "\n".join(lines)]).strip())
