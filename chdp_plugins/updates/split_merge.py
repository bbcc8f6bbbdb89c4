"""The exact moves that create and remove whole clusters. They are not in the paper.

**Target.** Both leave P(z, weights) · π(p) · Π_j π(θ_j) · Π_i f(y_i | θ_{z_i}) invariant, with the
kernels, α and α₀ held. With a_j the Gamma shapes and K_ij row i's kernel, P is

    split_merge, given ξ:   Π_jd Γ(N_jd + a_j) / Γ(a_j) · (1 + S_jd)^−(N_jd + a_j) · Π_i K_{i z_i},
    birth_death:            Π_jd Gamma(q_jd | a_j, 1) · Π_i q_{z_i d} K_{i z_i} / Σ_j q_jd K_ij.

The first has q integrated out, as in ``chdp_core.moves.augmentation``.

**Proposal.** ``split_proposal`` has the parts.

1. Draw an ordered pair of rows, the anchors, uniformly. Let j be the first one's component.
2. If the second is in another component k, merge: every row of k joins j.
3. Otherwise split: the second founds k, one of the E empty components, and the other rows of j
   choose sides one at a time, in random order. Q is the probability of their choices. For a merge,
   E and Q are those of the split that would undo it.
4. Divide p_j + p_k anew by the weight prior's ``reshare``, with proposal density h.
5. Draw θ_j and θ_k from g, the likelihood's ``component_posterior`` given their new rows, or
   failing that Laplace's approximation from ``local.posterior``.
6. In birth_death, draw each q_kd from its prior under the new p. This and step 4 come before
   step 3, so that the rows choose sides by the divided state's q.

**Ratio.** With primes on what is proposed, a move is accepted with probability min(1, R), where R
is the product of

    allocation       P′ / P, without the prior of q_k in birth_death, which cancels its proposal
    sides            E / Q in a split, and Q / E in a merge
    global_weights   π(p′) h(p | z) / π(p) h(p′ | z′)
    responses        W′_j W′_k / W_j W_k, with W = π(θ) Π f(y_i | θ) / g(θ) over a component's rows.

For an empty component g is the prior and W = 1. Where g is exact, W is the marginal likelihood.
The anchors and the order of the rows are equally likely in both directions, and cancel.

**Sources.** The anchors are those of Jain and Neal (2004), "A split-merge Markov chain Monte Carlo
procedure for the Dirichlet process mixture model", J. Comput. Graph. Stat. 13, 158–182. Step 3 is
the sequential allocation of Dahl and Newcomb (2022), "Sequentially allocated merge-split samplers
for conjugate Bayesian nonparametric models", doi:10.1080/00949655.2021.1998502.
"""

from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from chdp_core import Array, Model, Params, State, Stats, Step
from chdp_core.moves import (
    XI_READS,
    Occasional,
    Stage,
    gamma_shape,
    has_gamma_weights,
    log_exposure,
    log_normaliser,
    on_complete_rows,
    over,
    shape_keys,
    with_components,
)
from chdp_core.numerics import LogGamma, accept
from chdp_core.traits import FitsComponents, Reshares
from chdp_plugins.updates.local.components import components_of
from chdp_plugins.updates.split_proposal import (
    GlobalWeights,
    Pair,
    Sides,
    choose_pair,
    posterior_of,
    propose_global_weights,
    propose_sides,
    propose_theta,
)

# A side's urn starts at least this full, so that a group can reach a side that has none of it yet.
_LEAST_URN = 1e-3
# Urns this full do not fill further, so the rows choose independently.
_FULL_URN = 1e30
# Laplace's method makes an attempt dear, and with many coordinates too rough to be accepted. By
# default it gets this share of the turns, up to so many coordinates.
_LAPLACE_SHARE, _LAPLACE_COORDINATES = 0.03, 20
# What birth_death tells ``reshare`` of the counts: only which of the two components are in use.
_MERGED, _DIVIDED = np.array([[1, 0]]), np.array([[1, 1]])


class _Proposal(NamedTuple):
    """All but θ: the sides, p, any new ``log_q``, and the log of the factor ``allocation``."""

    sides: Sides
    global_weights: GlobalWeights
    group_weights: Params
    allocation: float


_Proposing = Callable[[Generator, State, Pair], _Proposal]


@on_complete_rows
def _decide(rng: Generator, state: State, pair: Pair, propose: _Proposing) -> Stats:
    """Propose all but θ, then θ, and accept or reject the whole."""
    proposal = propose(rng, state, pair)
    theta = propose_theta(rng, state, pair, proposal.sides.after)
    allocation = proposal.allocation
    sides = proposal.sides.log_ratio
    global_weights = proposal.global_weights.log_ratio
    responses = theta.log_ratio
    taken, stats = accept(rng, allocation + sides + global_weights + responses)
    if taken:
        drawn = dict(theta.drawn)
        if not pair.splitting:  # The emptied component's θ is not in the ratio, so it can wait.
            drawn[pair.components[1]] = posterior_of(state, pair.rows[:0]).draw(rng)
        z = state["z"].copy()
        z[pair.rows] = np.take(pair.components, proposal.sides.after)
        state["z"] = z
        part = state.model.likelihood
        state.write(
            state.model.weights, {**proposal.global_weights.params, **proposal.group_weights}
        )
        state.write(part, with_components(part, state.params(part), drawn))
    return stats


def _sum_chosen(values: Array, side: Array) -> float:
    """Σ_i values[i, side_i]."""
    return np.where(side, values[:, 1], values[:, 0]).sum()


