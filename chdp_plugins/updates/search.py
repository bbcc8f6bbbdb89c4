"""A greedy search over whole clusters, so that warm-up forgets the start. It is not in the paper.

It has no acceptance ratio and leaves no distribution invariant, so it runs in warm-up only. Its
score is a rough log evidence: the mixture's log-likelihood at each cluster's fitted θ, less a
charge for each cluster. One round is:

1. Merge the two neighbouring clusters with the highest evidence less ``as_two``, again and again,
   even at a loss. Go back to the partition with the highest ``partition_score`` on that path.
2. Largest first, cut each cluster in two by k-means and stochastic EM. Keep the cut if its
   ``as_two`` exceeds the whole's evidence, and then try both halves again.
3. Draw θ from its ``component_posterior`` for each cluster that has changed.

**Scores.** They are rough log evidences, with the allocation summed out.

For a cluster c, let M_c be its rows' marginal likelihood and f̂_c its density at the centre of its
``component_posterior``. Fitting θ costs the cluster its Occam factor, and its weights cost a BIC
charge for one level, and one more parameter for each kernel, in each group:

    occam_c = Σ_{i in c} log f̂_c(y_i) − log M_c,    bic_c = ½ (1 + kernels) Σ_d log(1 + N_cd).

With w_ic the chain's present covariate-dependent weights, a whole partition scores

    Σ_i log Σ_c w_ic f̂_c(y_i) − Σ_c (occam_c + bic_c + PRICE).

A set of rows scores log M as one cluster, and as two clusters, 0 and 1,

    Σ_i log(s_i0 f̂_0(y_i) + s_i1 f̂_1(y_i)) − cost of s − occam_0 − occam_1 − PRICE.

The shares s are constant, over all rows or within each group, whichever has more evidence under
Beta(½, ½) priors, and cost their own Occam factor. Two clusters that exist already may instead
take s ∝ w at the cost of one bic, if that scores higher.

**Duplicates.** If the likelihood cannot fit a component, the search only removes duplicates.

Let L(j) be the mixture's log-likelihood, at the present θ and weights, when component j's density
takes the place of k's. Smallest first, cluster k joins the j with the highest L(j) if

    L(k) − L(j) < PRICE + ½ (the size of θ_k) log N_k,

that is, if less is lost than BIC charges for θ_k.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import ClassVar, NamedTuple, TypeAlias

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import betaln

from chdp_core import Array, ComponentPosterior, Model, State, Stats, Step
from chdp_core.moves import Stage, component, on_complete_rows, over, with_components
from chdp_core.numerics import features, kmeans, log_sum_exp
from chdp_core.traits import FitsComponents
from chdp_plugins.known_kinds import log_factor
from chdp_plugins.updates.laplace.components import components_of
from chdp_plugins.updates.laplace.posterior import WarmFitter
from chdp_plugins.updates.split_merge import can_screen, posterior_of

# The posterior of a component that holds some rows.
Fitting: TypeAlias = Callable[[Array], ComponentPosterior]

# The log Bayes factor that a cluster must earn: odds of 20 to 1, as the best of many cuts is taken.
PRICE = 3.0
# Jeffreys' prior on the share of a side is Beta(½, ½).
_JEFFREYS = 0.5

# When to search, as fractions of warm-up. Its second half is left to the exact updates.
_SCHEDULE = (0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.27, 0.35, 0.42, 0.5)
# Up to so many rows, screened splits and merges do most of the work, and a few searches will do.
_FEW_ROWS = 2_000
_MANY_ROWS, _SWEEPS_APART = 15_000, 25
# Merging stops this many nats a row below the best score met.
_PATIENCE = 0.1
# A cluster is tried with this many of its nearest, so that the cost grows as J rather than J².
_NEIGHBOURS = 3
# A cut takes one of this many k-means pieces: two find halves, and four a smaller part.
_PIECES = (2, 4)
# The most rounds of stochastic EM on a cut. The ordinary sweeps finish the work.
_REFINEMENTS = 6
# Where fits are dear, only the rounds within this share of warm-up try each kind of cut.
_THOROUGH = 0.15


# The scores.


class Cluster(NamedTuple):
    """(n,) log f̂_c at every row, and occam_c + bic_c + PRICE."""

    log_fit: Array
    charge: float


class Division(NamedTuple):
    """The score of m rows as two clusters, and (m,) each row's log odds for the second."""

    score: float
    log_odds: Array


