"""The exact moves that create and remove whole clusters. They are not in the paper.

**Target.** Both leave P(z, weights) · π(p) · Π_j π(θ_j) · Π_i f(y_i | θ_{z_i}) invariant, with the
kernels, α and α₀ held. With a_j the Gamma shapes and K_ij row i's kernel, P is

    split_merge, given ξ:   Π_jd Γ(N_jd + a_j) / Γ(a_j) · (1 + S_jd)^−(N_jd + a_j) · Π_i K_{i z_i},
    birth_death:            Π_jd Gamma(q_jd | a_j, 1) · Π_i q_{z_i d} K_{i z_i} / Σ_j q_jd K_ij.

The first has q integrated out, as in ``chdp_core.moves.augmentation``.

**Proposal.** Side 0 is component j, which stays in use. Side 1 is k, which is founded or emptied.

1. Draw an ordered pair of rows, the anchors, uniformly. Let j be the first one's component.
2. If the second is in another component k, merge: every row of k joins j.
3. Otherwise split: the second founds k, one of the E empty components, and the other rows of j
   choose sides one at a time, in random order. Q is the probability of their choices. For a merge,
   E and Q are those of the split that would undo it.
4. Divide p_j + p_k anew by the weight prior's ``reshare``, with proposal density h.
5. Draw θ_j and θ_k from g, the likelihood's ``component_posterior`` given their new rows, or
   failing that Laplace's approximation from ``laplace.posterior``.
6. In birth_death, draw each q_kd from its prior under the new p. This and step 4 come before
   step 3, so that the rows choose sides by the divided state's q.

Weights that are not Gamma have birth_death alone, with P(z | the weights) for P. Step 4 is left
out, and step 6 draws k's slice of each variable that is no parent and has independent components.

**Ratio.** With primes on what is proposed, a move is accepted with probability min(1, R), where R
is the product of

    allocation       P′ / P, without the prior of q_k in birth_death, which cancels its proposal
    sides            E / Q in a split, and Q / E in a merge
    global_weights   π(p′) h(p | z) / π(p) h(p′ | z′)
    responses        W′_j W′_k / W_j W_k, with W = π(θ) Π f(y_i | θ) / g(θ) over a component's rows
    labels           the factor of ``known_kinds`` for the proposed sides over the present ones.

For an empty component g is the prior and W = 1. Where g is exact, W is the marginal likelihood.
The anchors and the order of the rows are equally likely in both directions, and cancel.

**Many attempts.** Few splits or merges of real clusters are accepted, so chains meet only if many
are tried. So the normal family runs steps 1 to 3 of split_merge in a compiled loop, and passes on
the promising ones. ``likelihoods.normal.screen`` has the further factor of R.

**Sources.** The anchors are those of Jain and Neal (2004), "A split-merge Markov chain Monte Carlo
procedure for the Dirichlet process mixture model", J. Comput. Graph. Stat. 13, 158–182. Step 3 is
the sequential allocation of Dahl and Newcomb (2022), "Sequentially allocated merge-split samplers
for conjugate Bayesian nonparametric models", doi:10.1080/00949655.2021.1998502.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from chdp_core import Array, ChdpError, ComponentPosterior, Model, Params, State, Stats, Step, moves
from chdp_core.numerics import LogGamma, accept, compiled, features
from chdp_core.traits import FitsComponents, Reshares, SplitsInTurn, Turns
from chdp_plugins.known_kinds import log_factor
from chdp_plugins.updates.laplace.components import components_of
from chdp_plugins.updates.laplace.posterior import Fitter
from chdp_plugins.updates.trials import log_allocation, with_values

# The reverse of merging two clusters that overlap completely is a split at random. So this share
# of the proposals ignores the responses.
_BLIND_SHARE = 0.5
# The first cut, midway between the anchors, is crude. Each refit costs two component posteriors.
_REFITS = 2

# A side's urn starts at least this full, so that a group can reach a side that has none of it yet.
_LEAST_URN = 1e-3
# Urns this full do not fill further, so the rows choose independently.
_FULL_URN = 1e30
# Laplace's method makes an attempt dear, and with many coordinates too rough to be accepted. By
# default it gets this share of the turns, up to so many coordinates.
_LAPLACE_SHARE, _LAPLACE_COORDINATES = 0.03, 20
# Screened attempts on more rows than this, or than n / J, are thinned to cost no more.
_FEW_ROWS = 50.0
# The bounds on the usual number of attempts. A few rows can be divided in few ways, and get fewer.
_ATTEMPTS, _ROWS_PER_ATTEMPT = (4, 50), 4
# What birth_death tells ``reshare`` of the counts: only which of the two components are in use.
_MERGED, _DIVIDED = np.array([[1, 0]]), np.array([[1, 1]])


# The parts of a proposal. None changes the state, and each ``log_ratio`` is one term of log R.


class Pair(NamedTuple):
    """Two components and their m rows.

    Attributes:
        components: j and k.
        rows: (m,) the two anchors, and then the others in random order.
        log_kernel: (m, 2) log K under j and under k.
        before: (m,) each row's present side; all 0 in a split.
    """

    components: list[int]
    splitting: bool
    rows: Array
    group: Array
    log_kernel: Array
    before: Array


class Sides(NamedTuple):
    """(m,) each row's proposed side, and the log of the factor ``sides``, with any screen's."""

    after: Array
    log_ratio: float


class GlobalWeights(NamedTuple):
    """The proposed p, if the prior has one; (..., 2) a_j and a_k there; their term of the ratio."""

    params: Params
    shape: Array
    log_ratio: float


class Theta(NamedTuple):
    """θ for each component that will hold rows, and log Π W(proposed) / Π W(present)."""

    drawn: dict[int, Params]
    log_ratio: float


def posterior_of(state: State, rows: Array) -> ComponentPosterior:
    """g(θ), for a component that holds just these rows."""
    part = state.model.likelihood
    if plugin := part.traits.get(FitsComponents):
        return plugin.component_posterior(state.data, state.params(part), rows)
    return state.derive(Fitter, *part.keys)(rows)


def _empty_components(state: State) -> Array:
    return np.flatnonzero(~state["counts"].any(axis=0))


def choose_pair(rng: Generator, state: State) -> Pair | None:
    """Draw the anchors and, for a split, the component to found. None if there is no empty one."""
    z = state["z"]
    first = int(rng.integers(len(z)))
    second = int(first + rng.integers(1, len(z))) % len(z)
    anchors = [first, second]
    j, k = z[anchors].tolist()
    if j == k:
        empty = _empty_components(state)
        if not len(empty):
            return None
        k = int(empty[rng.integers(len(empty))])
    others = (z == j) | (z == k)
    others[anchors] = False
    return _pair(state, k, np.concatenate([anchors, rng.permutation(np.flatnonzero(others))]))


def _pair(state: State, k: int, rows: Array) -> Pair:
    z = state["z"]
    j = int(z[rows[0]])
    return Pair(
        components=[j, k],
        splitting=bool(z[rows[1]] == j),
        rows=rows,
        group=state.model.weights.data.group[rows],
        log_kernel=state["log_kernel"][rows[:, None], [j, k]],
        before=(z[rows] == k).astype(np.int64),
    )


def _response_odds(rng: Generator, state: State, rows: Array) -> Array:
    """(m,) the responses' log odds for side 1. They ignore how the rows are now divided."""
    if rng.random() < _BLIND_SHARE:
        return np.zeros(len(rows))
    points = features(state.model, state.data)[rows]
    odds = (points - (points[0] + points[1]) / 2) @ (points[1] - points[0])
    for _ in range(_REFITS):
        side = odds > 0
        side[:2] = False, True
        first, second = (posterior_of(state, np.sort(rows[mask])) for mask in (~side, side))
        odds = second.log_fit(rows) - first.log_fit(rows)
    return odds


