"""The statistics behind the checks, on chains and densities whose truth is known."""

import numpy as np
import pytest
from scipy import stats

from chdp_core.testing import geweke
from chdp_core.testing.bridge import compare
from chdp_core.testing.verdicts import Failure, judge

COPIES = 150
MOMENTS = ("first", "second")


def chain_scores(rng, correlation, sd=1.0):
    """The scores of independent AR(1) samplers, whose target is right only if ``sd`` is 1."""
    path = [rng.standard_normal((geweke._CHAINS, COPIES))]
    for _ in range(geweke._LENGTH):
        noise = sd * np.sqrt(1 - correlation**2) * rng.standard_normal(path[0].shape)
        path.append(correlation * path[-1] + noise)
    samples = rng.standard_normal((1000, COPIES)), np.stack(path, axis=1).reshape(-1, COPIES)
    records = [
        [{str(k): value for k, value in enumerate(row[:, None, None])} for row in sample]
        for sample in samples
    ]
    scores = geweke._z_scores(*records)
    return np.array([[scores[f"{m} moment of {k}"] for k in range(COPIES)] for m in MOMENTS])


def assert_standard_normal(scores):
    assert abs(scores.mean()) < 4 / np.sqrt(len(scores))
    assert abs(scores.std() - 1) < 4 / np.sqrt(2 * len(scores))


@pytest.mark.parametrize("correlation", [0.0, 0.9, 0.99])
def test_errors_allow_for_autocorrelation(correlation):
    for scores in chain_scores(np.random.default_rng(0), correlation):
        assert_standard_normal(scores)


def test_a_wrong_variance_shows_only_in_second_moments():
    first, second = chain_scores(np.random.default_rng(0), 0.5, sd=0.8)
    assert_standard_normal(first)
    assert second.mean() < -4


@pytest.mark.parametrize("law", [stats.cauchy(), stats.gamma(0.3), stats.poisson(4.0)])
def test_scores_of_a_true_density_are_standard_normal(law):
    rng, labels = np.random.default_rng(0), [str(k) for k in range(COPIES)]
    log_density = getattr(law, "logpmf", None) or law.logpdf
    scores = compare(
        rng,
        lambda size: law.rvs((size, COPIES, 1), random_state=rng).astype(float),
        lambda points: log_density(points[..., 0]),
        labels,
        1500,
        continuous=False,
    )
    for name in ("location", "spread"):
        assert_standard_normal(np.array([scores[f"{name} of {label}"] for label in labels]))
    assert max(abs(scores[f"total mass of {label}"]) for label in labels) < 4.5


def test_false_alarms_stay_rare_among_many_statistics():
    rng, alarms, reruns = np.random.default_rng(0), 0, 0
    for _ in range(1000):
        try:
            reruns += "second run" in judge(lambda _: dict(enumerate(rng.normal(size=200))), "")
        except Failure:
            alarms += 1
    assert alarms == 0
    assert abs(reruns - 95) < 4 * np.sqrt(95)


def test_a_suspect_must_offend_twice_in_one_direction():
    def runs(*scores):
        remaining = iter(scores)
        return lambda _: {"a": next(remaining), "b": 0.0}

    assert "did not bear out" in judge(runs(5.0, -5.0), "Wrong")
    with pytest.raises(Failure, match=r"Wrong: a \(z = -3.0, then -4.5\)"):
        judge(runs(-3.0, -4.5), "Wrong")
