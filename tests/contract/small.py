"""A small table, and fits of it that keep their warnings."""

import warnings

import attrs
import numpy as np
import pandas as pd

import chdp_core as chdp
from chdp_core.numerics import Normal
from chdp_core.recipe.job import prepare
from chdp_core.recipe.probe import probe
from chdp_core.recipe.spec import spec_from_arguments

COLUMNS = {"response": ["a", "b"], "group": "g", "covariates": ["x"], "components": 3}


def table(rows=20):
    rng = np.random.default_rng(0)
    a, b = rng.poisson(6, (2, rows)).astype(float)
    return pd.DataFrame({"a": a, "b": b, "x": rng.random(rows), "g": ["p", "q"] * (rows // 2)})


def heard(call):
    """What the call returns, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, "\n".join(str(each.message) for each in caught)


def job(rows=None, **options):
    spec = spec_from_arguments(**COLUMNS | options)
    ready = prepare(spec, table() if rows is None else rows)
    probe(ready.model)
    return ready


def steps(**options):
    """The names of the sweep's steps, and the warnings on the way to them."""
    return heard(lambda: job(**options).scheduler().names)


def fit(rows=None, **options):
    short = {"chains": 1, "warmup": 5, "draws": 5, "seed": 1, "trace_only": True}
    arguments = COLUMNS | short | {"jobs": 1, "progress": False} | options
    return chdp.fit(table() if rows is None else rows, **arguments)


@attrs.frozen(kw_only=True)
class Unit:
    """A likelihood written from the manual: Normal(centre, 1)."""

    name = "unit"

    def variables(self, data):
        return [chdp.Variable("centre", ("component", "response"), Normal(5.0, 3.0))]

    def log_density(self, data, params):
        return Normal(params["centre"], 1.0).log_density(data.y[:, None]).sum(axis=2)

    def simulate(self, rng, data, z, params):
        return rng.normal(params["centre"][z])


def variant(base, name="variant", **members):
    """A subclass with a name of its own and these members."""
    cls = type("Variant", (base,), {"name": name, "__module__": __name__, **members})
    return attrs.frozen(kw_only=True)(cls)
