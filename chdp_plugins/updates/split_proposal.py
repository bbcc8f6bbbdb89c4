"""The parts of a proposal to split or merge; ``split_merge`` states the whole and its ratio.

Side 0 is component j, which stays in use. Side 1 is component k, which is founded or emptied.
Nothing here changes the state, and each ``log_ratio`` is one term of the acceptance ratio.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from chdp_core import Array, ComponentPosterior, Params, State
from chdp_core.moves import component, gamma_shape, shape_keys
from chdp_core.numerics import features
from chdp_core.traits import FitsComponents, Reshares, SplitsInTurn, Turns
from chdp_plugins.updates.local.posterior import Fitter
from chdp_plugins.updates.split_loops import allocate_in_turn

# The reverse of merging two clusters that overlap completely is a split at random. So this share
# of the proposals ignores the responses.
_BLIND_SHARE = 0.5
# The first cut, midway between the anchors, is crude. Each refit costs two component posteriors.
_REFITS = 2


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
    """(m,) each row's proposed side, and log(E / Q) in a split or log(Q / E) in a merge."""

    after: Array
    log_ratio: float


class GlobalWeights(NamedTuple):
    """The proposed p, if the prior has one; (2,) a_j and a_k there; their term of the ratio."""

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
    splitting = j == k
    if splitting:
        empty = _empty_components(state)
        if not len(empty):
            return None
        k = int(empty[rng.integers(len(empty))])
    others = (z == j) | (z == k)
    others[anchors] = False
    rows = np.concatenate([anchors, rng.permutation(np.flatnonzero(others))])
    return Pair(
        components=[j, k],
        splitting=splitting,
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
        params = {key: state[key] for key in shape_keys(state.model)}
        proposed, log_ratio = plugin.reshare(rng, params, pair.components, before, after)
    return GlobalWeights(proposed, gamma_shape(state, proposed)[pair.components], log_ratio)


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
            log_ratio -= posterior_of(state, np.sort(rows)).log_weight(component(part, present, j))
    return Theta(drawn, log_ratio)
