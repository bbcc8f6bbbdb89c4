"""The report says what was found, keeps names plain, and survives what goes wrong."""

import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_core import ChdpError, ChdpWarning, hookimpl
from chdp_core.registry import Registry
from chdp_core.report import Plot, Section, cluster_colour, write_page
from chdp_plugins.report import findings
from chdp_plugins.report import sections as report
from tests.posterior.toys import table
from tests.report.pages import Page, fit_with

pytestmark = pytest.mark.filterwarnings("error:The report lacks")

NAMES = ["<b>", "$x_1$", "_x", "=A1", r"$\frac{$", "東京"]


def read(path):
    return Page(path.read_text(encoding="utf-8"))


def test_names_stay_plain_text(tmp_path):
    frame = table(60, NAMES).rename(columns={"y": "$y^2$", "x": "<i>_t"})
    fit = fit_with(frame, np.arange(60) % 2, ["$y^2$"], kernels=[("<i>_t", "gaussian")])
    page = Page.of(fit, tmp_path)
    assert not page.tags & {"b", "i", "script"}
    assert "judged by $y^2$" in page.text
    assert "against <i>_t" in page.text
    assert sum(set(NAMES) <= set(figure) for figure in page.figures) == 4
    assert any({"$y^2$", "<i>_t"} <= set(figure) for figure in page.figures)
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]
    assert (tmp_path / "report.html").stat().st_size < 2_000_000


def test_one_group_one_cluster_one_response_no_covariate(tmp_path):
    page = Page.of(fit_with(table(12), np.zeros(12, int), group=None), tmp_path)
    assert "The 12 rows fall into 1 metacluster, judged by y." in page.text
    assert len(page.figures) == 7


