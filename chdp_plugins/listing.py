"""The text of ``chdp plugins``."""

import inspect
import textwrap
from typing import Any, get_args

import attrs

from chdp_core import ChdpError, suggestion, warn
from chdp_core.registry import KINDS, Entry, Registry, choose, installed


def overview(registry: Registry) -> str:
    """A few lines on each plugin. Broken plugins and clashes of names are warnings."""
    lines = []
    for kind in KINDS:
        for entry in sorted(registry.entries, key=lambda entry: entry.name):
            if entry.kind == kind:
                lines.append(_heading(entry))
                lines += _wrap(_doc(entry).split("\n\n")[0])
                if options := _options(entry.cls):
                    lines += _wrap("options: " + ", ".join(options))
    for failure in registry.broken + registry.ignored:
        warn(failure)
    _warn_of_clashes(registry, registry.entries)
    return "\n".join(lines)


def describe(registry: Registry, name: str) -> str:
    """The whole documentation of every plugin with this name, of whatever kind."""
    found = [entry for entry in registry.entries if entry.name == name]
    if not found:
        hint = suggestion(name, sorted({entry.name for entry in registry.entries}))
        raise ChdpError(f"No plugin named {name!r} is installed. {hint}{registry.notes()}")
    _warn_of_clashes(registry, found)
    blocks = []
    for entry in found:
        options = "\n".join(f"    {option}" for option in _options(entry.cls)) or "    (none)"
        body = f"{_doc(entry)}\n\nOptions:\n{options}".strip()
        blocks.append(f"{_heading(entry)}\n\n{textwrap.indent(body, '    ')}")
    return "\n\n".join(blocks)


def _warn_of_clashes(registry: Registry, entries: list[Entry]) -> None:
    for kind, name in sorted({(entry.kind, entry.name) for entry in entries}):
        try:
            rivals = registry.named(kind, name)
            choose([(entry.origin, entry.cls) for entry in rivals], f"{kind} plugin", name)
        except ChdpError as clash:
            warn(str(clash))


def _heading(entry: Entry) -> str:
    return f"{entry.kind} {entry.name}, from {entry.origin}"


def _doc(entry: Entry) -> str:
    return inspect.getdoc(entry.cls) or ""


def _wrap(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="    ", subsequent_indent="    ")


def _options(cls: Any, prefix: str = "", instance: Any = None) -> list[str]:
    """Each recipe key with its default. One that is None is filled in from the data."""
    options = []
    for field in attrs.fields(cls) if attrs.has(cls) else ():
        if not field.init:
            continue
        key, default = prefix + field.alias, getattr(instance, field.name, field.default)
        if isinstance(default, attrs.Factory):  # type: ignore[arg-type]
            default = None if default.takes_self else default.factory()
        kinds = (type(default), field.type, *get_args(field.type))
        if tables := [kind for kind in kinds if isinstance(kind, type) and attrs.has(kind)]:
            options += _options(tables[0], f"{key}.", default)
        elif default is attrs.NOTHING:
            options.append(f"{key} (required)")
        elif default is None:
            options.append(f"{key} (automatic)")
        else:
            options.append(f"{key} = {list(default) if isinstance(default, tuple) else default!r}")
    return options


def listing(name: str | None) -> str:
    return overview(installed()) if name is None else describe(installed(), name)
