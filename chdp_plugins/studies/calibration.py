"""Simulation-based calibration: Talts et al. (2018), arXiv:1804.06788.

Each replicate draws every variable from the baseline's prior, and responses given them. If a fit
has the same prior and its sampler is right, a true value's rank among the fit's draws is uniform.
The quantities ranked do not depend on how the components are numbered.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from chdp_core import ChdpError, Fit, State
from chdp_core.errors import diverted
from chdp_core.recipe.job import Job, prepare
from chdp_core.recipe.spec import Spec, override
from chdp_plugins.streams import Stream
from chdp_plugins.studies.design import DataSet, Design, Replicate, Truth, layered, replicates

# The name that ``study.simulation`` has for this, and what the ranks' columns begin with.
PRIOR, RANK = "prior", "rank_"
_MODEL = ("likelihood", "weights", "kernels", "allocation", "sticky")
_DRAWS = 200
# The chance that a calibrated variant is called miscalibrated, over all its quantities.
_LEVEL = 0.01


def quantities(state: State) -> dict[str, float]:
    """The number of clusters, the largest's share, two fits, and each variable that is a number."""
    model, z = state.model, state["z"]
    sizes = np.bincount(z)
    found = {
        "clusters": np.count_nonzero(sizes),
        "largest_cluster": sizes.max() / len(z),
        "log_density": state["log_mixture"].mean(),
        "log_weight": state["log_probability"][np.arange(len(z)), z].mean(),
    }
    free = (key for key in model.variables if key not in model.fixed)
    return found | {key: float(state[key]) for key in free if np.ndim(state[key]) == 0}


def _frozen(spec: Spec, job: Job) -> Spec:
    """The spec with every prior as the job has set it, and with no file to read."""
    saved = job.recipe.to_mapping()
    kept = {key: value for key, value in spec.items() if key not in _MODEL}
    kept |= {key: saved[key] for key in _MODEL if key in saved}
    return override(kept, {"data.path": None, "data.metadata": None})


def prior_replicates(dataset: DataSet, design: Design, data: Any) -> Iterator[Replicate]:
    """On the rows' own groups and covariates, with the priors that their responses have set."""
    options = attrs.evolve(dataset.options, simulation=None, replicates=1)
    given = next(replicates(attrs.evolve(dataset, options=options), design.base, data))
    specs = {name: layered(given.spec, settings) for name, settings in design.variants.items()}
    jobs = {name: prepare(spec, given.source) for name, spec in specs.items()}
    specs = {name: _frozen(specs[name], job) for name, job in jobs.items()}
    job, model = jobs[design.baseline], jobs[design.baseline].model
    for name, other in jobs.items():
        if (other.data.responses, type(other.data.y)) != (job.data.responses, type(job.data.y)):
            raise ChdpError(
                f"The variant {name!r} takes other responses than the baseline, or takes them in "
                "another form, so it cannot be fitted to the baseline's draws."
            )
    columns = {name: values for each in jobs.values() for name, values in each.data.columns.items()}
    if len(model.data) != job.data.complete().sum() or model.data.kinds is not None:
        raise ChdpError(
            "The simulation 'prior' cannot draw responses for a likelihood that conditions on "
            "other rows, nor for rows with data.labels."
        )
    rows = attrs.evolve(job.data, columns=columns).take(job.data.complete())
    rows = attrs.evolve(rows, row=np.arange(len(rows)))
    for number in range(1, (dataset.options.replicates or 1) + 1):
        rng = np.random.default_rng([number, Stream.SIMULATION])
        with np.errstate(all="ignore"), diverted():
            state = State.from_prior(model, rng)
            part = model.likelihood
            y = part.plugin.simulate(rng, model.data, state["z"], state.params(part))
            state.replace_responses(np.where(np.isnan(rows.y), np.nan, y) if rows.has_gaps else y)
            true = {name: (value, rng.random()) for name, value in quantities(state).items()}
        truth = Truth(labels=state["z"].astype(str).astype(object), quantities=true)
        yield Replicate(str(number), attrs.evolve(rows, y=state.data.y), given.spec, truth, specs)


def ranks(fit: Fit, true: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    """From 0 to 1. Each true value comes with a uniform number, which breaks its ties."""
    model, lines = fit.model, []
    for values in fit.draws(limit=_DRAWS).each(model.variables):
        lines.append(quantities(State(model, {**values, "z": values["z"].astype(np.int64)})))
    drawn = pd.DataFrame(lines)
    return {
        RANK + name: ((own < value).sum() + tie * ((own == value).sum() + 1)) / (len(own) + 1)
        for name, (value, tie) in true.items()
        if (own := drawn.get(name)) is not None
    }


def rank_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name.startswith(RANK) and table[name].notna().any()]


def verdicts(cells: pd.DataFrame) -> Iterator[str]:
    """For each variant of one data set, by Kolmogorov–Smirnov tests on the first seed's ranks."""
    from scipy.stats import kstest  # Slow to import.

    for variant, own in cells[cells["seed"] == cells["seed"].iloc[0]].groupby(
        "variant", sort=False
    ):
        p = {name: kstest(own[name].dropna(), "uniform").pvalue for name in rank_columns(own)}
        if not p:
            continue
        count = own[list(p)].notna().any(axis=1).sum()
        failed = [name.removeprefix(RANK) for name in p if p[name] < _LEVEL / len(p)]
        if failed:
            yield (
                f"{variant} is not calibrated: over {count} replicates, the ranks of "
                f"{', '.join(failed)} are not uniform. Its prior is not the baseline's, its chains "
                "are too short, or its sampler is wrong."
            )
        elif (gap := np.sqrt(np.log(2 * len(p) / _LEVEL) / (2 * count))) > 0.5:
            yield f"{variant} has too few replicates, {count}, for its calibration to be judged."
        else:
            yield (
                f"{variant} shows no miscalibration in {len(p)} quantities. With {count} "
                f"replicates, an error below about {gap:.0%} in a probability would not show."
            )
