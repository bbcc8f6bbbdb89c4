"""Each pair of batch, missing cells, sticky and subsample recovers the truth or is refused."""

from itertools import combinations

import attrs
import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_core.testing import check
from chdp_plugins.likelihoods.batches import batch_effects
from chdp_plugins.likelihoods.mixed import Mixed
from tests.conformance import stock
from tests.sticky.series import path

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")

OPTIONS = ("batch", "missing", "sticky", "subsample")
TAKES = {
    "gaussian": OPTIONS,
    "regression": OPTIONS,
    "var": ("batch", "sticky"),
    "factor": ("batch", "sticky", "subsample"),
    "student_t": ("sticky", "subsample"),
    "mixed": ("missing", "sticky", "subsample"),
    "multinomial": ("sticky", "subsample"),
    "negative_binomial": ("batch", "sticky", "subsample"),
    "baynorm": ("batch", "sticky", "subsample"),
}
COUNTS = ("multinomial", "negative_binomial", "baynorm")
CASES = [(name, pair) for name in TAKES for pair in combinations(OPTIONS, 2)]
ROWS = 900


def works(likelihood, pair):
    return set(pair) <= set(TAKES[likelihood]) and pair != ("sticky", "subsample")


def label(value):
    return value if isinstance(value, str) else "+".join(value)


def simulated(likelihood, pair, seed=0):
    """Three kinds in spells. The last third of the rows is a batch, with y0 shifted."""
    rng = np.random.default_rng(seed)
    kind, later = path(rng, ROWS, 3, 12), np.arange(ROWS) >= 2 * ROWS // 3
    width = 30 if likelihood in COUNTS else 6 if likelihood == "factor" else 3
    marks = np.arange(width) % 3 == kind[:, None]
    shift = ("batch" in pair) * (1.5 if likelihood in COUNTS else 9.0)
    shifts = shift * np.outer(later, np.arange(width) == 0)
    table = pd.DataFrame({"plate": np.where(later, "q", "p"), "x": rng.random(ROWS), "kind": kind})
    if likelihood in COUNTS:
        y = rng.poisson(np.exp(1 + 1.5 * marks + shifts))
    else:
        y = rng.normal(8 * marks + shifts) + (likelihood == "regression") * table[["x"]].to_numpy()
        y[rng.random(y.shape) < 0.1 * ("missing" in pair)] = np.nan
    return table.join(pd.DataFrame(y).add_prefix("y")), shift


def fitted(table, likelihood, pair):
    settings = {"likelihood.predictors": ["x"]} if likelihood == "regression" else {}
    if "missing" in pair and likelihood != "mixed":
        settings["likelihood.takes_missing"] = True
    options = {"batch": "plate", "sticky": True, "subsample": ROWS // 3}
    return chdp.fit(
        table,
        list(table.filter(like="y")),
        likelihood=likelihood,
        settings=settings,
        **{name: value for name, value in options.items() if name in pair},
        **{"chains": 1, "warmup": 120, "draws": 60, "refit_draws": 10, "components": 8},
        **{"seed": 1, "jobs": 1, "progress": False},
    )


@pytest.mark.parametrize(
    ("likelihood", "pair"), [case for case in CASES if not works(*case)], ids=label
)
def test_a_pair_that_cannot_work_is_refused(likelihood, pair):
    reasons = "cannot allow for batches|takes_missing|depends on the one before"
    with pytest.raises(chdp.ChdpError, match=reasons):
        fitted(simulated(likelihood, pair)[0], likelihood, pair)


@pytest.mark.slow
@pytest.mark.parametrize(("likelihood", "pair"), [c for c in CASES if works(*c)], ids=label)
def test_a_pair_recovers_the_kinds_their_shares_and_the_shift(likelihood, pair):
    table, shift = simulated(likelihood, pair)
    fit = fitted(table, likelihood, pair)
    assert fit.score(table["kind"], level="metacluster")["ari"] > 0.9
    if "sticky" not in pair:
        weights = np.sort(fit.weight_curves(level="metacluster")["mean"])
        shares = np.sort(table["kind"].value_counts(normalize=True))
        np.testing.assert_allclose(weights, shares, atol=3 * np.sqrt(0.25 / len(fit.data)))
    if "batch" in pair:
        found = batch_effects(fit).query("batch == 'q'")["versus_first"].to_numpy()
        assert found[0] - np.median(found[1:]) == pytest.approx(shift, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("blank", [0.1, 0.3])
def test_blank_cells_in_the_shifted_response_do_not_hide_the_shift(seed, blank):
    rng = np.random.default_rng(seed)
    kind, plate = rng.integers(3, size=450), rng.choice(["p", "q"], 450)
    table = pd.DataFrame(rng.normal(np.array([[0, 0], [6, 0], [0, 6]])[kind])).add_prefix("y")
    table["y0"] = (table["y0"] + 9 * (plate == "q")).mask(rng.random(450) < blank)
    fit = fitted(table.assign(plate=plate), "gaussian", ("batch", "missing"))
    found = batch_effects(fit).query("batch == 'q'")["versus_first"]
    np.testing.assert_allclose(found, [9, 0], atol=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "likelihood",
    [
        stock.in_batches(attrs.evolve(stock.SHARING, takes_missing=True)),
        stock.in_batches(stock.FACTOR),
        Mixed(),
    ],
    ids=stock.label,
)
def test_sticky_states_with_batches_or_missing_cells_keep_the_joint_distribution(likelihood):
    check(likelihood, sticky=True, sweep="default", only=["audit", "geweke"], effort=0.6)


@pytest.mark.parametrize(
    "likelihood",
    ["gaussian", *(pytest.param(each, marks=pytest.mark.slow) for each in ("factor", "baynorm"))],
)
def test_each_batch_column_has_shifts_of_its_own(likelihood):
    table, shift = simulated(likelihood, ("batch",))
    table["lane"] = np.random.default_rng(1).choice(["l1", "l2", "l3"], ROWS)
    if likelihood in COUNTS:
        table["y1"] = np.random.default_rng(2).binomial(
            table["y1"], np.where(table["lane"] == "l3", 0.3, 1)
        )
    else:
        table["y1"] -= 4 * (table["lane"] == "l3")
    short = {"chains": 1, "warmup": 120, "draws": 60, "refit_draws": 10, "components": 8}
    options = {"likelihood": likelihood, "seed": 1, "jobs": 1, "progress": False, **short}
    fit = chdp.fit(table, list(table.filter(like="y")), batch=["plate", "lane"], **options)
    assert fit.score(table["kind"], level="metacluster")["ari"] > 0.9
    found = batch_effects(fit).pivot(index="batch", columns="response", values="versus_first")
    found = found.sub(found.median(axis=1), axis=0)
    wanted = [shift, np.log(0.3) if likelihood in COUNTS else -4]
    np.testing.assert_allclose([found["y0"]["plate=q"], found["y1"]["lane=l3"]], wanted, rtol=0.15)
    assert fit.predict(table[:20])["metacluster"].notna().all()


@pytest.mark.parametrize(
    "likelihood",
    [
        pytest.param(stock.SHARING, marks=pytest.mark.slow),
        *(
            pytest.param(each, marks=pytest.mark.exhaustive)
            for each in (stock.FACTOR, stock.COUNTS)
        ),
    ],
    ids=stock.label,
)
def test_two_batch_columns_keep_the_joint_distribution(likelihood):
    both = attrs.evolve(likelihood, batch_effects=attrs.evolve(stock.BATCHES, column="b,c"))
    check(both, sweep="default", only=["audit", "geweke"], effort=0.6)
