"""Finding plugins by name. Where names clash, another package's plugin wins over a built-in.

An entry point's module is loaded with the registry, unless the entry point is named ``HOOK.LABEL``,
as ``chdp_readers.cells`` is. Then it is loaded when that hook is first wanted. Other dotted names
that begin with ``chdp_`` are loaded only by ``provided``.
"""

import threading
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from importlib.metadata import EntryPoint, entry_points
from typing import Any, TypeVar

import attrs
import pluggy

from chdp_core import hookspecs
from chdp_core.errors import ChdpError, blaming, near_miss, suggestion, warn
from chdp_core.traits import kind_of

T = TypeVar("T")

# Who offers a plugin: this distribution, another by its name, or the running program.
BUILT_IN, BY_HAND = "chdp-framework", "this program"
# The hook that lists each kind of plugin.
KINDS = {
    "kernel": "chdp_kernels",
    "likelihood": "chdp_likelihoods",
    "weights": "chdp_weight_priors",
    "allocation": "chdp_allocations",
    "update": "chdp_updates",
}
_HOOKS = [name for name in vars(hookspecs) if name.startswith("chdp_")]


@attrs.frozen
class Entry:
    """A plugin class, who provides it, and that with its module."""

    kind: str
    name: str
    cls: Any
    provider: str
    origin: str


