"""What a plugin can do beyond its protocol: its optional abilities, and its flags.

A plugin has an ability if it has the method; it need not inherit anything. ``Traits.of`` reads them
once, and the rest of chdp asks the traits, never the plugin.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import IntEnum, auto
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import attrs
from numpy.random import Generator

from chdp_core.data import Array, Data
from chdp_core.errors import ChdpError, near_miss, warn
from chdp_core.protocols import ComponentPosterior, Params, Step, Update

__all__ = [
    "AdaptsUpdates",
    "AddsToAnnData",
    "BringsUpdates",
    "ChecksAnalysis",
    "ChecksModel",
    "Derivation",
    "FitsComponents",
    "FollowsLikelihood",
    "Generic",
    "HasExampleData",
    "HasFeatures",
    "HasFeaturesGiven",
    "HasFinding",
    "HasGammaWeights",
    "HasGlobalLevel",
    "HasGradient",
    "HasLayers",
    "HasMean",
    "HasPredictiveDensity",
    "HasPredictiveMean",
    "HasRowWeights",
    "Imputes",
    "IsOrdered",
    "Prepares",
    "Recurs",
    "Reshares",
    "Resolves",
    "SplitsInTurn",
    "Starts",
    "TakesBatch",
    "TakesCovariates",
    "TakesDesign",
    "Traits",
    "Turns",
]


class Resolves(Protocol):
    def resolve(self, data: Data, priors: str) -> Self:
        """A copy with every data-dependent default filled in; ``priors`` is "default" or "paper".

        It is saved in the run's recipe, so resolving a resolved plugin must change nothing.
        """


class BringsUpdates(Protocol):
    def updates(self, sweep: str) -> Sequence[Update]:
        """Its own updates for the sweep of that name. The generic sampler serves the rest."""


class Starts(Protocol):
    def start(self, rng: Generator, data: Data, z: Array, params: Params) -> Params:
        """Better starting values than ``params``, a prior draw, for the allocation ``z``."""


class HasGlobalLevel(Protocol):
    def global_params(self, params: Params) -> Params:
        """The variables of one group that sits at the global values."""


class HasFinding(Protocol):
    def report_finding(self, fit: Any, part: Any) -> str | None:
        """A sentence on this kernel's ``Part``, for a report that finds its covariate to matter."""


class Recurs(Protocol):
    def known_period(self) -> float | None:
        """The period of a kernel that repeats, in the covariate's units; None if it is learned.

        A run then tests for a cycle of that period, or looks for one.
        """


class IsOrdered(Protocol):
    def time_column(self) -> str | None:
        """For a likelihood that orders the rows: by which column, or None for the input's order.

        Sticky states then follow the same order.
        """


class Prepares(Protocol):
    def prepare(self, data: Data, fitting: bool) -> Data:
        """Add ``extras`` and drop the rows that are only conditioned on.

        When not ``fitting``, the rows are new ones and their responses may be NaN.
        """


class HasMean(Protocol):
    def mean(self, data: Data, params: Params) -> Array:
        """(J, G) or (n, J, G) E[y | θ_j]. Without it, the mean is simulated."""


class HasPredictiveMean(Protocol):
    def predictive_mean(self, data: Data, params: Params) -> Array:
        """``mean`` for new rows, with the "obs" variables integrated out rather than drawn."""


class HasPredictiveDensity(Protocol):
    def log_predictive(self, data: Data, params: Params) -> Array:
        """``log_density`` for new rows, likewise."""


class HasFeatures(Protocol):
    def features(self, data: Data) -> Array:
        """(n, r) coordinates in which near rows are alike. Without it, the scaled responses."""


class HasFeaturesGiven(Protocol):
    def features_given(self, data: Data, z: Array) -> Array:
        """``features`` for the metaclusters, which may use the point partition ``z``."""


class TakesBatch(Protocol):
    def with_batch(self, column: str | None) -> Self:
        """A copy whose components share a shift for each label in ``data.columns[column]``.

        It serves the recipe's ``data.batch``. With None, a copy that has no such shift.
        """


class HasGradient(Protocol):
    def log_density_gradient(self, data: Data, z: Array, params: Params) -> Params:
        """Of Σ_i log f(y_i | θ_{z_i}), by each variable that has a "component" dimension."""


class Imputes(Protocol):
    def impute(self, rng: Generator, data: Data, z: Array, params: Params) -> Array:
        """``data.y`` with each missing cell drawn given the rest of its row and its component.

        Splits and merges then see complete rows, as does ``moves.on_complete_rows``.
        """


class FitsComponents(Protocol):
    def component_posterior(self, data: Data, params: Params, rows: Array) -> ComponentPosterior:
        """The posterior of a component that holds these rows. It enables splits and merges."""


