"""How the odds of each kind depend on the design, with the sample as the unit.

**Model.** Of the m_s rows of sample s that are of kind k or of the kinds that it is set against,

    y_s ~ Binomial(m_s, π_s),    logit π_s = x_s β_k + offset_s + τ_k ε_s,    ε_s ~ Normal(0, 1).

β has a flat prior. Each log τ_k is normal about a line in the kind's log share, and that line and
the scatter about it are learned from all the kinds. Any one sample may be an outlier for a kind,
with a wider ε_s, as in Box and Tiao (1968), Biometrika 55, 119–129.

**Computation.** The binomial is made normal about each sample's most likely odds, as in Breslow and
Clayton (1993), J. Am. Stat. Assoc. 88, 9–25. Given τ and the outlier, β is then normal, and both
are summed over. Where the counts are draws from a clustering, the variance between the draws is
added by the rules of Rubin (1987), "Multiple Imputation for Nonresponse in Surveys".
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, softmax

from chdp_core import Array
from chdp_core.model import log_sum_exp

_LOG_TAU = np.linspace(np.log(0.02), np.log(4), 56)
# The line's slope is −1/2 for Dirichlet shares, and 0 where all kinds vary by the same factor.
_SLOPES = np.array([0, -0.25, -0.5])
_SCATTERS = np.array([0.1, 0.2, 0.4, 0.8])
# Both sides get so many rows in a sample of the mean size, so that no odds are zero.
_PRIOR_ROWS = 0.5
_ROUNDS, _NEWTON_STEPS, _BISECTIONS = 3, 6, 24
# A sample with no rows gets this variance, and a coefficient with a hundredth of it is unknown.
_VOID = 1e8


class Outliers(NamedTuple):
    """The prior ``chance`` that a sample is one, and how many times as ``wide`` its ε then is."""

    chance: float
    wide: float


class Posterior(NamedTuple):
    """Of one kind's P coefficients: a mixture of C normals.

    Attributes:
        weight: (C,).
        means, sds: (C, P).
        fitted: (S,) the log odds that the design gives each sample.
    """

    weight: Array
    means: Array
    sds: Array
    fitted: Array

    @property
    def mean(self) -> Array:
        return self.weight @ self.means

    @property
    def is_known(self) -> Array:
        """(P,) false where the samples that would tell have no rows."""
        return self.weight @ self.sds**2 < _VOID / 1e4

    def below(self, value: Array | float) -> Array:
        return self.weight @ ndtr((value - self.means) / self.sds)

    def p_values(self) -> Array:
        """(P,) twice the lesser tail about zero."""
        above = self.weight @ ndtr(self.means / self.sds)
        return np.minimum(2 * np.minimum(self.below(0.0), above), 1.0)

    def quantile(self, probability: float) -> Array:
        low, high = (self.means - 4 * self.sds).min(axis=0), (self.means + 4 * self.sds).max(axis=0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_low = self.below(middle) < probability
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return (low + high) / 2


class _Working(NamedTuple):
    """A kind's (S,) log odds, their binomial variances, and (M, S) each draw's departure."""

    odds: Array
    variance: Array
    doubts: Array


def _given_tau(x: Array, working: _Working, tau: Array, outliers: Outliers) -> list[Array]:
    """For T values of τ, and no outlier or each in turn: the log evidence, β's means and sds."""
    weights = 1 / (working.variance + tau[:, None] ** 2)
    weighted = weights[..., None] * x
    covariance = np.linalg.inv(x.T @ weighted)
    influence = weighted @ covariance
    mean = working.odds @ influence
    residuals = working.odds - mean @ x.T
    drawn = working.doubts @ influence
    of_draws = np.square(working.doubts - drawn @ x.T).mean(axis=1)
    variance = np.diagonal(covariance, axis1=1, axis2=2) + np.square(drawn).mean(axis=1)
    terms = np.log(weights) - weights * (residuals**2 + of_draws)
    evidence = (terms.sum(axis=1) + np.linalg.slogdet(covariance)[1]) / 2

    # An outlier has a further normal term, whose posterior has this mean and variance.
    added = (outliers.wide**2 - 1) * tau[:, None] ** 2
    left = 1 / (weights * (1 - (influence * x).sum(axis=2)) + 1 / added)
    shift = left * weights * residuals
    odds = (shift**2 / left + np.log(left / added)) / 2 + logit(outliers.chance)
    odds, shift, left = (np.pad(each, [(0, 0), (1, 0)]) for each in (odds, shift, left))
    influence = np.pad(influence, [(0, 0), (1, 0), (0, 0)])
    return [
        evidence[:, None] + odds,
        mean[:, None] - influence * shift[..., None],
        np.sqrt(variance[:, None] + influence**2 * left[..., None]),
    ]


