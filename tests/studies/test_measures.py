"""A third party's measure appears wherever a built-in one does."""

# ruff: noqa: F811
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_core import ChdpError
from tests.contract.conftest import install  # noqa: F401
from tests.studies.small import recipe, rows

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
PURITY = """
import pandas as pd
from chdp_core import Measure, hookimpl

def purity(evidence):
    if evidence.labels is None:
        return None
    table = pd.crosstab(evidence.fit.point_partition(), evidence.labels)
    return table.max(axis=1).sum() / len(evidence.labels)

@hookimpl
def chdp_measures():
    return {"purity": Measure("purity of the clusters", 1, purity)}
"""


def compare(out=None):
    return chdp.compare(recipe(study__holdout=[]), out, data=rows(), jobs=1, progress=False)


def test_a_new_measure_is_taken_of_a_finished_study(install, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("chdp_plugins.studies.report.write_study_report", lambda *_: None)
        before = list(compare(tmp_path / "study").table)
    install(a_measure=PURITY)
    study = compare(tmp_path / "study")
    assert list(study.table) == [*before[:-3], "purity", *before[-3:]]
    assert study.table["purity"].between(0.9, 1).all()
    for name in ("summary.csv", "differences.csv"):
        assert "purity" in set(pd.read_csv(tmp_path / "study" / name)["measure"])
    assert study.dataset["purity"].long_name == "purity of the clusters"
    assert "purity" in repr(study)
    assert "Purity of the clusters, best first" in (tmp_path / "study/report.html").read_text(
        "utf-8"
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"purity":', '"seed":', "'seed' from bad_measure .* needs another name"),
        ('Measure("purity of the clusters", 1, purity)', "purity", "must be a chdp_core.Measure"),
        ("table.max", "table.mx", "The measure 'purity' failed. AttributeError"),
    ],
)
def test_a_bad_measure_is_named(install, old, new, message):
    install(bad_measure=PURITY.replace(old, new))
    with pytest.raises(ChdpError, match=message):
        compare()
