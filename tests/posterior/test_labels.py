"""Rows whose kind is known: the posterior, the results, and what is refused beside them."""

import attrs
import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import spec_from_arguments
from chdp_core.runs.start import start_state
from chdp_plugins.analyses.partitions.labels import keeping_kinds
from chdp_plugins.known_kinds import log_factor
from chdp_plugins.likelihoods.counts.updates import allocation
from tests.counts import cells
from tests.release.shared import command

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
SHORT = {"chains": 1, "warmup": 80, "draws": 40, "seed": 1, "jobs": 1, "progress": False}


@pytest.fixture(scope="module")
def table():
    """One blob has the halves "left" and "right", two are "twice", and a fourth has no label."""
    rng, blob = np.random.default_rng(0), np.arange(480) % 4
    y = rng.normal(size=(480, 2)) * [2, 1] + np.array([[0, 0], [0, 9], [0, -9], [20, 0]])[blob]
    truth = np.select([blob == 3, blob > 0, y[:, 0] < 0], [None, "twice", "left"], "right")
    known = np.where(rng.random(480) < 0.3, truth, None)
    return pd.DataFrame({"a": y[:, 0], "b": y[:, 1], "x": rng.random(480), "known": known}), truth


@pytest.fixture(scope="module")
def folder(table, tmp_path_factory):
    out = tmp_path_factory.mktemp("labels")
    table[0].to_csv(out / "rows.csv", index=False)
    flags = "--response a,b --covariate x --labels known --chains 1 --warmup 80 --draws 40 --seed 1"
    said = command("fit", out / "rows.csv", *flags.split(), "--jobs", 1, "--out", out / "run")
    assert said.status == 0
    return out / "run"


def test_rows_keep_their_kind_and_the_others_follow(folder, table):
    (rows, truth), clusters = table, pd.read_csv(folder / "clusters.csv")
    given = rows["known"].notna()
    assert clusters["label"][given].tolist() == rows["known"][given].tolist()
    assert np.allclose(clusters["metacluster_probability"][given], 1)
    assert np.mean(clusters["label"].fillna("new") == pd.Series(truth).fillna("new")) > 0.93
    assert clusters["metacluster"].max() == 4
    assert clusters.query("label == 'twice'")["cluster"].nunique() >= 2


def test_no_draw_mixes_two_kinds(folder):
    fit = chdp.load(folder)
    for z in fit.clustering.allocations()[0]:
        assert all(log_factor(fit.model.data, z == j) > -np.inf for j in set(z))


def test_labels_reach_predictions_the_report_and_a_resumed_run(folder):
    fit = chdp.load(folder)
    new = pd.DataFrame({"a": [-3, 0, 20], "b": [0, -9, 0], "x": 0.5})
    assert fit.predict(new)["label"].fillna("new").tolist() == ["left", "twice", "new"]
    assert "(new)" in (folder / "report.html").read_text(encoding="utf-8")
    assert fit.cut(1).summary["metacluster_labels"] == ["left + right + twice"]
    again = chdp.resume(folder, 5, jobs=1, progress=False)
    assert set(again.summary["metacluster_labels"]) == {"left", "right", "twice", None}


@pytest.mark.parametrize(
    "options",
    [
        {"likelihood": "student_t"},
        {"likelihood": {"takes_missing": True}},
        {"likelihood": "mixed", "weights": "ddp", "covariates": "x"},
        {"batch": "plate"},
        {"sweep": "paper"},
        {"consensus": {"chains": 6, "depth": 30}},
    ],
    ids=str,
)
def test_labels_hold_beside_other_options(table, options):
    rows = table[0].assign(plate=np.arange(480) // 4 % 2)
    rows.loc[::17, "a"] = np.nan
    fit = chdp.fit(rows, "a,b", labels="known", trace_only=True, **SHORT | options)
    found = fit.clusters["label"]
    given = rows["known"].notna() & fit.clusters["cluster"].notna()
    assert found[given].tolist() == rows["known"][given].tolist()


def test_cells_are_annotated_with_labels():
    adata = cells.cells(cells.raised(3, 60, 10, 6), [[0.4, 0.4, 0.2]], 200)
    is_given = (np.arange(200) % 5 == 0) & (adata.obs["kind"] < 2)
    adata.obs["known"] = adata.obs["kind"].map({0: "T", 1: "B"}).where(is_given).astype("category")
    cells.fitted(adata, labels="known", chains=1).annotate(adata)
    expected = adata.obs["kind"].map({0: "T", 1: "B", 2: "new"})
    assert np.mean(adata.obs["chdp_label"].astype(object).fillna("new") == expected) > 0.97


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"sticky": True}, "cannot be used with --sticky"),
        ({"subsample": 200}, "--subsample"),
        ({"components": 3}, "--components 9"),
        ({"drop": ["known_kinds"]}, "'allocate' would not keep to --labels"),
        ({"labels": "a"}, "both the labels and a response"),
        ({"labels": "blank"}, "blank in every modelled row"),
        ({"labels": "nown"}, "known"),
    ],
    ids=str,
)
def test_what_cannot_keep_to_labels_is_refused(table, options, said):
    with pytest.raises(chdp.ChdpError, match=said):
        chdp.fit(table[0].assign(blank=None), "a,b", **SHORT | {"labels": "known"} | options)


