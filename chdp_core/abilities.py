"""What a plugin can do beyond its protocol: one small protocol for each optional ability.

A plugin has an ability if it has the method; it need not inherit anything.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self

from numpy.random import Generator

from chdp_core.data import Array, Data
from chdp_core.protocols import ComponentPosterior, Params, Update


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
        """(J,) a_j, where the variable ``log_q`` holds the logs of independent Gamma(a_j, 1) draws
        and is what ``log_weights`` returns. Updates then integrate q out."""


class Reshares(Protocol):
    def reshare(
        self, rng: Generator, params: Params, pair: list[int], before: Array, after: Array
    ) -> tuple[Params, float]:
        """In a split or merge, propose ``log_p`` anew as two components' (D, 2) counts change.

        Returns it, and the log of prior ratio × reverse proposal / proposal.
        """


class HasExampleData(Protocol):
    def example_data(self, data: Data) -> Data:
        """The conformance checks' rows, changed to suit the plugin."""


class Generic(Protocol):
    def covering(self, model: Any, keys: Sequence[str], sweep: str) -> Sequence[Update]:
        """For an update that suits any variable: copies that serve ``keys``, each with a stage."""