@pytest.mark.slow
def test_hundreds_of_groups_and_thirty_clusters(tmp_path):
    groups = [f"site {number}" for number in range(300)]
    frame = table(6000, groups).assign(y2=lambda t: t.y**2, y3=lambda t: np.sin(t.y))
    frame["kind"] = [f"k{number % 15}" for number in range(6000)]
    kernels = [("x", "gaussian"), ("kind", "categorical")]
    fit = fit_with(frame, np.arange(6000) // 200, ["y", "y2", "y3"], kernels=kernels)
    page = Page.of(fit, tmp_path)
    for notice in ("12 largest of the 300 groups", "At most 4,000 rows", "12 commonest categories"):
        assert notice in page.text
    assert max(sum(text.startswith("site") for text in each) for each in page.figures) == 30
    assert (tmp_path / "report.html").stat().st_size < 5_000_000


@pytest.mark.slow
@pytest.mark.parametrize("kernels", [[("x", "gaussian")], [("g", "categorical")]])
def test_pooled_weights_have_no_new_group(tmp_path, kernels):
    weights = {"name": "ddp", "components": 3}
    page = Page.of(fit_with(table(), np.arange(40) % 2, kernels=kernels, weights=weights), tmp_path)
    assert "Each cluster's weight" in page.text
    assert "never seen" not in page.text


@pytest.fixture(scope="module")
def switching():
    """Cluster 2 takes over halfway along x, and only in group b. Noise has no effect."""
    frame = table(200).assign(noise=np.random.default_rng(1).uniform(size=200))
    frame["y"] += 60 * ((frame.x > 20) & (frame.g == "b"))
    frame.loc[3, "y"] = np.nan
    with pytest.warns(ChdpWarning):
        run = {"chains": 1, "warmup": 60, "draws": 19, "seed": 1, "jobs": 1, "progress": False}
        return chdp.fit(frame, "y", "g", ["x", "noise"], components=4, refit_draws=200, **run)


def test_the_findings_are_those_planted(switching):
    text = findings.found(switching).text
    assert "199 rows in 2 groups fall into 2 metaclusters" in text
    assert "They hold 149 and 50 rows. Not clustered: 1 row with missing values." in text
    assert "cluster 2 makes up 51% of b, against 25% of all rows" in text
    assert "weights change with x" in text
    assert "% in b." in text
    assert [each["kind"] for each in switching.summary["findings"]] == ["groups", "covariate"]
    assert all(each["text"] in text for each in switching.summary["findings"])
    assert "No cluster's weight clearly changes with noise" in text


def test_chance_differences_among_many_groups_are_no_finding():
    frame, z = table(900, list("abcdefghijkl")), np.random.default_rng(0).integers(0, 10, 900)
    fit = fit_with(frame, z)
    assert (fit.shares()["representation"] != "stable").any()
    assert "No group clearly has more or less" in findings.found(fit).text


@pytest.mark.slow
def test_a_run_that_is_not_summarised_says_what_it_lacks(tmp_path):
    with pytest.warns(ChdpWarning, match="lacks the section 'Weights'"):
        page = Page.of(fit_with(table(), np.arange(40) % 2, refit=False), tmp_path)
    assert "The model has 2 clusters." in page.text
    assert page.text.count("The report lacks") == 1
    assert "chdp summarise" in page.text


def test_doubts_are_set_apart_from_notes(switching):
    section = findings.trust(switching)
    assert "convergence cannot be judged" in section.warnings[0]
    assert not any("incomplete" in each for each in section.warnings)
    assert section.text.startswith("Treat these results as provisional")
    assert "Note: 1 incomplete row" in section.text


def test_a_run_without_doubts_says_so():
    fit = fit_with(table(), np.arange(40) % 2)
    fit.analysis("diagnostics").warnings.clear()
    section = findings.trust(fit)
    assert section.text.startswith("The checks of the sampler found nothing wrong.")
    assert not any("chain" in each for each in section.warnings)


class Crashing:
    @staticmethod
    @hookimpl
    def chdp_report_sections(fit):
        yield Section("Before the crash", "Kept.")
        raise RuntimeError("<b>no more</b>")


class Sound:
    @staticmethod
    @hookimpl
    def chdp_report_sections(fit):
        plots = [Plot("Broken.", lambda figure: 1 / 0), Plot("Fine.", lambda f: f.suptitle("mine"))]
        return ["not a section", Section("Mine", f"{len(fit.data)} rows.", plots)]


def test_a_failing_plugin_loses_nothing_else(tmp_path, monkeypatch):
    registry = Registry([])
    for plugin in (report, Crashing, Sound):
        registry._add_module(plugin, "tests", plugin.__name__)
    monkeypatch.setattr(report, "installed", lambda: registry)
    with pytest.warns(ChdpWarning, match="The report lacks") as caught:
        page = Page.of(fit_with(table(), np.arange(40) % 2), tmp_path)
    assert sum("The report lacks" in str(each.message) for each in caught) == 3
    parts = [
        "Kept.",
        "RuntimeError: <b>no more</b>",
        "40 rows.",
        "ZeroDivision",
        "Fine.",
        "R-hat should",
    ]
    places = [page.text.index(part) for part in parts]
    assert places == sorted(places)
    assert "From Crashing" in page.text
    assert ["mine"] in page.figures


def test_tables_are_cut_and_keep_their_digits(tmp_path):
    frame = pd.DataFrame(
        {
            "cluster": np.arange(1, 101),
            "close": 10_000 + np.arange(100) / 1000,
            "<b>": [np.nan, np.inf, *np.full(98, 2.5e-9)],
            "called": True,
            "name": pd.array(["=A1", *[None] * 99]),
        }
    )
    write_page(
        tmp_path / "t.html", "<b>", [Section("T", tables={"All.": frame, "None.": frame[:0]})]
    )
    page = read(tmp_path / "t.html")
    assert "All. Only the first 60 of 100 rows are shown." in page.text
    assert "110,000.0000yes=A1" in page.text
    assert "310,000.00202.5e-09yes\n" in page.text
    assert "b" not in page.tags
    assert cluster_colour(60) in (tmp_path / "t.html").read_text(encoding="utf-8")


def test_an_interrupted_page_leaves_the_older_one(tmp_path):
    def interrupt(figure):
        raise KeyboardInterrupt

    write_page(tmp_path / "t.html", "older", [])
    with pytest.raises(KeyboardInterrupt):
        write_page(tmp_path / "t.html", "newer", [Section("T", figures=[Plot("", interrupt)])])
    assert "older" in read(tmp_path / "t.html").text
    with pytest.raises(ChdpError, match="Cannot write"):
        write_page(tmp_path / "t.html" / "inside.html", "t", [])


def test_the_users_settings_neither_matter_nor_change(tmp_path):
    sections = [Section("T", figures=[Plot("", lambda figure: figure.subplots().plot([1, 2]))])]
    write_page(tmp_path / "plain.html", "t", sections)
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        write_page(tmp_path / "styled.html", "t", sections)
        assert matplotlib.rcParams["font.size"] == 30
    assert (tmp_path / "plain.html").read_bytes() == (tmp_path / "styled.html").read_bytes()


@pytest.mark.slow
def test_finding_plugins_needs_no_matplotlib_and_a_report_no_pyplot(tmp_path):
    script = """
import sys
from chdp_core.registry import installed
installed()
assert "matplotlib" not in sys.modules
import chdp_core as chdp
from chdp_plugins.simulations import switching_autoregression
table, spec = switching_autoregression(1)
chdp.run(spec | {"sampler": {"chains": 1, "warmup": 9, "draws": 9}}, "run", data=table, jobs=1)
assert "matplotlib.figure" in sys.modules and "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
