"""Finding plugins by name."""

from collections.abc import Iterable
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import attrs
import pluggy

from chdp_core import hookspecs
from chdp_core.errors import ChdpError, suggestion

# Each kind of plugin: the hook that lists it and the method by which it is recognised.
KINDS = {
    "kernel": ("chdp_kernels", "log_kernel"),
    "likelihood": ("chdp_likelihoods", "log_density"),
    "weights": ("chdp_weight_priors", "log_weights"),
    "update": ("chdp_updates", "steps"),
}


def kind_of(plugin: Any) -> str:
    for kind, (_, method) in KINDS.items():
        if hasattr(plugin, method):
            return kind
    methods = ", ".join(method for _, method in KINDS.values())
    raise ChdpError(f"{plugin!r} is not a plugin: it has none of the methods {methods}.")


@attrs.frozen
class Entry:
    """A plugin class, and the distribution and module that offer it."""

    kind: str
    name: str
    cls: Any
    origin: str


class Registry:
    """The installed plugins. One that fails to load is noted in ``broken`` and harms no other."""

    def __init__(self, points: Iterable[EntryPoint]) -> None:
        self.entries: list[Entry] = []
        self.broken: list[str] = []
        self._manager = pluggy.PluginManager("chdp")
        self._manager.add_hookspecs(hookspecs)
        for point in sorted(points, key=lambda point: (point.value, point.name)):
            origin = f"{point.dist.name if point.dist else point.name} ({point.value})"
            try:
                self._add_module(point.load(), origin)
            except (Exception, SystemExit) as error:
                if self._manager.has_plugin(origin):
                    self._manager.unregister(name=origin)
                self.broken.append(f"{origin} failed to load: {type(error).__name__}: {error}")

    def _add_module(self, module: Any, origin: str) -> None:
        if self._manager.is_registered(module):
            return
        self._manager.register(module, name=origin)
        self.entries += [
            Entry(kind, cls.name, cls, origin)
            for kind, (hook, _) in KINDS.items()
            for impl in getattr(self._manager.hook, hook).get_hookimpls()
            if impl.plugin is module
            for cls in impl.function() or ()
        ]

    def add(self, cls: Any) -> None:
        """Add a class by hand. Defining it again, as notebooks do, replaces the older one."""
        if any(entry.cls is cls for entry in self.entries):
            return
        entry = Entry(kind_of(cls), cls.name, cls, f"this program ({cls.__module__})")
        self.entries = [old for old in self.entries if attrs.evolve(old, cls=cls) != entry]
        self.entries.append(entry)

    def find(self, kind: str, name: str) -> Any:
        """The one class of this kind with this name."""
        of_kind = [entry for entry in self.entries if entry.kind == kind]
        found = {entry.cls: entry.origin for entry in of_kind if entry.name == name}
        if len(found) > 1:
            origins = " and ".join(found.values())
            raise ChdpError(f"Two {kind} plugins are named {name!r}: from {origins}. Remove one.")
        if not found:
            hint = suggestion(name, sorted(entry.name for entry in of_kind))
            notes = "".join(f" Note that {failure}." for failure in self.broken)
            raise ChdpError(f"No {kind} plugin named {name!r} is installed. {hint}{notes}")
        return next(iter(found))

    def implementations(self, hook: str) -> list[tuple[str, Any]]:
        """Each origin with its function for a hook, for callers that survive one's failure."""
        found = getattr(self._manager.hook, hook).get_hookimpls()
        return [(each.plugin_name, each.function) for each in found]

    def call(self, hook: str, **arguments: Any) -> list[Any]:
        """The answers to a hook, other than None, in the order of their modules' names."""
        return getattr(self._manager.hook, hook)(**arguments)[::-1]


@cache
def installed() -> Registry:
    return Registry(entry_points(group="chdp"))


def register(cls: Any) -> Any:
    """Make a plugin class known by name without installing a package. Works as a decorator."""
    installed().add(cls)
    return cls
