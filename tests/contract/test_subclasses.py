"""What was derived from a built-in's method is used only while that method is the built-in's."""

import numpy as np
import pandas as pd
import pytest

from chdp_core import Derivation, Variable
from chdp_core.numerics import Normal, Uniform
from chdp_core.traits import FitsComponents, HasMean, Traits
from chdp_plugins.kernels.categorical import CategoricalKernel
from chdp_plugins.kernels.gaussian import GaussianKernel
from chdp_plugins.kernels.periodic import PeriodicKernel
from chdp_plugins.likelihoods.baynorm import BayNorm
from chdp_plugins.likelihoods.gaussian import Gaussian
from chdp_plugins.likelihoods.negative_binomial import NegativeBinomial
from chdp_plugins.likelihoods.regression import Regression
from chdp_plugins.updates.split_merge import can_screen
from chdp_plugins.weights.chdp import Chdp
from chdp_plugins.weights.ddp import Ddp
from tests.contract.small import fit, heard, job, steps, variant


def laplace(self, data, params):
    scale = np.sqrt(params["cov"][:, 0, 0])
    return -np.abs(data.y - params["coef"][:, 0, 0]) / scale - np.log(2 * scale)


def test_a_laplace_density_is_centred_on_the_median():
    y = np.random.default_rng(0).lognormal(0, 1.2, 400)
    assert y.mean() - np.median(y) > 0.8
    likelihood = variant(Gaussian, log_density=laplace)()
    alone = {"response": "a", "group": None, "covariates": None, "components": 1}
    rows = pd.DataFrame({"a": y})
    result, said = heard(lambda: fit(rows, likelihood=likelihood, warmup=300, draws=300, **alone))
    centre = result.trace["posterior"]["mean"]
    assert abs(centre.mean() - np.median(y)) < 2 * centre.std() < 0.3
    assert "log_density is overridden" in said
    assert "Override simulate too" in said
    assert "generic sampler takes over" in result.trace.attrs["warnings"]


def with_prior(base, name, prior):
    def variables(self, data):
        return [
            Variable(name, each.dims, prior, hyper=each.hyper) if each.name == name else each
            for each in base.variables(self, data)
        ]

    return variant(base, variables=variables)


@pytest.mark.parametrize("sweep", ["default", "paper"])
def test_another_prior_on_alpha_is_the_one_sampled(sweep):
    weights = with_prior(Chdp, "alpha", Uniform(40.0, 50.0))(components=3)
    options = {"weights": weights, "components": None, "sweep": sweep}
    result, _ = heard(lambda: fit(warmup=50, draws=100, **options))
    alpha = result.trace["posterior"]["alpha"].values
    assert 40 < alpha.min() < 43 < 47 < alpha.max() < 50
    assert "weights" in steps(**options)[0]  # q is still Gamma, so it is still drawn exactly.


def test_another_prior_on_q_is_not_integrated_out():
    weights = with_prior(Chdp, "log_q", Normal(0.0, 1.0))(components=3)
    names, said = steps(weights=weights, components=None)
    assert "metropolis:log_q" in names
    assert not {"weights", "gaussian_marginal:x", "split_merge"} & set(names)
    assert "gamma_shape is not used" in said


def option(cls):
    if hasattr(cls, "log_kernel"):
        return {"covariates": [cls(covariate="g" if issubclass(cls, CategoricalKernel) else "x")]}
    return {"likelihood" if hasattr(cls, "log_density") else "weights": cls()}


@pytest.mark.parametrize(
    ("base", "method", "special"),
    [
        (Gaussian, "variables", "normal_gibbs"),
        (Regression, "log_density", "normal_gibbs"),
        (NegativeBinomial, "log_density", "expression_laplace"),
        (NegativeBinomial, "capture", "expression_laplace"),
        (BayNorm, "variables", "capture_grid"),
        (Chdp, "gamma_shape", "concentrations"),
        (Ddp, "variables", "concentrations"),
        (GaussianKernel, "log_kernel", "gaussian_marginal:x"),
        (GaussianKernel, "variables", "kernel_hierarchy:x_centre"),
        (PeriodicKernel, "log_kernel", "period_jump:x"),
        (CategoricalKernel, "log_kernel", "categorical_gamma:g"),
    ],
)
def test_one_rule_for_every_family(base, method, special):
    override = {method: lambda self, *arguments: getattr(base, method)(self, *arguments)}
    names, said = steps(**option(variant(base, **override)))
    assert special not in names
    assert f"{method} is overridden" in said
    for faithful in (variant(base), variant(base, derivation=base.derivation, **override)):
        names, said = steps(**option(faithful))
        assert special in names
        assert "overridden" not in said


def test_a_component_posterior_of_its_own_is_never_screened():
    """The screen takes the posterior to be exact, and would not ask for its weights."""
    own = variant(Gaussian, component_posterior=lambda *given: Gaussian.component_posterior(*given))
    assert can_screen(job().model)
    assert not can_screen(job(likelihood=own()).model)


def test_an_ability_goes_only_with_the_methods_that_it_came_from():
    traits = Traits.of(variant(Gaussian, log_density=laplace))
    assert traits.has(HasMean)
    assert not traits.has(FitsComponents)
    assert not Traits.of(variant(Gaussian, simulate=lambda *_: None)).has(HasMean)
    own = variant(Gaussian, log_density=laplace, component_posterior=lambda *_: None)
    assert Traits.of(own).has(FitsComponents)


def test_a_derivation_of_its_own_does_not_bring_back_what_a_subclass_lost():
    own = Derivation("mine", updates=("variables", "log_density"))
    plugin = variant(Gaussian, log_density=lambda *a: Gaussian.log_density(*a), derivation=own)()
    traits = Traits.of(plugin)
    assert traits.family == "mine"
    assert not traits.has(FitsComponents)
    assert "normal_reallocate" not in steps(likelihood=plugin)[0]
