"""Small likelihoods that bring no sampler, and tables to fit them to."""

import attrs
import autograd
import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy.special import gammaln

import chdp_core as chdp
from chdp_core import Variable
from chdp_core.moves import Conjugate
from chdp_core.numerics import (
    Beta,
    Gamma,
    InverseWishart,
    LogDirichlet,
    LogNormal,
    Normal,
    differentiated,
)

EACH = ("component", "response")
BRIEF = {"chains": 1, "warmup": 40, "draws": 20, "refit_draws": 5, "seed": 1, "jobs": 1}


@attrs.frozen
class Shares:
    """A multinomial, which reads each row's total off its responses and states no mean."""

    name = "shares"
    counts = True

    def variables(self, data):
        return [Variable("log_share", EACH, LogDirichlet(np.ones(len(data.responses))))]

    def log_density(self, data, params):
        ways = gammaln(data.y.sum(axis=1) + 1) - gammaln(data.y + 1).sum(axis=1)
        return data.y @ params["log_share"].T + ways[:, None]

    def simulate(self, rng, data, z, params):
        shares = np.exp(params["log_share"][z])
        return 1.0 * rng.multinomial(
            data.y.sum(axis=1).astype(int), shares / shares.sum(1)[:, None]
        )


@attrs.frozen
class Ball:
    """Normal, with a gradient from autograd, and a mean whose prior depends on the deviation."""

    name = "ball"
    log_density_gradient = differentiated(autograd.grad)

    def variables(self, data):
        loc = Variable("loc", EACH, lambda p: Normal(0.0, 3 * p["sd"][:, None]))
        return [Variable("sd", ("component",), LogNormal(0.0, 0.3)), loc]

    def log_density(self, data, params):
        standard = (data.y[:, None] - params["loc"]) / params["sd"][:, None]
        constant = data.y.shape[1] * anp.log(params["sd"] * np.sqrt(2 * np.pi))
        return -0.5 * anp.sum(standard**2, axis=2) - constant

    def simulate(self, rng, data, z, params):
        return rng.normal(params["loc"][z], params["sd"][z, None])


@attrs.frozen
class Ellipsoid:
    """Normal about 0, with a full covariance and a gradient by hand."""

    name = "ellipsoid"

    def variables(self, data):
        size, coords = len(data.responses), {"other": data.responses}
        prior = InverseWishart(size + 4.0, 3 * np.eye(size))
        return [Variable("cov", (*EACH, "other"), prior, coords=coords)]

    def log_density(self, data, params):
        squares = np.einsum("ng,jgh,nh->nj", data.y, np.linalg.inv(params["cov"]), data.y)
        return -0.5 * (squares + np.linalg.slogdet(2 * np.pi * params["cov"])[1])

    def log_density_gradient(self, data, z, params):
        precision = np.linalg.inv(params["cov"])
        member = z == np.arange(len(precision))[:, None]
        scatter = np.einsum("jn,ng,nh->jgh", member, data.y, data.y)
        sizes = member.sum(axis=1)[:, None, None]
        return {"cov": (precision @ scatter @ precision - sizes * precision) / 2}

    def simulate(self, rng, data, z, params):
        roots = np.linalg.cholesky(params["cov"])[z]
        return (roots @ rng.standard_normal((*data.y.shape, 1)))[..., 0]


@attrs.frozen
class Coins(Conjugate):
    name = "coins"
    counts = True

    def variables(self, data):
        return [Variable("chance", EACH, Beta(2.0, 1.5))]

    def statistics(self, data, params):
        return {"chance": (data.y, 1 - data.y)}

    def log_density(self, data, params):
        assert np.isin(data.y, (0, 1)).all()
        return data.y @ np.log(params["chance"]).T + (1 - data.y) @ np.log1p(-params["chance"]).T

    def simulate(self, rng, data, z, params):
        return 1.0 * (rng.random(data.y.shape) < params["chance"][z])


@attrs.frozen
class Events(Conjugate):
    """Poisson, over the hours that a column gives. It states no mean."""

    name = "events"
    counts = True
    columns = ("hours",)

    def variables(self, data):
        return [Variable("rate", EACH, Gamma(2.0, 5.0))]

    def statistics(self, data, params):
        return {"rate": (data.y, data.columns["hours"][:, None])}

    def log_density(self, data, params):
        mean = data.columns["hours"][:, None, None] * params["rate"]
        y = data.y[:, None]
        return (y * np.log(mean) - mean - gammaln(y + 1)).sum(axis=2)

    def simulate(self, rng, data, z, params):
        return 1.0 * rng.poisson(data.columns["hours"][:, None] * params["rate"][z])


@attrs.frozen
class SharedNoise(Conjugate):
    """Normal, with one deviation for all clusters."""

    name = "shared_noise"

    def variables(self, data):
        return [Variable("sd", (), LogNormal(0.0, 0.3)), Variable("loc", EACH, Normal(1.0, 1.5))]

    def statistics(self, data, params):
        return {"loc": (data.y, params["sd"] ** -2)}

    def log_density(self, data, params):
        return Normal(params["loc"], params["sd"]).log_density(data.y[:, None]).sum(axis=2)

    def simulate(self, rng, data, z, params):
        return rng.normal(params["loc"][z], params["sd"])


def counts_table(size=40, rows=240, clusters=3):
    """Multinomial rows of very different totals."""
    rng = np.random.default_rng(0)
    z, total = rng.integers(clusters, size=rows), rng.integers(100, 1000, rows)
    y = rng.multinomial(total, rng.dirichlet(np.full(size, 3.0), clusters)[z])
    names = [f"y{g}" for g in range(size)]
    return pd.DataFrame(y, columns=names).assign(truth=z, total=total), names


def brief_fit(table, names, covariates=None, group=None, **options):
    return chdp.fit(table, names, group, covariates, progress=False, **BRIEF | options)
