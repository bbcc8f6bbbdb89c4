"""Small correct plugins, and copies of them with one mistake each."""

from typing import ClassVar

import attrs
import numpy as np
from scipy.special import gammaln

from chdp_core import Step, Variable
from chdp_core.numerics import (
    POSITIVE,
    ContinuousKernel,
    Domain,
    Gamma,
    LogNormal,
    Normal,
    adapted_scale,
    gibbs,
    metropolis,
)
from chdp_plugins.likelihoods.gaussian import Gaussian
from chdp_plugins.updates.generic import Metropolis
from chdp_plugins.updates.weights import KernelRefresh

CELL = ("group", "component")
SHAPE, RATE = 3.0, 2.0


@attrs.frozen
class Waiting:
    """y_g ~ Exponential(λ_jg), with λ ~ Gamma(3, 2)."""

    name: ClassVar[str] = "waiting"
    prior: ClassVar = Gamma(SHAPE, RATE)

    def example_data(self, data):
        return attrs.evolve(data, y=np.abs(data.y))

    def variables(self, data):
        return [Variable("speed", ("component", "response"), self.prior)]

    def log_density(self, data, params):
        return np.log(params["speed"]).sum(axis=1) - data.y @ params["speed"].T

    def simulate(self, rng, data, z, params):
        return rng.exponential(1 / params["speed"][z])

    def mean(self, data, params):
        return 1 / params["speed"]


@attrs.frozen
class Counting:
    """y_g ~ Poisson(λ_jg)."""

    name: ClassVar[str] = "counting"
    counts: ClassVar[bool] = True

    def variables(self, data):
        return [Variable("level", ("component", "response"), Gamma(6.0, 2.0))]

    def log_density(self, data, params):
        level = params["level"]
        return data.y @ np.log(level).T - level.sum(axis=1) - self.log_factorials(data)

    def log_factorials(self, data):
        return gammaln(data.y + 1).sum(axis=1, keepdims=True)

    def simulate(self, rng, data, z, params):
        return rng.poisson(params["level"][z]).astype(float)


@attrs.frozen
class Hurdle(Waiting):
    """As ``Waiting``, but each response is exactly zero with probability 0.3."""

    def log_density(self, data, params):
        y, speed = data.y[:, None], params["speed"]
        return np.where(y == 0, np.log(0.3), np.log(0.7 * speed) - y * speed).sum(axis=2)

    def simulate(self, rng, data, z, params):
        return super().simulate(rng, data, z, params) * (rng.random(data.y.shape) > 0.3)

    def mean(self, data, params):
        return 0.7 / params["speed"]


@attrs.frozen(kw_only=True)
class Tent(ContinuousKernel):
    name: ClassVar[str] = "tent"

    def variables(self, data):
        return [
            Variable("apex", CELL, Normal(0.5, 0.3)),
            Variable("reach", CELL, LogNormal(-1.0, 0.5)),
        ]

    def log_kernel(self, x, group, params):
        return -np.abs(x[:, None] - params["apex"][group]) / params["reach"][group]


def conditional(state, y=None):
    """The Gamma shape and rate of each λ_jg given z."""
    member = state["z"] == np.arange(state.model.components)[:, None]
    totals = member @ (state.data.y if y is None else y)
    return SHAPE + member.sum(axis=1, keepdims=True) + 0 * totals, RATE + totals


def log_conditional(value, state):
    return Gamma(*conditional(state)).log_density(value)


@gibbs("speed", reads=["z"])
def exact_draw(rng, state):
    shape, rate = conditional(state)
    return rng.gamma(shape, 1 / rate)


@metropolis("speed", reads=["z"], domain=POSITIVE)
def exact_walk(value, state):
    return log_conditional(value, state)


# Mistakes in densities and declarations.


@attrs.frozen
class NoNormaliser(Waiting):
    def log_density(self, data, params):
        return -data.y @ params["speed"].T


@attrs.frozen
class NoFactorial(Counting):
    def log_factorials(self, data):
        return 0.0


@attrs.frozen
class ConstantAdrift(Hurdle):
    """Too high by a tenth, which no sampler could notice."""

    def log_density(self, data, params):
        return super().log_density(data, params) + 0.1


@attrs.frozen
class SimulatesWithScale(Waiting):
    def simulate(self, rng, data, z, params):
        return rng.exponential(params["speed"][z])


@attrs.frozen
class WrongMean(Hurdle):
    mean = Waiting.mean


class ScaleGamma(Gamma):
    def draw(self, rng, shape):
        return rng.gamma(self.shape, self.rate, shape)


@attrs.frozen
class PriorDrawsWithScale(Waiting):
    prior: ClassVar = ScaleGamma(SHAPE, RATE)


class FlatGamma(Gamma):
    domain = Domain(np.log, np.exp, np.zeros_like)


@attrs.frozen
class DomainWithoutJacobian(Waiting):
    prior: ClassVar = FlatGamma(SHAPE, RATE)


@attrs.frozen
class Transposed(Waiting):
    def log_density(self, data, params):
        return super().log_density(data, params).T


@attrs.frozen
class GlobalGenerator(Waiting):
    def simulate(self, rng, data, z, params):
        return super().simulate(np.random.default_rng(), data, z, params)


@attrs.frozen
class ResolvesAgain(Waiting):
    offset: float = 0.0

    def resolve(self, data, priors):
        return attrs.evolve(self, offset=self.offset + 1)