class _Shares(NamedTuple):
    """(2, m) log s, its log evidence, and its cost."""

    logs: Array
    log_evidence: float
    cost: float


def _bic(state: State, rows: Array) -> float:
    sizes = np.bincount(state.model.weights.data.group[rows])
    return 0.5 * (1 + len(state.model.kernels)) * np.log1p(sizes).sum()


def _shares_within(stratum: Array, side: Array) -> _Shares:
    counts = np.array([np.bincount(stratum, mask) for mask in (~side, side)])
    logs = np.log((counts + _JEFFREYS) / (counts.sum(axis=0) + 2 * _JEFFREYS))
    log_evidence = (betaln(*(counts + _JEFFREYS)) - betaln(_JEFFREYS, _JEFFREYS)).sum()
    return _Shares(logs[:, stratum], log_evidence, cost=(counts * logs).sum() - log_evidence)


def fit_cluster(state: State, fit: Fitting, rows: Array) -> Cluster:
    posterior = fit(rows)
    log_fit = posterior.log_fit(np.arange(len(state.data)))
    occam = log_fit[rows].sum() - posterior.log_evidence
    return Cluster(log_fit, charge=occam + PRICE + _bic(state, rows))


def partition_score(clusters: dict[int, Cluster], log_weight: Array) -> float:
    """From the clusters by component, and (n, J) log w."""
    log_fit = np.transpose([cluster.log_fit for cluster in clusters.values()])
    mixture = log_sum_exp(log_weight[:, list(clusters)] + log_fit).sum()
    return mixture - sum(cluster.charge for cluster in clusters.values())


def as_two(
    state: State, fit: Fitting, rows: Array, side: Array, log_weight: Array | None = None
) -> Division:
    """``side`` (m,) marks the second cluster's rows; ``log_weight`` (2, m) is log w, if any."""
    log_fit = np.empty((2, len(rows)))
    occam = 0.0
    for index, mask in enumerate((~side, side)):
        posterior = fit(rows[mask])
        log_fit[index] = posterior.log_fit(rows)
        occam += log_fit[index, mask].sum() - posterior.log_evidence
    pooled = _shares_within(np.zeros_like(rows), side)
    by_group = _shares_within(state.model.weights.data.group[rows], side)
    shares = max(pooled, by_group, key=lambda option: option.log_evidence)
    joint = log_fit + shares.logs
    mixture = np.logaddexp(*joint).sum() - shares.cost
    if log_weight is not None:
        weighted = np.logaddexp(*(log_fit + log_weight - np.logaddexp(*log_weight))).sum()
        mixture = max(mixture, weighted - _bic(state, rows))
    return Division(score=mixture - occam - PRICE, log_odds=joint[1] - joint[0])


# The search.


@attrs.frozen
class ClusterSearch:
    """In the first half of warm-up, merge and split clusters whenever the evidence improves.

    A likelihood without ``component_posterior`` gets Laplace's approximation. If its components
    cannot be fitted one by one, clusters that another's θ explains about as well are removed.
    """

    name: ClassVar[str] = "cluster_search"
    stage: ClassVar[Stage] = Stage.SEARCH
    supplementary: ClassVar[bool] = True
    any_likelihood: ClassVar[bool] = True
    keeps_kinds: ClassVar[bool] = True

    def steps(self, model: Model) -> Iterator[Step]:
        fits = model.likelihood.traits.has(FitsComponents)
        climbs = not fits and components_of(model) is not None
        is_helped = can_screen(model) and len(model.data) <= _FEW_ROWS
        schedule = _SCHEDULE[1::3] if is_helped else _SCHEDULE[1::2] if climbs else _SCHEDULE

        @on_complete_rows
        def search(rng: Generator, state: State) -> Stats:
            return (_Search if fits else _ThriftySearch)(rng, state).run()

        def run(rng: Generator, state: State) -> Stats | None:
            if state.sweep not in _rounds(schedule, state.warmup, model):
                return None
            return search(rng, state) if fits or climbs else remove_duplicates(state)

        writes = ["z", *(p.key(name) for p in model.parts for name in over(p, "component"))]
        yield Step(self.name, run, reads=model.variables, writes=writes, warmup_only=True)


def _rounds(schedule: Sequence[float], warmup: int, model: Model) -> list[int]:
    """The sweeps to search in. On many rows, a round is worth its cost only after some sweeps."""
    apart = _SWEEPS_APART if len(model.data) > _MANY_ROWS else 1
    sweeps: list[int] = []
    for sweep in (int(share * warmup) for share in reversed(schedule)):
        if not sweeps or sweep <= sweeps[-1] - apart:
            sweeps.append(sweep)
    return sweeps


