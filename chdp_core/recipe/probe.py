"""Trying each plugin once before sampling, so that a mistake is named where it was made."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import zip_longest
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import traits
from chdp_core.data import Array
from chdp_core.errors import ChdpError, explain, near_miss, warn
from chdp_core.model import Model, Part
from chdp_core.moves.augmentation import keeps_gamma_promise
from chdp_core.protocols import Params, Quantity, Variable
from chdp_core.scheduler import as_update

# What only the summaries call is tried on this many rows: a mean may take n × J × G numbers.
_FEW_ROWS = 7
# A vague prior may draw values that sound code cannot take.
_VAGUE_DRAW = (ValueError, OverflowError)


@contextmanager
def _calling(part: Part, method: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (ChdpError, MemoryError):
        raise
    except Exception as error:
        cause = explain(error)
        if isinstance(error, KeyError) and error.args and error.args[0] in part.keys:
            cause += ". That variable is declared hyper, or after the prior that uses it"
        elif isinstance(error, KeyError) and (meant := near_miss(str(error)[1:-1], part.keys)):
            cause += f". Did you mean {meant!r}"
        raise ChdpError(f"In {part}, {method} failed with {cause}.") from error


def _try(part: Part, method: str, call: Callable[[], Any], **shapes: tuple[int, ...]) -> Any:
    """What the call returns, which must have one of the ``shapes``; their keys name the axes."""
    with _calling(part, method):
        value = call()
    if value is None or np.shape(value) not in shapes.values():
        found = "None" if value is None else f"shape {np.shape(value)}"
        wanted = " or ".join(f"{shape} ({axes})" for axes, shape in shapes.items())
        raise ChdpError(f"In {part}, {method} returns {found}. It must have shape {wanted}.")
    return value


def report_doubts(plugin: Any) -> None:
    """Warn of members that seem misspelt."""
    for name, meant in traits.misspellings(plugin):
        warn(
            f"The {traits.kind_of(plugin)} {plugin.name!r} has a member {name!r}, which chdp "
            f"never uses. Did you mean {meant!r}? If not, begin its name with an underscore."
        )


def probe_declarations(model: Model) -> None:
    """What can be told before any array is made."""
    for part in model.owners:
        report_doubts(part.plugin)
        _report_losses(part)
        for member in traits.REQUIRED[traits.kind_of(part.plugin)]:
            if member != "simulate" and not hasattr(part.plugin, member):
                raise ChdpError(f"In {part}, {member} is missing.")
        with _calling(part, "variables"):
            strays = [each for each in part.declared if not isinstance(each, Variable | Quantity)]
        if strays:
            raise ChdpError(f"In {part}, variables lists {strays[0]!r}: no Variable or Quantity.")


def _report_losses(part: Part) -> None:
    if not (lost := part.traits.lost):
        return
    overridden = sorted({method for methods in lost.values() for method in methods})
    unused = ["the specialised updates" if each == "updates" else each for each in lost]
    message = (
        f"In {part}, {' and '.join(overridden)} {'are' if overridden[1:] else 'is'} overridden, so "
        f"what was derived from the base class's is not used: {', '.join(unused)}."
    )
    if "updates" in lost:
        message += " The generic sampler takes over, which may need more draws."
    defining = (base for base in type(part.plugin).__mro__[1:] if "derivation" in vars(base))
    base: Any = next(defining)
    if "log_density" in overridden and type(part.plugin).simulate is base.simulate:
        message += " Override simulate too, or the replicated data will follow the old density."
    warn(f"{message} If it all still holds, set derivation = {base.__name__}.derivation.")


def probe(model: Model) -> None:
    """Call each plugin's methods at a prior draw, with a generator that no chain shares."""
    rng, rows, size = np.random.default_rng(0), len(model.data), model.components
    drawn = {part: _draw(rng, model, part) for part in model.owners}
    table = {"rows × components": (rows, size)}

    weights, likelihood = model.weights, model.likelihood
    log_q = partial(weights.table, drawn[weights])
    _try(weights, "log_weights", log_q, **{"groups × components": (len(weights.data.groups), size)})
    with _calling(weights, "gamma_shape"):
        gamma = keeps_gamma_promise(weights)
    if weights.traits.has(traits.HasGammaWeights) and not gamma:
        warn(
            f"In {weights}, log_weights is not a variable log_q with the prior "
            "LogGamma(gamma_shape), so gamma_shape is not used and the generic sampler takes over."
        )
    if weights.by_row:
        _try(weights, "log_row_weights", partial(weights.row_table, drawn[weights]), **table)
    for part in model.kernels:
        with _calling(part, "encode"):
            _ = part.x
        _try(part, "log_kernel", partial(part.table, drawn[part]), **table)
    _try(likelihood, "log_density", partial(likelihood.table, drawn[likelihood]), **table)
    if allocation := model.allocation:
        flat = np.zeros((rows, size))
        with _calling(allocation, "law"):
            direct = {name: drawn[allocation][name] for name in allocation.direct}
            law = allocation.plugin.law(model.data, direct, flat, flat)
        _try(allocation, "the law's log_density", lambda: law.log_density, rows=(rows,))
        _try(allocation, "the law's draw", lambda: law.draw(rng), rows=(rows,))
        _try(allocation, "the law's predicted", lambda: law.predicted, **table)
        _try(allocation, "the law's smoothed", lambda: law.smoothed, **table)
    for part in model.owners:
        _probe_updates(part)
        _probe_quantities(part, drawn[part])
    _probe_posterior(likelihood, drawn[likelihood])
    try:
        _probe_summaries(rng, likelihood, drawn[likelihood])
    except ChdpError as error:
        warn(f"{error} Predictions and the report need it.")


