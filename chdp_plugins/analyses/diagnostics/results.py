"""Whether each kind of result that a run reports can be used.

A result is as good as the worst of its values, by the split, rank-normalised R-hat and the bulk and
tail ESS of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). A partition has no such figures.
It is judged by the share of the rows that the halves of the chains place differently.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any, TypeAlias

import attrs
import numpy as np

from chdp_core import Array, Fit, Level
from chdp_core.draws import spread
from chdp_core.numerics import filled
from chdp_plugins.analyses.diagnostics.traces import chains_or_halves, convergence, is_settling
from chdp_plugins.analyses.parameters import tabulated
from chdp_plugins.analyses.partitions.matching import Matched
from chdp_plugins.analyses.prediction.weights import cluster_weights, take

Result: TypeAlias = dict[str, Any]
# By name, a (chain, draw) trace and a difference in it that would matter to a reader.
Traces: TypeAlias = Mapping[str, tuple[Array, float]]

USABLE, ROUGH, UNSETTLED = "usable", "rough", "unsettled"
# A result is usable up to the first R-hat. Beyond the second, the chains have not met.
RHAT, RHAT_APART = 1.05, 1.1
# With so many effective draws, the error of a 95% interval's end is a fifteenth of its length.
ESS = 100
# The differences that matter: in the share of rows that are placed elsewhere, in a weight, in a
# predicted mean as a share of the response's deviation, and in nats a row.
TOLERANCES = {"rows": 0.1, "weights": 0.1, "means": 0.1, "density": 0.25}
# A weight below this is reported as "under 1%", so all such values count as equal.
_NEGLIGIBLE = 0.01
_DRAWS, _CHAINS, _ROWS = 1000, 8, 2000
# Weights are judged at so many rows, and a variable at so many of a cluster's values.
_PROBES, _ENTRIES = 24, 12


def _judged(traces: Traces) -> Result:
    """The ``worst`` value is the one with the largest R-hat."""
    figures = {name: convergence(trace) for name, (trace, _) in traces.items()}
    worst = max(figures, key=lambda name: figures[name]["rhat"] or 0)
    rhat, (trace, tolerance) = figures[worst]["rhat"], traces[worst]
    least = {
        key: min((each[key] for each in figures.values() if each[key]), default=None)
        for key in ("ess", "ess_tail")
    }
    if rhat and rhat > RHAT_APART:
        verdict = UNSETTLED
    elif rhat and (rhat > RHAT or min(filter(None, least.values()), default=0) < ESS):
        verdict = ROUGH
    else:
        verdict = USABLE
    difference = np.nan_to_num(np.ptp(chains_or_halves(trace).mean(axis=1)))
    return {
        "verdict": verdict,
        "worst": worst,
        "rhat": rhat,
        **least,
        "difference": difference,
        "of_tolerance": difference / max(tolerance, 1e-300),
    }


def _halves(matched: Matched) -> Iterator[Matched]:
    for chain in matched.by_chain()[:_CHAINS]:
        for half in np.array_split(chain.draws.draws, 2):
            yield attrs.evolve(chain, draws=attrs.evolve(chain.draws, draws=half))


def _placements(fit: Fit) -> Iterator[tuple[str, Result]]:
    """The share of the rows that half of a chain puts elsewhere than another, at each level."""
    halves = list(_halves(fit.clustering.matched.thinned(max(_DRAWS, 2 * len(fit.draws().chains)))))
    rows = spread(len(fit.model.data), _ROWS)
    chances = [half.probabilities(rows) for half in halves]
    levels: tuple[Level, ...] = ("metacluster", "cluster")
    for level in levels:
        own = [each @ fit.levels.membership(level) for each in chances]
        moved = max(np.abs(a - b).sum(axis=1).mean() / 2 for a, b in combinations(own, 2))
        # Independent draws of a row's cluster would differ by about this much.
        pooled = np.minimum(np.mean(own, axis=0), 1)  # A sum of shares can round to over 1.
        noise = np.sqrt(pooled * (1 - pooled) / len(halves[0].draws)).sum(axis=1).mean()
        verdict = USABLE if moved - noise <= TOLERANCES["rows"] else UNSETTLED
        yield f"{level}s", {"verdict": verdict, "difference": moved}


def _weights(fit: Fit, matched: Matched) -> Iterator[tuple[str, Result]]:
    """Those that the report leads with; and the clusters', if those are not the same."""
    data = fit.model.data
    places = data.by_group[0][spread(len(data), 2 * _PROBES)[::2]]
    drawn = np.array(list(cluster_weights(matched, take(fit.model, data, places), fit.job.seed)))
    levels: dict[str, Level] = {"weights": fit.levels.leading}
    if len(fit.levels.membership(fit.levels.leading).T) < matched.clusters:
        levels["clusters' weights"] = "cluster"
    for name, level in levels.items():
        weights = np.clip(drawn @ fit.levels.membership(level), _NEGLIGIBLE, 1 - _NEGLIGIBLE)
        _, distinct = np.unique(weights[-1], axis=0, return_index=True)
        traces = {
            f"the weight of {level} {k + 1} at row {data.row[places[i]]}": (
                weights[:, i, k].reshape(matched.draws.shape),
                TOLERANCES["weights"],
            )
            for i in distinct
            for k in range(weights.shape[2])
        }
        yield name, _judged(traces)