def _may_merge(model: Model, z: Array, j: int, k: int) -> bool:
    """Clusters that hold rows of two known kinds may not."""
    return model.data.kinds is None or log_factor(model.data, np.isin(z, (j, k))) > -np.inf


class _Cut(NamedTuple):
    score: float
    side: Array


class _Search:
    """One round, on its own copies of z and of the rows' log weights."""

    def __init__(self, rng: Generator, state: State) -> None:
        self.rng = rng
        self.state = state
        self.model = state.model
        self.fit: Fitting = partial(posterior_of, state)
        self.points = features(state.model, state.data)
        self.z = state["z"].copy()
        self.log_weight = state["log_probability"].copy()
        self.pieces: Sequence[int] = _PIECES
        self.changed: set[int] = set()
        self.moves = self.tried = 0

    def run(self) -> Stats:
        self._merge_all()
        waiting = list(np.argsort(np.bincount(self.z)))
        while waiting and len(np.unique(self.z)) < self.model.components:
            j = waiting.pop()
            if (k := self._split(j)) is not None:
                waiting = [j, k, *waiting]
        part = self.model.likelihood
        drawn = {j: self.fit(self._rows(j)).draw(self.rng) for j in sorted(self.changed)}
        self.state.write(part, with_components(part, self.state.params(part), drawn))
        self.state["z"] = self.z
        return Stats(self.moves, self.tried)

    def _rows(self, *components: int) -> Array:
        return np.flatnonzero(np.isin(self.z, components))

    def _merge_gain(self, j: int, k: int) -> float:
        self.tried += 1
        rows = self._rows(j, k)
        log_weight = self.log_weight[rows][:, [j, k]].T
        apart = as_two(self.state, self.fit, rows, self.z[rows] == k, log_weight)
        return np.fmax(self._as_one(j, k) - apart.score, -np.inf)

    def _as_one(self, j: int, k: int) -> float:
        return self.fit(self._rows(j, k)).log_evidence

    def _cluster(self, j: int) -> Cluster:
        return fit_cluster(self.state, self.fit, self._rows(j))

    def _is_hopeless(self, scores: list[float], whole: float) -> bool:
        """Whether to give up on a cut that has had these scores so far."""
        return False

    def _distances(self, used: list[int]) -> Array:
        """(K, K) between the clusters' centres."""
        centres = np.array([self.points[self.z == j].mean(axis=0) for j in used])
        return ((centres[:, None] - centres) ** 2).sum(axis=2)

    def _near_pairs(self) -> list[tuple[int, int]]:
        """Each cluster with those that lie nearest."""
        used = np.unique(self.z).tolist()
        near = self._distances(used).argsort(axis=1).argsort(axis=1) <= _NEIGHBOURS
        pairs = combinations(range(len(used)), 2)
        found = [(used[a], used[b]) for a, b in pairs if near[a, b] or near[b, a]]
        return [pair for pair in found if _may_merge(self.model, self.z, *pair)]

    def _merge_all(self) -> None:
        """Merge best first, on past merges that do not pay, and keep the best partition met.

        A cluster cut into many pieces may be better whole although no two pieces are.
        """
        clusters = {j: self._cluster(j) for j in np.unique(self.z).tolist()}
        gains: dict[tuple[int, int], float] = {}
        start = self.z.copy()
        best = self.z.copy()
        best_score = -np.inf
        while True:
            score = partition_score(clusters, self.log_weight)
            if score > best_score:
                best = self.z.copy()
                best_score = score
            if len(clusters) == 1 or not score > best_score - _PATIENCE * len(self.z):
                break
            gains |= {p: self._merge_gain(*p) for p in self._near_pairs() if p not in gains}
            if not gains:
                break
            pair = max(gains, key=gains.__getitem__)
            j, k = sorted(pair, key=lambda each: -np.count_nonzero(self.z == each))
            self.z[self.z == k] = j
            self.log_weight[:, j] = np.logaddexp(self.log_weight[:, j], self.log_weight[:, k])
            gains = {pair: gain for pair, gain in gains.items() if not {j, k} & set(pair)}
            clusters[j] = self._cluster(j)
            del clusters[k]
        self.z = best
        moved = best != start
        self.changed.update(np.union1d(start[moved], best[moved]).tolist())
        self.moves += len(np.unique(start[moved]))

    def _cut(self, rows: Array, pieces: int, whole: float) -> _Cut:
        """Cut one k-means piece off the rows and refine the cut by stochastic EM."""
        labels = kmeans(self.rng, self.points[rows], pieces)
        side = labels == self.rng.choice(np.unique(labels))
        best, scores = _Cut(-np.inf, side), list[float]()
        for _ in range(_REFINEMENTS):
            if side.all() or not side.any():
                break
            division = as_two(self.state, self.fit, rows, side)
            scores.append(division.score)
            if division.score > best.score:
                best = _Cut(division.score, side)
            redrawn = division.log_odds > self.rng.logistic(size=len(rows))
            if np.array_equal(redrawn, side) or self._is_hopeless(scores, whole):
                break
            side = redrawn
        return best

    def _split(self, j: int) -> int | None:
        """Split cluster j if that pays. Returns the new component, which takes the smaller part."""
        rows = self._rows(j)
        if len(rows) < 2:
            return None
        self.tried += 1
        whole = self.fit(rows).log_evidence
        cut = max(
            (self._cut(rows, count, whole) for count in self.pieces), key=lambda each: each.score
        )
        if not cut.score > whole:
            return None
        k = int(np.argmin(np.bincount(self.z, minlength=self.model.components)))
        smaller = cut.side if cut.side.mean() < 0.5 else ~cut.side
        self.z[rows[smaller]] = k
        self._copy_weighting(j, k)
        self.changed |= {int(j), k}
        self.moves += 1
        return k

    def _copy_weighting(self, j: int, k: int) -> None:
        """Give component k the weights and kernels of j."""
        for part in self.model.weighting:
            params = self.state.params(part)
            copied = with_components(part, params, {k: component(part, params, j)})
            for name, value in copied.items():
                domain = part.variables[name].given(params).domain
                if domain.event_axes:  # A copy may leave a joint domain, such as the simplex.
                    value = domain.from_free(domain.to_free(value))
                self.state[part.key(name)] = value