def test_a_summary_of_the_draws_is_made_to_keep_the_kinds():
    kinds = np.array(["a", "a", "b", "b", "b", "c", None], dtype=object)
    data = chdp.Data(
        y=np.zeros((7, 1)), responses=("y",), group=np.zeros(7, int), groups=("g",), kinds=kinds
    )
    z = np.array([0, 0, 0, 1, 1, 1, 1])
    draws = np.array([[0, 0, 1, 1, 1, 2, 1]])
    assert keeping_kinds(data, z, draws).tolist() == [1, 1, 0, 0, 0, 2, 0]


def test_rows_set_apart_do_not_join_a_cluster_of_their_kind_that_no_draw_puts_them_in():
    kinds = np.array(["a", "a", None, None, "b", None, None, "b", None], dtype=object)
    data = chdp.Data(
        y=np.zeros((9, 1)), responses=("y",), group=np.zeros(9, int), groups=("g",), kinds=kinds
    )
    drawn = np.repeat([0, 1, 2], [4, 3, 2])
    assert keeping_kinds(data, np.repeat([0, 1], [7, 2]), drawn[None]).tolist() == drawn.tolist()


def test_rows_without_a_label_follow_when_a_mixed_cluster_is_divided():
    kinds = np.array(["a", "a", None, None, "b", None], dtype=object)
    data = chdp.Data(
        y=np.zeros((6, 1)), responses=("y",), group=np.zeros(6, int), groups=("g",), kinds=kinds
    )
    draws = np.array([[0, 0, 0, 0, 1, 1], [0, 0, 0, 0, 1, 1], [0, 0, 0, 1, 1, 0]])
    assert keeping_kinds(data, np.zeros(6, int), draws).tolist() == [0, 0, 0, 0, 1, 1]


def together(job, sweeps):
    """The (sweeps, n) allocations of one chain."""
    rng, scheduler = np.random.default_rng(0), job.scheduler()
    state, drawn = start_state(job.model, rng, 200), []
    for _ in range(200 + sweeps):
        scheduler.run(rng, state)
        drawn.append(state["z"])
    return np.array(drawn[200:])


def means_of_batches(z, weights):
    """(40, pairs) how often each two rows share a component, in each fortieth of the draws."""
    pairs = np.triu_indices(z.shape[1], 1)
    same = (z[:, pairs[0]] == z[:, pairs[1]]) * weights[:, None]
    return same.reshape(40, -1, same.shape[1]).sum(axis=1) / weights.reshape(40, -1).sum(1)[:, None]


@pytest.mark.parametrize(
    "likelihood",
    [
        pytest.param("gaussian", marks=pytest.mark.slow),
        pytest.param("baynorm", marks=pytest.mark.exhaustive),
    ],
)
def test_the_posterior_is_the_unlabelled_one_times_the_labels_factor(likelihood, monkeypatch):
    """Splits and merges are tried in every sweep, and counts are treated as large data."""
    monkeypatch.setattr(allocation, "is_large", lambda data: True)
    monkeypatch.setattr(allocation, "_INTERVAL", 3)
    monkeypatch.setattr(allocation, "_LARGE_DATA_INTERVAL", 2)
    y = {"u": [1, 3, 2, 9, 7, 5], "v": [8, 5, 6, 1, 4, 2], "x": np.linspace(0, 1, 6)}
    bold = {name: {"name": name, "probability": 1.0} for name in ("split_merge", "birth_death")}
    spec = spec_from_arguments(
        response="u,v", covariates="x", likelihood=likelihood, components=4, replace=bold
    )
    free = prepare(spec, pd.DataFrame(y))
    kinds = np.array(["a", "a", None, "b", None, "a"], dtype=object)
    bound = prepare(spec, attrs.evolve(free.data, kinds=kinds))
    z = together(free, 8000)
    factor = np.exp([sum(log_factor(bound.data, each == j) for j in range(4)) for each in z])
    expected = means_of_batches(z, factor)
    found = means_of_batches(together(bound, 4000), np.ones(4000))
    error = np.sqrt((expected.var(axis=0) + found.var(axis=0)) / 39)
    assert (np.abs(found.mean(axis=0) - expected.mean(axis=0)) <= 4 * error).all()
    assert error.max() < 0.05


def test_the_word_na_is_not_silently_a_kind(table):
    written = table[0].assign(known=table[0]["known"].fillna("NA"))
    options = {"labels": "known", "chains": 1, "warmup": 5, "draws": 5, "trace_only": True}
    with pytest.raises(chdp.ChdpError, match="holds 'NA'"):
        chdp.fit(written, "a,b", progress=False, **options)
    fit = chdp.fit(written, "a,b", missing=["NA"], progress=False, **options)
    assert "NA" not in set(fit.data.kinds)
