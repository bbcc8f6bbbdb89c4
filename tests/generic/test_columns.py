"""Text, missing cells, totals and maps, from a table to its report."""

import attrs
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import multivariate_normal, multivariate_t

import chdp_core as chdp
from chdp_core import ChdpError, ChdpWarning
from chdp_core.numerics import filled
from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import spec_from_arguments
from chdp_core.report import plot_map
from chdp_core.testing import check
from chdp_plugins.likelihoods.gaussian import Gaussian
from chdp_plugins.likelihoods.normal.updates import NormalReallocate
from chdp_plugins.updates.split_merge import SplitMerge
from tests.conformance import stock
from tests.generic.models import brief_fit, counts_table

WITH_GAPS = Gaussian(takes_missing=True, coef_variance=2.0, cov_dof=6.0, cov_scale=3.0)


def job_of(table, names, **options):
    return prepare(spec_from_arguments(response=names, **options), table)


def assert_whole_report(folder):
    assert "The report lacks" not in (folder / "report.html").read_text(encoding="utf-8")


def survey(rows=240):
    """Two kinds that differ only in their answers, and a third only in its number."""
    rng, z = np.random.default_rng(0), np.arange(rows) % 3
    table = pd.DataFrame({"size": rng.normal(8.0 * (z == 2)), "x": rng.random(rows), "truth": z})
    answers = (z == 1)[:, None] ^ (rng.random((rows, 3)) < 0.02)
    table["colour"] = np.where(answers[:, 0], "red", rng.choice(["blue", "green"], rows))
    return table.assign(smokes=np.where(answers[:, 1], "yes", "no"), flag=1 * answers[:, 2])


SURVEY = ["colour", "size", "smokes", "flag"]


def test_text_gets_the_mixed_likelihood_and_probabilities(tmp_path):
    table = survey()
    table.loc[::10, "colour"], table.loc[5::10, "size"] = None, np.nan
    table.to_csv(tmp_path / "rows.csv", index=False)
    brief_fit(tmp_path / "rows.csv", SURVEY, ["x"], out=tmp_path / "run", components=6)
    assert_whole_report(tmp_path / "run")
    fit = chdp.resume(tmp_path / "run", draws=2, jobs=1, progress=False)
    assert fit.recipe.likelihood.name == "mixed"
    assert fit.data.categories["colour"] == ("blue", "green", "red")
    assert fit.clusters["cluster"].notna().all()
    assert fit.score(table["truth"])["ari"] > 0.8

    new = pd.DataFrame({"x": 0.5, "smokes": ["yes", "no"], "flag": [1, 0], "colour": "mauve"})
    with pytest.warns(ChdpWarning, match="never saw .*mauve"):
        found = fit.predict(new)
    assert found["cluster"].nunique() == 2
    assert found.filter(like="mean_colour=").sum(axis=1).to_numpy() == pytest.approx(1)
    assert np.isfinite(found["log_density"]).all()


def test_numbers_can_be_declared_categories():
    table = survey().assign(grade=lambda t: t["truth"] + 1)
    job = job_of(table, ["smokes", "grade"], likelihood={"categories": "grade"})
    assert job.data.categories["grade"] == ("1", "2", "3")


def test_true_and_false_get_the_mixed_likelihood():
    table = survey().assign(flag=lambda t: t["flag"] == 1)
    assert job_of(table, ["size", "flag"]).recipe.likelihood.name == "mixed"


def test_a_text_response_may_have_a_slash_in_its_name():
    table = survey().rename(columns={"smokes": "y/n"})
    assert "mean_y/n=yes" in brief_fit(table, ["size", "y/n"], components=4).predict(limit=2)


@pytest.mark.parametrize(
    ("names", "options", "words"),
    [
        (["size", "colour"], {"likelihood": "gaussian"}, "use --likelihood mixed"),
        (["size", "name"], {}, "'name' has 240 distinct values"),
        (["colour", "nothing"], {}, "'nothing' has no value"),
        (["size"], {"covariates": ["x,flag"]}, "together: x,flag:spatial"),
        (["size"], {"covariates": ["x,flag:gaussian"]}, "is several columns"),
        (["colour"], {"likelihood": {"categories": "grde"}}, "'grde', which is not among"),
        (["size"], {"covariates": ["x:spatial"]}, "name them all, with commas"),
        (["size"], {"covariates": ["x,x:spatial"]}, "must name 2 different columns"),
        (["size"], {"covariates": ["x,colour:spatial"]}, "'colour' is text"),
    ],
)
def test_mistakes_are_named(names, options, words):
    table = survey().assign(name=lambda t: [f"n{i}" for i in t.index], nothing=np.nan)
    with pytest.raises(ChdpError, match=words):
        job_of(table, names, **options)