def propose_sides(rng: Generator, state: State, pair: Pair, pull: Array, urns: Array) -> Sides:
    """Draw the sides in a split. In a merge, find how likely a split was to draw the present ones.

    After the anchors, each row takes a side in proportion to exp(``pull``) (m, 2), times its
    group's ``urns`` (D, 2), which grow as rows arrive, times what the responses say.
    """
    part = state.model.likelihood
    turns = Turns(
        side=pair.before[2:].copy(),
        log_odds=pull[2:, 1] - pull[2:, 0],
        group=pair.group[2:],
        urns=urns.copy(),
        uniform=rng.random(len(pair.rows) - 2 if pair.splitting else 0),
    )
    if plugin := part.traits.get(SplitsInTurn):
        log_chance = plugin.split_in_turn(state.data, state.params(part), pair.rows, turns)
    else:
        log_odds = turns.log_odds + _response_odds(rng, state, pair.rows)[2:]
        log_chance = allocate_in_turn(*turns._replace(log_odds=log_odds))
    empty = len(_empty_components(state))
    if pair.splitting:
        return Sides(np.concatenate([[0, 1], turns.side]), np.log(empty) - log_chance)
    return Sides(np.zeros_like(pair.before), log_chance - np.log(empty + 1))


def propose_global_weights(
    rng: Generator, state: State, pair: Pair, before: Array, after: Array
) -> GlobalWeights:
    """Divide p_j + p_k anew as the pair's (·, 2) counts change, if the weight prior can."""
    proposed: Params = {}
    log_ratio = 0.0
    if plugin := state.model.weights.traits.get(Reshares):
        params = {key: state[key] for key in moves.shape_keys(state.model)}
        proposed, log_ratio = plugin.reshare(rng, params, pair.components, before, after)
    return GlobalWeights(
        proposed, moves.gamma_shape(state, proposed)[..., pair.components], log_ratio
    )