class _ThriftySearch(_Search):
    """For fits that climb by finite differences, and so are few."""

    def __init__(self, rng: Generator, state: State) -> None:
        super().__init__(rng, state)
        self.fit = self.fitter = WarmFitter(state)
        if state.sweep > _THOROUGH * state.warmup:
            self.pieces = [rng.choice(_PIECES)]

    def _distances(self, used: list[int]) -> Array:
        """By how badly the other's θ fits a cluster's rows. Nothing is known of the features, and
        two ends of one long cluster may be far apart in them."""
        members = [self._rows(j) for j in used]
        fits = [self.fit(rows) for rows in members]
        return -np.array([[fit.log_fit(rows).mean() for fit in fits] for rows in members])

    def _as_one(self, j: int, k: int) -> float:
        """It only ranks the pairs. The one that is merged gets a proper fit."""
        return self.fitter.rough_evidence(self._rows(j), self._rows(k))

    def _is_hopeless(self, scores: list[float], whole: float) -> bool:
        """It would fall short even if each round left gained as much as the last."""
        left = _REFINEMENTS - len(scores)
        return len(scores) > 1 and not scores[-1] + left * (scores[-1] - scores[-2]) > whole


def remove_duplicates(state: State) -> Stats:
    part = state.model.likelihood
    theta_size = sum(value.size for value in component(part, state.params(part), 0).values())
    z = state["z"].copy()
    log_f = state["log_likelihood"]
    log_weight = state["log_probability"].copy()
    by_size = [j for j in np.argsort(np.bincount(z)).tolist() if (z == j).any()]
    used = list(by_size)
    for k in by_size[:-1]:
        others = [j for j in used if j != k]
        rest = log_sum_exp(log_weight[:, others] + log_f[:, others])
        given_to = {j: np.logaddexp(rest, log_weight[:, k] + log_f[:, j]).sum() for j in used}
        j = max(others, key=given_to.__getitem__)
        loss = given_to[k] - given_to[j]
        charge = PRICE + theta_size / 2 * np.log(np.count_nonzero(z == k))
        if loss < charge and _may_merge(state.model, z, j, k):
            z[z == k] = j
            log_weight[:, j] = np.logaddexp(log_weight[:, j], log_weight[:, k])
            used.remove(k)
    state["z"] = z
    return Stats(len(by_size) - len(used), len(by_size))
