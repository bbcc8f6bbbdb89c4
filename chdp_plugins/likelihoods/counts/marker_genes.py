"""Genes whose mean or dispersion sets clusters apart."""

from collections.abc import Mapping
from itertools import combinations
from numbers import Real
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from chdp_core import Array, ChdpError
from chdp_plugins.likelihoods.counts.fits import gene_columns, nearest, refit_draws

if TYPE_CHECKING:
    from chdp_core import Fit

# Without this floor, many certain calls would leave room under the rate for null genes.
_LEAST_PROBABILITY = 2 / 3
_MOST_DRAWS = 1000
_COLUMNS = ["gene", "scope", "parameter", "cluster", "versus", "log_fold_change", "probability"]


@attrs.frozen
class MarkerOptions:
    """The keys of ``[analysis.markers]``. The first four are thresholds on natural-log changes."""

    global_mean: float = 2.5
    global_dispersion: float = 2.5
    local_mean: float = 1.2
    local_dispersion: float = 1.2
    fdr: float = 0.05
    fdr_formula: str = "called"


def marker_options(analysis: Mapping[str, Any], **overrides: Any) -> MarkerOptions:
    """The recipe's options, checked."""
    table = analysis.get("markers", {})
    if not isinstance(table, Mapping):
        raise ChdpError(f"analysis.markers must be a table of keys, but is {table!r}.")
    given, known = {**table, **overrides}, list(attrs.fields_dict(MarkerOptions))
    for key, value in given.items():
        if key not in known:
            hint = nearest(key, known) or f" Choose from: {', '.join(known)}."
            raise ChdpError(f"Unknown key 'analysis.markers.{key}'.{hint}")
        if key == "fdr_formula":
            valid, wanted = value in ("called", "paper"), "'called' or 'paper'"
        else:
            top, wanted = (1, "between 0 and 1") if key == "fdr" else (np.inf, "a number above 0")
            valid = isinstance(value, Real) and 0 < float(value) < top
        if not valid:
            raise ChdpError(f"analysis.markers.{key} must be {wanted}, but is {value!r}.")
    return MarkerOptions(**given)


def called(probability: Array, fdr: float, formula: str = "called") -> Array:
    """Mask of the largest set {g: P_g ≥ α}, with α ≥ 2/3, whose expected FDR is at most ``fdr``.

    EFDR = Σ_called (1 − P_g) / the number called. The formula "paper" divides by Σ_all (1 − P_g).
    """
    levels, sizes = (each[::-1] for each in np.unique(probability, return_counts=True))
    errors = np.cumsum(sizes * (1 - levels))
    allowed = fdr * (errors[-1] if formula == "paper" else np.cumsum(sizes))
    passing = levels[(errors <= allowed + 1e-12) & (levels >= _LEAST_PROBABILITY)]
    return probability >= passing.min(initial=np.inf)


def _pair_probabilities(draws: Array, thresholds: tuple[float, float]) -> Array:
    """(2, K, K, G) P(|θ_jg − θ_kg| > each threshold), from draws (L, K, G)."""
    _, clusters, genes = draws.shape
    tails = np.zeros((2, clusters, clusters, genes))
    for j, k in combinations(range(clusters), 2):
        gap = np.abs(draws[:, j] - draws[:, k])
        tails[:, j, k] = tails[:, k, j] = [np.mean(gap > each, axis=0) for each in thresholds]
    return tails


def tail_probabilities(fit: "Fit", **options: Any) -> pd.DataFrame:
    """Every gene's evidence of being a marker, from the refit. ``markers`` keeps those called.

    With P_g(j, k) the posterior probability that the gene's log mean (or log dispersion) differs
    between clusters j and k by more than a threshold, the "global" probability is the largest
    P_g(j, k) over all pairs, and cluster j's "local" one is the least over k ≠ j.

    Args:
        options: those of ``[analysis.markers]``, which they override.

    Returns:
        gene, scope, parameter; cluster and versus, the pair that decides; log_fold_change, the
        posterior mean of the log ratio of the first to the second; probability; marker.
    """
    columns, names = gene_columns(fit, None)
    chosen = marker_options(fit.recipe.analysis, **options)
    tables = []

    def add(scope: str, parameter: str, cluster: Any, versus: Array, tails: Array) -> None:
        probability = tails[cluster, versus, columns]
        change = changes[cluster, versus, columns]
        values = [names, scope, parameter, cluster + 1, versus + 1, change, probability]
        table = pd.DataFrame(dict(zip(_COLUMNS, values, strict=True)))
        table["marker"] = called(probability, chosen.fdr, chosen.fdr_formula)
        tables.append(table.iloc[np.lexsort((-np.abs(change), -probability))])

    for parameter in ("mean", "dispersion"):
        draws = refit_draws(fit, f"log_{parameter}", _MOST_DRAWS)
        clusters = draws.shape[1]
        if clusters == 1:
            return pd.DataFrame(columns=_COLUMNS).assign(marker=np.zeros(0, dtype=bool))
        thresholds = getattr(chosen, f"global_{parameter}"), getattr(chosen, f"local_{parameter}")
        wide, narrow = _pair_probabilities(draws, thresholds)
        means = draws.mean(axis=0, dtype=float)
        changes = means[:, None] - means
        # The size of the change breaks ties; it is scaled to below one draw's probability.
        nudge = changes / (4 * len(draws) * (1 + np.abs(changes).max()))
        same = np.eye(clusters, dtype=bool)[..., None]
        best = np.where(same, -np.inf, wide + nudge).reshape(-1, len(names)).argmax(axis=0)
        add("global", parameter, best // clusters, best % clusters, wide)
        closest = np.where(same, np.inf, narrow + np.abs(nudge)).argmin(axis=1)
        for cluster in range(clusters):
            add("local", parameter, cluster, closest[cluster], narrow)
    table = pd.concat(tables).sort_values("scope", kind="stable")
    return table.reset_index(drop=True)


def markers(fit: "Fit", **options: Any) -> pd.DataFrame:
    """The rows of ``tail_probabilities`` that are called at the expected FDR: markers.csv."""
    table = tail_probabilities(fit, **options)
    return table[table["marker"]].drop(columns="marker").reset_index(drop=True)
