"""Weight priors and kernels as a methodologist would write them, with no abilities."""

import attrs
import numpy as np
import pandas as pd
from scipy.special import log_expit, log_ndtr

from chdp_core import Variable
from chdp_core.numerics import (
    Categorical,
    ContinuousKernel,
    Gamma,
    LogDirichlet,
    LogGamma,
    LogNormal,
    Normal,
)

PAIR = ("group", "component")


def samples(seed, groups=6, rows=40):
    """Three clusters, whose weights change with x and differ between two conditions."""
    rng = np.random.default_rng(seed)
    group, x = np.repeat(np.arange(groups), rows), rng.random(groups * rows)
    logits = np.column_stack([4 * (x - 0.5), 4.0 * (group % 2) - 2, np.zeros(len(x))])
    z = np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)
    y = np.array([[0, 0], [7, 0], [0, 7]])[z] + rng.normal(size=(len(z), 2))
    columns = {"donor": [f"d{d}" for d in group], "arm": np.array(["off", "on"])[group % 2]}
    return pd.DataFrame({"a": y[:, 0], "b": y[:, 1], "x": x, "truth": z} | columns)


@attrs.frozen(kw_only=True)
class Restated:
    """The C-HDP's prior. Under another ``weight`` than log_q, nothing shows it to be Gamma."""

    name = "restated"
    components: int = 20
    weight: str = "log_q"
    concentration: float = 1.0

    def variables(self, data):
        def groups(p):
            return LogGamma(np.maximum(p["alpha"] * np.exp(p["log_p"]), 1e-100))

        prior, size = Gamma(self.concentration, 1.0), self.components
        return [
            Variable("alpha_0", (), prior, hyper=True),
            Variable("alpha", (), prior, hyper=True),
            Variable("log_p", "component", lambda p: LogDirichlet(p["alpha_0"] / size), hyper=True),
            Variable(self.weight, PAIR, groups),
        ]

    def log_weights(self, params):
        return params[self.weight]


@attrs.frozen(kw_only=True)
class Shares:
    """Each group's weights are a point of the simplex."""

    name = "shares"
    components: int = 20

    def variables(self, data):
        return [Variable("log_share", PAIR, LogDirichlet(2 / self.components))]

    def log_weights(self, params):
        return params["log_share"]


@attrs.frozen(kw_only=True)
class ByArm:
    """The groups of one arm have Gamma shapes in common."""

    name = "by_arm"
    group_columns = text_columns = ("arm",)
    components: int = 20
    arms: tuple[str, ...] = ()

    def resolve(self, data, priors):
        return attrs.evolve(self, arms=self.arms or tuple(sorted(set(data.group_columns["arm"]))))

    def variables(self, data):
        arm = [self.arms.index(each) for each in data.group_columns["arm"]]
        coords, prior = {"arm": self.arms}, LogNormal(-1.0, 1.5)
        return [
            Variable("shape", ("component", "arm"), prior, coords=coords, hyper=True),
            Variable("log_q", PAIR, lambda p: LogGamma(p["shape"].T[arm])),
        ]

    def log_weights(self, params):
        return params["log_q"]


@attrs.frozen(kw_only=True)
class ByName:
    """It finds each group's place from its name, and so has none for a new group."""

    name = "by_name"
    components: int = 20

    def variables(self, data):
        shape = np.array([[{"d": 0.3}[name[0]]] for name in data.groups])
        return [Variable("log_q", PAIR, LogGamma(shape))]

    def log_weights(self, params):
        return params["log_q"]


@attrs.frozen(kw_only=True)
class Teams:
    """Each group takes the weights of one of three teams."""

    name = "teams"
    components: int = 20

    def variables(self, data):
        return [
            Variable("team", "group", Categorical(np.log([0.5, 0.3, 0.2]))),
            Variable("log_w", ("component", "squad"), LogGamma(0.5), coords={"squad": range(3)}),
        ]

    def log_weights(self, params):
        return params["log_w"].T[params["team"].astype(int)]


@attrs.frozen(kw_only=True)
class Softmax:
    """A multinomial regression on the sine of the rows' own x."""

    name = "softmax"
    columns = ("x",)
    components: int = 20

    def variables(self, data):
        return [
            Variable("level", PAIR, Normal(0.0, 2.0)),
            Variable("slope", "component", Normal(0.0, 2.0)),
        ]

    def log_weights(self, params):
        return params["level"]

    def log_row_weights(self, data, params):
        return np.outer(np.sin(data.columns["x"]), params["slope"])


@attrs.frozen(kw_only=True)
class Even:
    name = "even"
    components: int = 20

    def variables(self, data):
        return [Variable("unused", PAIR, Normal(0.0, 1.0))]

    def log_weights(self, params):
        return np.zeros(params["unused"].shape)


@attrs.frozen(kw_only=True)
class Sticks(ContinuousKernel):
    """Logistic sticks, each of which takes its share of what the earlier ones leave."""

    name = "sticks"

    def variables(self, data):
        return [Variable("rise", "component", Normal(0.0, 4.0))]

    def log_kernel(self, x, group, params):
        odds = np.outer(x - 0.5, params["rise"][:-1])
        passed = np.pad(log_expit(-odds).cumsum(axis=1), ((0, 0), (1, 0)))
        return np.pad(log_expit(odds), ((0, 0), (0, 1))) + passed


@attrs.frozen(kw_only=True)
class OwnAxis(Sticks):
    name = "own_axis"

    def variables(self, data):
        return [Variable("rise", "stick", Normal(0.0, 4.0), coords={"stick": range(6)})]


@attrs.frozen(kw_only=True)
class Lifetimes:
    """Normal log times, of which those with ``died`` = 0 are only lower bounds."""

    name = "lifetimes"
    columns = ("died",)
    uncensored = {"died": 1}  # noqa: RUF012

    def variables(self, data):
        return [Variable("centre", ("component", "response"), Normal(0.0, 4.0))]

    def log_density(self, data, params):
        gap = data.y[:, None] - params["centre"]
        exact = Normal(0.0, 1.0).log_density(gap)
        return np.where(data.columns["died"][:, None, None], exact, log_ndtr(-gap)).sum(axis=2)

    def simulate(self, rng, data, z, params):
        return rng.normal(params["centre"][z])
