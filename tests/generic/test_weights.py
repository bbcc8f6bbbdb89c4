"""Any weight prior: what the generic sampler finds out, and that it is then exact."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import chdp_core as chdp
from chdp_core import moves
from chdp_core.numerics import Normal
from chdp_core.scheduler import Scheduler
from chdp_core.testing import check, run_checks
from chdp_core.testing.cases import Case
from chdp_plugins.analyses.diagnostics.traces import convergence
from chdp_plugins.kernels.spline import SplineKernel
from chdp_plugins.weights.common_atoms import CommonAtoms
from chdp_plugins.weights.pitman_yor import PitmanYor
from chdp_plugins.weights.stick_breaking import StickBreaking
from tests.conformance.stock import CATEGORY, label
from tests.generic import weights as own

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
SHORT = {"chains": 1, "warmup": 60, "draws": 30, "thin": 1, "seed": 1, "jobs": 1, "progress": False}
SHORT |= {"components": 6}
SLOW, RARE = pytest.mark.slow, pytest.mark.exhaustive
TABLE = own.samples(0)
STICKS = own.Sticks(covariate="x")


def fit(table=TABLE, **options):
    return chdp.fit(table, "a,b", "donor", **SHORT | options)


def updates(*plugins):
    scheduler = Scheduler(Case.around(plugins[0], plugins[1:]).model)
    return {step.name.partition(":")[0] for step in scheduler.steps}


def test_couplings_and_discrete_variables_are_found():
    kernel, teams = Case.around(STICKS, []).part, Case.around(own.Teams, []).part
    assert moves.coupled(kernel, "rise", "component") == [kernel.derived]
    assert moves.coupled(Case.around(PitmanYor, []).part, "stick", "component") == ["log_q"]
    assert moves.coupled(teams, "log_w", "component") == moves.coupled(teams, "team", "group") == []
    assert [moves.is_discrete(teams, name) for name in teams.variables] == [True, False]


@pytest.mark.parametrize(
    "group", [np.arange(300) % 2, np.arange(5000) == 1234], ids=["turns", "rare"]
)
def test_a_coupling_of_groups_is_found_however_the_rows_lie(group):
    @attrs.frozen(kw_only=True)
    class AgainstFirst(own.Sticks):
        def variables(self, data):
            return [chdp.Variable("rise", own.PAIR, Normal(0.0, 1.0))]

        def log_kernel(self, x, group, params):
            return -np.square(params["rise"][group] + params["rise"][0])

    x, names = np.linspace(0, 1, len(group)), {"responses": ("y",), "groups": ("a", "b")}
    data = chdp.Data(y=x[:, None], group=group.astype(int), columns={"x": x}, **names)
    part = chdp.Part(AgainstFirst(covariate="x", range=(0, 1)), data, 3, "log_kernel:x")
    assert moves.coupled(part, "rise", "group") == [part.derived]


def test_stick_breaking_keeps_its_columns_and_checks_their_scales():
    assert StickBreaking(columns=("arm",)).with_covariates(["x"], []).columns == ("arm", "x")
    assert "probit_sticks" not in updates(StickBreaking, STICKS)
    for scales in ([["a", "b"]], [[]], [[0, 1], [0, 1]]):
        with pytest.raises(chdp.ChdpError, match="scales needs an entry for each of"):
            fit(weights=StickBreaking(scales=scales), covariates="x")


def test_each_prior_gets_the_moves_that_it_allows():
    gamma = {"split_merge", "birth_death", "gaussian_marginal", "rescale", "weights"}
    assert updates(own.Restated) >= gamma
    assert updates(own.ByArm) >= gamma
    assert updates(own.Restated(components=3, weight="w")) & gamma == {"birth_death"}
    assert updates(STICKS) & {"kernel_refresh", "swap"} == {"swap"}
    assert updates(own.Restated) & {"kernel_refresh", "swap"} == {"kernel_refresh"}


def test_a_listed_sweep_need_not_know_that_the_weights_are_gamma():
    sweep = ["xi", "metropolis", "kernel_refresh", "allocate"]
    result = fit(weights=own.Restated(), covariates="x", sweep=sweep, trace_only=True, warmup=5)
    assert "metropolis:log_q" in result.trace["sample_stats"]["update"]


def test_a_weight_that_starts_tiny_comes_back_at_once():
    model = Case.around(own.Restated(components=3, weight="w"), []).model
    model = attrs.evolve(model, fixed={"z": np.arange(len(model.data)) % 3})
    rng, scheduler = np.random.default_rng(0), Scheduler(model)
    state = chdp.State.from_prior(model, rng)
    state["log_p"] = np.array([0, -60.0, -200.0])
    state["w"] = np.tile([0, -1e26, -1e80], (2, 1))
    for _ in range(30):
        scheduler.run(rng, state)
    assert state["w"].min() > -30
    assert state["log_p"].min() > -15


REPORTED = {
    "no abilities": {"weights": own.Restated(weight="w"), "covariates": "x"},
    "group columns": {"weights": own.ByArm(), "covariates": "x"},
    "no new groups": {"weights": own.ByName(), "covariates": "x"},
    "rows' covariates": {"weights": own.Softmax()},
    "an axis of its own": {"weights": own.Even(), "covariates": own.OwnAxis(covariate="x")},
    "pitman_yor": {"weights": PitmanYor(), "covariates": "x:spline"},
    "stick_breaking": {"weights": StickBreaking(), "covariates": ["x", "arm"]},
}


@pytest.mark.parametrize("options", REPORTED.values(), ids=REPORTED)
def test_a_fit_has_its_whole_report(options, tmp_path):
    result = fit(out=tmp_path, **options)
    assert result.score(TABLE["truth"], level="metacluster")["ari"] > 0.95
    assert "The report lacks" not in (tmp_path / "report.html").read_text()
    curves = pd.read_csv(tmp_path / "weights.csv")
    assert curves.groupby(["group", "cluster"])["mean"].agg(np.ptp).max() > 0.1
    assert np.isfinite(result.predict(TABLE.head())["log_density"]).all()


def test_common_atoms_reports_the_classes_of_the_groups(tmp_path):
    result = fit(weights="common_atoms", chains=2, out=tmp_path)
    table = pd.read_csv(tmp_path / "group_classes.csv")
    assert table.groupby("class")["group"].agg(set).sort_values(
        key=lambda s: s.map(min)
    ).tolist() == [
        {"d0", "d2", "d4"},
        {"d1", "d3", "d5"},
    ]
    assert "Classes of groups" in (tmp_path / "report.html").read_text()
    assert not result.summary["diagnostics"]["stuck"]


def test_a_new_group_is_predicted_in_its_own_arm():
    result = fit(weights=own.ByArm(), draws=100)
    new = pd.DataFrame({"donor": ["new", "newer"], "arm": ["off", "on"]})
    off, on = result.predict(new)["mean_a"]
    assert off < 2 < 4 < on
    known = result.predict(pd.DataFrame({"donor": ["d0", "d1"]}))["mean_a"]
    assert known[0] < 2 < 4 < known[1]
    by_arm = result.predict_weights(new[["arm"]], scope="new").mean(("chain", "draw"))
    np.testing.assert_allclose(by_arm, result.predict_weights(new).mean(("chain", "draw")))
    with pytest.warns(chdp.ChdpWarning, match="'d0' was fitted with off for 'arm'"):
        result.predict(pd.DataFrame({"donor": ["d0"], "arm": ["on"]}))
    with pytest.raises(chdp.ChdpError, match="has third for 'arm', which no fitted group has"):
        result.predict(new.assign(arm="third"))
    with pytest.raises(chdp.ChdpError, match="arm"):
        result.predict(new[["donor"]])


def test_a_group_column_must_not_vary_within_a_group():
    table = TABLE.assign(arm=TABLE["arm"].mask(TABLE.index == 50, "off"))
    with pytest.raises(chdp.ChdpError, match="the group 'd1' has both on and off"):
        fit(table, weights=own.ByArm())


def test_stick_breaking_takes_the_covariates_and_saves_them(tmp_path):
    with pytest.warns(chdp.ChdpWarning, match="so the periodic kernel is not used"):
        first = fit(weights=StickBreaking(), covariates="x:periodic", out=tmp_path, trace_only=True)
    assert (first.recipe.kernels, first.model.covariates) == ((), ("x",))
    again = chdp.run(tmp_path / "recipe.toml", trace_only=True, jobs=1, progress=False)
    assert again.trace["posterior"]["stick"].equals(first.trace["posterior"]["stick"])


def test_a_censored_likelihood_needs_its_event_only_beside_responses():
    check(own.Lifetimes, only=["density"], effort=0.25)
    result = fit(TABLE.assign(died=TABLE.index % 5 > 0), likelihood=own.Lifetimes())
    assert np.isfinite(result.predict(TABLE[["donor"]].head())["mean_a"]).all()
    mixed = TABLE.head(2).assign(a=[0, None], b=[0, None], died=[1, None])
    assert np.isfinite(result.predict(mixed)["mean_a"]).all()
    with pytest.raises(chdp.ChdpError, match="died"):
        result.predict(TABLE.head())


BESIDE = {
    "sticky": {"sticky": True},
    "subsample": {"table": own.samples(0, rows=60), "subsample": 150, "batch": "arm"},
    "labels": {"table": TABLE.assign(known=TABLE["truth"][::10]), "labels": "known"},
    "paper": {"sweep": "paper", "priors": "paper", "initial_clusters": 3},
}
PRIORS = [
    *(pytest.param(each, marks=SLOW) for each in (PitmanYor(), CommonAtoms(), StickBreaking())),
    *(pytest.param(each, marks=RARE) for each in (own.ByArm(), own.Teams())),
]


@pytest.mark.parametrize("options", BESIDE.values(), ids=BESIDE)
@pytest.mark.parametrize("weights", PRIORS, ids=label)
def test_beside_the_other_options(weights, options):
    result = fit(weights=weights, covariates="x", **options)
    truth = options.get("table", TABLE)["truth"]
    found = result.clusters["metacluster"]
    assert pd.crosstab(found, truth).max(axis=1).sum() > 0.9 * len(truth)


@pytest.mark.parametrize(
    "plugins",
    [
        pytest.param([own.Restated(components=3, concentration=4.0)], marks=RARE),
        pytest.param([own.Restated(components=3, concentration=4.0, weight="w")], marks=SLOW),
        pytest.param([own.Shares], marks=RARE),
        pytest.param([own.ByArm], marks=SLOW),
        pytest.param([own.ByArm, CATEGORY], marks=RARE),
        pytest.param([own.Teams], marks=SLOW),
        pytest.param([own.Softmax], marks=RARE),
        pytest.param([STICKS, own.Even], marks=RARE),
    ],
    ids=label,
)
def test_the_generic_sampler_is_exact(plugins):
    check(*plugins, effort=0.6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("plugin", [PitmanYor, CommonAtoms, StickBreaking, own.Teams], ids=label)
def test_exact_under_sticky_states(plugin):
    check(plugin, only=["geweke"], sticky=True)


@pytest.mark.exhaustive
def test_geweke_catches_a_sampler_that_ignores_a_coupling(monkeypatch):
    monkeypatch.setattr(moves, "coupled", lambda part, name, dim: [])
    (result,) = run_checks(own.Sticks, own.Even, only=["geweke"])
    assert not result.passed


@pytest.mark.exhaustive
def test_coupled_sticks_match_a_grid():
    rng = np.random.default_rng(0)
    x, kernel = rng.random(400), own.Sticks(covariate="x", range=(0, 1))

    def table(rise):
        return kernel.log_kernel(x, None, {"rise": np.append(rise, 0)})

    z = np.argmax(table([3.0, -2.0]) + rng.gumbel(size=(400, 3)), axis=1)
    grid = np.stack(np.meshgrid(*[np.linspace(-7, 7, 141)] * 2), axis=-1).reshape(-1, 2)
    logs = np.array([table(rise)[np.arange(400), z].sum() - rise @ rise / 32 for rise in grid])
    mass = np.exp(logs - logsumexp(logs))
    mean = mass @ grid
    sd = np.sqrt(mass @ (grid - mean) ** 2)
    data = chdp.Data(y=x[:, None], responses=("y",), group=0 * z, groups=("all",), columns={"x": x})
    likelihood = Case.around(kernel, []).likelihood
    model = chdp.Model.build(data, likelihood, own.Even(components=3), [kernel], {"z": z})
    state, scheduler, drawn = chdp.State.from_prior(model, rng, 300), Scheduler(model), []
    for _ in range(6300):
        scheduler.run(rng, state)
        drawn.append(state["x_rise"][:2])
    for values, centre, spread in zip(np.transpose(drawn[300:]), mean, sd, strict=True):
        error = spread / np.sqrt(convergence(values[None])["ess"])
        assert error < 0.05 * spread
        assert values.mean() == pytest.approx(centre, abs=4 * error)
        assert values.std() == pytest.approx(spread, abs=4 * error)


def test_a_spline_kernel_finds_a_kind_that_peaks_twice():
    rng = np.random.default_rng(0)
    x = rng.random(600)
    share = 0.5 - 0.45 * np.cos(4 * np.pi * x)
    y = rng.normal(size=600) + 8 * (rng.random(600) < share)
    kernel = SplineKernel(covariate="x", splines=10)
    result = chdp.fit(pd.DataFrame({"x": x, "y": y}), "y", None, kernel, **SHORT | {"warmup": 200})
    found = result.predict(pd.DataFrame({"x": [0.03, 0.25, 0.5, 0.75, 0.97]}))["mean_y"] / 8
    np.testing.assert_allclose(found, [0.08, 0.95, 0.05, 0.95, 0.08], atol=0.2)