def propose_theta(rng: Generator, state: State, pair: Pair, after: Array) -> Theta:
    """Draw θ from g for each side that will hold rows. An empty side has W = 1 and is left out."""
    part = state.model.likelihood
    present = state.params(part)
    drawn: dict[int, Params] = {}
    log_ratio = 0.0
    for side, j in enumerate(pair.components):
        if len(rows := pair.rows[after == side]):
            posterior = posterior_of(state, np.sort(rows))
            drawn[j] = posterior.draw(rng)
            log_ratio += posterior.log_weight(drawn[j])
        if len(rows := pair.rows[pair.before == side]):
            log_ratio -= posterior_of(state, np.sort(rows)).log_weight(
                moves.component(part, present, j)
            )
    return Theta(drawn, log_ratio)


@compiled(error_model="numpy")
def allocate_in_turn(
    side: Array, log_odds: Array, group: Array, urns: Array, uniform: Array
) -> float:
    """Send rows one at a time to side 0 or 1, with odds exp(log_odds) × the ratio of ``urns``.

    ``urns`` (D, 2) grows as rows arrive. With no ``uniform`` values, ``side`` is scored as it
    stands. Returns the log probability of the sides.
    """
    total = 0.0
    for i in range(len(side)):
        total += moves.take_side(i, log_odds[i], side, group, urns, uniform)
    return total


# The two moves.


class _Proposal(NamedTuple):
    """All but θ: the sides, p, any new ``log_q``, and the log of the factor ``allocation``."""

    sides: Sides
    global_weights: GlobalWeights
    group_weights: Params
    allocation: float


_Proposing = Callable[[Generator, State, Pair], _Proposal]


def _log_labels(state: State, pair: Pair, side: Array) -> float:
    if state.model.data.kinds is None:
        return 0.0
    return sum(log_factor(state.model.data, pair.rows[side == each]) for each in (0, 1))