def _with_weights_integrated(rng: Generator, state: State, pair: Pair) -> _Proposal:
    """split_merge. A row's odds for a side are about (N_jd + a_j) K_ij / (1 + S_jd)."""
    shape = gamma_shape(state)[pair.components]
    log_rate = np.logaddexp(0.0, log_exposure(state)[:, pair.components])
    pull = pair.log_kernel - log_rate[pair.group]

    def counts(side: Array) -> Array:
        return np.bincount(2 * pair.group + side, minlength=log_rate.size).reshape(-1, 2)

    def log_target(side: Array, count: Array, a: Array) -> float:
        """The pair's factors of log P. ``pull`` brings the power −N_jd of 1 + S_jd."""
        return (gammaln(count + a) - gammaln(a) - a * log_rate).sum() + _sum_chosen(pull, side)

    # The urns start from the mean shape, which step 4 keeps, so both directions have the same.
    urns = np.full(log_rate.shape, max(shape.mean(), _LEAST_URN))
    urns[pair.group[:2], [0, 1]] += 1
    sides = propose_sides(rng, state, pair, pull, urns)
    before, after = counts(pair.before), counts(sides.after)
    shared = propose_global_weights(rng, state, pair, before, after)
    proposed = log_target(sides.after, after, shared.shape)
    present = log_target(pair.before, before, shape)
    return _Proposal(sides, shared, group_weights={}, allocation=proposed - present)


def _with_fresh_weights(rng: Generator, state: State, pair: Pair) -> _Proposal:
    """birth_death. A row's odds for a side are q_jd K_ij, at the divided state's q."""
    j, k = pair.components
    usage = (_MERGED, _DIVIDED) if pair.splitting else (_DIVIDED, _MERGED)
    shared = propose_global_weights(rng, state, pair, *usage)
    log_q = state["log_q"]
    new_log_q = log_q.copy()
    new_log_q[:, k] = LogGamma(shared.shape[1]).draw(rng, log_q.shape[:1])
    pull = pair.log_kernel + log_q[pair.group[:, None], [j, k]]
    new_pull = pair.log_kernel + new_log_q[pair.group[:, None], [j, k]]
    urns = np.full((len(log_q), 2), _FULL_URN)
    sides = propose_sides(rng, state, pair, new_pull if pair.splitting else pull, urns)

    prior_of_q_j = LogGamma(shared.shape[0]).log_density(log_q[:, j]).sum()
    prior_of_q_j -= LogGamma(gamma_shape(state)[j]).log_density(log_q[:, j]).sum()
    numerators = _sum_chosen(new_pull, sides.after) - _sum_chosen(pull, pair.before)
    denominators = (log_normaliser(state, new_log_q) - log_normaliser(state)).sum()
    allocation = prior_of_q_j + numerators - denominators
    return _Proposal(sides, shared, group_weights={"log_q": new_log_q}, allocation=allocation)


@attrs.frozen
class _ClusterMove(Occasional):
    any_likelihood: ClassVar[bool] = True

    def _share_of_turns(self, model: Model) -> float:
        if model.likelihood.traits.has(FitsComponents):
            return 1.0
        if (components := components_of(model)) is None:
            return 0.0
        if self.probability is not None:
            return 1.0
        return _LAPLACE_SHARE * (components.size <= _LAPLACE_COORDINATES)

    def _steps(
        self,
        model: Model,
        propose: _Proposing,
        reads: list[str],
        collapsed: bool,
    ) -> Iterator[Step]:
        part = model.likelihood
        share = self._share_of_turns(model) if has_gamma_weights(model) else 0
        if not share:
            return

        def run(rng: Generator, state: State) -> Stats | None:
            if not self.due(rng, model) or len(model.data) < 2:
                return None
            if share < 1 and rng.random() > share:
                return None
            pair = choose_pair(rng, state)
            if pair is None:
                return Stats(0, 1)
            return _decide(rng, state, pair, propose)

        writes = ["z", *over(part, "component"), *(() if collapsed else ["log_q"])]
        yield Step(
            self.name,
            run,
            reads=[*reads, *shape_keys(model), *part.keys],
            writes=[*writes, *(["log_p"] if model.weights.traits.has(Reshares) else ())],
            integrates_out=["log_q"] if collapsed else [],
        )


@attrs.frozen
class SplitMerge(_ClusterMove):
    """Splits a cluster or merges two, given ξ and with q integrated out. Suits broad kernels.

    Attributes:
        probability: of an attempt in any one sweep. Default: 100 / n, within 0.05 and 0.25.
    """

    name: ClassVar[str] = "split_merge"
    stage: ClassVar[Stage] = Stage.SPLIT
    bounds: ClassVar[tuple[float, float]] = (0.05, 0.25)

    def steps(self, model: Model) -> Iterator[Step]:
        return self._steps(model, _with_weights_integrated, list(XI_READS), collapsed=True)


@attrs.frozen
class BirthDeath(_ClusterMove):
    """Splits a cluster or merges two without ξ, redrawing the second's q. Suits narrow kernels.

    Attributes:
        probability: of an attempt in any one sweep. Default: 100 / n, and at least 0.05.
    """

    name: ClassVar[str] = "birth_death"

    def steps(self, model: Model) -> Iterator[Step]:
        return self._steps(
            model, _with_fresh_weights, ["z", "log_q", "log_kernel"], collapsed=False
        )
