"""Jacobians and gradients, against finite differences."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from chdp_core.data import Array
from chdp_core.model import Part
from chdp_core.moves import over
from chdp_core.numerics import Domain
from chdp_core.testing.cases import Case, joint_draw
from chdp_core.testing.verdicts import agree, require

_STEP, _POINTS = 1e-5, 4


def _slopes(function: Callable[[Array], Array], point: Array) -> Array:
    """(inputs, outputs) central differences."""
    steps = _STEP * np.eye(point.size).reshape(-1, *point.shape)
    return (
        np.array([np.ravel(function(point + h) - function(point - h)) for h in steps]) / _STEP / 2
    )


def _jacobian_fits(rng: Generator, domain: Domain, shape: tuple[int, ...], blocks: int) -> bool:
    """For a domain that mixes entries, in the first of its ``blocks``.

    Where the values fill only a flat part of their space, as symmetric matrices do, a density may
    refer to any coordinates of it, so a constant is left to the check of the prior. On a curved
    part, everything is.
    """
    frees, errors, tangents = rng.normal(0, 0.7, (_POINTS, *shape)), [], []
    for free in frees:

        def value(first: Array, free: Array = free) -> Array:
            changed = free.reshape(blocks, -1).copy()
            changed[0] = first
            return domain.from_free(changed.reshape(shape)).reshape(blocks, -1)[0]

        tangents.append(slopes := _slopes(value, free.reshape(blocks, -1)[0]))
        stated = np.reshape(domain.log_jacobian(domain.from_free(free)), (blocks, -1))[0].sum()
        errors.append(stated - np.log(np.linalg.svd(slopes, compute_uv=False)).sum())
    if np.linalg.matrix_rank(np.vstack(tangents), rtol=1e-6) > len(slopes):
        return True
    return np.allclose(errors, errors[0] if slopes.shape[1] > len(slopes) else 0.0, atol=1e-4)


def _check_domains_of(part: Part, rng: Generator) -> None:
    params = part.draw(rng)
    for name, variable in part.variables.items():
        prior = variable.given(params)
        domain = prior.domain
        free = rng.standard_normal(np.shape(domain.to_free(params[name])))
        value = domain.from_free(free)
        require(agree(domain.to_free(value), free), f"The maps of {name!r}'s domain do not invert.")
        require(
            np.all(prior.log_density(value) < np.inf),
            f"The domain of {name!r} holds values whose prior density is NaN or infinite.",
        )
        if domain.event_axes:
            blocks = int(np.prod(value.shape[: -domain.event_axes]))
            # With a Jacobian of 0, the prior is a density of the free coordinates.
            is_free = not np.any(domain.log_jacobian(value)) and value.size > free.size
            fits = is_free or not free.size or _jacobian_fits(rng, domain, free.shape, blocks)
        else:
            slope = (domain.from_free(free + _STEP) - domain.from_free(free - _STEP)) / (2 * _STEP)
            fits = np.allclose(domain.log_jacobian(value), np.log(np.abs(slope)), atol=1e-4)
        require(
            fits,
            f"The log_jacobian of {name!r}'s domain is not log |d value / d free| for a variable "
            f"of shape {value.shape}.",
        )


def check_domains(case: Case, rng: Generator) -> str:
    """Each domain's maps undo each other, and its Jacobian matches finite differences."""
    for each in (case, *case.resized()):
        _check_domains_of(each.part, rng)
    return ""


def check_gradient(case: Case, rng: Generator) -> str:
    """``log_density_gradient`` gives the change in the log-likelihood, within each domain."""
    for each in (case, *case.resized()):
        state, part = joint_draw(rng, each.model), each.part
        params, z = state.params(part), state["z"]
        direct = {name: params[name] for name in part.direct}
        stated = part.plugin.log_density_gradient(state.data, z, direct)
        for name in (name for name in over(part, "component") if name in direct):
            require(
                np.shape(stated.get(name)) == direct[name].shape,
                f"The gradient by {name!r} must have its shape, {direct[name].shape}.",
            )
            domain = part.variables[name].given(params).domain
            free = domain.to_free(params[name])
            for nudge in _STEP * rng.standard_normal((_POINTS, *free.shape)):
                ends = domain.from_free(free + nudge), domain.from_free(free - nudge)
                tables = [part.plugin.log_density(state.data, direct | {name: v}) for v in ends]
                changes = (tables[0] - tables[1])[np.arange(len(z)), z]
                error = changes.sum() - np.sum(stated[name] * (ends[0] - ends[1]))
                require(
                    abs(error) <= 1e-3 * np.abs(changes).sum() + 1e-10,
                    f"The gradient by {name!r} does not match finite differences of log_density.",
                )
    return ""
