"""A move of the Gamma shapes' total, for priors under which groups are much alike.

Given ξ, a group's total shape A_d = Σ_j a_jd is held to within about √A_d, so steps on a large one
are short. This move rescales the group's ξ by A_d / A′_d along with it. With q integrated out, the
target of the shapes' parents and of log ξ is their prior times

    Π_i ξ_i · Π_jd Γ(N_jd + a_jd) / Γ(a_jd) · (1 + S_jd)^−(N_jd + a_jd).

A parent takes a symmetric step in its free form, the same for every component. The shift of log ξ
has Jacobian 1, so the ratio is that of the targets.
"""

from collections.abc import Iterator
from functools import partial
from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from chdp_core import Array, Model, Params, State, Stats, Step, moves
from chdp_core.numerics import POSITIVE, REAL, accept

_STEP, _ROUNDS = 0.5, 2


@attrs.frozen
class TotalShape:
    """Moves the variables that scale all the Gamma shapes at once, together with ξ."""

    name: ClassVar[str] = "total_shape"
    stage: ClassVar[moves.Stage] = moves.Stage.CONCENTRATIONS
    supplementary: ClassVar[bool] = True

    def steps(self, model: Model) -> Iterator[Step]:
        part = model.weights
        if not moves.has_gamma_weights(model):
            return
        params = part.draw(np.random.default_rng(0))
        names = [
            name
            for name in sorted(moves.parents(part, params)["log_q"] - {*model.fixed})
            if getattr(part.variables[name].given(params), "domain", None) in (REAL, POSITIVE)
            and not moves.is_discrete(part, name)
            and "group" not in part.variables[name].dims
        ]
        if names:
            yield Step(
                self.name,
                partial(_run, names),
                reads=[*moves.XI_READS, *moves.shape_keys(model)],
                writes=[*names, "log_xi"],
                integrates_out=["log_q"],
            )


def _run(names: list[str], rng: Generator, state: State) -> Stats:
    part, counts = state.model.weights, state["counts"]
    params = {name: state[name] for name in moves.shape_keys(state.model)}
    log_exposure, sizes = moves.log_exposure(state), counts.sum(axis=1)
    start = np.log(moves.gamma_shape(state).sum(axis=-1))

    def log_target(values: Params) -> tuple[float, Array]:
        """With (D,) the shift of each group's log ξ."""
        shape = moves.gamma_shape(state, values)
        shift = start - np.log(shape.sum(axis=-1)) + np.zeros(len(counts))
        log_rate = np.logaddexp(0.0, log_exposure + shift[:, None])
        total = np.sum(gammaln(counts + shape) - gammaln(shape) - (counts + shape) * log_rate)
        for name, value in values.items():
            prior = part.variables[name].given(values)
            total += np.sum(prior.log_density(value))
            total += np.sum(prior.domain.log_jacobian(value)) if name in names else 0.0
        return total + sizes @ shift, shift

    (present, shift), tally = log_target(params), np.zeros(3)
    for name in names * _ROUNDS:
        variable = part.variables[name]
        domain = variable.given(params).domain
        axes = [1 if dim == "component" else len(part.coords[dim]) for dim in variable.dims]
        chosen = np.arange(np.prod(axes, dtype=int)).reshape(axes) == rng.integers(np.prod(axes))
        free = domain.to_free(params[name]) + chosen * rng.normal(0, _STEP)
        proposal = params | {name: domain.from_free(free)}
        proposed, its_shift = log_target(proposal)
        taken, stats = accept(rng, proposed - present)
        if taken:
            params, present, shift = proposal, proposed, its_shift
        tally += stats
    state.write(part, {name: params[name] for name in names})
    state["log_xi"] = state["log_xi"] + shift[part.data.group]
    return Stats(*tally)
