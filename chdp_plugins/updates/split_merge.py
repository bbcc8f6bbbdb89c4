"""The exact move that creates and removes whole clusters."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from chdp_core import Array, ComponentPosterior, Model, Params, State, Stats, Step
from chdp_core.numerics import accept, features
from chdp_plugins.stages import Stage
from chdp_plugins.updates._compiled import allocate_in_turn
from chdp_plugins.updates.augmentation import (
    XI_READS,
    gamma_shape,
    has_gamma_weights,
    log_exposure,
    shape_keys,
)
from chdp_plugins.updates.plates import component, over, with_components

Fitter = Callable[[Array], ComponentPosterior]


def fitter(state: State) -> Fitter:
    """From rows to the posterior of a component that holds just them."""
    part = state.model.likelihood
    return partial(part.plugin.component_posterior, state.data, state.params(part))


@attrs.frozen
class SplitMerge:
    """Metropolis–Hastings between one cluster and two, given ξ and with q integrated out.

    Two rows are picked. If they share a component, the second founds an empty one and the other
    rows choose sides in turn; otherwise the second's component joins the first's. The kernels
    stay; θ is proposed from the likelihood's ``component_posterior``.

    Attributes:
        probability: of an attempt in any one sweep.
    """

    name: ClassVar[str] = "split_merge"
    stage: ClassVar[Stage] = Stage.SPLIT
    probability: float = attrs.field(
        default=0.2, validator=[attrs.validators.ge(0), attrs.validators.le(1)]
    )

    def steps(self, model: Model) -> Iterator[Step]:
        part = model.likelihood
        if not (has_gamma_weights(model) and hasattr(part.plugin, "component_posterior")):
            return

        def run(rng: Generator, state: State) -> Stats | None:
            attempt = rng.random() < self.probability and len(model.data) > 1
            return _attempt(rng, state) if attempt else None

        shared = ["log_p"] if hasattr(model.weights.plugin, "reshare") else []
        yield Step(
            self.name,
            run,
            reads=[*XI_READS, *shape_keys(model), *part.keys],
            writes=["z", *shared, *over(part, "component")],
            integrates_out=["log_q"],
        )


def _guess_odds(rng: Generator, state: State, rows: Array, fit: Fitter) -> Array:
    """The responses' log odds for the second anchor's side; ``rows`` starts with the anchors.

    They never depend on how the rows are now divided. Half the time they are zero, as the reverse
    of merging two clusters that overlap completely is a split at random.
    """
    if rng.random() < 0.5:
        return np.zeros(len(rows))
    points = features(state.model, state.data)[rows]
    odds = (points - (points[0] + points[1]) / 2) @ (points[1] - points[0])
    for _ in range(2):
        side = odds > 0
        side[:2] = False, True
        odds = fit(rows[side]).log_fit(rows) - fit(rows[~side]).log_fit(rows)
    return odds


def _attempt(rng: Generator, state: State) -> Stats:
    model, z = state.model, state["z"]
    first = rng.integers(len(z))
    second = (first + rng.integers(1, len(z))) % len(z)
    empty = np.flatnonzero(~state["counts"].any(axis=0))
    splitting = z[first] == z[second]
    if splitting and not len(empty):
        return Stats(0, 1)
    pair = [z[first], empty[rng.integers(len(empty))] if splitting else z[second]]
    members = (z == pair[0]) | (z == pair[1])
    members[[first, second]] = False
    rows = np.concatenate([[first, second], rng.permutation(np.flatnonzero(members))])

    # The divided state, and the probability of proposing it from the merged one.
    fit, group = fitter(state), model.weights.data.group[rows]
    shape = gamma_shape(state)[pair]
    log_rate = np.logaddexp(0.0, log_exposure(state)[:, pair])
    pull = state["log_kernel"][rows[:, None], pair] - log_rate[group]
    odds = pull[:, 1] - pull[:, 0] + _guess_odds(rng, state, rows, fit)
    side = (z[rows] == pair[1]).astype(np.int64)
    side[1] = 1
    urns = np.full(log_rate.shape, max(shape.mean(), 1e-3))
    urns[group[:2], [0, 1]] += 1
    uniform = rng.random(len(rows) - 2 if splitting else 0)
    log_proposal = allocate_in_turn(side[2:], odds[2:], group[2:], urns, uniform)
    log_proposal -= np.log(len(empty) + (not splitting))

    def counted(sides: Array) -> Array:
        return np.bincount(2 * group + sides, minlength=urns.size).reshape(-1, 2)

    def log_allocation(sides: Array, a: Array) -> float:
        terms = gammaln(counted(sides) + a) - gammaln(a) - a * log_rate
        return terms.sum() + np.where(sides, pull[:, 1], pull[:, 0]).sum()

    old, new = (np.zeros_like(side), side) if splitting else (side, np.zeros_like(side))
    weights, params = model.weights.plugin, {key: state[key] for key in shape_keys(model)}
    shared: Params = {}
    ratio = -log_proposal if splitting else log_proposal
    if hasattr(weights, "reshare"):
        shared, share_ratio = weights.reshare(rng, params, pair, counted(old), counted(new))
        ratio += share_ratio
    new_shape = weights.gamma_shape({**params, **shared})[pair]
    ratio += log_allocation(new, new_shape) - log_allocation(old, shape)

    # An empty component's θ comes from the prior and has weight one.
    part, theta = model.likelihood, state.params(model.likelihood)
    proposed = {}
    for index, j in enumerate(pair):
        if splitting or index == 0:
            posterior = fit(np.sort(rows[new == index]))
            proposed[j] = posterior.draw(rng)
            ratio += posterior.log_weight(proposed[j])
        if not splitting or index == 0:
            ratio -= fit(np.sort(rows[old == index])).log_weight(component(part, theta, j))
    taken, stats = accept(rng, ratio)
    if taken:
        if not splitting:
            proposed[pair[1]] = fit(rows[:0]).draw(rng)
        moved = z.copy()
        moved[rows] = np.where(new, pair[1], pair[0])
        state["z"] = moved
        state.write(model.weights, shared)
        state.write(part, with_components(part, theta, proposed))
    return stats
