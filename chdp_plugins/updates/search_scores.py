"""The scores that ``cluster_search`` compares: rough log evidences, with the allocation summed out.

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
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import betaln

from chdp_core import Array, ComponentPosterior, State
from chdp_core.numerics import log_sum_exp

# The posterior of a component that holds some rows.
Fitting: TypeAlias = Callable[[Array], ComponentPosterior]

# The log Bayes factor that a cluster must earn: odds of 20 to 1, as the best of many cuts is taken.
PRICE = 3.0
# Jeffreys' prior on the share of a side is Beta(½, ½).
_JEFFREYS = 0.5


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
