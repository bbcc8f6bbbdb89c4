"""Moves on weights and Gaussian kernels with both z and ξ summed out. They are not in the paper.

**Target.** Call (log q_jd, x*_jd, log σ²_jd) a curve. With w_ij = q_jd K_ij, the curves and their
means r_j and h_j have, given θ, the Gamma shapes a_j and the spreads s² and m², the density

    Π_i (Σ_j w_ij f_ij / Σ_j w_ij)                                    likelihood
    × Π_jd q_jd^a_j exp(−q_jd)                                        prior of log q
    × Π_jd Normal(x*_jd | r_j, s²) Normal(log σ²_jd | h_j, m²)        prior of the kernel
    × Π_j Normal(r_j | μ_r, σ_r²) Normal(h_j | μ_h, σ_h²)             prior of the means.

A design shifts each group's r_j and h_j. ``kernels.marginal`` computes the likelihood.

**A common factor.** The weights stay as they are if all of a group's curves are multiplied by one
exp(a + b x − c x² / 2). So only the prior holds that factor, and no single curve can change it.
For the visited components, (b, c) takes several Metropolis steps under the prior, and a keeps Σ q
as it is. That prior is in the coefficients of log w, where it has a further σ⁴ for each curve. The
result is accepted with the ratio of the likelihoods, which the other components alone move from 1.

**Proposals and ratios.** Steps ε are symmetric about zero. Then, for each visited component:

1. In each group, draw q_jd from its prior, which lets the component enter or leave the group.
   The ratio is that of the likelihoods.
2. In each group, apply each of the five maps in ``marginal_loops``, ``rounds`` times. The ratio is
   that of likelihood × prior of log q × prior of the kernel, times the map's Jacobian.
3. Add ε to r_j and tilt every group's curve by ε; then add another to h_j and widen them all.
   The prior of the kernel does not change and the Jacobian is 1, so the ratio is that of
   likelihood × prior of log q × prior of the means.

``marginal_loops`` holds the ratios. The scales and pivots change in warm-up only. The Jacobian of
a map enters as in Green (1995), "Reversible jump Markov chain Monte Carlo computation and Bayesian
model determination", Biometrika 82, 711–732, although here the dimension stays the same.
"""

from collections.abc import Iterator
from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Model, Params, Part, State, Stats, Step
from chdp_core.moves import Stage, has_gamma_weights, parts_in
from chdp_core.numerics import adapted_scale, tune_scale
from chdp_plugins.kernels.gaussian import marginal_loops
from chdp_plugins.kernels.hierarchy import shifts
from chdp_plugins.kernels.marginal import Given, marginal_step
from chdp_plugins.options import positive

# By default, rounds × rows is about this, within the bounds below.
_ROW_BUDGET = 1000
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 8
# Where warm-up starts, for a covariate scaled to [0, 1].
_FIRST_SCALE = 0.3
_FIRST_PIVOT = 0.5
# A pivot follows the meeting points of about the last ten visits.
_PIVOT_RATE = 0.1
# A little under the 0.44 that suits one normal coordinate, which favours longer steps.
_ACCEPTANCE = 0.35
_KERNEL_VARIABLES = ("centre", "log_bandwidth", "centre_mean", "log_bandwidth_mean")


def _two_level(part: Part, params: Params, name: str) -> marginal_loops.TwoLevel:
    prior = getattr(part.plugin, name)
    return marginal_loops.TwoLevel(
        float(prior.mean),
        float(prior.sd**2),
        float(params[f"{name}_spread"]),
        np.ascontiguousarray(shifts(part, params, name)),
    )


@attrs.frozen
class GaussianMarginal:
    """Metropolis on each (log q_jd, x*_jd, log σ²_jd) under the mixture likelihood itself.

    Given each row's sums over the other components, a proposal costs one pass over its group.
    The data pin a component's log(q K) mainly where it meets the others, so proposals turn about
    that point, the pivot, which warm-up learns. With z fixed, the target is P(z | q, ψ) instead.

    Attributes:
        rounds: how often each kind of proposal is made per sweep. Default: 2, and up to 8 where
            rows are so few that proposals cost next to nothing.
    """

    name: ClassVar[str] = "gaussian_marginal"
    stage: ClassVar[Stage] = Stage.MARGINAL
    rounds: int | None = attrs.field(default=None, validator=positive)

    def steps(self, model: Model) -> Iterator[Step]:
        if has_gamma_weights(model):
            for part in parts_in(model, "gaussian kernel"):
                yield self._step(model, part)

    def _step(self, model: Model, part: Part) -> Step:
        label = f"{self.name}:{part.plugin.covariate}"
        layout = part.shape("centre")
        rounds = self.rounds or min(max(_ROW_BUDGET // len(part.x), _FEWEST_ROUNDS), _MOST_ROUNDS)

        def move(rng: Generator, state: State, given: Given) -> Stats:
            params = state.params(part)
            copies = {name: params[name].copy() for name in _KERNEL_VARIABLES}
            values = marginal_loops.Values(log_q=given.log_q, **copies)
            priors = marginal_loops.Priors(
                given.shape,
                centre=_two_level(part, params, "centre"),
                log_bandwidth=_two_level(part, params, "log_bandwidth"),
            )
            tuning = marginal_loops.Tuning(
                scale=adapted_scale(state, label, _FIRST_SCALE, (*layout, marginal_loops.SCALES)),
                pivot=adapted_scale(state, f"{label} pivot", _FIRST_PIVOT, layout).copy(),
                pivot_rate=_PIVOT_RATE if state.adapting else 0.0,
                rounds=rounds,
            )
            record = marginal_loops.Record(
                acceptance=np.full(tuning.scale.shape, np.nan), tally=np.zeros(3)
            )
            marginal_loops.marginal_moves(rng, given, values, priors, tuning, record)
            if state.adapting:
                state.tuning[f"{label} pivot"] = tuning.pivot
                acceptance = np.nan_to_num(record.acceptance, nan=_ACCEPTANCE)
                tune_scale(state, label, acceptance, _ACCEPTANCE)
            state.write(part, copies)
            return Stats(*record.tally)

        return marginal_step(
            label, model, part, _KERNEL_VARIABLES, move, given_z="z" in model.fixed
        )
