"""The cache of compiled loops, across an upgrade that leaves a loop's own file as it was."""

import importlib
import re
import sys

import pytest
from numba.misc import appdirs

from chdp_core.machine import user_cache
from tests.support import ROOT

HEADER = "from chdp_core.numerics import compiled\n"
FILES = {
    "loops_constants": "STEP = 100\n",
    "loops_settings": "EXTRA = 0\n",
    "loops_inner": HEADER + "import loops_settings\n"
    "@compiled()\ndef inner(x): return x + 1 + loops_settings.EXTRA\n",
    "loops_middle": HEADER + "import loops_inner\n"
    "@compiled()\ndef middle(x): return loops_inner.inner(x) + 10\n",
    "loops_package/__init__": "",
    "loops_package/sub": HEADER + "@compiled()\ndef nested(x): return x + 1000\n",
    "loops_plain": "from numba.extending import register_jitable\n"
    "@register_jitable\ndef plain(x): return x + 20000\n",
    "loops_outer": HEADER + "from loops_middle import middle\nfrom loops_constants import STEP\n"
    "import loops_package.sub\nfrom loops_plain import plain\n"
    "@compiled()\ndef outer(x): return middle(x) + STEP + plain(loops_package.sub.nested(x))\n",
}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Writes the files, and returns the outer loop as a new process would find it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in [name for name in sys.modules if name.startswith("loops_")]:
            del sys.modules[name]

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / f"{name}.py").write_text(text)
        forget()
        importlib.invalidate_caches()
        return importlib.import_module("loops_outer").outer

    yield write
    forget()


@pytest.mark.parametrize(
    ("name", "old", "new", "result"),
    [
        ("loops_inner", "+ 1", "+ 2", 21112),
        ("loops_middle", "+ 10", "+ 20", 21121),
        ("loops_settings", "0", "5", 21116),
        ("loops_constants", "100", "200", 21211),
        ("loops_package/sub", "1000", "2000", 22111),
        ("loops_plain", "20000", "30000", 31111),
    ],
)
def test_a_loop_follows_the_files_that_it_uses(install, name, old, new, result):
    assert install(FILES)(0) == 21111
    unchanged = install({})
    assert unchanged(0) == 21111
    assert sum(unchanged.stats.cache_hits.values()) == 1
    assert install({name: FILES[name].replace(old, new)})(0) == result


def test_every_cached_loop_is_compiled_that_way():
    caching = [
        path.name
        for path in ROOT.glob("chdp_*/**/*.py")
        if re.search(r"\bcache=True", path.read_text(encoding="utf-8"))
    ]
    assert caching == ["compiling.py"]


@pytest.mark.skipif(sys.platform == "win32", reason="numba always finds a folder there")
@pytest.mark.parametrize("platform", ["linux", "darwin"])
@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "UNRELATED"])
def test_the_users_cache_is_the_one_that_numba_takes(monkeypatch, tmp_path, platform, variable):
    monkeypatch.setattr(sys, "platform", platform)
    monkeypatch.setattr(appdirs, "system", platform)
    monkeypatch.setenv(variable, str(tmp_path))
    assert str(user_cache()) == appdirs.user_cache_dir("numba", appauthor=False)