@moves.on_complete_rows
def _decide(
    rng: Generator, state: State, pair: Pair, propose: _Proposing, theta: Theta | None = None
) -> Stats:
    """Propose all but θ, then θ, and accept or reject the whole.

    Where g is exact, ``theta`` may bring the ratio alone. Then θ is drawn only if it is needed.
    """
    proposal = propose(rng, state, pair)
    theta = theta or propose_theta(rng, state, pair, proposal.sides.after)
    allocation = proposal.allocation
    sides = proposal.sides.log_ratio
    global_weights = proposal.global_weights.log_ratio
    responses = theta.log_ratio
    labels = _log_labels(state, pair, proposal.sides.after) - _log_labels(state, pair, pair.before)
    taken, stats = accept(rng, allocation + sides + global_weights + responses + labels)
    if taken:
        drawn = dict(theta.drawn)
        for side, j in enumerate(pair.components):
            if j not in drawn:  # An emptied component's θ is never in the ratio.
                rows = np.sort(pair.rows[proposal.sides.after == side])
                drawn[j] = posterior_of(state, rows).draw(rng)
        z = state["z"].copy()
        z[pair.rows] = np.take(pair.components, proposal.sides.after)
        state["z"] = z
        part = state.model.likelihood
        state.write(
            state.model.weights, {**proposal.global_weights.params, **proposal.group_weights}
        )
        state.write(part, moves.with_components(part, state.params(part), drawn))
    return stats


def _sum_chosen(values: Array, side: Array) -> float:
    """Σ_i values[i, side_i]."""
    return np.where(side, values[:, 1], values[:, 0]).sum()


def _even_shape(state: State, pair: Pair, shape: Array) -> Array:
    """The pair's mean Gamma shape at p_j = p_k, which is the same in the reverse move."""
    if shape.ndim > 1 and state.model.weights.traits.has(Reshares):
        log_p = state["log_p"].copy()
        log_p[pair.components] = np.logaddexp(*log_p[pair.components]) - np.log(2)
        shape = moves.gamma_shape(state, {"log_p": log_p})[:, pair.components]
    return shape.mean(axis=-1, keepdims=True)


def _with_weights_integrated(
    rng: Generator, state: State, pair: Pair, sides: Sides | None = None
) -> _Proposal:
    """split_merge. A row's odds for a side are about (N_jd + a_j) K_ij / (1 + S_jd)."""
    shape = moves.gamma_shape(state)[..., pair.components]
    log_rate = np.logaddexp(0.0, moves.log_exposure(state)[:, pair.components])
    pull = pair.log_kernel - log_rate[pair.group]

    def counts(side: Array) -> Array:
        return np.bincount(2 * pair.group + side, minlength=log_rate.size).reshape(-1, 2)

    def log_target(side: Array, count: Array, a: Array) -> float:
        """The pair's factors of log P. ``pull`` brings the power −N_jd of 1 + S_jd."""
        return (gammaln(count + a) - gammaln(a) - a * log_rate).sum() + _sum_chosen(pull, side)

    if sides is None:
        urns = np.maximum(_even_shape(state, pair, shape), np.full(log_rate.shape, _LEAST_URN))
        urns[pair.group[:2], [0, 1]] += 1
        sides = propose_sides(rng, state, pair, pull, urns)
    before, after = counts(pair.before), counts(sides.after)
    shared = propose_global_weights(rng, state, pair, before, after)
    proposed = log_target(sides.after, after, shared.shape)
    present = log_target(pair.before, before, shape)
    return _Proposal(sides, shared, group_weights={}, allocation=proposed - present)


def _most_rows(model: Model) -> float:
    return max(_FEW_ROWS, len(model.data) / model.components)