class Registry:
    """The installed plugins.

    Attributes:
        broken: a sentence on each module that failed to load. It harms no other.
        ignored: a sentence on each function that looks like a hook and is none.
    """

    def __init__(self, points: Iterable[EntryPoint]) -> None:
        self.entries: list[Entry] = []
        self.broken: list[str] = []
        self.ignored: list[str] = []
        self._manager = pluggy.PluginManager("chdp")
        self._manager.add_hookspecs(hookspecs)
        self._loading = threading.RLock()
        self._waiting: dict[str, list[EntryPoint]] = {}
        for point in sorted(points, key=lambda point: (point.value, point.name)):
            hook, dot, _ = point.name.partition(".")
            if dot and hook.startswith("chdp_"):
                self._waiting.setdefault(hook, []).append(point)
            else:
                self._load(point)
        for hook in KINDS.values():
            self._hook(hook)

    def _hook(self, name: str) -> Any:
        """pluggy's caller of a hook, once the modules that were waiting for it are loaded."""
        with self._loading:
            for point in self._waiting.pop(name, ()):
                self._load(point)
        return getattr(self._manager.hook, name)

    def _load(self, point: EntryPoint) -> None:
        origin = _origin(point)
        try:
            self._add_module(point.load(), _provider(point), origin)
        except (Exception, SystemExit) as error:
            if self._manager.has_plugin(origin):
                self._manager.unregister(name=origin)
            self.broken.append(f"{origin} failed to load: {type(error).__name__}: {error}")

    def _add_module(self, module: Any, provider: str, origin: str) -> None:
        if self._manager.is_registered(module):
            return
        self._manager.register(module, name=origin)
        self.entries += [
            Entry(kind, cls.name, cls, provider, origin)
            for kind, hook in KINDS.items()
            for impl in getattr(self._manager.hook, hook).get_hookimpls()
            if impl.plugin is module
            for cls in impl.function() or ()
        ]
        for name in dir(module):
            if fault := self._fault_of_hook(module, name):
                self.ignored.append(f"{name} of {origin} is never called: {fault}")

    def _fault_of_hook(self, module: Any, name: str) -> str | None:
        options = self._manager.parse_hookimpl_opts(module, name)
        if options is None:
            looks_like_one = callable(getattr(module, name, None)) and near_miss(name, _HOOKS)
            return "it lacks @hookimpl." if looks_like_one else None
        if (options.get("specname") or name) in _HOOKS or options.get("optionalhook"):
            return None
        return f"there is no such hook. {suggestion(name, _HOOKS)}"

    def add(self, cls: Any) -> None:
        """Add a class by hand. Defining it again, as notebooks do, replaces the older one."""
        if self.entry_of(cls):
            return
        entry = Entry(kind_of(cls), cls.name, cls, BY_HAND, f"{BY_HAND} ({cls.__module__})")
        self.entries = [old for old in self.entries if attrs.evolve(old, cls=cls) != entry]
        self.entries.append(entry)

    def entry_of(self, cls: Any) -> Entry | None:
        return next((entry for entry in self.entries if entry.cls is cls), None)

    def named(self, kind: str, name: str) -> list[Entry]:
        return [entry for entry in self.entries if (entry.kind, entry.name) == (kind, name)]

    def find(self, kind: str, name: str, provider: str | None = None) -> Any:
        """The class of this kind with this name; that of ``provider``, if a run remembers one."""
        found = self.named(kind, name)
        if wanted := [entry for entry in found if entry.provider == provider]:
            found = wanted
        elif provider and found and all(entry.provider == BUILT_IN for entry in found):
            source = "the program that ran it" if provider == BY_HAND else provider
            raise ChdpError(
                f"The {kind} plugin {name!r} of this run came from {source}, and only the built-in "
                "of that name is here. Install or register it. To use the built-in, take its "
                "line out of the recipe's [providers]."
            )
        if not found:
            hint = suggestion(name, sorted({e.name for e in self.entries if e.kind == kind}))
            raise ChdpError(f"No {kind} plugin named {name!r} is installed. {hint}{self.notes()}")
        offers = {entry.cls: entry.origin for entry in found}
        return _winner([(origin, cls) for cls, origin in offers.items()], f"{kind} plugins", name)

    def default(self, kind: str, case: str) -> str:
        """The name of the plugin whose ``default_for`` lists this case. A built-in goes first."""
        for entry in sorted(self.entries, key=lambda entry: entry.provider != BUILT_IN):
            if entry.kind == kind and case in getattr(entry.cls, "default_for", ()):
                return entry.name
        raise ChdpError(f"No {kind} plugin for {case} is installed.{self.notes()}")

    def offer(self, hook: str, name: str, what: str) -> Any:
        """One of the things that a hook offers by name. ``what`` is the word for it."""
        found = self._by_name(hook)
        if name not in found:
            hint = suggestion(name, sorted(found))
            raise ChdpError(f"There is no {what} named {name!r}. {hint}{self.notes()}")
        return choose(found[name], what, name)

    def analyses(self, providers: Mapping[str, str]) -> dict[str, hookspecs.Analysis]:
        """By name, that of the name's provider, or else the built-in, or else any package's."""
        found, chosen = self._by_name("chdp_analyses"), {}
        for name in {**found, **providers}:
            provider, offers = providers.get(name, BUILT_IN), found.get(name, [])
            own = [offer for offer in offers if provider_in(offer[0]) == provider]
            if name in providers and not own:
                refuse = partial(self._refuse_analysis, name, provider)
                chosen[name] = hookspecs.Analysis(refuse, check=refuse)
            else:
                rivals = [(origin, _guarded(each, name, origin)) for origin, each in own or offers]
                chosen[name] = _winner(rivals, "analyses", name)
        return chosen

    def _refuse_analysis(self, name: str, provider: str, _: Any) -> None:
        raise ChdpError(
            f"The recipe takes the analysis {name!r} from {provider}, and no installed package of "
            f"that name offers it. Install that, or fit with another [providers].{self.notes()}"
        )

    def stand_ins(self, hook: str) -> dict[str, str]:
        """By name, the package that overrides each of a hook's built-in entries."""
        return {
            name: _winner([(each, provider_in(each)) for each, _ in offers], "answers", name)
            for name, offers in self._by_name(hook).items()
            if offers[1:] and is_built_in(offers[0][0])
        }

    def _by_name(self, hook: str) -> dict[str, list[tuple[str, Any]]]:
        found: dict[str, list[tuple[str, Any]]] = {}
        listed = sorted(self.implementations(hook), key=lambda each: not is_built_in(each[0]))
        for origin, function in listed:
            offered: Mapping[str, Any] = function() or {}
            for name, thing in offered.items():
                found.setdefault(name, []).append((origin, thing))
        return found

    def answers(self, hook: str, **arguments: Any) -> list[tuple[str, Any]]:
        """Each origin with its answer to a hook, other than None."""
        asked = [
            (impl.plugin_name, impl.function(*(arguments[name] for name in impl.argnames)))
            for impl in self._hook(hook).get_hookimpls()
        ]
        return [(origin, answer) for origin, answer in asked if answer is not None]

    def implementations(self, hook: str) -> list[tuple[str, Any]]:
        """Each origin with its function for a hook, for callers that survive one's failure."""
        found = self._hook(hook).get_hookimpls()
        return [(each.plugin_name, each.function) for each in found]

    def call(self, hook: str, **arguments: Any) -> list[Any]:
        """The answers to a hook, other than None, in the order that their modules were loaded."""
        return self._hook(hook)(**arguments)[::-1]

    def notes(self) -> str:
        """What may explain why something was not found."""
        broken = [f" Note that {failure}." for failure in self.broken]
        return "".join(broken + [f" Note that {fault}" for fault in self.ignored])


