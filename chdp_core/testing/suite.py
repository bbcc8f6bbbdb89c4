"""Which checks apply to a plugin, and running them."""

import zlib
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core.errors import ChdpError, explain, suggestion
from chdp_core.registry import KINDS, installed
from chdp_core.testing import audit, chains, declarations, densities, geweke
from chdp_core.testing.cases import Case
from chdp_core.testing.verdicts import Failure
from chdp_core.traits import Traits, kind_of

Check = Callable[[Case, Generator], str]

# Each check of a plugin's own methods, with the method that a plugin must have for it to apply.
_OF_METHODS: dict[str, tuple[Check, str]] = {
    "declarations": (declarations.check_declarations, "variables"),
    "shapes": (declarations.check_shapes, "variables"),
    "independence": (declarations.check_independence, "variables"),
    "bounded": (declarations.check_bounded, "log_kernel"),
    "domains": (densities.check_domains, "variables"),
    "gradient": (densities.check_gradient, "log_density_gradient"),
    "prior": (densities.check_prior, "variables"),
    "density": (densities.check_density, "log_density"),
    "component_posterior": (densities.check_component_posterior, "component_posterior"),
}
# Of those, the ones that look at the variables alone.
_OF_PRIORS = ("declarations", "domains", "prior")
_OF_SWEEPS: dict[str, Check] = {
    "sweep": chains.check_sweep,
    "seeding": chains.check_seeding,
    "saving": chains.check_saving,
    "audit": audit.check_audit,
    "geweke": geweke.check_geweke,
    "geweke_refit": partial(geweke.check_geweke, refit=True),
}
# If one of these fails, the later checks would only repeat it.
_FOUNDATIONS = ("declarations", "shapes", "sweep")


@attrs.frozen
class Result:
    """The outcome of one check.

    Attributes:
        plugin: its kind and name, such as "kernel gaussian".
        name: the check's name.
        detail: why it failed, or what was compared.
    """

    plugin: str
    name: str
    passed: bool
    detail: str = ""


def _explain(error: Exception) -> str:
    return str(error) if isinstance(error, Failure | ChdpError) else explain(error)


def _plan(case: Case, sweep: str | None) -> Iterator[tuple[str, Check, Case, str]]:
    """Each check with its case, and a note of the sweep if that is not the default."""
    lost = Traits.of(case.plugin).lost
    for name, (function, method) in _OF_METHODS.items():
        applies = case.kind != "update" and (case.kind != "allocation" or name in _OF_PRIORS)
        if applies and hasattr(case.plugin, method) and method not in lost:
            yield name, function, case, ""
    for each in [sweep] if sweep else case.sweeps():
        swept = attrs.evolve(case, sweep=each)
        for name, function in _OF_SWEEPS.items():
            yield name, function, swept, "" if each == "default" else f"[{each} sweep] "


def run_checks(
    plugin: Any,
    *companions: Any,
    sweep: str | None = None,
    only: Collection[str] | None = None,
    effort: float = 1.0,
    seed: int = 0,
    sticky: bool = False,
) -> Iterator[Result]:
    """Check a kernel, likelihood, weight prior, allocation or update. Yields each result.

    Args:
        plugin: an instance, or a class to be made by its ``example()`` or from its defaults.
        companions: the plugins to check it with. Stock ones fill the rest of the model.
        sweep: the sweep's name. Default: "default", and "paper" if the plugin has steps for it.
        only: the names of the checks to run. Default: all that apply.
        effort: multiplies the number of draws; four times as many find an error half the size.
        seed: of every draw. A correct plugin passes with any.
        sticky: check it in a model whose states last.
    """
    known = [*_OF_METHODS, *_OF_SWEEPS]
    wanted = known if only is None else [only] if isinstance(only, str) else only
    for name in set(wanted) - set(known):
        raise ChdpError(f"There is no check named {name!r}. {suggestion(name, known)}")
    if not effort >= 0.25:
        raise ChdpError(f"effort must be at least 0.25; got {effort!r}.")
    label = f"{kind_of(plugin)} {getattr(plugin, 'name', plugin)}"
    try:
        case = attrs.evolve(Case.around(plugin, companions, sticky), effort=effort)
        for name, function, each, note in _plan(case, sweep):
            if name in wanted:
                # A check's draws do not depend on which others run.
                rng = np.random.default_rng([seed, zlib.crc32(f"{label}{note}{name}".encode())])
                passed, detail = _attempt(function, each, rng)
                yield Result(label, name, passed, f"{note}{detail}".strip())
                if not passed and name in _FOUNDATIONS:
                    return
    except Exception as error:
        yield Result(label, "model", False, _explain(error))


def _attempt(function: Check, case: Case, rng: Generator) -> tuple[bool, str]:
    try:
        with np.errstate(all="ignore"):
            return True, function(case, rng)
    except Exception as error:
        return False, _explain(error)


def check(
    plugin: Any,
    *companions: Any,
    sweep: str | None = None,
    only: Collection[str] | None = None,
    effort: float = 1.0,
    seed: int = 0,
    sticky: bool = False,
) -> None:
    """``run_checks`` as a test: raises AssertionError, listing the checks that failed."""
    __tracebackhide__ = True
    results = list(
        run_checks(
            plugin, *companions, sweep=sweep, only=only, effort=effort, seed=seed, sticky=sticky
        )
    )
    if not results:
        raise AssertionError(f"None of the checks {only!r} applies to {plugin!r}.")
    if failures := [f"{r.plugin}: {r.name}: {r.detail}" for r in results if not r.passed]:
        raise AssertionError("\n".join(failures))


def check_named(name: str) -> Iterator[Result]:
    """``run_checks`` on every installed plugin of this name, or on one, as "kernel:gaussian".

    Args:
        name: the plugin's.

    Returns:
        A ``Result`` for each check.
    """
    registry = installed()
    kind, _, bare = name.rpartition(":")
    if kind and kind not in KINDS:
        raise ChdpError(f"There is no kind of plugin called {kind!r}. {suggestion(kind, KINDS)}")
    kinds = [kind] if kind else sorted({e.kind for e in registry.entries if e.name == bare})
    if not kinds:
        hint = suggestion(bare, sorted({entry.name for entry in registry.entries}))
        raise ChdpError(f"No plugin named {bare!r} is installed. {hint}{registry.notes()}")
    classes = [registry.find(each, bare) for each in kinds]
    return (result for cls in classes for result in run_checks(cls))