class Turns(NamedTuple):
    """Rows that choose between two sides one after another; the arguments of ``take_side``.

    Attributes:
        side: (m,) 0 or 1; filled in if there are ``uniform`` values, and otherwise only scored.
        log_odds: (m,) for side 1, from the weights and kernels.
        urns: (D, 2) each side's weight in each group, which grows as rows arrive.
    """

    side: Array
    log_odds: Array
    group: Array
    urns: Array
    uniform: Array


class SplitsInTurn(Protocol):
    def split_in_turn(self, data: Data, params: Params, rows: Array, turns: Turns) -> float:
        """Take the turns of ``rows[2:]``, adding to each row's odds what the earlier rows say.

        The first two rows found the sides. Returns the log probability of the sides.
        """


class ChecksAnalysis(Protocol):
    def check_analysis(self, analysis: Mapping[str, Any]) -> None:
        """Refuse a bad ``[analysis]`` table before sampling."""


class HasLayers(Protocol):
    def layers(self, fit: Any) -> Mapping[str, Array]:
        """(n, G) matrices for ``Fit.annotate`` to write."""


class AddsToAnnData(Protocol):
    def add_to_anndata(self, fit: Any, adata: Any, key: str) -> None:
        """Write results of its own, once ``Fit.annotate`` has written the rest under ``key``."""


class HasGammaWeights(Protocol):
    def gamma_shape(self, params: Params) -> Array:
        """(J,) or (D, J) a, where the variable ``log_q`` holds the logs of independent Gamma(a, 1)
        draws and is what ``log_weights`` returns. Updates then integrate q out.

        It is needed only beside ``updates`` of its own, or if the prior is no ``LogGamma``.
        """


class HasRowWeights(Protocol):
    def log_row_weights(self, data: Data, params: Params) -> Array:
        """(n, J) the log of a further factor on each row's weights, from the row's ``columns``.

        It may be of any size, and is given no responses.
        """


class TakesCovariates(Protocol):
    def with_covariates(self, columns: Sequence[str], text_columns: Sequence[str]) -> Self:
        """A copy whose ``columns`` are the recipe's covariates.

        For a weight prior, their kernels are then left out.
        """


class TakesDesign(Protocol):
    def with_design(self, formula: str) -> Self:
        """A copy that serves the recipe's ``data.design``."""

    def design_terms(self, data: Data) -> Mapping[str, Array]:
        """``Data.design``, from the rows' ``group_columns``."""


class Reshares(Protocol):
    def reshare(
        self, rng: Generator, params: Params, pair: list[int], before: Array, after: Array
    ) -> tuple[Params, float]:
        """In a split or merge, propose ``log_p`` anew as two components' (D, 2) counts change.

        Returns it, and the log of prior ratio × reverse proposal / proposal.
        """


class AdaptsUpdates(Protocol):
    def adapted(self, update: Update, model: Any) -> Iterable[Step]:
        """For an allocation: an update's steps, made valid for a model whose rows are dependent.

        Without it, only updates of the components given z are kept. A generic walk does the rest.
        """


class FollowsLikelihood(Protocol):
    def following(self, likelihood: Any) -> Self:
        """For an allocation: a copy that suits this likelihood, before any row is read."""


class ChecksModel(Protocol):
    def check_model(self, model: Any) -> None:
        """For an allocation: refuse a model that it cannot serve, before sampling."""


class HasExampleData(Protocol):
    def example_data(self, data: Data) -> Data:
        """The conformance checks' rows, changed to suit the plugin."""


class Generic(Protocol):
    def covering(self, model: Any, keys: Sequence[str], sweep: str) -> Sequence[Update]:
        """For an update that suits any variable: copies that serve ``keys``, each with a stage."""


Ability = TypeVar("Ability")


