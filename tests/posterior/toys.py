"""Plain plugins with few optional members, and fits whose draws are known exactly."""

from typing import ClassVar

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from chdp_core import State, Variable
from chdp_core.fits import Fit
from chdp_core.numerics import ContinuousKernel, Gamma, LogDirichlet, LogGamma, Normal
from chdp_core.posterior import allocation_probabilities
from chdp_core.recipe.job import prepare


@attrs.frozen(kw_only=True)
class Bump(ContinuousKernel):
    name: ClassVar[str] = "toy_bump"

    def variables(self, data):
        return [
            Variable("middle", ("component",), Normal(0.5, 0.4), hyper=True),
            Variable("centre", ("group", "component"), lambda p: Normal(p["middle"], 0.2)),
        ]

    def log_kernel(self, x, group, params):
        return -2 * (x[:, None] - params["centre"][group]) ** 2


@attrs.frozen(kw_only=True)
class Wave(Bump):
    """Forty cycles over the range."""

    name: ClassVar[str] = "toy_wave"

    def log_kernel(self, x, group, params):
        return -(np.sin(40 * np.pi * (x[:, None] - params["centre"][group])) ** 2)


@attrs.frozen(kw_only=True)
class GlobalBump(Bump):
    name: ClassVar[str] = "toy_global_bump"

    def global_params(self, params):
        return {"centre": params["middle"][None]}


@attrs.frozen
class Shares:
    components: int = 3
    name: ClassVar[str] = "toy_shares"

    def variables(self, data):
        return [
            Variable("alpha", (), Gamma(20.0, 2.0), hyper=True),
            Variable("log_p", ("component",), LogDirichlet(3.0), hyper=True),
            Variable(
                "log_q", ("group", "component"), lambda p: LogGamma(p["alpha"] * np.exp(p["log_p"]))
            ),
        ]

    def log_weights(self, params):
        return params["log_q"]

    def global_params(self, params):
        return {"log_q": params["log_p"][None]}


@attrs.frozen
class Pooled(Shares):
    name: ClassVar[str] = "toy_pooled"
    pooled: ClassVar[bool] = True


@attrs.frozen
class Bare:
    """y ~ Normal(μ_j, 1), with no ``mean``."""

    name: ClassVar[str] = "toy_bare"

    def variables(self, data):
        return [Variable("mu", ("component", "response"), Normal(0.0, 3.0))]

    def centres(self, data, params):
        return np.broadcast_to(params["mu"], (len(data), *params["mu"].shape))

    def log_density(self, data, params):
        return Normal(self.centres(data, params), 1.0).log_density(data.y[:, None]).sum(axis=2)

    def simulate(self, rng, data, z, params):
        centre = self.centres(data, params)[np.arange(len(data)), z]
        return centre + rng.standard_normal(centre.shape)


@attrs.frozen
class Unit(Bare):
    name: ClassVar[str] = "toy_unit"

    def mean(self, data, params):
        return params["mu"]

    def layers(self, fit):
        return {"doubled": 2 * fit.model.data.y}


@attrs.frozen
class Shifted(Bare):
    """y_i ~ Normal(μ_j + b_i, 1), with a variable b_i ~ Normal(2, 1) for each row."""

    name: ClassVar[str] = "toy_shifted"

    def variables(self, data):
        return [*super().variables(data), Variable("shift", ("obs",), Normal(2.0, 1.0))]

    def centres(self, data, params):
        return params["mu"] + params["shift"][:, None, None]


@attrs.frozen
class Integrated(Shifted):
    name: ClassVar[str] = "toy_integrated"

    def predictive_mean(self, data, params):
        return params["mu"] + 2.0

    def log_predictive(self, data, params):
        return Normal(params["mu"][:, 0] + 2.0, np.sqrt(2)).log_density(data.y)


@attrs.frozen
class Lagged(Bare):
    """y_t ~ Normal(μ_j + y_{t−1} / 2, 1), down the table."""

    name: ClassVar[str] = "toy_lagged"

    def prepare(self, data, fitting):
        lag = np.roll(data.y, 1, axis=0)
        follows = np.diff(data.row, prepend=-2) == 1
        return attrs.evolve(data, extras={"lag": lag}).take(follows & ~np.isnan(lag).any(axis=1))

    def centres(self, data, params):
        return params["mu"] + data.extras["lag"][:, None] / 2

    mean = centres


def table(rows=40, groups=("a", "b"), seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": rng.normal(0, 3, rows),
            "x": np.linspace(10, 30, rows),
            "g": np.resize(np.array(groups, dtype=object), rows),
        }
    )


def as_dataset(model, chains, extra=()):
    arrays, coords = {}, {"chain": np.arange(len(chains)), "draw": np.arange(len(chains[0]))}
    for key, dims, dtype in model.layout():
        if key not in model.fixed:
            values = np.array([[state.draw()[key] for state in chain] for chain in chains], dtype)
            arrays[key] = (("chain", "draw", *dims), values)
        coords |= {dim: np.asarray(labels) for dim, labels in dims.items()}
    return xr.Dataset(arrays | dict(extra), coords)


def prior_fit(
    frame=None, *, chains=2, draws=30, z=None, refit=True, edit=None, summaries="posterior", **spec
):
    """A fit whose draws are independent ones from the prior.

    ``z`` (chain, draw, n) replaces the allocations; ``edit`` changes ``sample_stats`` in place.
    """
    spec = {
        "data": {"response": ["y"], "group": "g"},
        "likelihood": Unit(),
        "weights": Shares(),
        "kernels": [Bump(covariate="x")],
        "sampler": {"seed": 1, "sweep": ["allocation", "metropolis"]},
    } | spec
    spec["sampler"] = {**spec["sampler"], "summaries": summaries}
    job = prepare(spec, table() if frame is None else frame)
    model, rng = job.model, np.random.default_rng(0)
    chains, draws = (chains, draws) if z is None else z.shape[:2]
    states = [[State.from_prior(model, rng) for _ in range(draws)] for _ in range(chains)]
    for chain, draw in np.ndindex(chains, draws) if z is not None else ():
        states[chain][draw]["z"] = z[chain, draw]

    def stat(compute):
        return ("chain", "draw"), np.array([[compute(s) for s in chain] for chain in states])

    stats = xr.Dataset(
        {
            "log_density": stat(lambda state: state["log_mixture"].sum()),
            "n_clusters": stat(lambda state: len(np.unique(state["z"]))),
            "seconds": (("chain", "draw", "update"), np.full((chains, draws, 1), 0.5)),
            "non_finite": (("chain", "draw", "update"), np.zeros((chains, draws, 1))),
        },
        {"update": ["step"]},
    )
    if edit:
        edit(stats)
    groups = {"posterior": as_dataset(model, states), "sample_stats": stats}
    if refit:
        partition = Fit(xr.DataTree.from_dict(groups), job).point_partition()
        given = model.given(partition)
        held = [State.from_prior(given, rng) for _ in range(draws)]
        probability = (("obs", "component"), allocation_probabilities(given, held))
        extra = {"partition": ("obs", partition), "probability": probability}
        groups["refit"] = as_dataset(given, [held], extra)
    return Fit(xr.DataTree.from_dict(groups), job)
