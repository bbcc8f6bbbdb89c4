"""Likelihoods with many parameters and no sampler, for ``generic.py``."""

import attrs
import numpy as np
from scipy.special import gammaln, log_ndtr

from chdp_core import Variable
from chdp_core.numerics import Beta, LogNormal, Normal

EACH = ("component", "response")


@attrs.frozen
class Bernoulli:
    name = "bernoulli"
    counts = True

    def variables(self, data):
        return [Variable("chance", EACH, Beta(1.0, 1.0))]

    def log_density(self, data, params):
        return data.y @ np.log(params["chance"]).T + (1 - data.y) @ np.log1p(-params["chance"]).T

    def simulate(self, rng, data, z, params):
        return 1.0 * (rng.random(data.y.shape) < params["chance"][z])


@attrs.frozen
class Censored:
    """Independent normals, each reported as 0 when it is below that."""

    name = "censored"

    def variables(self, data):
        return [Variable("loc", EACH, Normal(0.0, 3.0)), Variable("sd", EACH, LogNormal(0.0, 0.5))]

    def log_density(self, data, params):
        loc, sd, seen = params["loc"], params["sd"], data.y > 0
        constant = -0.5 * (loc / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))
        above = data.y @ (loc / sd**2).T - data.y**2 @ (0.5 / sd**2).T + seen @ constant.T
        return above + ~seen @ log_ndtr(-loc / sd).T

    def simulate(self, rng, data, z, params):
        return np.maximum(rng.normal(params["loc"][z], params["sd"][z]), 0.0)


@attrs.frozen
class Overdispersed:
    """Negative binomials, with a size for each response that the clusters share."""

    name = "overdispersed"
    counts = True

    def variables(self, data):
        size = Variable("size", ("response",), LogNormal(1.0, 1.0))
        return [size, Variable("rate", EACH, LogNormal(1.0, 1.5))]

    def log_density(self, data, params):
        size, total = params["size"], params["size"] + params["rate"]
        ways = (gammaln(data.y + size) - gammaln(size) - gammaln(data.y + 1)).sum(axis=1)
        return (
            ways[:, None] + data.y @ np.log(params["rate"] / total).T + np.log(size / total) @ size
        )

    def simulate(self, rng, data, z, params):
        size = params["size"]
        return 1.0 * rng.negative_binomial(size, size / (size + params["rate"][z]))


def truth(name, rng, clusters):
    """A likelihood, its number of responses, and the values to simulate from."""
    if name == "bernoulli":
        return Bernoulli(), 150, {"chance": rng.beta(2, 4, (clusters, 150))}
    if name == "censored":
        loc = rng.normal(0.5, 0.8, (clusters, 40))
        return Censored(), 40, {"loc": loc, "sd": rng.lognormal(0, 0.2, loc.shape)}
    rate = np.exp(rng.normal(1.5, 1, 60) + rng.normal(0, 0.5, (clusters, 60)))
    return Overdispersed(), 60, {"size": rng.lognormal(1, 0.5, 60), "rate": rate}
