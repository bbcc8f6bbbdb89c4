"""Whether each kind of result that a run reports can be used, and what helps if it cannot.

A result is as good as the worst of its values, by the split, rank-normalised R-hat and the bulk and
tail ESS of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). A partition has no such figures.
It is judged by the share of the rows that the halves of the chains place differently.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import combinations
from typing import Any, TypeAlias

import attrs
import numpy as np

from chdp_core import Array, Data, Fit, Level, Model
from chdp_core.draws import Draws, spread
from chdp_core.numerics import filled
from chdp_plugins.analyses.diagnostics import traces
from chdp_plugins.analyses.parameters import tabulated
from chdp_plugins.analyses.partitions.matching import Matched
from chdp_plugins.analyses.partitions.stacks import chain_weights
from chdp_plugins.analyses.prediction.weights import cluster_weights, take
from chdp_plugins.readers.duplicates import duplicates_warning
from chdp_plugins.wording import counted, listed, percent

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


def _judged(watched: Traces) -> Result:
    """The ``worst`` value is the one with the largest R-hat.

    ``difference`` is between its chains' means, and ``of_tolerance`` is that as a share of the
    difference that would matter to a reader.
    """
    figures = traces.convergence_of({name: trace for name, (trace, _) in watched.items()})
    worst = max(figures, key=lambda name: figures[name]["rhat"] or 0)
    rhat, (trace, tolerance) = figures[worst]["rhat"], watched[worst]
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
    difference = np.nan_to_num(np.ptp(traces.chains_or_halves(trace).mean(axis=1)))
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
        watched = {
            f"the weight of {level} {k + 1} at row {data.row[places[i]]}": (
                weights[:, i, k].reshape(matched.draws.shape),
                TOLERANCES["weights"],
            )
            for i in distinct
            for k in range(weights.shape[2])
        }
        yield name, _judged(watched)


def _predictions(fit: Fit) -> Traces:
    """The monitored means; and the log density, whose scale grows with the responses."""
    data = fit.model.data
    means = {name: trace for name, trace in fit.monitored.items() if name.startswith("mean of ")}
    columns = np.resize(spread(len(data.responses), 3), len(means))
    y = filled(data).y[:, columns]
    sd = np.sqrt(np.maximum((y * y.astype(float)).mean(axis=0) - y.mean(axis=0) ** 2, 0))
    watched = {
        name: (trace, TOLERANCES["means"] * scale)
        for (name, trace), scale in zip(means.items(), sd, strict=True)
    }
    density = fit.monitored["log_density"] / len(data)
    tolerance = TOLERANCES["density"] * np.sqrt(len(data.responses))
    return watched | {"the log density a row": (density, tolerance)}


def _number_of_clusters(fit: Fit) -> Traces:
    """With the weight prior's scalars, which govern it."""
    names = {"n_clusters", *fit.model.weights.keys.values()}
    return {name: (trace, trace.std()) for name, trace in fit.monitored.items() if name in names}


def _held(model: Model) -> tuple[str, ...]:
    """The likelihood's variables that its prior all but fixes. They are not judged."""
    return getattr(model.likelihood.plugin, "held_variables", ())


