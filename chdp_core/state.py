"""The state of one chain: its variables, derived arrays and adaptation."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core.data import Array
from chdp_core.errors import ChdpError, suggestion
from chdp_core.model import Model, Part
from chdp_core.protocols import Params


class WrongShape(ChdpError):
    """A write that does not fit its variable. Whoever called the plugin adds its name."""


class State:
    """``state[key]`` is a variable or a derived array; ``state[key] = value`` writes a variable.

    Never change an array in place: only a write tells the derived arrays to be recomputed.

    Attributes:
        data: the model's rows. The joint-distribution check replaces their responses.
        tuning: what the steps adapt, under names of their choice. Checkpoints keep it.
        sweep: the number of finished sweeps.
        warmup: the number of sweeps in warm-up.
        auxiliaries: the names other than variables' that the step in hand has written.
    """

    def __init__(self, model: Model, values: Mapping[str, Array], warmup: int = 0) -> None:
        self.model = model
        self.data = model.data
        self.tuning: dict[str, Array] = {}
        self.sweep = 0
        self.warmup = warmup
        self._arrays = dict(values)
        self.auxiliaries: set[str] = set()
        self._shapes = {
            key: part.shape(name) for part in model.owners for name, key in part.keys.items()
        }
        self._shapes["z"] = (len(model.data),)
        self._offered: list[str] = []
        self._passing: dict[str, str] = {}
        self._remembered: dict[Any, tuple[list[Array], Any]] = {}
        self._dependants: dict[str, list[str]] = {}
        for name in model.derived:
            for source in model.sources(name):
                self._dependants.setdefault(source, []).append(name)

    @classmethod
    def from_prior(cls, model: Model, rng: Generator, warmup: int = 0) -> Self:
        """A joint prior draw of every variable that is not fixed."""
        state = cls(model, {}, warmup)
        for part in model.owners:
            given = {
                name: np.full(part.shape(name), model.fixed[key], dtype=float)
                for name, key in part.keys.items()
                if key in model.fixed
            }
            state.write(part, part.draw(rng, given))
        if "z" in model.fixed:
            state["z"] = np.array(model.fixed["z"], dtype=np.int64)
        elif model.allocation:
            state["z"] = model.law(state).draw(rng)
        else:
            logits = state["log_probability"]
            state["z"] = np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)
        return state

    @property
    def adapting(self) -> bool:
        return self.sweep < self.warmup

    def __getitem__(self, key: str) -> Array:
        value = self._arrays.get(key)
        if value is None:
            if key not in self.model.derived:
                hint = suggestion(key, [*self.model.variables, *self.model.derived])
                raise KeyError(f"The state holds no {key!r}. {hint}")
            value = self._arrays[key] = self.model.derived[key].compute(self)
        return value

    def __setitem__(self, key: str, value: Any) -> None:
        array = np.asarray(value, order="C")  # Rounding can depend on the layout.
        shape = self._shapes.get(key)
        if shape is None:
            self.auxiliaries.add(key)
        elif array.shape != shape and array.squeeze().shape != tuple(n for n in shape if n != 1):
            raise WrongShape(f"{key!r} gets a value of shape {array.shape}, but has shape {shape}.")
        self._forget(key)
        if key in self._passing:
            self._forget(self._passing.pop(key))
        self._arrays[key] = array

    def _forget(self, key: str) -> None:
        for name in self._dependants.get(key, ()):
            self._arrays.pop(name, None)

    def params(self, part: Part) -> dict[str, Array]:
        """A plugin's variables, by its own names."""
        return {name: self[key] for name, key in part.keys.items()}

    def write(self, part: Part, params: Params) -> None:
        """Write some of a plugin's variables, by its own names."""
        for name, value in params.items():
            self[part.keys[name]] = value

    def derive(self, compute: Callable[[Self], Any], *keys: str) -> Any:
        """A plugin's own derived array: ``compute(state)``, kept until one of ``keys`` changes."""
        inputs = [self[key] for key in keys]
        old, value = self._remembered.get(compute, (None, None))
        if old is None or any(a is not b for a, b in zip(inputs, old, strict=True)):
            value = compute(self)
            self._remembered[compute] = (inputs, value)
        return value

    def offer(self, name: str, value: Array, *, given: str | None = None) -> None:
        """Hand over a derived array that a step has computed anyway.

        One that is ``given`` some other variable lasts only until that is written.
        """
        self._forget(name)
        self._arrays[name] = value
        self._offered.append(name)
        if given:
            self._passing[given] = name

    def begin_sweep(self) -> None:
        """Drop offered arrays: their last bits may differ from those a resumed chain computes."""
        self._remembered.clear()
        self._passing.clear()
        while self._offered:
            self._forget(self._offered.pop())

    def replace_responses(self, y: Any) -> None:
        self.data = attrs.evolve(self.data, y=y)
        self._forget("log_likelihood")

    def draw(self) -> dict[str, Array]:
        """Everything in ``Model.layout``."""
        values = {key: self[key] for key in self.model.variables}
        for part in self.model.owners:
            for name, quantity in part.quantities.items():
                values[part.key(name)] = quantity.compute(self.params(part))
        return values

    def to_arrays(self) -> dict[str, Array]:
        """All that a chain needs, besides its generator, to go on bit for bit."""
        return (
            {f"variable:{key}": self[key].copy() for key in self.model.variables}
            | {f"tuning:{name}": np.array(value) for name, value in self.tuning.items()}
            | {"clock": np.array([self.sweep, self.warmup])}
        )

    @classmethod
    def from_arrays(cls, model: Model, arrays: Mapping[str, Array]) -> Self:
        state = cls(model, {key: np.array(arrays[f"variable:{key}"]) for key in model.variables})
        state.sweep, state.warmup = (int(count) for count in arrays["clock"])
        for name in arrays:
            if name.startswith("tuning:"):
                state.tuning[name.removeprefix("tuning:")] = np.array(arrays[name])
        return state
