"""The diagnostics of a fit, put together."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from chdp_core.posterior.diagnostics import advice, traces
from chdp_core.posterior.diagnostics.results import RHAT_APART, results
from chdp_core.posterior.draws import Draws, spread

if TYPE_CHECKING:
    from chdp_core.posterior.fit import Fit

# Each variable that has no component is judged on so many values, in so many draws.
_ENTRIES, _DRAWS = 3, 400


@attrs.frozen(eq=False)
class Diagnostics:
    """``figures`` go into summary.json; ``warnings`` say what is wrong and what to do."""

    figures: dict[str, Any]
    warnings: list[str]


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
    said = (
        []
        if not figures["results"] or advice.in_doubt(figures["results"])
        else [advice.verdicts(figures)]
    )
    if figures["chains"] == 1:
        said.append(
            "With one chain, R-hat compares its parts, and cannot show a clustering that the "
            "chain never found. Several chains (--chains 4) can."
        )
    return " ".join(said) or None


def diagnose(fit: "Fit") -> Diagnostics:
    draws, stats, monitored = fit._draws(), fit.trace["sample_stats"].to_dataset(), fit.monitored
    (chains, length), consensus = draws.shape, fit.recipe.consensus is not None
    # Consensus chains are not meant to converge; one draw of each gives a mean and no R-hat.
    quantities = {
        k: traces.convergence(v[:, -1:] if consensus else v) for k, v in monitored.items()
    }
    non_finite = np.nansum(stats["non_finite"].values, axis=(0, 1))
    can_judge = length >= traces.FEWEST_DRAWS and not consensus
    by_result = results(fit) if can_judge else {}
    judged = [each for each in (*quantities.values(), *by_result.values()) if each.get("rhat")]
    figures = {
        "chains": chains,
        "draws": length,
        "max_rhat": max((each["rhat"] for each in judged), default=None),
        "min_ess": min((each["ess"] for each in judged), default=None),
        "min_ess_tail": min((each["ess_tail"] for each in judged), default=None),
        "quantities": quantities,
        "agreement": traces.partition_agreement(draws, fit._seed) if chains > 1 else None,
        "results": by_result,
        "slowest": _slowest(draws) if can_judge else None,
        "stuck": traces.unmoved(draws) if can_judge else [],
        "components": traces.occupancy(draws, monitored["n_clusters"]),
        "non_finite": {
            str(name): int(count)
            for name, count in zip(stats["update"].values, non_finite, strict=True)
            if count
        },
    }
    warmup = fit.recipe.sampler.warmup
    mixing = [] if consensus else advice.mixing_warnings(figures, monitored, warmup)
    figures["note"] = _note(figures, consensus=consensus)
    others = advice.other_warnings(figures, fit.data, len(draws.model.data))
    return Diagnostics(figures, mixing + others)