_OF_PARTS: tuple[type, ...] = (Resolves, BringsUpdates, Starts, HasExampleData)
_ABILITIES: dict[str, tuple[type, ...]] = {
    "kernel": (*_OF_PARTS, HasFinding, HasGlobalLevel, Recurs),
    "weights": (
        *_OF_PARTS,
        *(HasGlobalLevel, HasGammaWeights, Reshares, HasRowWeights, TakesCovariates, TakesDesign),
    ),
    "likelihood": (
        *_OF_PARTS,
        *(Prepares, HasMean, HasPredictiveMean, HasPredictiveDensity, HasFeatures),
        *(FitsComponents, SplitsInTurn, ChecksAnalysis, HasLayers, TakesBatch),
        *(HasFeaturesGiven, AddsToAnnData, HasGradient, Imputes, IsOrdered, TakesCovariates),
    ),
    "allocation": (
        Resolves,
        BringsUpdates,
        HasExampleData,
        AdaptsUpdates,
        FollowsLikelihood,
        ChecksModel,
    ),
    "update": (Generic,),
}
_FLAGS = {
    "kernel": ("categorical", "covariate_columns"),
    "weights": ("pooled", "covariates", "columns", "text_columns", "group_columns"),
    "likelihood": (
        "counts",
        "sparse",
        "columns",
        "text_columns",
        "defaults",
        "nouns",
        "least_contrast",
        "takes_missing",
        "takes_text",
        "compact_trace",
        "uncensored",
    ),
    "allocation": ("columns", "text_columns"),
    "update": ("stage", "supplementary", "knows_sticky", "any_allocation", "any_likelihood"),
}
# The members that each kind must have. The first tells the kinds apart.
REQUIRED = {
    "kernel": ("log_kernel", "covariate", "encode", "variables"),
    "likelihood": ("log_density", "variables", "simulate"),
    "weights": ("log_weights", "components", "variables"),
    "update": ("steps",),
    "allocation": ("law", "variables"),
}


def method_of(ability: type) -> str:
    return next(name for name in vars(ability) if not name.startswith("_"))


class Stage(IntEnum):
    """Where in a sweep an update runs.

    Attributes:
        SEARCH: warm-up's searches.
        COMPONENTS: given z, with nothing integrated out.
        AUGMENT: ξ is drawn, and holds until ``MARGINAL``.
        KERNELS: q may be integrated out from here to ``WEIGHTS``, but not in the paper's sweep.
        SLICE, TRUNCATED: the paper's u is drawn, and bounds the kernels.
        SPLIT, CONCENTRATIONS: splits and merges; α, α₀ and p.
        WEIGHTS: q is drawn.
        HYPERPARAMETERS: the kernels' shared variables.
        MARGINAL: z may be integrated out.
        ALLOCATE: z is drawn.
    """

    SEARCH = auto()
    COMPONENTS = auto()
    AUGMENT = auto()
    KERNELS = auto()
    SLICE = auto()
    TRUNCATED = auto()
    SPLIT = auto()
    CONCENTRATIONS = auto()
    WEIGHTS = auto()
    HYPERPARAMETERS = auto()
    MARGINAL = auto()
    ALLOCATE = auto()


class Derivation:
    """What was derived from which of a class's methods, as its class attribute ``derivation``.

    A subclass that overrides one of the methods loses what was derived from it, and the generic
    sampler takes over. If it all still holds, the subclass says ``derivation = Base.derivation``.

    Args:
        family: the name by which specialised updates find the plugin, with ``moves.parts_in``.
        updates: the methods that those updates were derived from.
        members: for an optional method, the methods that it was derived from.
    """

    def __init__(self, family: str, *, updates: Sequence[str], **members: Sequence[str]) -> None:
        self.family = family
        self.sources = {"updates": updates, **members}


