"""The Gibbs step of the Student-t likelihood."""

from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Model, Params, Part, State, Step
from chdp_core.moves import parts_in
from chdp_core.numerics import Gamma, InverseWishart


@attrs.frozen
class StudentGibbs:
    """Gibbs for μ_j and Σ_j, then s, and then the empty components, which s leaves out.

    Given a weight τ_i ~ Gamma(ν / 2, ν / 2), drawn here and forgotten, a row is Normal(μ, Σ / τ_i).
    """

    name: ClassVar[str] = "student_gibbs"

    def steps(self, model: Model) -> Iterator[Step]:
        for part in parts_in(model, "student"):
            writes = ["mean", "scale", *{"typical"}.difference(model.fixed)]
            yield Step(self.name, _run, reads=["z", *part.keys], writes=writes)


def _cluster(rng: Generator, part: Any, params: Params, j: int, y: Array) -> Params:
    dof, precision = 1 + params["excess_dof"][j], np.linalg.inv(params["scale"][j])
    residuals = y - params["mean"][j]
    distance = (residuals @ precision * residuals).sum(axis=1)
    weights = rng.chisquare(dof + y.shape[1], len(y)) / (dof + distance)

    prior = part.variables["mean"].prior
    root = np.linalg.cholesky(weights.sum() * precision + np.diag(prior.sd**-2))
    pull = np.linalg.solve(root, precision @ (weights @ (y - prior.mean)))
    mean = prior.mean + np.linalg.solve(root.T, pull + rng.standard_normal(len(root)))

    prior, residuals = part.variables["scale"].given(params), y - mean
    posterior = InverseWishart(prior.dof + len(y), prior.scale + weights * residuals.T @ residuals)
    return {"mean": mean, "scale": posterior.draw(rng, root.shape)}


def _run(rng: Generator, state: State) -> None:
    part: Part = state.model.likelihood
    params, z, used = state.params(part), state["z"], np.unique(state["z"])
    drawn = [_cluster(rng, part, params, j, state.data.y[z == j]) for j in used]
    if "typical" not in state.model.fixed:
        prior: Any = part.variables["typical"].prior
        wishart: Any = part.variables["scale"].given(params)
        precisions = np.linalg.inv([each["scale"] for each in drawn]).sum(axis=0).diagonal()
        half = wishart.dof / 2
        posterior = Gamma(prior.shape + half * len(used), prior.rate + half * precisions)
        state["typical"] = params["typical"] = posterior.draw(rng, precisions.shape)
    fresh = part.draw(rng, {name: params[name] for name in ("typical", "excess_dof")})
    for name in ("mean", "scale"):
        fresh[name][used] = [each[name] for each in drawn]
        state[name] = fresh[name]
