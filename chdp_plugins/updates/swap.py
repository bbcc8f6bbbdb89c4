"""An exchange of two components' places, for priors under which their order matters.

Stick-breaking favours large clusters early, and no other move lets two clusters pass each other.
Take the component j of a random row, and a neighbour or any other k. Exchange their rows and their
slices of every variable. The same row and the opposite choice undo that, and the responses fit as
they did, so the ratio is that of the weights' and kernels' priors times that of P(z | them).
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Model, Params, Part, State, Stats, Step
from chdp_core.moves import coupled, over
from chdp_core.numerics import accept
from chdp_plugins.updates.trials import log_allocation, with_values

_PROBED_ROWS = 8


def _reordered(part: Part, params: Params, order: Array) -> dict[str, Array]:
    return {
        name: params[name].take(order, part.variables[name].dims.index("component"))
        for name in over(part, "component")
    }


def _is_exchangeable(part: Part) -> bool | None:
    """Whether moving each component one place on changes nothing else; None if it is not known."""
    if _is_exchangeable not in part.memory:
        rows, order = np.arange(len(part.data))[:_PROBED_ROWS], np.arange(part.components) - 1
        few, pairs = part.on_some(part.data.take(rows)), list[Any]()
        with np.errstate(all="ignore"), suppress(Exception):  # The probe names a fault.
            params = part.of_rows(part.draw(np.random.default_rng(0)), rows)
            moved = params | _reordered(part, params, order)
            pairs.append((few.log_prior(params), few.log_prior(moved)))
            for table in (few.table, few.row_table)[: 1 + part.by_row]:
                pairs.append((table(params)[:, order], table(moved)))
            part.memory[_is_exchangeable] = all(np.allclose(a, b, equal_nan=True) for a, b in pairs)
    return part.memory.setdefault(_is_exchangeable, None)


def presume(model: Model) -> None:
    """Preset the cached results of probing the plugins, so that every possible update applies.

    That serves to check a sweep without running the plugins. The model must never be sampled.
    """
    for part in model.owners:
        part.memory[_is_exchangeable] = part is model.likelihood
        for name, variable in part.variables.items():
            part.memory.update({(coupled, name, dim): [] for dim in variable.dims})


def _log_target(state: State) -> float:
    priors = sum(part.log_prior(state.params(part)) for part in state.model.weighting)
    return priors + log_allocation(state, state["z"])


@attrs.frozen
class Swap:
    """Exchanges two components, if the weights or a kernel tell their places apart."""

    name: ClassVar[str] = "swap"
    supplementary: ClassVar[bool] = True
    keeps_kinds: ClassVar[bool] = True

    def steps(self, model: Model) -> Iterator[Step]:
        is_ordered = False in map(_is_exchangeable, model.weighting)
        if not (is_ordered and _is_exchangeable(model.likelihood)):
            return
        writes = ["z", *(p.key(name) for p in model.parts for name in over(p, "component"))]
        yield Step(self.name, self.run, reads=model.variables, writes=writes)

    def run(self, rng: Generator, state: State) -> Stats:
        model, z = state.model, state["z"]
        j = z[rng.integers(len(z))]
        distance = rng.choice([-1, 1]) if rng.random() < 0.5 else rng.integers(1, model.components)
        order, k = np.arange(model.components), (j + distance) % model.components
        order[[j, k]] = k, j
        values = {"z": order[z]}
        for part in model.parts:
            moved = _reordered(part, state.params(part), order)
            values |= {part.key(name): value for name, value in moved.items()}
        taken, stats = accept(rng, _log_target(with_values(state, values)) - _log_target(state))
        if taken:
            for key, value in values.items():
                state[key] = value
        return stats
