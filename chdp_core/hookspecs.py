"""The hooks that a module in the entry-point group ``chdp`` may implement, and their types."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import pluggy

if TYPE_CHECKING:
    from numpy.random import Generator

    from chdp_core.data import Array, Data
    from chdp_core.model import Model
    from chdp_core.protocols import Allocation, ComponentLikelihood, Kernel, Update, WeightPrior

hookspec = pluggy.HookspecMarker("chdp")
hookimpl = pluggy.HookimplMarker("chdp")


@attrs.frozen
class Analysis:
    """Something that is read off a fit. ``fit.analysis(name)`` runs it once and keeps its result.

    Attributes:
        run: gives the result, which may be anything, for a ``Fit``.
        summary: gives, for the result, entries to add to summary.json.
        warnings: gives, for the result, sentences for the run to warn with.
        of_cut: false if the result is the same wherever the tree of clusters is cut.
        check: is shown the job, with its ``recipe``, ``data`` and ``model``, before any sampling.
            It may refuse it with a ``ChdpError``.
        store: is given the run once its chains have ended, and may add to trace.nc.
    """

    run: Callable[[Any], Any]
    summary: Callable[[Any], Mapping[str, Any]] | None = attrs.field(default=None, kw_only=True)
    warnings: Callable[[Any], Iterable[str]] | None = attrs.field(default=None, kw_only=True)
    of_cut: bool = attrs.field(default=True, kw_only=True)
    check: Callable[[Any], object] | None = attrs.field(default=None, kw_only=True)
    store: Callable[[Any], None] | None = attrs.field(default=None, kw_only=True)


@attrs.frozen(eq=False, kw_only=True)
class Evidence:
    """One variant's fit to every row, and what the study knows of the truth.

    Attributes:
        fit: it has no refit. Its ``summary["seconds"]`` is the CPU time of sampling.
        labels: the true label of each row of ``fit.model.data``; None if the data have none.
        true_log_density: of the rows that have one and that the model scores; None if no row does.
        log_density: the log of the posterior mean density at those rows, taken as new ones.
    """

    fit: Any
    labels: "Array | None" = None
    true_log_density: "Array | None" = None
    log_density: "Array | None" = None


@attrs.frozen
class Measure:
    """A column of a study's results.

    Attributes:
        title: its name in the report.
        better: 1 if more is better, −1 if less is, and 0 if it ranks nothing.
        score: its value for one fit; None where it does not apply.
    """

    title: str = attrs.field(validator=attrs.validators.min_len(1))
    better: int = attrs.field(validator=attrs.validators.in_((-1, 0, 1)))
    score: Callable[[Evidence], float | None]


@hookspec
def chdp_kernels() -> "Iterable[type[Kernel]] | None":
    """Kernel classes."""


@hookspec
def chdp_likelihoods() -> "Iterable[type[ComponentLikelihood]] | None":
    """Component likelihood classes."""


@hookspec
def chdp_weight_priors() -> "Iterable[type[WeightPrior]] | None":
    """Weight prior classes."""


@hookspec
def chdp_allocations() -> "Iterable[type[Allocation]] | None":
    """Allocation classes."""


@hookspec
def chdp_updates() -> "Iterable[type[Update]] | None":
    """Update classes."""


@hookspec
def chdp_sweep(name: str, model: "Model") -> "Sequence[str | Update] | None":
    """The updates, in order, of the sweep called ``name``; None if that sweep is not yours."""


@hookspec
def chdp_analyses() -> Mapping[str, Analysis] | None:
    """By name, what can be read off a fit. One with a built-in's name takes that one's place."""


@hookspec
def chdp_tables(fit: Any) -> Mapping[str, Any] | None:
    """DataFrames to write into the run folder, by a file name that ends in ".csv"; or None."""


@hookspec
def chdp_report_sections(fit: Any) -> Iterable[Any] | None:
    """``chdp_core.report.Section`` objects for the report; None if the fit is not yours."""


@hookspec
def chdp_simulations() -> Mapping[str, Any] | None:
    """By name, functions from a seed to a DataFrame and a recipe (a dict) that suits it.

    The table's column "truth" holds the clusters; "true_log_density" is optional.
    """


@hookspec
def chdp_demos() -> Mapping[str, Callable[[], tuple[Any, Any, str | None]]] | None:
    """By name, functions that give a DataFrame, its recipe (a dict) and its column of labels."""


@hookspec
def chdp_losses() -> "Mapping[str, Callable[[Array, int], Array]] | None":
    """By name, convex functions f(sizes, n) with f(0) = 0, for losses between partitions of n rows.

    The loss is Σ f(one's cluster sizes) + Σ f(the other's) − 2 Σ f(the sizes of their overlaps).
    """


@hookspec
def chdp_fusing_rules() -> Mapping[str, type] | None:
    """By name, attrs classes whose ``gaps(sample)`` says how far apart unions of clusters are."""


@hookspec
def chdp_measures() -> Mapping[str, Measure] | None:
    """By column name, what a study measures on each fit."""


@hookspec
def chdp_starts() -> "Mapping[str, Callable[[Generator, Model, int], Array]] | None":
    """By name, functions from a generator, a model and a number of clusters to (n,) components."""


@hookspec
def chdp_rows(wanted: Any) -> Any:
    """The rows that a ``recipe.Wanted`` asks for. With no answer, only a DataFrame can be fitted.

    The built-in answer asks ``chdp_readers``, joins what they give, and takes any subsample.
    """


@hookspec
def chdp_check_rows(data: "Data", place: Callable[[int, str], str]) -> None:
    """Warn of rows that look misread. ``place(row, column)`` says where a cell is, in words."""


@hookspec
def chdp_executors(scheduler: Any) -> Any:
    """The workers for a run's ``scheduler``; None if it is of another executor's kind.

    They have ``close()`` and ``stream(function, shared, queue)``. That empties the deque, which may
    grow meanwhile, and yields ``(task, function(shared, task))``.
    """


@hookspec
def chdp_readers() -> Mapping[str, Any] | None:
    """By name, ``Reader`` objects for files or objects. The built-in ones are asked last."""
