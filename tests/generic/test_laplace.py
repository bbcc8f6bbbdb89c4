"""What a likelihood gets from its density alone."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln

import chdp_core as chdp
from chdp_core import State, Variable
from chdp_core.numerics import LogNormal, Normal, Uniform
from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import spec_from_arguments
from chdp_core.runs.start import start_state
from chdp_core.testing import check
from chdp_plugins.updates.laplace import moves
from chdp_plugins.updates.laplace.components import components_of
from chdp_plugins.updates.laplace.moves import Elliptical, Gradient, Hamiltonian
from chdp_plugins.updates.laplace.posterior import Fitter
from chdp_plugins.updates.split_merge import BirthDeath, SplitMerge
from tests.conformance.stock import label
from tests.generic.models import EACH, Ball, Ellipsoid, Shares, brief_fit, counts_table


def job_of(likelihood, table, names):
    return prepare(spec_from_arguments(response=names, likelihood=likelihood, components=6), table)


def normal_table(rows=150, size=3):
    rng, names = np.random.default_rng(0), [f"y{g}" for g in range(size)]
    z = np.arange(rows) % 3
    y = 5.0 * np.eye(3, size)[z] + rng.normal(size=(rows, size))
    return pd.DataFrame(y, columns=names).assign(truth=z), names


@pytest.mark.parametrize("start", [1, None])
def test_many_parameters_from_either_start(start):
    table, names = counts_table()
    fit = brief_fit(table, names, likelihood=Shares(), initial_clusters=start, components=8)
    assert fit.score(table["truth"])["ari"] > 0.98


def test_laplace_evidence_is_near_the_exact_one():
    table, names = counts_table()
    model = job_of(Shares(), table, names).model
    rows = np.flatnonzero(table["truth"] == 0)
    y = model.data.y[rows]
    exact = (gammaln(y.sum(axis=1) + 1) - gammaln(y + 1).sum(axis=1)).sum()
    exact += gammaln(len(names)) + gammaln(1 + y.sum(axis=0)).sum() - gammaln(len(names) + y.sum())
    with np.errstate(all="ignore"):
        found = Fitter(State.from_prior(model, np.random.default_rng(0)))(rows).log_evidence
    assert found == pytest.approx(exact, abs=3)


def test_a_chain_starts_at_each_clusters_own_fit():
    table, names = counts_table()
    state = start_state(job_of(Shares(), table, names).model, np.random.default_rng(0), 0, 1)
    pooled = table[names].sum().to_numpy()
    assert np.exp(state["log_share"][0]) == pytest.approx(pooled / pooled.sum(), rel=0.15)


@pytest.mark.parametrize(
    ("likelihood", "update"), [(Shares(), "elliptical"), (Ball(), "hamiltonian")], ids=label
)
def test_all_parameters_mix_together(likelihood, update):
    table, names = counts_table() if update == "elliptical" else normal_table(size=20)
    fit = brief_fit(table, names, likelihood=likelihood, components=5, warmup=60, draws=60)
    assert update in fit.trace["sample_stats"]["update"]
    values = fit.parameters()["log_share" if update == "elliptical" else "loc"].values[0, :, 0]
    centred = values - values.mean(axis=0)
    assert (centred[1:] * centred[:-1]).sum() / np.square(centred).sum() < 0.6


@pytest.mark.parametrize("likelihood", [Ball(), Ellipsoid()], ids=label)
def test_a_stated_gradient_reaches_the_free_coordinates(likelihood):
    model = job_of(likelihood, *normal_table(30)).model
    state, components = State.from_prior(model, np.random.default_rng(0)), components_of(model)
    state["z"], which = np.arange(30) % 3, np.array([0, 2])
    points = components.to_free(state.params(model.likelihood))[which]
    gradient, span = Gradient(components), np.full(points.shape, 1e-6)
    expected = gradient._numerical(state, which, points, span)
    assert gradient(state, which, points, span) == pytest.approx(expected, rel=1e-3, abs=1e-2)


@attrs.frozen
class Pinned:
    """Its prior has a value for each of six components, so no other number will do."""

    name = "pinned"

    def variables(self, data):
        return [Variable("loc", EACH, Normal(np.arange(6.0)[:, None], 3.0))]

    def log_density(self, data, params):
        return Normal(params["loc"], 1.0).log_density(data.y[:, None]).sum(axis=2)

    def simulate(self, rng, data, z, params):
        return rng.normal(params["loc"][z])


@attrs.frozen
class Box(Pinned):
    """Uniform within 6 of its centre, so that most points give some row no density."""

    name = "box"

    def variables(self, data):
        return [Variable("loc", EACH, Uniform(-3.0, 8.0))]

    def log_density(self, data, params):
        inside = (np.abs(data.y[:, None] - params["loc"]) < 6).all(axis=2)
        return np.where(inside, -data.y.shape[1] * np.log(12), -np.inf)

    def simulate(self, rng, data, z, params):
        return params["loc"][z] + rng.uniform(-6, 6, data.y.shape)


def test_components_that_cannot_be_fitted_alone_keep_the_walk():
    table, names = normal_table()
    assert components_of(job_of(Pinned(), table, names).model) is None
    fit = brief_fit(table, names, likelihood=Pinned(), components=6, warmup=100, trace_only=True)
    assert fit.score(table["truth"], level="metacluster")["ari"] > 0.9


def test_a_bounded_support_does_no_harm():
    fit = brief_fit(*normal_table(size=1), likelihood=Box(), components=4, trace_only=True)
    assert np.isfinite(fit.trace["sample_stats"]["log_density"]).all()


def test_a_fit_is_not_lured_by_rounding_error():
    """At a huge concentration, this Dirichlet-multinomial's terms cancel to noise."""

    @attrs.frozen
    class Overdispersed(Shares):
        name = "overdispersed_shares"

        def variables(self, data):
            return [Variable("a", EACH, LogNormal(0.0, 1.5))]

        def log_density(self, data, params):
            a, total = params["a"], data.y.sum(axis=1, keepdims=True)
            terms = (gammaln(data.y[:, None] + a) - gammaln(a)).sum(axis=2)
            return terms + gammaln(a.sum(axis=1)) - gammaln(total + a.sum(axis=1))

    rng, names = np.random.default_rng(0), [f"y{g}" for g in range(60)]
    a = rng.lognormal(0, 1, 60)
    table = pd.DataFrame(rng.multinomial(200, rng.dirichlet(a, 300)), columns=names)
    state = State.from_prior(job_of(Overdispersed(), table, names).model, rng)
    with np.errstate(all="ignore"):
        for rows in np.split(np.arange(300), [30, 80]):
            assert np.abs(Fitter(state)(rows).mode.point - np.log(a)).mean() < 0.5


