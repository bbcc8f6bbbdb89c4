"""How long a run goes on if the user gives no number of draws.

It starts with a quarter of the default and doubles, up to the default, for as long as that helps.
Each decision rests on the draws alone, so an interrupted run makes the same ones.
"""

import attrs

from chdp_core.inputs import Job
from chdp_core.posterior import Fit
from chdp_core.posterior.diagnostics.advice import needs_draws
from chdp_core.posterior.diagnostics.results import results

_FEWEST_DRAWS = 100


def with_draws(job: Job, draws: int) -> Job:
    sampler = attrs.evolve(job.recipe.sampler, draws=draws)
    return attrs.evolve(job, recipe=attrs.evolve(job.recipe, sampler=sampler))


def first_round(job: Job) -> Job:
    most = job.recipe.sampler.draws
    return with_draws(job, min(most, max(most // 4, _FEWEST_DRAWS))) if job.open_ended else job


def next_round(fit: Fit, most: int) -> int | None:
    """The draws for each chain to reach; None if those that it has will do."""
    draws = fit.recipe.sampler.draws
    if draws < most and needs_draws(results(fit), fit.monitored):
        return min(2 * draws, most)
    return None