@attrs.frozen(kw_only=True)
class Unbounded(Tent):
    def log_kernel(self, x, group, params):
        return super().log_kernel(x, group, params) - np.log(2 * params["reach"][group])


@attrs.frozen(kw_only=True)
class Competing(Tent):
    def log_kernel(self, x, group, params):
        logs = super().log_kernel(x, group, params)
        return logs - np.logaddexp.reduce(logs, axis=1, keepdims=True)


@attrs.frozen(kw_only=True)
class Recentred(Tent):
    def log_kernel(self, x, group, params):
        return super().log_kernel(x - x.mean(), group, params)


@attrs.frozen(kw_only=True)
class FalselyHyper(Tent):
    def variables(self, data):
        return [attrs.evolve(variable, hyper=True) for variable in super().variables(data)]


@attrs.frozen(kw_only=True)
class EvidenceAdrift(Gaussian):
    name: ClassVar[str] = "evidence_adrift"

    def component_posterior(self, data, params, rows):
        posterior = super().component_posterior(data, params, rows)
        posterior.log_evidence += 0.5 * bool(len(rows))
        return posterior


# Mistakes in updates.


@metropolis("speed", reads=["z"], domain=FlatGamma.domain)
def walk_without_jacobian(value, state):
    return log_conditional(value, state)


@gibbs("speed", reads=["z"])
def rate_for_scale(rng, state):
    return rng.gamma(*conditional(state))


@gibbs("coef", reads=["z", "cov"])
def too_narrow(rng, state):
    """Symmetric about the right mean, so no first moment of the coefficients changes."""
    prior_mean, variance, _, _ = state.model.likelihood.plugin.hyperparameters(state.data)
    member = state["z"] == np.arange(state.model.components)[:, None]
    precision = 1 / variance[0, 0] + member.sum(axis=1, keepdims=True)
    mean = (prior_mean / variance[0, 0] + member @ state.data.y) / precision
    noise = np.linalg.cholesky(state["cov"]) @ rng.standard_normal((*mean.shape, 1))
    return (mean + 0.6 * noise[..., 0] / np.sqrt(precision))[:, None]


@gibbs("speed", reads=["z"])
def old_responses(rng, state):
    shape, rate = conditional(state, state.model.data.y)
    return rng.gamma(shape, 1 / rate)


@gibbs("speed", reads=[])
def hidden_read(rng, state):
    shape, rate = conditional(state)
    return rng.gamma(shape, 1 / rate)


@metropolis("speed", reads=["z"], domain=POSITIVE)
def never_accepts(value, state):
    return 0.0 if value is state["speed"] else -np.inf


def one_step(run, reads=("z", "speed"), writes=("speed",)):
    @attrs.frozen
    class OneStep:
        name: ClassVar[str] = run.__name__

        def steps(self, model):
            yield Step(self.name, run, reads=reads, writes=writes)

    return OneStep


@one_step
def in_place(rng, state):
    shape, rate = conditional(state)
    state["speed"][:] = rng.gamma(shape, 1 / rate)


@one_step
def offers_old_table(rng, state):
    table, (shape, rate) = state["log_likelihood"], conditional(state)
    state["speed"] = rng.gamma(shape, 1 / rate)
    state.offer("log_likelihood", table)


@one_step
def hidden_write(rng, state):
    state["z"] = state["z"][::-1]


@one_step
def keeps_adapting(rng, state):
    state.tuning["length"] = adapted_scale(state, "length", 1.0) * 1.01


@attrs.frozen
class Remembers:
    """Counts its calls outside the state, where no checkpoint sees them."""

    name: ClassVar[str] = "remembers"

    def steps(self, model):
        calls = []

        def run(rng, state):
            calls.append(None)
            if len(calls) % 7 == 0:
                shape, rate = conditional(state)
                state["speed"] = rng.gamma(shape, 1 / rate)

        yield Step(self.name, run, reads=["z"], writes=["speed"])


def summed_out(rng, state):
    """Independence Metropolis from the prior, a component at a time, with z summed out."""
    for j in range(state.model.components):
        before, old = state["log_mixture"].sum(), state["speed"]
        new = old.copy()
        new[j] = Waiting.prior.draw(rng, old[j].shape)
        state["speed"] = new
        if state["log_mixture"].sum() - before < -rng.standard_exponential():
            state["speed"] = old


# Its declarations satisfy the scheduler, but it never looks at z.
claims_to_condition = one_step(summed_out, reads=("z", "log_mixture"))


@attrs.frozen
class ReadsAfterIntegrating:
    """A valid step with z summed out, and then a valid step given z, without a new z between."""

    name: ClassVar[str] = "reads_after_integrating"
    declared: bool

    def steps(self, model):
        omits = ["z"] if self.declared else []
        yield Step(
            "summed_out", summed_out, reads=["log_mixture"], writes=["speed"], integrates_out=omits
        )
        yield from Metropolis(("speed",)).steps(model)


@attrs.frozen
class KeepsCollapsedWeights:
    """Moves the kernels with q integrated out and does not say so: the next ξ reads the old q."""

    name: ClassVar[str] = "keeps_collapsed_weights"

    def steps(self, model):
        for step in KernelRefresh().steps(model):
            yield attrs.evolve(step, name=self.name, integrates_out=())