@moves.on_complete_rows
def _screened(rng: Generator, state: State, attempts: int) -> Stats:
    """split_merge in two stages, of which the likelihood runs the first."""
    model, size = state.model, len(state["z"])
    plugin: Any = model.likelihood.plugin
    first_to_pass = plugin.screen_pairs(state.data, state.params(model.likelihood))
    group, log_rate = model.weights.data.group, np.logaddexp(0.0, moves.log_exposure(state))
    pull = state["log_kernel"] - log_rate[group]
    # The first stage must not depend on p, which the second may change.
    even = {name: np.full(model.components, -np.log(model.components)) for name in _reshared(model)}
    shape = (moves.gamma_shape(state, even) + np.zeros_like(log_rate)).sum(axis=1) / size
    most_rows, remaining, total = _most_rows(model), attempts, np.zeros(3)
    while remaining > 0:
        weights = group, pull, np.ascontiguousarray(state["counts"].T, float), shape
        remaining, k, rows, side, log_ratio, responses = first_to_pass(
            rng, remaining, most_rows, state["z"], weights
        )
        if remaining >= 0:
            pair = _pair(state, k, rows)
            sides = Sides(side * pair.splitting, log_ratio)
            propose = partial(_with_weights_integrated, sides=sides)
            total += _decide(rng, state, pair, propose, Theta({}, responses))
    return Stats(total[0], attempts, total[2])


def _with_fresh_weights(rng: Generator, state: State, pair: Pair) -> _Proposal:
    """birth_death. A row's odds for a side are q_jd K_ij, at the divided state's q."""
    j, k = pair.components
    usage = (_MERGED, _DIVIDED) if pair.splitting else (_DIVIDED, _MERGED)
    shared = propose_global_weights(rng, state, pair, *usage)
    log_q = state["log_q"]
    new_log_q = log_q.copy()
    new_log_q[:, k] = LogGamma(shared.shape[..., 1]).draw(rng, log_q.shape[:1])
    pull = pair.log_kernel + log_q[pair.group[:, None], [j, k]]
    new_pull = pair.log_kernel + new_log_q[pair.group[:, None], [j, k]]
    urns = np.full((len(log_q), 2), _FULL_URN)
    sides = propose_sides(rng, state, pair, new_pull if pair.splitting else pull, urns)

    prior_of_q_j = LogGamma(shared.shape[..., 0]).log_density(log_q[:, j]).sum()
    prior_of_q_j -= LogGamma(moves.gamma_shape(state)[..., j]).log_density(log_q[:, j]).sum()
    numerators = _sum_chosen(new_pull, sides.after) - _sum_chosen(pull, pair.before)
    denominators = (moves.log_normaliser(state, new_log_q) - moves.log_normaliser(state)).sum()
    allocation = prior_of_q_j + numerators - denominators
    return _Proposal(sides, shared, group_weights={"log_q": new_log_q}, allocation=allocation)


def _reshared(model: Model) -> list[str]:
    return ["log_p"] if model.weights.traits.has(Reshares) else []


def _leaves(model: Model) -> list[str]:
    """The weight prior's variables of which one component's slice can be drawn from its prior."""
    part = model.weights
    params = part.draw(np.random.default_rng(0))
    asked = set().union(*moves.parents(part, params).values())
    return [
        name
        for name in moves.over(part, "component")
        if name not in {*asked, *model.fixed, *moves.coupled(part, name, "component")}
        and np.ndim(part.variables[name].given(params).log_density(params[name]))
        > part.variables[name].dims.index("component")
    ]


def _with_any_weights(leaves: list[str], rng: Generator, state: State, pair: Pair) -> _Proposal:
    """birth_death for any weights. A row's odds for a side are the divided state's weights."""
    part, k = state.model.weights, pair.components[1]
    params = state.params(part)
    drawn = part.draw(rng, {name: value for name, value in params.items() if name not in leaves})
    is_new = np.arange(part.components) == k
    fresh = moves.choose(part, ("component",), is_new, {n: drawn[n] for n in leaves}, params)
    trial = with_values(state, fresh)
    pull = (trial if pair.splitting else state)["log_probability"][pair.rows][:, pair.components]
    sides = propose_sides(rng, state, pair, pull, np.full((len(part.data.groups), 2), _FULL_URN))
    z = state["z"].copy()
    z[pair.rows] = np.take(pair.components, sides.after)
    allocation = log_allocation(trial, z) - log_allocation(state, state["z"])
    return _Proposal(sides, GlobalWeights({}, np.empty(0), 0.0), fresh, allocation)


