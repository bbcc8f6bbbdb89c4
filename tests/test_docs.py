"""The manual's examples print what it shows, and its links lead somewhere."""

import doctest
import re
import runpy
import subprocess
import sys

import pytest

from chdp_core import fits
from chdp_core.runs import api
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "recipes" / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
WITH_EXAMPLES = [page for page in PAGES if re.search(r"(?m)^```(python|sh)$", page.read_text())]
LONGEST = ("docs/reference/command-line.md", "docs/guides/studies.md")


def label(page):
    return str(page.relative_to(ROOT))


def tier(page):
    return pytest.mark.exhaustive if label(page) in LONGEST else pytest.mark.slow


@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=tier(page)) for page in WITH_EXAMPLES], ids=label
)
def test_the_examples_run(page):
    command = [sys.executable, ROOT / "docs" / "regenerate.py", "--check", page]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("3 kinds of 1,030 rows; ARI 0.96\n  Convergence  ESS at least 9\n", True),
        ("4 kinds of 1,000 rows; ARI 0.98\n", False),
        ("3 kinds of 1,000 rows; ARI 0.85\n", False),
        ("3 clusters of 1,000 rows; ARI 0.98\n", False),
        ("3 kinds of 1,000 rows; ARI nan\n", False),
    ],
)
def test_an_output_must_keep_its_words_and_about_its_numbers(printed, agrees):
    agree = runpy.run_path(ROOT / "docs" / "regenerate.py")["agree"]
    assert agree("3 kinds of 1,000 rows; ARI 0.98\n", printed) == agrees


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
@pytest.mark.parametrize("module", [api, fits], ids=lambda module: module.__name__)
def test_the_docstrings_examples_give_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testmod(module)
    assert tried
    assert not failed


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
