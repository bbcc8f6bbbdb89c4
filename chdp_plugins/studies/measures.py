"""What every study measures, in the order of its columns."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from chdp_core import ChdpError, Evidence, Measure, hookimpl
from chdp_core.errors import explain
from chdp_core.registry import installed, is_built_in
from chdp_plugins.analyses.partitions import comparison


def _ari(evidence: Evidence, level: Any = "cluster") -> float | None:
    if evidence.labels is None:
        return None
    return comparison.adjusted_rand_index(evidence.fit.partition(level), evidence.labels)


def _vi(evidence: Evidence, *, normalised: bool = False) -> float | None:
    if evidence.labels is None:
        return None
    partition = evidence.fit.point_partition()
    return comparison.variation_of_information(partition, evidence.labels, normalised=normalised)


def _held_out(evidence: Evidence) -> None:
    """The fit to every row has none. The study fills it in from the fits that hold rows out."""


def _density_error(evidence: Evidence) -> float | None:
    if evidence.log_density is None or evidence.true_log_density is None:
        return None
    return np.abs(np.exp(evidence.log_density) - np.exp(evidence.true_log_density)).mean()


def _log_density_error(evidence: Evidence) -> float | None:
    if evidence.log_density is None or evidence.true_log_density is None:
        return None
    return np.abs(evidence.log_density - evidence.true_log_density).mean()


def _judged(evidence: Evidence) -> list[dict[str, Any]]:
    """The diagnostics of what every variant has: not the weight prior's variables, nor a count."""
    others = {"n_clusters", *evidence.fit.model.weights.keys.values()}
    quantities = evidence.fit.summary["diagnostics"]["quantities"]
    return [each for name, each in quantities.items() if name not in others and each["ess"]]


def _ess_per_second(pick: Callable[[list[float]], float], evidence: Evidence) -> float | None:
    sizes = [each["ess"] for each in _judged(evidence)]
    return pick(sizes) / _seconds(evidence) if sizes else None


def _max_rhat(evidence: Evidence) -> float | None:
    return max((each["rhat"] or np.inf for each in _judged(evidence)), default=None)


def _clusters(evidence: Evidence) -> int:
    return evidence.fit.summary["n_clusters"]


def _seconds(evidence: Evidence) -> float:
    return evidence.fit.summary["seconds"]


@hookimpl
def chdp_measures() -> dict[str, Measure]:
    normalised_vi = partial(_vi, normalised=True)
    return {
        "ari": Measure("adjusted Rand index", 1, _ari),
        "metacluster_ari": Measure(
            "adjusted Rand index of the metaclusters", 1, partial(_ari, level="metacluster")
        ),
        "vi": Measure("variation of information", -1, _vi),
        "normalised_vi": Measure("variation of information over log n", 0, normalised_vi),
        "heldout_rows": Measure("log density of held-out rows", 1, _held_out),
        "heldout_group": Measure("log density of a held-out group", 1, _held_out),
        "heldout_future": Measure("log density of the future", 1, _held_out),
        "density_error": Measure("density error", -1, _density_error),
        "log_density_error": Measure("log density error", -1, _log_density_error),
        "n_clusters": Measure("clusters", 0, _clusters),
        "ess_per_second": Measure("median ESS per second", 1, partial(_ess_per_second, np.median)),
        "least_ess_per_second": Measure("least ESS per second", 0, partial(_ess_per_second, min)),
        "max_rhat": Measure("largest R-hat", 0, _max_rhat),
        "seconds": Measure("CPU seconds of sampling", -1, _seconds),
    }


# The columns of results.csv before and after the measures.
KEYS = ["dataset", "replicate", "variant", "seed"]
REMARKS = ["error", "notes", "warnings"]
_HOOK = "chdp_measures"


def measure_origins() -> dict[str, str]:
    """Whose each measure is, in the order of the columns: the built-in names first."""
    offers = sorted(installed().implementations(_HOOK), key=lambda each: not is_built_in(each[0]))
    origins = {name: origin for origin, function in offers for name in function() or {}}
    for name, origin in origins.items():
        if not isinstance(installed().offer(_HOOK, name, "measure"), Measure):
            raise ChdpError(f"The measure {name!r} from {origin} must be a chdp_core.Measure.")
        if not str(name).isidentifier() or name in KEYS + REMARKS:
            raise ChdpError(
                f"The measure {name!r} from {origin} needs another name: one of letters, digits "
                f"and underscores that is none of {', '.join(KEYS + REMARKS)}."
            )
    return origins


def measure(name: str) -> Measure:
    """One that is no longer installed goes by its column's name, and ranks nothing."""
    if name in measure_origins():
        return installed().offer(_HOOK, name, "measure")
    return Measure(name, 0, lambda evidence: None)


def take_measures(names: Iterable[str], evidence: Evidence) -> dict[str, float]:
    """Those that apply."""
    scores = {}
    for name in names:
        score = installed().offer(_HOOK, name, "measure").score
        try:
            if (value := score(evidence)) is not None:
                scores[name] = float(value)
        except Exception as error:
            raise ChdpError(f"The measure {name!r} failed. {explain(error)}") from error
    return scores
