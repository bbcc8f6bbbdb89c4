import sys
from importlib.metadata import EntryPoint

import pytest

from chdp_core import ChdpError
from chdp_core.registry import Registry, installed

KERNEL = """
from chdp_core import hookimpl

class Box:
    name = "box"
    def log_kernel(self, x, group, params): ...

@hookimpl
def chdp_kernels():
    return [Box]
"""


@pytest.fixture
def registry_of(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    names = []

    def build(**sources):
        for name, source in sources.items():
            (tmp_path / f"{name}.py").write_text(source)
            names.append(name)
        return Registry(EntryPoint(name, name, "chdp") for name in sources)

    yield build
    for name in names:
        sys.modules.pop(name, None)


def test_every_built_in_loads():
    assert installed().broken == []
    found = {(entry.kind, entry.name) for entry in installed().entries}
    assert {("kernel", "gaussian"), ("likelihood", "gaussian"), ("weights", "ddp")} <= found


@pytest.mark.parametrize(
    "source",
    [
        "import no_such_module",
        "raise SystemExit(3)",
        KERNEL.replace("chdp_kernels()", "chdp_kernels(wrong)"),
        KERNEL.replace('name = "box"', ""),
    ],
)
def test_a_broken_plugin_is_named_and_harms_no_other(registry_of, source):
    registry = registry_of(a_broken=source, b_sound=KERNEL)
    assert registry.find("kernel", "box").__module__ == "b_sound"
    with pytest.raises(ChdpError, match=r"a_broken.*failed to load"):
        registry.find("kernel", "lost")


def test_two_plugins_with_one_name_are_both_named(registry_of):
    with pytest.raises(ChdpError, match=r"Two kernel plugins.*first.*second"):
        registry_of(second=KERNEL, first=KERNEL).find("kernel", "box")


def test_a_typo_gets_the_nearest_name():
    with pytest.raises(ChdpError, match="Did you mean 'periodic'"):
        installed().find("kernel", "periodc")


def test_a_class_defined_again_replaces_the_first():
    registry = Registry([])
    versions = [type("Box", (), {"name": "box", "log_kernel": None}) for _ in range(2)]
    for version in versions:
        registry.add(version)
    assert registry.find("kernel", "box") is versions[1]