def _guarded(analysis: Any, name: str, origin: str) -> hookspecs.Analysis:
    """Another package's analysis, with failures that name it."""
    guard = blaming(f"The analysis {name!r} of {origin} failed")
    keys = () if is_built_in(origin) else ("run", "summary", "warnings", "check")
    given = {key: getattr(analysis, key) for key in keys}
    return attrs.evolve(analysis, **{key: guard(each) for key, each in given.items() if each})


def _provider(point: EntryPoint) -> str:
    return point.dist.name if point.dist else point.name


def _origin(point: EntryPoint) -> str:
    return f"{_provider(point)} ({point.value})"


def provider_in(origin: str) -> str:
    return origin.partition(" (")[0]


def is_built_in(origin: str) -> bool:
    return provider_in(origin) == BUILT_IN


def _winner(offers: list[tuple[str, T]], what: str, name: str) -> T:
    rivals = [offer for offer in offers if not is_built_in(offer[0])] or offers
    if len(rivals) > 1:
        origins = " and ".join(origin for origin, _ in rivals)
        raise ChdpError(f"Two {what} are named {name!r}: from {origins}. Remove one.")
    return rivals[0][1]


def choose(offers: list[tuple[str, T]], what: str, name: str) -> T:
    """The winner among some origins' things of one name, with a notice if a built-in lost."""
    winner = _winner(offers, f"{what}s", name)
    if len(offers) > 1:
        announce(what, name, next(origin for origin, _ in offers if not is_built_in(origin)))
    return winner


def announce(what: str, name: str, origin: str) -> None:
    warn(f"The {what} {name!r} from {origin} is used in place of the built-in of that name.")


@cache
def installed() -> Registry:
    return Registry(entry_points(group="chdp"))


def provided(name: str, *, required: bool = True) -> Any:
    """What the entry point of this name leads to. It needs no registry, so a plugin may ask."""
    offers = [(_origin(each), each) for each in entry_points(group="chdp") if each.name == name]
    if offers:
        return _winner(offers, "entry points", name).load()
    if required:
        raise ChdpError(f"No installed package provides {name}. Install {BUILT_IN} again.")
    return None


def forwarding(module: str) -> Callable[[str], Any]:
    """The ``__getattr__`` of a module whose names come from the entry point that bears its name."""
    home = cache(lambda: provided(module))

    def find(name: str) -> Any:
        if name == "__all__" or (not name.startswith("_") and name in home().__all__):
            return getattr(home(), name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def register(cls: T) -> T:
    """Make a plugin class known by name without installing a package. Works as a decorator.

    Args:
        cls: a kernel, likelihood, weight prior, allocation or update.

    Returns:
        The class.
    """
    installed().add(cls)
    return cls