def _entries(matched: Matched, key: str, clusters: Array) -> Traces:
    """Some values of a variable, for each of the ``clusters`` if it has a value for each."""
    if key in _held(matched.draws.model):
        return {}
    dims = matched.draws.dataset[key].dims[2:]
    owners = [f" of cluster {k + 1}" for k in clusters] if "component" in dims else [""]
    picked = []
    for drawn, match in zip(matched.draws.each([key]), matched.matches(), strict=True):
        values = drawn[key]
        if "component" in dims:
            values = np.moveaxis(values, dims.index("component"), 0)[match.chief[clusters]]
        values = values.reshape(len(owners), -1)
        picked.append(values[:, spread(values.shape[1], _ENTRIES)])
    watched = np.moveaxis(
        np.reshape(picked, (*matched.draws.shape, *picked[0].shape)), (0, 1), (2, 3)
    )
    return {
        f"{key}{owner}" + (f" (value {number + 1})" if len(own) > 1 else ""): (trace, trace.std())
        for owner, own in zip(owners, watched, strict=True)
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
    watched = {"predictions": _predictions(fit), "number of clusters": _number_of_clusters(fit)}
    if matched.draws.shape[1] > 1:
        found |= _weights(fit, matched)
        watched["parameters"] = _parameters(fit, matched)
    if fit.summarised and fit.draws(refit=True).shape[1] > 1:
        watched["refit"] = _refit(fit)
    found |= {name: _judged(own) for name, own in watched.items() if own}
    # If the log density is still rising, agreement is temporary: mark every result unsettled.
    apart = any(each["verdict"] == UNSETTLED for each in found.values())
    if apart and traces.is_settling(fit.monitored["log_density"]):
        found = {name: each | {"verdict": UNSETTLED} for name, each in found.items()}
    return {name: each | {"agree": each["verdict"] != UNSETTLED} for name, each in found.items()}


_NON_FINITE = 0.01
# Chains are held apart if their means of the log density differ by this many of their deviations.
_HELD_APART = 3.0
# In a short run, slow chains can look like that. Only beyond this is the run cut short for it.
_PLAINLY_APART = 6.0
# With fewer draws than this, even that is no proof.
_TELLING_DRAWS = 100
# The results that the report leads with. It takes a warning if one of them is merely rough.
_LEADING = ("metaclusters", "weights", "predictions")


def _deviations_apart(trace: Array) -> float:
    """How far the means of the chains' later halves lie apart, in their own usual deviations."""
    later = trace[:, trace.shape[1] // 2 :]
    return float(np.ptp(later.mean(axis=1)) / max(np.median(later.std(axis=1)), 1e-300))


def _cause(log_density: Array, n_clusters: Array) -> str:
    """Which of "settling", "modes" and "slow" holds, from (chain, draw) traces."""
    if traces.is_settling(log_density):
        return "settling"
    usual = np.median(n_clusters.std(axis=1))
    fixed_apart = np.ptp(n_clusters.mean(axis=1)) > max(0.9, _HELD_APART * usual)
    return "modes" if _deviations_apart(log_density) > _HELD_APART or fixed_apart else "slow"


def _can_judge(fit: Fit) -> bool:
    return fit.draws().shape[1] >= traces.FEWEST_DRAWS and not fit.recipe.consensus


def keeps_to_modes(fit: Fit) -> bool:
    """Whether the chains have settled, each in a mode of its own."""
    stats = fit.trace["sample_stats"].dataset
    watched = stats["log_density"].values, stats["n_clusters"].values
    return _can_judge(fit) and np.isfinite(watched[0]).all() and _cause(*watched) == "modes"


def _are_plainly_apart(log_density: Array, n_clusters: Array) -> bool:
    is_frozen = np.ptp(n_clusters) > 0 and not np.ptp(n_clusters, axis=1).any()
    return bool(is_frozen or _deviations_apart(log_density) > _PLAINLY_APART)


def _what_it_is(stack: Array | None) -> str:
    if stack is None or percent(stack.min()) == percent(stack.max()):
        return "Results that pool the chains count them alike."
    return (
        "The results stack the chains: by how well it predicts, each counts for between "
        f"{percent(stack.min())} and {percent(stack.max())}."
    )


def _remedy(watched: dict[str, Array], draws: int, warmup: int, stack: Array | None) -> str:
    cause = _cause(*(both := (watched["log_density"], watched["n_clusters"])))
    if cause == "settling":
        longer = max(4 * warmup, 300)
        return f"The fit was still improving after warm-up. Fit again with --warmup {longer}."
    if cause == "modes":
        will = "will" if draws >= _TELLING_DRAWS and _are_plainly_apart(*both) else "may"
        return (
            f"Each chain keeps to a clustering of its own, so more draws {will} not bring them "
            f"together. {_what_it_is(stack)} The probabilities and intervals are not the "
            "posterior's, and leave out any clustering that no chain found. Add --chains for more."
        )
    return f"The chains move slowly. Add draws: chdp resume DIR --draws {max(3 * draws, 1000)}."


def _with_reason(name: str, result: Result) -> str:
    """A result that is not usable, with the figure that says so."""
    if "rhat" not in result:
        moved = result["difference"]
        return f"{name} ({moved:.0%} of the rows are placed differently)" if moved >= 0.1 else name
    if (rhat := result["rhat"]) and rhat > RHAT_APART:
        return f"{name} (R-hat {traces.rhat_in_words(rhat)} for {result['worst']})"
    if result["verdict"] == UNSETTLED:
        return name
    ess = min(result["ess"], result["ess_tail"])
    return f"{name} (ESS {ess:.0f})" if ess < ESS else f"{name} (R-hat {rhat:.2f})"


def verdicts(figures: dict[str, Any]) -> str:
    """Which results can be used, which are rough and which cannot be relied on."""
    results = figures["results"]

    def named(verdict: str) -> str:
        own = [name for name in results if results[name]["verdict"] == verdict]
        if verdict != USABLE:
            own = [_with_reason(name, results[name]) for name in own]
        return listed(own, len(results))

    if all(each["verdict"] == USABLE for each in results.values()):
        return "Every result can be used."
    who = "The chains" if figures["chains"] > 1 else "The halves of the chain"
    sentences = {
        UNSETTLED: f"{who} disagree on the {{}}, so do not rely on those.",
        ROUGH: "Use the estimates, but not the ends of the intervals, of the {}.",
        USABLE: "The {} can be used.",
    }
    return " ".join(text.format(named(key)) for key, text in sentences.items() if named(key))


def in_doubt(results: dict[str, Result]) -> bool:
    """Whether the chains have not met on some result, or a leading one is rough."""
    return any(
        each["verdict"] == UNSETTLED or (each["verdict"] == ROUGH and name in _LEADING)
        for name, each in results.items()
        if name != "refit"
    )


def mixing_warnings(
    figures: dict[str, Any], watched: dict[str, Array], warmup: int, stack: Array | None = None
) -> list[str]:
    if figures["draws"] < traces.FEWEST_DRAWS:
        return [
            f"With {counted(figures['draws'], 'draw')} a chain, convergence cannot be judged. Take "
            "at least a few hundred (--draws) before relying on this run."
        ]
    results, found = figures["results"], []
    if in_doubt(results) or stack is not None:
        found.append(f"{verdicts(figures)} {_remedy(watched, figures['draws'], warmup, stack)}")
    if "refit" in results and (results["refit"]["rhat"] or 1) > RHAT_APART:
        refit = results["refit"]
        size = traces.rhat_in_words(refit["rhat"])
        found.append(
            f"The refit's chains disagree on {refit['worst']} (R-hat {size}). Markers and the "
            "likelihood's own checks are read from the refit, and may be off. If they matter, fit "
            "again with more sampler.refit_draws."
        )
    if figures["stuck"]:
        found.append(
            f"In some chain, {listed(figures['stuck'])} never changed after warm-up. The report "
            "lists each update's acceptance; try the plugin with `chdp check`."
        )
    return found


def other_warnings(figures: dict[str, Any], data: Data, rows: int) -> list[str]:
    found = []
    occupancy = figures["components"]
    size = occupancy["available"]
    crowded = 1 < size < rows and (occupancy["all_used"] > 0.9 or occupancy["all_filled"] > 0.5)
    # Duplicates fill any number of components, and have had a warning of their own.
    if crowded and not duplicates_warning(data.take(data.complete())):
        found.append(
            f"All {size} components are in use in {occupancy['all_used']:.0%} of the draws, so the "
            f"data may hold more clusters than the model allows. Unless you chose {size} as the "
            f"most, fit again with more (--components {2 * size})."
        )
    sweeps = figures["chains"] * figures["draws"]
    frequent = [k for k, count in figures["non_finite"].items() if count > _NON_FINITE * sweeps]
    if frequent:
        found.append(
            f"The updates {listed(frequent)} often proposed values whose density is not a number, "
            "and rejected them. Look for extreme values in the data, or use less diffuse priors."
        )
    if figures["quantities"]["log_density"]["mean"] is None:
        found.append(
            "The log density is not finite in some draws, so the results cannot be trusted. "
            "Look for extreme values in the data, or check the plugins with `chdp check`."
        )
    return found


# Each variable that has no component is judged on so many values, in so many draws.
_ENTRIES_OF_VARIABLE, _DRAWS_OF_VARIABLE = 3, 400


def _slowest(draws: Draws) -> str | None:
    """Of the variables that do not depend on the labels, the one of worst R-hat, if that is bad."""
    model, few, rhats = draws.model, draws.thinned(_DRAWS_OF_VARIABLE), {}
    for part in model.parts:
        for name, key in part.keys.items():
            is_free = key not in (*model.fixed, *_held(model))
            if is_free and not {"component", "obs"} & {*part.variables[name].dims}:
                values = few.array(key).reshape(*few.shape, -1)
                each = (values[..., k] for k in spread(values.shape[2], _ENTRIES_OF_VARIABLE))
                rhats[key] = max((traces.convergence(v)["rhat"] or 1 for v in each), default=1)
    worst = max(rhats, key=rhats.__getitem__, default=None)
    return worst if worst and rhats[worst] > RHAT_APART else None


def _note(figures: dict[str, Any], *, consensus: bool) -> str | None:
    if consensus:
        return (
            "A consensus run pools short chains that are not meant to converge, so it has no "
            "R-hat or ESS. Its densities and means are not posterior averages, and its "
            f"probabilities and intervals, unless from the refit, rest on {figures['chains']} "
            "states alone."
        )
    said = []
    if figures["results"] and not in_doubt(figures["results"]):  # Otherwise a warning has them.
        said.append(verdicts(figures))
    if figures["results"].get("refit", {}).get("verdict") == ROUGH:
        said.append("The refit, which markers are read from, needs more sampler.refit_draws.")
    if figures["slowest"]:
        said.append(
            f"The chains have not met on the variable {figures['slowest']} (R-hat over "
            f"{RHAT_APART}), so take more draws before reading it from the trace."
        )
    if figures["chains"] == 1:
        said.append(
            "With one chain, R-hat compares its parts, and cannot show a clustering that the "
            "chain never found. Several chains (--chains 4) can."
        )
    return " ".join(said) or None


def _figures(fit: Fit, by_result: dict[str, Result]) -> dict[str, Any]:
    draws, stats, monitored = fit.draws(), fit.trace["sample_stats"].to_dataset(), fit.monitored
    (chains, length), consensus = draws.shape, fit.recipe.consensus is not None
    # Consensus chains are not meant to converge; one draw of each gives a mean and no R-hat.
    quantities = traces.convergence_of(
        {k: v[:, -1:] if consensus else v for k, v in monitored.items()}
    )
    non_finite = np.nansum(stats["non_finite"].values, axis=(0, 1))
    judged = [each for each in (*quantities.values(), *by_result.values()) if each.get("rhat")]
    figures = {
        "chains": chains,
        "draws": length,
        "max_rhat": max((each["rhat"] for each in judged), default=None),
        "min_ess": min((each["ess"] for each in judged), default=None),
        "min_ess_tail": min((each["ess_tail"] for each in judged), default=None),
        "quantities": quantities,
        "agreement": traces.partition_agreement(draws, fit.job.seed) if chains > 1 else None,
        "results": by_result,
        "slowest": _slowest(draws) if by_result else None,
        "stuck": traces.unmoved(draws) if by_result else [],
        "components": traces.occupancy(draws, monitored["n_clusters"]),
        "non_finite": {
            str(name): int(count)
            for name, count in zip(stats["update"].values, non_finite, strict=True)
            if count
        },
    }
    return figures | {"note": _note(figures, consensus=consensus)}


class Diagnostics:
    """The analysis "diagnostics": whether the results can be trusted, and what to do if not."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    @cached_property
    def results(self) -> dict[str, Result]:
        """The verdicts; none for a consensus run, or for very few draws."""
        return results(self._fit) if _can_judge(self._fit) else {}

    @property
    def needs_draws(self) -> bool:
        """Whether some result cannot be used yet, and more draws may settle it."""
        if not _can_judge(self._fit):
            return True
        stats = self._fit.trace["sample_stats"]
        cheap = {name: (np.asarray(stats[name]), 1.0) for name in ("log_density", "n_clusters")}
        if _are_plainly_apart(cheap["log_density"][0], cheap["n_clusters"][0]):
            return False
        # If these two cheap traces fail, some result will too, so skip the partition search.
        if _judged(cheap)["verdict"] != USABLE:
            return True
        return any(each["verdict"] != USABLE for each in self.results.values())

    @cached_property
    def figures(self) -> dict[str, Any]:
        return _figures(self._fit, self.results)

    @cached_property
    def warnings(self) -> list[str]:
        fit = self._fit
        others = other_warnings(self.figures, fit.data, len(fit.model.data))
        if fit.recipe.consensus:
            return others
        warmup, weights = fit.recipe.sampler.warmup, chain_weights(fit)
        stack = None if weights is None else weights.values
        return mixing_warnings(self.figures, fit.monitored, warmup, stack) + others

    def summary(self) -> dict[str, Any]:
        return {"diagnostics": self.figures}