@attrs.frozen(eq=False, kw_only=True)
class Traits:
    """One plugin's flags, which are class attributes or properties, and its abilities.

    Attributes:
        categorical: the kernel takes its covariate as text.
        covariate_columns: those of a kernel on several. Its ``encode`` gets a list of them.
        takes_missing: a row may lack some of its responses, which are then NaN.
        takes_text: responses may be text or yes/no, as ``Data.categories`` lays them out.
        compact_trace: components have one prior, and values by response need only four digits.
        counts: the responses must be whole numbers.
        sparse: ``data.y`` is a CSR array.
        columns: the further input columns that the plugin needs in ``data.columns``.
        text_columns: those of them to read as text, whatever they look like.
        group_columns: those that a weight prior needs with one value for each group.
        uncensored: by column that says how a response was observed, its value if that was in full.
        defaults: recipe defaults that suit the likelihood, such as ``{"sampler.draws": 300}``. A
            value may be a function of the number of responses.
        nouns: what the likelihood's users call a row and a response.
        least_contrast: is accepted, as in release 1.1. No built-in fusing rule reads it.
        pooled: the weight prior and the kernels see all rows as one group.
        covariates: false if the weight prior takes no kernels.
        stage: the update's place in a sweep.
        supplementary: the variables that the update writes still need another to serve them.
        knows_sticky: the update is given a sticky model as it is, and allows for that itself.
            Any other gets the plain model of the rows or of the spells.
        any_allocation: the same for every allocation, through ``Model.law``.
        any_likelihood: the update asks no more of a likelihood than its protocol and abilities.
            Only then does a move of z that looks at the responses run under sticky states.
        family: that of its ``Derivation``, while the specialised updates apply.
        lost: each member that it would inherit, with the overridden methods that it came from.
    """

    plugin: Any
    categorical: bool = False
    covariate_columns: Sequence[str] = ()
    takes_missing: bool = False
    takes_text: bool = False
    compact_trace: bool = False
    counts: bool = False
    sparse: bool = False
    columns: Sequence[str] = ()
    text_columns: Sequence[str] = ()
    group_columns: Sequence[str] = ()
    uncensored: Mapping[str, Any] = attrs.field(factory=dict)
    defaults: Mapping[str, Any] = attrs.field(factory=dict)
    nouns: tuple[str, str] = ("row", "response")
    least_contrast: float = 0.0
    pooled: bool = False
    covariates: bool = True
    stage: Stage = Stage.COMPONENTS
    supplementary: bool = False
    knows_sticky: bool = False
    any_allocation: bool = False
    any_likelihood: bool = False
    family: str | None = None
    lost: Mapping[str, list[str]] = attrs.field(factory=dict)
    abilities: frozenset[type] = frozenset()

    @classmethod
    def of(cls, plugin: Any) -> Self:
        """Of an instance or a class. A recipe key is never taken for a method of the same name."""
        kind = kind_of(plugin)
        family, lost = _inheritance(plugin if isinstance(plugin, type) else type(plugin))
        abilities = [
            ability
            for ability in _ABILITIES[kind]
            if callable(getattr(plugin, method_of(ability), None))
            and (ability is BringsUpdates or method_of(ability) not in lost)
        ]
        flags = {name: getattr(plugin, name) for name in _FLAGS[kind] if hasattr(plugin, name)}
        if not isinstance(flags.get("stage", 0), int):
            warn(f"The stage of {plugin.name!r} is no chdp_core.moves.Stage, and is ignored.")
            del flags["stage"]
        return cls(plugin=plugin, family=family, lost=lost, abilities=frozenset(abilities), **flags)

    def get(self, ability: type[Ability]) -> Ability | None:
        """The plugin, typed as having this ability; None if it lacks it."""
        return self.plugin if ability in self.abilities else None

    def has(self, ability: type) -> bool:
        return ability in self.abilities

    def require(self, ability: type[Ability]) -> Ability:
        if ability not in self.abilities:
            raise ChdpError(f"This needs {method_of(ability)}, which {self.plugin.name!r} lacks.")
        return self.plugin

    @property
    def takes_counts(self) -> bool:
        return self.counts or self.sparse


def columns_of(kernel: Any) -> tuple[str, ...]:
    """The input columns that a kernel is a function of."""
    return tuple(Traits.of(kernel).covariate_columns) or (kernel.covariate,)


def kind_of(plugin: Any) -> str:
    for kind, (method, *_) in REQUIRED.items():
        if hasattr(plugin, method):
            return kind
    methods = [members[0] for members in REQUIRED.values()]
    hints = [f" Is {name!r} misspelt?" for name in dir(plugin) if near_miss(name, methods)]
    raise ChdpError(
        f"{plugin!r} is not a plugin: it has none of the methods {', '.join(methods)}."
        + "".join(hints)
    )


def _inheritance(cls: type) -> tuple[str | None, dict[str, list[str]]]:
    """``Traits.family`` and ``Traits.lost``, from each derivation's nearest class.

    The first gives the family. The others still say which inherited methods can be trusted.
    """
    bases: dict[Derivation, type] = {}
    for base in cls.__mro__:
        if isinstance(derivation := vars(base).get("derivation"), Derivation):
            bases.setdefault(derivation, base)
    if not bases:
        return None, {}
    nearest, lost = next(iter(bases)), {}
    for derivation, base in bases.items():
        for member, sources in derivation.sources.items():
            if member == "updates":
                inherited = derivation is nearest
            else:
                inherited = hasattr(base, member) and not _overridden(cls, base, [member])
            if inherited and (changed := _overridden(cls, base, sources)):
                lost[member] = changed
    return None if "updates" in lost else nearest.family, lost


def _overridden(cls: type, base: type, names: Sequence[str]) -> list[str]:
    return [name for name in names if getattr(cls, name, None) is not getattr(base, name, None)]


def misspellings(plugin: Any) -> Iterator[tuple[str, str]]:
    """Each member that is nearly one of the contract's, which its class lacks, with that one."""
    kind, cls = kind_of(plugin), type(plugin)
    known = ["name", "derivation", "default_for", *REQUIRED[kind], *_FLAGS[kind]]
    known += map(method_of, _ABILITIES[kind])
    keys = attrs.fields_dict(cls) if attrs.has(cls) else {}
    for base in cls.__mro__[:-1]:
        for name in vars(base):
            is_option = name in keys and not isinstance(getattr(plugin, name), bool)
            if name.startswith("_") or name in known or is_option:
                continue
            if meant := near_miss(name, [each for each in known if each not in vars(base)]):
                yield name, meant
