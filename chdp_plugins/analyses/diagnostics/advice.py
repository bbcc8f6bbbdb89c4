"""The warnings on the sampler: what is wrong, which results it touches, and what helps."""

from functools import cached_property
from typing import Any

import numpy as np

from chdp_core import Array, Data, Fit
from chdp_core.draws import Draws, spread
from chdp_plugins.analyses.diagnostics import traces
from chdp_plugins.analyses.diagnostics.results import (
    ESS,
    RHAT_APART,
    ROUGH,
    UNSETTLED,
    USABLE,
    Result,
    results,
)
from chdp_plugins.analyses.diagnostics.traces import FEWEST_DRAWS, is_settling, rhat_in_words
from chdp_plugins.readers.duplicates import duplicates_warning
from chdp_plugins.wording import counted, listed

_NON_FINITE = 0.01
# Chains are held apart if their means of the log density differ by this many of their deviations.
_HELD_APART = 3.0
# In a short run, slow chains can look like that. Only beyond this is the run cut short for it.
_PLAINLY_APART = 6.0
# The results that the report leads with. It takes a warning if one of them is merely rough.
_LEADING = ("metaclusters", "weights", "predictions")


def _deviations_apart(trace: Array) -> float:
    """How far the means of the chains' later halves lie apart, in their own usual deviations."""
    later = trace[:, trace.shape[1] // 2 :]
    return float(np.ptp(later.mean(axis=1)) / max(np.median(later.std(axis=1)), 1e-300))


def _cause(log_density: Array, n_clusters: Array) -> str:
    """Which of "settling", "modes" and "slow" holds, from (chain, draw) traces."""
    if is_settling(log_density):
        return "settling"
    usual = np.median(n_clusters.std(axis=1))
    fixed_apart = np.ptp(n_clusters.mean(axis=1)) > max(0.9, _HELD_APART * usual)
    return "modes" if _deviations_apart(log_density) > _HELD_APART or fixed_apart else "slow"


def needs_draws(results: dict[str, Result], traces: dict[str, Array]) -> bool:
    """Whether some result cannot be used yet, and more draws may settle it."""
    if all(each["verdict"] == USABLE for each in results.values()):
        return False
    return not _deviations_apart(traces["log_density"]) > _PLAINLY_APART


def _remedy(cause: str, figures: dict[str, Any], warmup: int) -> str:
    if cause == "settling":
        longer = max(4 * warmup, 300)
        return f"The fit was still improving after warm-up. Fit again with --warmup {longer}."
    if cause == "modes":
        return (
            "Each chain keeps to a clustering of its own, so more draws will not bring them "
            "together. The probabilities and intervals pool the chains, and so include this doubt."
        )
    more = max(3 * figures["draws"], 1000)
    return f"The chains move slowly. Add draws: chdp resume DIR --draws {more}."


def _with_reason(name: str, result: Result) -> str:
    """A result that is not usable, with the figure that says so."""
    if "rhat" not in result:
        moved = result["difference"]
        return f"{name} ({moved:.0%} of the rows are placed differently)" if moved >= 0.1 else name
    if (rhat := result["rhat"]) and rhat > RHAT_APART:
        return f"{name} (R-hat {rhat_in_words(rhat)} for {result['worst']})"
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


def mixing_warnings(figures: dict[str, Any], traces: dict[str, Array], warmup: int) -> list[str]:
    if figures["draws"] < FEWEST_DRAWS:
        return [
            f"With {counted(figures['draws'], 'draw')} a chain, convergence cannot be judged. Take "
            "at least a few hundred (--draws) before relying on this run."
        ]
    results, found = figures["results"], []
    if in_doubt(results):
        cause = _cause(traces["log_density"], traces["n_clusters"])
        found.append(f"{verdicts(figures)} {_remedy(cause, figures, warmup)}")
    if "refit" in results and (results["refit"]["rhat"] or 1) > RHAT_APART:
        refit = results["refit"]
        size = rhat_in_words(refit["rhat"])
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
_ENTRIES, _DRAWS = 3, 400


def _slowest(draws: Draws) -> str | None:
    """Of the variables that do not depend on the labels, the one of worst R-hat, if that is bad."""
    model, few, rhats = draws.model, draws.thinned(_DRAWS), {}
    for part in model.parts:
        for name, key in part.keys.items():
            if key not in model.fixed and not {"component", "obs"} & {*part.variables[name].dims}:
                values = few.array(key).reshape(*few.shape, -1)
                each = (values[..., k] for k in spread(values.shape[2], _ENTRIES))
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
    quantities = {
        k: traces.convergence(v[:, -1:] if consensus else v) for k, v in monitored.items()
    }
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
        fit = self._fit
        can_judge = fit.draws().shape[1] >= traces.FEWEST_DRAWS and not fit.recipe.consensus
        return results(fit) if can_judge else {}

    @property
    def needs_draws(self) -> bool:
        """Whether a run that is free to go on should."""
        return not self.results or needs_draws(self.results, self._fit.monitored)

    @cached_property
    def figures(self) -> dict[str, Any]:
        return _figures(self._fit, self.results)

    @cached_property
    def warnings(self) -> list[str]:
        fit = self._fit
        others = other_warnings(self.figures, fit.data, len(fit.model.data))
        if fit.recipe.consensus:
            return others
        return mixing_warnings(self.figures, fit.monitored, fit.recipe.sampler.warmup) + others

    def summary(self) -> dict[str, Any]:
        return {"diagnostics": self.figures}