def _tau_posterior(log_evidence: Array, shares: Array) -> Array:
    """(K, T) from each kind's own evidence, and the prior that the other kinds suggest."""
    size = np.log(shares * (1 - shares))
    line = _LOG_TAU[::2, None, None] + _SLOPES[:, None] * (size - size.mean())
    distance = (_LOG_TAU - line[..., None]) / _SCATTERS[:, None, None, None, None]
    priors = softmax(-(distance**2) / 2, axis=-1).reshape(-1, *log_evidence.shape)
    evidence = softmax(log_evidence, axis=1)
    each = np.log((priors * evidence).sum(axis=2) + 1e-300)
    # Shares sum to one, so the other K − 1 kinds are worth K − 2.
    others = (each.sum(axis=1, keepdims=True) - each) * (len(size) - 2) / (len(size) - 1)
    joint = (softmax(others, axis=0)[..., None] * priors).sum(axis=0) * evidence + 1e-300
    return joint / joint.sum(axis=1, keepdims=True)


def _likeliest(own: Array, total: Array, centre: Array, tau: Array) -> Array:
    """(K, S) each sample's log odds, between its own counts and the design's ``centre``."""
    odds = logit(own / total)
    for _ in range(_NEWTON_STEPS):
        share = expit(odds)
        slope = own - total * share - (odds - centre) / tau**2
        odds = odds + np.clip(slope / (total * share * (1 - share) + tau**-2), -1, 1)
    return odds


def regress(
    x: Array, counts: Array, reference: Array, outliers: Outliers, expected: Array | None = None
) -> list[Posterior]:
    """For each kind, the coefficients of its log odds against the other kinds of the reference.

    Args:
        x: (S, P) the design, of full rank.
        counts: (M, K, S) the rows of each kind in each sample, in M draws.
        reference: (K,) mask.
        expected: (K, S) the counts if the design had no effect. Their log odds are the offset.
    """

    def sides(rows: Array) -> tuple[Array, Array]:
        sizes = rows.sum(axis=-2, keepdims=True)
        prior = _PRIOR_ROWS * (sizes / sizes.mean() + 1 / _VOID)
        rest = rows[..., reference, :].sum(axis=-2, keepdims=True) - rows * reference[:, None]
        return rows + prior, rows + rest + 2 * prior

    drawn, drawn_total = sides(counts)
    own, total = drawn.mean(axis=0), drawn_total.mean(axis=0)
    offset = np.zeros_like(own) if expected is None else logit(np.divide(*sides(expected)))
    odds, tau = logit(own / total), np.exp(_LOG_TAU)
    for _ in range(_ROUNDS):
        share = expit(odds)
        variance = 1 / (total * share * (1 - share))
        steps = variance * (drawn - drawn_total * share)
        step = steps.mean(axis=0)
        kinds = list(map(_Working, odds - offset + step, variance, (steps - step).swapaxes(0, 1)))
        evidence = np.array([log_sum_exp(_given_tau(x, k, tau, outliers)[0]) for k in kinds])
        chances = _tau_posterior(evidence, own.sum(axis=1) / total.sum(axis=1))
        found = [_summed(x, outliers, *each) for each in zip(kinds, chances, offset, strict=True)]
        centre = np.array([each.fitted for each in found])
        odds = _likeliest(own, total, centre, np.sqrt(chances @ tau**2)[:, None])
    return found


def _summed(
    x: Array, outliers: Outliers, working: _Working, chances: Array, offset: Array
) -> Posterior:
    kept = chances > 1e-7
    log_weight, means, sds = _given_tau(x, working, np.exp(_LOG_TAU[kept]), outliers)
    weight = (chances[kept, None] * softmax(log_weight, axis=1)).ravel()
    means, sds = np.concatenate(means), np.concatenate(sds)
    return Posterior(weight, means, sds, x @ (weight @ means) + offset)
