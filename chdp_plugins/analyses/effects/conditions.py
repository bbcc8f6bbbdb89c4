"""The analysis "conditions": each condition's weights, and those of a new sample of it."""

import attrs
import numpy as np
import pandas as pd

from chdp_core import Fit
from chdp_core.traits import TakesDesign
from chdp_plugins.analyses.prediction import weights
from chdp_plugins.designs import Design

_DRAWS, _POINTS = 300, 41


@attrs.frozen(eq=False)
class Conditions:
    fit: Fit
    design: Design

    def curves(self, along: str | None = None) -> pd.DataFrame:
        """condition_weights.csv: each level's own weights, and the interval for a new sample.

        The design's other columns are at their average. With ``along``, only that covariate varies.
        """
        fit, model, design = self.fit, self.fit.model, self.design
        pairs = [(name, level) for name in design.conditions for level in design.levels[name]]
        grid = weights.covariate_grid(
            fit.draws(refit=True),
            len(pairs),
            fit.job.group_column,
            along,
            _POINTS if along else None,
        )
        grid = grid.drop(columns=[*design.samples], errors="ignore")
        grid = grid.drop_duplicates() if len(grid.columns) else grid[:1]
        new, count = weights.unseen_names(model, len(pairs)), len(model.data.groups)
        pair = np.arange(len(pairs)).repeat(len(grid))
        columns = {name: np.tile(grid[name].to_numpy(), len(pairs)) for name in grid}
        for name, usual in weights.average_sample(model).items():
            values = [level if column == name else usual[0] for column, level in pairs]
            columns[name] = np.array(values, usual.dtype)[pair]
        rows = weights.rows_at(model, count + pair, model.data.groups + new, columns)
        summed = "metacluster", fit.levels.membership("metacluster")
        matched = fit.clustering.reported(_DRAWS)
        table, drawn = (
            weights.curve_table(
                matched, rows, fit.job.seed, 0.95, summed, overall=central, skip=design.samples
            )
            for central in (True, False)
        )
        table[["sample_lower", "sample_upper"]] = drawn[["lower", "upper"]]
        named = pd.DataFrame(pairs, new, ["column", "level"]).loc[table.pop("group")]
        clashes = {name: f"covariate_{name}" for name in named}
        return pd.concat([named.reset_index(drop=True), table.rename(columns=clashes)], axis=1)


def conditions_of(fit: Fit) -> Conditions | None:
    """None unless the weights follow a design that has categories, and new samples can be drawn."""
    model, changes = fit.model, fit.analysis("effects")
    if not (changes and model.weights.traits.has(TakesDesign) and changes.design.conditions):
        return None
    is_fixed = fit.job.group_column in model.covariates or any(
        part.traits.categorical and part.plugin.covariate in changes.design.samples
        for part in model.kernels
    )
    return None if is_fixed else Conditions(fit, changes.design)
