"""Checks of densities against draws, and of Jacobians and gradients against differences."""

from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import moves
from chdp_core.data import Array, dense
from chdp_core.model import Part
from chdp_core.moves import is_discrete, over, with_components
from chdp_core.numerics import Domain
from chdp_core.protocols import Params
from chdp_core.testing.bridge import compare
from chdp_core.testing.cases import Case, as_codes, from_codes, joint_draw, laid_out
from chdp_core.testing.verdicts import agree, judge, require
from chdp_core.traits import HasMean, HasPredictiveDensity, HasPredictiveMean, Imputes

Scores = dict[str, float]
# Tried at this many prior draws of whatever the density is conditional on.
_SETTINGS = 3
_MOST_BLOCKS = 4


def _judge_all(case: Case, trials: list[Callable[[int], Scores]], size: int, complaint: str) -> str:
    def measure(times: int) -> Scores:
        draws = max(200, round(size * times * case.effort))
        return {name: score for trial in trials for name, score in trial(draws).items()}

    return judge(measure, complaint)


def _prior_trial(
    rng: Generator, part: Part, name: str, params: Params, setting: int, size: int
) -> Scores:
    """On the free scale, where the density includes the domain's Jacobian."""
    prior, shape = part.variables[name].given(params), part.shape(name)
    domain, blocks = prior.domain, np.size(prior.log_density(params[name]))
    template = np.array(domain.to_free(params[name]))
    kept = np.unique(np.linspace(0, blocks - 1, _MOST_BLOCKS).astype(int))

    def draw(count: int) -> Array:
        draws = [domain.to_free(prior.draw(rng, shape)) for _ in range(count)]
        return np.reshape(draws, (count, blocks, -1))[:, kept]

    def log_density(point: Array) -> Array:
        free = template.reshape(blocks, -1).copy()
        free[kept] = point
        value = domain.from_free(free.reshape(template.shape))
        jacobian = np.reshape(domain.log_jacobian(value), (blocks, -1)).sum(axis=1)
        return (np.ravel(prior.log_density(value)) + jacobian)[kept]

    continuous = not is_discrete(part, name)
    labels = [f"{name!r} (setting {setting}, block {block + 1})" for block in kept]
    return compare(rng, draw, _each(log_density), labels, size, continuous=continuous)


def _each(function: Callable[[Array], Any]) -> Callable[[Array], Array]:
    return lambda points: np.array([function(point) for point in points])


def _with_size(trial: Callable[[int], Scores], part: Part, size: int) -> Scores:
    count = len(part.data.blocks)
    return {f"{name} with {count} responses": score for name, score in trial(size).items()}


def check_prior(case: Case, rng: Generator) -> str:
    """Each prior's draws follow its density, which integrates to one."""
    part, settings = case.part, [case.part.draw(rng) for _ in range(_SETTINGS)]
    trials: list[Callable[[int], Scores]] = [
        partial(_prior_trial, rng, part, name, params, number)
        for name, variable in part.variables.items()
        for number, params in enumerate(settings if callable(variable.prior) else settings[:1], 1)
    ]
    for wider in (each.part for each in case.resized() if each.responses == 3):
        params = wider.draw(rng)
        trials += [
            partial(_with_size, partial(_prior_trial, rng, wider, name, params, 1), wider)
            for name, variable in wider.variables.items()
            if variable.given(params).domain.event_axes
        ]
    return _judge_all(case, trials, 600, "A prior's draws do not follow its density")


def _mean_scores(y: Array, mean: Array, label: str) -> Scores:
    """Leaves out a response whose tails are too heavy for its sample mean to be near normal."""
    gaps = y - y.mean(axis=0)
    variance = np.mean(gaps**2, axis=0)
    tame = np.mean(gaps**4, axis=0) < variance**2 * len(y) / 100
    scores = (mean - y.mean(axis=0)) / np.sqrt(variance / len(y))
    return {f"mean in entry {g + 1} of {label}": float(scores[g]) for g in np.flatnonzero(tame)}


def _response_trial(
    rng: Generator, part: Part, params: Params, row: int, j: int, predictive: bool, size: int
) -> Scores:
    """Many copies of one row, with its gaps; ``predictive`` draws their "obs" variables afresh."""
    plugin, rows = part.plugin, np.full(size, row)
    copies, given = attrs.evolve(part, data=part.data.take(rows)), part.of_rows(params, rows)
    if predictive:
        given = {n: value for n, value in given.items() if "obs" not in part.variables[n].dims}
    method = "log_predictive" if predictive else "log_density"

    known = ~np.isnan(as_codes(part.data, dense(part.data.y[[row]]))[0])

    def simulate(count: int) -> Array:
        return dense(plugin.simulate(rng, copies.data, np.full(count, j), copies.draw(rng, given)))

    def draw(count: int) -> Array:
        return as_codes(part.data, simulate(count))[:, None, known]

    def log_density(points: Array) -> Array:
        codes = np.full((len(points), len(known)), np.nan)
        codes[:, known] = points[:, 0]
        data = attrs.evolve(copies.data, y=laid_out(plugin, from_codes(part.data, codes)))
        return getattr(plugin, method)(data, given)[:, [j]]

    label = f"y ({method}, row {row}, component {j})"
    scores = compare(rng, draw, log_density, [label], size, continuous=False)
    if part.traits.has(HasPredictiveMean if predictive else HasMean):
        mean = plugin.predictive_mean if predictive else plugin.mean
        stated = np.reshape(
            mean(copies.data, given), (-1, part.components, len(part.data.responses))
        )
        scores |= _mean_scores(simulate(size), stated[0, j], label)
    return scores