def _draw(rng: Generator, model: Model, part: Part) -> dict[str, Array]:
    params: dict[str, Array] = {}
    for name, variable in part.variables.items():
        shape, method = part.shape(name), f"the prior of {name!r}"
        if part.key(name) in model.fixed:
            params[name] = np.full(shape, model.fixed[part.key(name)], dtype=float)
            continue
        with _calling(part, method):
            prior = variable.given(params)
        if not hasattr(prior, "draw"):
            raise ChdpError(
                f"In {part}, {method} is a {type(prior).__name__}. A prior needs draw(rng, shape), "
                "log_density(value) and domain, as those in chdp_core.numerics have."
            )
        axes = " × ".join(variable.dims) or "a scalar"
        value = _try(
            part, f"a draw from {method}", partial(prior.draw, rng, shape), **{axes: shape}
        )
        params[name] = np.asarray(value, dtype=float)
    return params


def _probe_updates(part: Part) -> None:
    if plugin := part.traits.get(traits.BringsUpdates):
        with _calling(part, "updates"):
            brought = [as_update(each) for each in plugin.updates("default")]
        for update in brought:
            if not hasattr(update, "steps"):
                raise ChdpError(f"In {part}, updates lists {update!r}, which is no update.")
            report_doubts(update)


def _probe_quantities(part: Part, params: Params) -> None:
    for name, quantity in part.quantities.items():
        found: tuple[int, ...] = ()
        with _calling(part, f"the quantity {name!r}"):
            shape = tuple(len(part.coords[dim]) for dim in quantity.dims)
            with suppress(*_VAGUE_DRAW):
                found = np.shape(quantity.compute(params))
        if any(a not in (1, b) for a, b in zip_longest(found[::-1], shape[::-1], fillvalue=1)):
            raise ChdpError(f"In {part}, the quantity {name!r} has shape {found}, not {shape}.")


def _probe_posterior(part: Part, params: Params) -> None:
    if (plugin := part.traits.get(traits.FitsComponents)) is None:
        return
    with _calling(part, "component_posterior"):
        try:
            posterior = plugin.component_posterior(part.data, params, np.arange(1))
        except _VAGUE_DRAW:
            return
    if not hasattr(posterior, "log_fit"):
        raise ChdpError(
            f"In {part}, component_posterior returns {posterior!r}. It must have draw, "
            "log_weight, log_evidence and log_fit."
        )


def _probe_summaries(rng: Generator, part: Part, params: Params) -> None:
    few = attrs.evolve(part, data=part.data.take(np.arange(min(len(part.data), _FEW_ROWS))))
    rows, size, width = len(few.data), part.components, len(part.data.responses)
    params = part.of_rows(params, np.arange(rows))
    z = np.arange(rows) % size

    def simulate() -> Any:
        try:
            return part.plugin.simulate(rng, few.data, z, params)
        except _VAGUE_DRAW:
            return few.data.y

    _try(part, "simulate", simulate, **{"rows × responses": (rows, width)})
    if plugin := part.traits.get(traits.HasMean):
        shapes = {
            "components × responses": (size, width),
            "rows × components × responses": (rows, size, width),
        }
        _try(part, "mean", partial(plugin.mean, few.data, params), **shapes)