def _predictions(fit: Fit) -> Traces:
    """The monitored means; and the log density, whose scale grows with the responses."""
    data = fit.model.data
    means = {name: trace for name, trace in fit.monitored.items() if name.startswith("mean of ")}
    columns = np.resize(spread(len(data.responses), 3), len(means))
    y = filled(data).y[:, columns]
    sd = np.sqrt(np.maximum((y * y.astype(float)).mean(axis=0) - y.mean(axis=0) ** 2, 0))
    traces = {
        name: (trace, TOLERANCES["means"] * scale)
        for (name, trace), scale in zip(means.items(), sd, strict=True)
    }
    density = fit.monitored["log_density"] / len(data)
    tolerance = TOLERANCES["density"] * np.sqrt(len(data.responses))
    return traces | {"the log density a row": (density, tolerance)}


def _number_of_clusters(fit: Fit) -> Traces:
    """With the weight prior's scalars, which govern it."""
    names = {"n_clusters", *fit.model.weights.keys.values()}
    return {name: (trace, trace.std()) for name, trace in fit.monitored.items() if name in names}


def _entries(matched: Matched, key: str, clusters: Array) -> Traces:
    """Some values of a variable, for each of the ``clusters`` if it has a value for each."""
    dims = matched.draws.dataset[key].dims[2:]
    owners = [f" of cluster {k + 1}" for k in clusters] if "component" in dims else [""]
    picked = []
    for drawn, match in zip(matched.draws.each([key]), matched.matches(), strict=True):
        values = drawn[key]
        if "component" in dims:
            values = np.moveaxis(values, dims.index("component"), 0)[match.chief[clusters]]
        values = values.reshape(len(owners), -1)
        picked.append(values[:, spread(values.shape[1], _ENTRIES)])
    traces = np.moveaxis(
        np.reshape(picked, (*matched.draws.shape, *picked[0].shape)), (0, 1), (2, 3)
    )
    return {
        f"{key}{owner}" + (f" (value {number + 1})" if len(own) > 1 else ""): (trace, trace.std())
        for owner, own in zip(owners, traces, strict=True)
        for number, trace in enumerate(own)
    }


def _parameters(fit: Fit, matched: Matched) -> Traces:
    """Those in cluster_parameters.csv but for the outliers', and those that all clusters share."""
    part = fit.model.likelihood
    clusters = np.setdiff1d(np.arange(matched.clusters), fit.tree.strays)
    shared = [
        name for name in part.direct if not {"component", "obs"} & {*part.variables[name].dims}
    ]
    keys = [*(name for name in tabulated(part) if len(clusters)), *shared]
    keys += fit.model.allocation.direct if fit.model.allocation else ()
    return {name: each for key in keys for name, each in _entries(matched, key, clusters).items()}


def _refit(fit: Fit) -> Traces:
    """The largest cluster's variables in the refit, from which markers and checks are read."""
    part, matched = fit.model.likelihood, fit.clustering.refit.thinned(_DRAWS)
    keys = [name for name in part.direct if "component" in part.variables[name].dims]
    largest = np.zeros(1, dtype=int)
    return {name: each for key in keys for name, each in _entries(matched, key, largest).items()}


def results(fit: Fit) -> dict[str, Result]:
    """By result: its ``verdict``, whether the chains ``agree``, and the figures behind those."""
    by_refit = fit.clustering.by_refit and fit.summarised
    matched = (
        fit.clustering.reported(_DRAWS) if by_refit else fit.clustering.matched.thinned(_DRAWS)
    )
    found = dict(_placements(fit))
    traces = {"predictions": _predictions(fit), "number of clusters": _number_of_clusters(fit)}
    if matched.draws.shape[1] > 1:
        found |= _weights(fit, matched)
        traces["parameters"] = _parameters(fit, matched)
    if fit.summarised and fit.draws(refit=True).shape[1] > 1:
        traces["refit"] = _refit(fit)
    found |= {name: _judged(own) for name, own in traces.items() if own}
    # Chains that are still on their way agree, if at all, on something that they will leave.
    apart = any(each["verdict"] == UNSETTLED for each in found.values())
    if apart and is_settling(fit.monitored["log_density"]):
        found = {name: each | {"verdict": UNSETTLED} for name, each in found.items()}
    return {name: each | {"agree": each["verdict"] != UNSETTLED} for name, each in found.items()}