def check_density(case: Case, rng: Generator) -> str:
    """``simulate`` follows ``log_density``, which integrates to one, and has the stated mean."""
    part = case.part
    trials: list[Callable[[int], Scores]] = []
    for row in rng.permutation(len(part.data))[:_SETTINGS]:
        trial = partial(_response_trial, rng, part, part.draw(rng), row)
        for j in range(min(part.components, _MOST_BLOCKS)):
            trials.append(partial(trial, j, False))
            if j == 0 and part.traits.has(HasPredictiveDensity):
                trials.append(partial(trial, j, True))
    for other in (each.part for each in case.resized()):
        for row in (0, 2):  # With a gap, if it takes any, and without.
            trial = partial(_response_trial, rng, other, other.draw(rng), row, 0, False)
            trials.append(partial(_with_size, trial, other))
    return _judge_all(case, trials, 3000, "The simulator does not follow the density")


class _Component:
    """The first component's variables as one free vector, and their joint density with rows."""

    def __init__(self, part: Part, params: Params) -> None:
        self.part, self.params = part, params
        first = moves.component(part, params, 0)
        self.domains = {name: part.variables[name].given(params).domain for name in first}
        self.shapes = {name: np.shape(d.to_free(first[name])) for name, d in self.domains.items()}
        self.cuts = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])[:-1]

    def to_free(self, theta: Params) -> Array:
        return np.concatenate([np.ravel(d.to_free(theta[n])) for n, d in self.domains.items()])

    def from_free(self, free: Array) -> Params:
        pieces = zip(self.shapes.items(), np.split(free, self.cuts), strict=True)
        return {n: self.domains[n].from_free(piece.reshape(shape)) for (n, shape), piece in pieces}

    def log_joint(self, theta: Params, rows: Array) -> float:
        params = {**self.params, **with_components(self.part, self.params, {0: theta})}
        total = self.part.plugin.log_density(self.part.data, params)[rows, 0].sum()
        for name, domain in self.domains.items():
            variable = self.part.variables[name]
            density = variable.given(params).log_density(params[name])
            total += density.take(0, variable.dims.index("component")).sum()
            total += np.sum(domain.log_jacobian(theta[name]))
        return total


def _posterior_trial(rng: Generator, component: _Component, rows: Array, size: int) -> Scores:
    part = component.part
    posterior = part.plugin.component_posterior(part.data, component.params, rows)

    def draw(count: int) -> Array:
        return np.array([[component.to_free(posterior.draw(rng))] for _ in range(count)])

    def log_density(point: Array) -> list[float]:
        theta = component.from_free(point[0])
        return [component.log_joint(theta, rows) - posterior.log_weight(theta)]

    labels = [f"θ given {len(rows)} rows"]
    return compare(rng, draw, _each(log_density), labels, size, continuous=True)


def check_component_posterior(case: Case, rng: Generator) -> str:
    """Its draws follow the density g that ``log_weight`` implies; with no rows, g is the prior."""
    state = joint_draw(rng, case.model)
    params, data = state.params(case.part), state.data
    if data.has_gaps and (imputing := case.part.traits.get(Imputes)):
        data = attrs.evolve(data, y=imputing.impute(rng, data, state["z"], params))
    part = attrs.evolve(case.part, data=data)
    component, fit = _Component(part, params), partial(part.plugin.component_posterior, part.data)
    rows = np.flatnonzero(state["z"] == np.bincount(state["z"]).argmax())
    empty, posterior = fit(params, rows[:0]), fit(params, rows)
    require(abs(empty.log_weight(empty.draw(rng))) < 1e-6, "With no rows, log_weight must be 0.")
    require(np.isfinite(posterior.log_evidence), "log_evidence is not finite.")
    everyone = np.arange(len(part.data))
    require(np.shape(posterior.log_fit(everyone)) == everyone.shape, "log_fit is not one a row.")
    others = part.draw(rng, {n: value for n, value in params.items() if n not in component.shapes})
    theta = posterior.draw(rng)
    require(
        agree(fit(others, rows).log_weight(theta), posterior.log_weight(theta)),
        "It depends on the current values of the components' variables.",
    )
    trials: list[Callable[[int], Scores]] = [
        partial(_posterior_trial, rng, component, each) for each in (rows[:0], rows)
    ]
    return _judge_all(case, trials, 600, "Its draws do not follow the density that it implies")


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
    for name in (name for name in part.variables if not is_discrete(part, name)):
        prior = part.variables[name].given(params)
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