def gappy(rows=240):
    rng, z = np.random.default_rng(0), np.arange(rows) % 3
    y = rng.normal(0, 4, (3, 5))[z] + rng.normal(size=(rows, 5))
    names = list("abcde")
    table = pd.DataFrame(np.where(rng.random(y.shape) < 0.2, np.nan, y), columns=names)
    return table.assign(truth=z, x=rng.random(rows), site=rng.choice(["p", "q"], rows)), names


def test_the_warning_names_the_option_that_keeps_rows(tmp_path):
    table, names = gappy()
    table.loc[0, names] = np.nan
    with pytest.warns(ChdpWarning, match="--set likelihood.takes_missing=true"):
        job_of(table, names)
    settings = {"likelihood.takes_missing": True}
    with pytest.warns(ChdpWarning, match="1 incomplete row .* every response in 1"):
        brief_fit(table, names, ["x"], settings=settings, batch="site", out=tmp_path, components=6)
    assert_whole_report(tmp_path)
    fit = chdp.load(tmp_path)
    assert fit.clusters["cluster"].isna().sum() == 1
    assert fit.score(table["truth"], level="metacluster")["ari"] > 0.95
    assert np.isfinite(fit.predict(table.iloc[1:9])["log_density"]).all()


def test_a_row_with_gaps_has_the_density_of_its_other_cells():
    part = job_of(*gappy(30), likelihood=WITH_GAPS, components=3).model.likelihood
    params = part.draw(np.random.default_rng(0))
    for y, found in zip(part.data.y, part.plugin.log_density(part.data, params), strict=True):
        known = ~np.isnan(y)
        normal = multivariate_normal(params["coef"][1, 0, known], params["cov"][1][known][:, known])
        assert found[1] == pytest.approx(normal.logpdf(y[known]))


def test_rough_values_come_from_the_rows_own_cluster():
    table, names = gappy()
    data = job_of(table, names, likelihood=WITH_GAPS).data
    centres = table.groupby("truth")[names].transform("mean").to_numpy()
    assert np.median(np.abs(filled(data).y - centres)[np.isnan(data.y)]) < 1
    assert np.array_equal(filled(data).y[~np.isnan(data.y)], data.y[~np.isnan(data.y)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "plugins",
    [
        [stock.in_batches(attrs.evolve(stock.SHARING, takes_missing=True))],
        [SplitMerge(probability=1.0), WITH_GAPS],
        [NormalReallocate(), WITH_GAPS],
    ],
    ids=stock.label,
)
def test_moves_on_drawn_cells_keep_the_posterior(plugins):
    check(*plugins, only=["density", "audit", "geweke"], sweep="default", effort=0.6)


def test_a_stated_total_reaches_new_rows():
    table, names = counts_table(size=8)
    likelihood = {"name": "multinomial", "total": "total"}
    fit = brief_fit(table, names, likelihood=likelihood, components=5, initial_clusters=1)
    assert fit.score(table["truth"], level="metacluster")["ari"] > 0.95
    new = pd.DataFrame({"total": [7, 7000]})
    assert (fit.simulate(new, limit=3).sum("response") == [7, 7000]).all()
    assert fit.predict(new).filter(like="mean_").sum(axis=1).tolist() == pytest.approx([7, 7000])
    with pytest.raises(ChdpError, match="In row 1, 'total' is 3 but the responses add up to"):
        job_of(table.assign(total=3), names, likelihood=likelihood)


def test_heavy_tails_stay_in_their_clusters():
    rng, z = np.random.default_rng(0), np.arange(300) % 2
    y = multivariate_t([0, 0], df=2.5, seed=rng).rvs(300) + 15 * z[:, None]
    table = pd.DataFrame(y, columns=["a", "b"])
    fit = brief_fit(table, ["a", "b"], likelihood="student_t", components=5, initial_clusters=1)
    assert fit.score(z)["ari"] > 0.95
    assert fit.parameters("dof")["dof"].median() < 6


def test_a_checkerboard_is_found_and_mapped(tmp_path):
    """Neither column has an effect of its own."""
    rng = np.random.default_rng(0)
    u = rng.random((400, 2))
    z = (u[:, 0] > 0.5) ^ (u[:, 1] > 0.5)
    table = pd.DataFrame({"lat": 50 + u[:, 0], "lon": u[:, 1], "y": rng.normal(8.0 * z)})
    fit = brief_fit(table, "y", ["lat,lon:spatial"], components=5, warmup=150, out=tmp_path)
    assert_whole_report(tmp_path)
    (finding,) = fit.summary["findings"]
    assert "change with lat and lon" in finding["text"]
    corners = pd.DataFrame({"lat": [50.1, 50.9, 50.1], "lon": [0.1, 0.9, 0.9]})
    assert fit.predict(corners)["mean_y"].tolist() == pytest.approx([0, 0, 8], abs=1.5)
    assert pd.read_csv(tmp_path / "weights.csv")[["lat", "lon"]].nunique().tolist() == [21, 21]
    assert plot_map(fit, 1, ax=Figure().subplots()).get_xlabel() == "lon"
