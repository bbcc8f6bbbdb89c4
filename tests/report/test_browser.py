"""Reports of real runs load in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

import chdp_core as chdp
from chdp_plugins.demos import run_demo

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH"),
    pytest.mark.filterwarnings("error:The report lacks"),
]

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
# The report allows no script, so a page beside it holds it in a frame and looks inside.
PROBE = """<!DOCTYPE html><iframe src="run/report.html" width="800" height="600"></iframe><script>
onload = () => {
  const page = frames[0].document, all = (selector) => [...page.querySelectorAll(selector)];
  document.body.textContent = JSON.stringify({
    headings: all("h2").map((each) => each.innerText),
    widths: all("img").map((each) => each.naturalWidth),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    lost: all("a").filter((each) => !page.querySelector(each.hash)).length,
    text: page.body.innerText,
  });
};</script>"""


def inspect(folder):
    (folder / "probe.html").write_text(PROBE, encoding="utf-8")
    own = ["--allow-file-access-from-files", f"--user-data-dir={folder / 'profile'}"]
    command = [CHROMIUM, *FLAGS, *own, "--dump-dom", (folder / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=300).stdout.decode()
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1]))


@pytest.mark.parametrize(
    ("demo", "heading"), [("penguins", "Weights"), ("counts", "Marker genes"), ("var", "Forecasts")]
)
def test_the_report_loads(tmp_path, demo, heading):
    settings = {"sampler.chains": 1, "sampler.warmup": 40, "sampler.draws": 30}
    run_demo(demo, tmp_path / "run", settings, jobs=1, overwrite=False)
    page = inspect(tmp_path)
    assert page["headings"][:2] == ["What was found", "Whether to trust it"]
    assert heading in page["headings"]
    assert len(page["widths"]) >= 8
    assert min(page["widths"]) > 0
    assert (page["overflow"], page["lost"]) == (0, 0)
    count = chdp.load(tmp_path / "run").summary["n_metaclusters"]
    assert f"into {count} metacluster" in page["text"]
    assert "The report lacks" not in page["text"]
