"""A plugin's conditional independences: read off its declarations, and found by trial."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import cycle, islice

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core.data import Array
from chdp_core.model import Model, Part
from chdp_core.protocols import Params

PLATES = ("obs", "group", "component")
# What a plugin does is tried at so many prior draws at least, and on about so many rows.
_TRIALS, _ROWS = 12, 200
_same = partial(np.allclose, rtol=1e-9, atol=1e-12, equal_nan=True)


class _Recorder(dict[str, Array]):
    def __init__(self, params: Params) -> None:
        super().__init__(params)
        self.asked: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        self.asked.add(name)
        return super().__getitem__(name)


def parents(part: Part, params: Params) -> dict[str, set[str]]:
    """The variables that each variable's prior looks up."""
    found = {}
    for name, variable in part.variables.items():
        recorder = _Recorder(params)
        variable.given(recorder)
        found[name] = recorder.asked
    return found


def parts_in(model: Model, family: str) -> list[Part]:
    """The parts that the specialised updates of a ``Derivation``'s family apply to."""
    return [part for part in model.parts if part.traits.family == family]


def over(part: Part, dim: str) -> list[str]:
    """The variables that have this dimension."""
    return [name for name, variable in part.variables.items() if dim in variable.dims]


def keys_by_row(model: Model) -> set[str]:
    """Of the variables that have a value for each row, the allocation among them."""
    return {"z", *(part.key(name) for part in model.parts for name in over(part, "obs"))}


def on_rows(model: Model, rows: Array) -> Model:
    """The model of some of its own rows, with what is fixed for those."""
    by_row = keys_by_row(model)
    fixed = {
        key: np.asarray(value)[rows] if key in by_row and np.ndim(value) else value
        for key, value in model.fixed.items()
    }
    return attrs.evolve(model.on(model.data.take(rows)), fixed=fixed)


def separable(part: Part, dim: str) -> bool:
    """Whether slices along ``dim`` are independent a priori, given the variables without it."""
    params, names = part.draw(np.random.default_rng(0)), over(part, dim)
    for name, asked in parents(part, params).items():
        variable = part.variables[name]
        axes = np.ndim(variable.given(params).log_density(params[name]))
        if dim not in variable.dims[:axes] and (name in names or asked.intersection(names)):
            return False
    return bool(names)


def _draws(part: Part, count: int) -> Iterator[dict[str, Array]]:
    rng = np.random.default_rng(0)
    for _ in range(count):
        with suppress(ValueError, ArithmeticError):  # A vague prior may overflow.
            yield part.draw(rng)


def is_discrete(part: Part, name: str) -> bool:
    """Whether the variable's prior draws only whole numbers."""
    if (is_discrete, name) not in part.memory:
        with np.errstate(all="ignore"):
            drawn = (params[name] for params in _draws(part, _TRIALS))
            # All huge floats are whole, so those do not count.
            whole = (np.array_equal(each, np.rint(each).clip(-1e9, 1e9)) for each in drawn)
            part.memory[is_discrete, name] = next(whole, False) and all(whole)
    return part.memory[is_discrete, name]


def coupled(part: Part, name: str, dim: str) -> list[str]:
    """The terms in which one slice of a variable along ``dim`` affects another slice's entries.

    A term is a variable's prior, which goes by its name, or ``part.derived``. Half of the slices
    at a time are drawn anew, in such a way that each is tried against each other.
    """
    if (coupled, name, dim) not in part.memory:
        places, found = np.arange(len(part.coords[dim])), list[set[str]]()
        bits = [places >> bit & 1 for bit in range((len(places) - 1).bit_length())]
        halves = [bit == side for bit in bits for side in (0, 1)]
        rng, count = np.random.default_rng(1), max(len(halves), _TRIALS)
        rows = _trial_rows(rng, part)
        for half, params in zip(islice(cycle(halves), count), _draws(part, count), strict=False):
            # A plugin's fault is named by the probe before a fit.
            with np.errstate(all="ignore"), suppress(Exception):
                fresh = {name: part.variables[name].given(params).draw(rng, part.shape(name))}
                changed = params | choose(part, (dim,), half, fresh, params)
                old, new = (
                    list(_terms(part, each, dim, ~half, rows)) for each in (params, changed)
                )
                pairs = zip(old, new, strict=True)
                found.append({term for (term, a), (_, b) in pairs if not _same(a, b)})
        # If no trial could be made, nothing may be assumed.
        assumed = {name, part.derived} if halves and not found else set()
        part.memory[coupled, name, dim] = sorted(assumed.union(*found))
    return part.memory[coupled, name, dim]


def _trial_rows(rng: Generator, part: Part) -> Array:
    """Some at random, and one of every group and every category."""
    data, order = part.data, rng.permutation(len(part.data))
    labels = [data.group, *(each for each in data.columns.values() if each.dtype.kind == "O")]
    firsts = [order[np.unique(each[order], return_index=True)[1]] for each in labels]
    return np.unique(np.concatenate([order[:_ROWS], *firsts]))


def _terms(
    part: Part, params: Params, dim: str, kept: Array, rows: Array
) -> Iterator[tuple[str, Array]]:
    """Each term that has entries along ``dim``, with those that are ``kept``."""
    for name, variable in part.variables.items():
        density = np.asarray(variable.given(params).log_density(params[name]))
        if dim in variable.dims[: density.ndim]:
            yield name, density.compress(kept, variable.dims.index(dim))
    if dim not in PLATES or part.derived == "log_mixture":
        return
    if part.derived == "log_weights" and dim != "obs":
        yield part.derived, part.table(params).compress(kept, axis=int(dim == "component"))
    if part.derived == "log_weights" and not part.by_row:
        return
    some, given = part.on_some(part.data.take(rows)), part.of_rows(params, rows)
    table = some.row_table(given) if part.by_row else some.table(given)
    if dim == "component":
        yield part.derived, table[:, kept]
    else:
        yield part.derived, table[kept[part.data.group[rows] if dim == "group" else rows]]


def choose(
    part: Part, dims: tuple[str, ...], taken: Array, new: Params, old: Params
) -> dict[str, Array]:
    """Each variable in ``new`` where ``taken``, an array over ``dims``; elsewhere ``old``.

    Args:
        part: a plugin within the model.
        dims: the dimensions of ``taken``.
        taken: a mask of the accepted proposals.
        new: the proposed variables.
        old: the present ones.
    """
    chosen = {}
    for name, value in new.items():
        index = tuple(slice(None) if dim in dims else None for dim in part.variables[name].dims)
        chosen[name] = np.where(taken[index], value, old[name])
    return chosen


def component(part: Part, params: Params, j: int) -> dict[str, Array]:
    """Component j's slice of every variable that has one."""
    return {
        name: params[name].take(j, axis=part.variables[name].dims.index("component"))
        for name in over(part, "component")
    }


def with_components(part: Part, params: Params, slices: Mapping[int, Params]) -> dict[str, Array]:
    """Copies of the variables that have a component dimension, with some slices replaced.

    Args:
        part: a plugin within the model.
        params: its variables, by its own names.
        slices: by component, its new slice of each variable.
    """
    changed = {name: params[name].copy() for name in over(part, "component")}
    for name, value in changed.items():
        view = np.moveaxis(value, part.variables[name].dims.index("component"), 0)
        for j, theta in slices.items():
            view[j] = theta[name]
    return changed
