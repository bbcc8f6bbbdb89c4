"""Mistakes that show only with other numbers of responses, or in a multivariate domain."""

import attrs
import numpy as np
import pytest

from chdp_core import Variable
from chdp_core.numerics import COVARIANCE, InverseWishart, LogNormal
from chdp_core.testing import check
from tests.generic.models import EACH, Coins, Ellipsoid, SharedNoise


@attrs.frozen
class RightForTwo(Ellipsoid):
    def log_density(self, data, params):
        return super().log_density(data, params) + (data.y.shape[1] - 2) / 2 * np.log(2 * np.pi)


@attrs.frozen(eq=False)
class Lopsided(InverseWishart):
    """Its Jacobian has the powers for a matrix of size two."""

    domain = attrs.evolve(
        COVARIANCE,
        log_jacobian=lambda cov: (
            COVARIANCE.log_jacobian(cov) - (cov.shape[-1] - 2) / 2 * np.linalg.slogdet(cov)[1]
        ),
    )


@attrs.frozen
class WrongJacobian(Ellipsoid):
    def variables(self, data):
        (cov,) = super().variables(data)
        return [attrs.evolve(cov, prior=Lopsided(cov.prior.dof, cov.prior.scale))]


@attrs.frozen
class OnlyTwo(SharedNoise):
    def simulate(self, rng, data, z, params):
        first, second = super().simulate(rng, data, z, params).T
        return np.column_stack([first, second])


@attrs.frozen
class Positive:
    """It refuses what it could not have simulated, even to resolve."""

    name = "positive"

    def resolve(self, data, priors):
        assert (data.y > 0).all()
        return self

    def variables(self, data):
        return [Variable("scale", EACH, LogNormal(0.0, 1.0))]

    def log_density(self, data, params):
        assert (data.y > 0).all()
        return -data.y @ (1 / params["scale"]).T - np.log(params["scale"]).sum(axis=1)

    def simulate(self, rng, data, z, params):
        return rng.exponential(params["scale"][z])


def test_a_density_that_is_right_only_for_two_responses():
    with pytest.raises(AssertionError, match=r"total mass .* with \d responses"):
        check(RightForTwo, only=["density"])


def test_a_multivariate_jacobian():
    check(Ellipsoid, only=["domains"])
    with pytest.raises(AssertionError, match="log_jacobian of 'cov'"):
        check(WrongJacobian, only=["domains"])


@pytest.mark.parametrize("plugin", [Coins, Positive, OnlyTwo])
def test_a_plugin_gets_only_rows_that_it_can_have(plugin):
    check(plugin, only=["shapes", "independence", "domains", "sweep"])