def test_a_wrong_gradient_fails_its_check():
    @attrs.frozen
    class Doubled(Ellipsoid):
        def log_density_gradient(self, data, z, params):
            return {"cov": 2 * Ellipsoid.log_density_gradient(self, data, z, params)["cov"]}

    for likelihood in (Ball, Ellipsoid):
        check(likelihood, only=["gradient"])
    with pytest.raises(AssertionError, match="gradient by 'cov' does not match"):
        check(Doubled, only=["gradient"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("update", "likelihood"),
    [
        (Elliptical(turns=2), Shares),
        (Hamiltonian(leaps=2), Ball),
        (Hamiltonian(leaps=2), Ellipsoid),
        (SplitMerge(probability=1.0), Shares),
        (BirthDeath(probability=1.0), Shares),
    ],
    ids=label,
)
def test_the_moves_keep_the_posterior(update, likelihood):
    check(update, likelihood, only=["audit", "saving", "geweke"], effort=0.6)


@pytest.mark.exhaustive
def test_the_check_sees_a_wrong_slice(monkeypatch):
    """So the mass matrices are in use there."""
    monkeypatch.setattr(moves, "_log_student", lambda standard: 0.0)
    with pytest.raises(AssertionError, match="joint distribution"):
        check(Elliptical(turns=2), Shares, only=["geweke"], effort=0.6)


def test_means_follow_each_rows_total_without_a_stated_mean():
    table, names = counts_table(size=5)
    fit = brief_fit(table, names, likelihood=Shares(), components=5)
    means = [f"mean_{name}" for name in names]
    assert fit.predict(table)[means].sum(axis=1).to_numpy() == pytest.approx(table["total"])
    with pytest.warns(chdp.ChdpWarning, match="that of a typical fitted row"):
        blind = fit.predict(table[["truth"]])
    assert blind[means].sum(axis=1).to_numpy() == pytest.approx(table["total"].median(), abs=10)