@attrs.frozen
class _ClusterMove(moves.Occasional):
    any_likelihood: ClassVar[bool] = True
    keeps_kinds: ClassVar[bool] = True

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
        writes: list[str],
        integrates_out: list[str],
    ) -> Iterator[Step]:
        part, share = model.likelihood, self._share_of_turns(model)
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

        yield Step(
            self.name,
            run,
            reads=[*reads, *moves.shape_keys(model), *part.keys],
            writes=["z", *moves.over(part, "component"), *writes],
            integrates_out=integrates_out,
        )


def can_screen(model: Model) -> bool:
    """Whether split_merge has a first stage for this model."""
    traits = model.likelihood.traits
    is_normal = traits.family == "normal" and getattr(traits.plugin, "screens", False)
    return is_normal and moves.has_gamma_weights(model) and model.allocation is None


@attrs.frozen
class SplitMerge(_ClusterMove):
    """Splits a cluster or merges two, given ξ and with q integrated out. Suits broad kernels.

    Attributes:
        probability: of running in any one sweep. Default: 100 / n, within 0.05 and 0.25; with
            screened attempts, 1,000 / n and at least 0.05.
        attempts: for the normal family, the screened attempts each time; 0 makes one plain attempt.
            Default: twice the square of the responses, within 4 and 50,
            and fewer if the rows are few or many.
    """

    name: ClassVar[str] = "split_merge"
    stage: ClassVar[moves.Stage] = moves.Stage.SPLIT
    bounds: ClassVar[tuple[float, float]] = (0.05, 0.25)
    attempts: int | None = attrs.field(
        default=None, validator=attrs.validators.optional(attrs.validators.ge(0)), kw_only=True
    )

    def steps(self, model: Model) -> Iterator[Step]:
        if not moves.has_gamma_weights(model):
            return
        if self.attempts and not can_screen(model):
            raise ChdpError(
                "split_merge takes attempts only with the likelihoods gaussian, regression and "
                f"var, and without --sticky; not with {model.likelihood.plugin.name}. Leave that "
                "key out."
            )
        attempts = _usual_attempts(model) if self.attempts is None else self.attempts
        turns = _Screening(self.probability)

        def screened(rng: Generator, state: State) -> Stats | None:
            is_due = turns.due(rng, model) and len(model.data) > 1
            return _screened(rng, state, attempts) if is_due else None

        reads, writes = list(moves.XI_READS), _reshared(model)
        for step in self._steps(model, _with_weights_integrated, reads, writes, ["log_q"]):
            yield attrs.evolve(step, run=screened) if attempts else step


class _Screening(moves.Occasional):
    rows_per_run: ClassVar[int] = 1000


def _usual_attempts(model: Model) -> int:
    """With more responses, rows cross between clusters less freely, and more rests on this move."""
    if not can_screen(model):
        return 0
    fewest, most = _ATTEMPTS
    wanted = min(2 * len(model.data.responses) ** 2, most)
    affordable = max(round(wanted * _FEW_ROWS / _most_rows(model)), fewest)
    return min(affordable, 1 + len(model.data) // _ROWS_PER_ATTEMPT)


@attrs.frozen
class BirthDeath(_ClusterMove):
    """Splits a cluster or merges two without ξ, redrawing the second's q. Suits narrow kernels.

    Attributes:
        probability: of an attempt in any one sweep. Default: 100 / n, and at least 0.05. The
            default sweep gives 0.02 where split_merge is screened and there are no kernels.
    """

    name: ClassVar[str] = "birth_death"

    def steps(self, model: Model) -> Iterator[Step]:
        propose: _Proposing = _with_fresh_weights
        writes = ["log_q", *_reshared(model)]
        if not moves.has_gamma_weights(model):
            propose = partial(_with_any_weights, writes := _leaves(model))
        return self._steps(model, propose, ["z", *model.weights.keys, "log_kernel"], writes, [])
