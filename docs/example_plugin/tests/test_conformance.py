import pytest
from chdp_example import Laplace, LaplaceJump, Poisson, StickBreaking, Together, poisson_gibbs

from chdp_core.testing import check

PLUGINS = [Laplace, LaplaceJump, Poisson, StickBreaking, Together, poisson_gibbs]


@pytest.mark.parametrize("plugin", PLUGINS)
def test_conforms(plugin):
    check(plugin)
