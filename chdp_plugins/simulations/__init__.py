"""The paper's simulated data sets, for ``chdp demo`` and ``chdp compare``."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import log_softmax, logsumexp

from chdp_core import Array, hookimpl
from chdp_plugins.likelihoods.baynorm import BayNorm
from chdp_plugins.likelihoods.counts import simulations

Simulated: TypeAlias = tuple[pd.DataFrame, dict[str, Any]]

_MEANS = np.array([[0, 0], [4, 4], [0, 4]])
_COVARIANCES = np.array([[[1, 0], [0, 1]], [[1, 0.5], [0.5, 1]], [[1, -0.5], [-0.5, 1]]])
_LOGIT_COEFFICIENTS = np.array([[0, 20, 0], [10, -20, 0], [0, 0, 40]])

# Each cluster's (a, B), and its Σ. The paper prints a singular Σ₁ and an asymmetric Σ₃; their
# off-diagonal terms here are 0.001 and −0.02.
_DYNAMICS = np.array(
    [
        [[0, 0.9, -0.1], [0, 0.1, 0.8]],
        [[1, 0.5, 0.1], [1, -0.1, 0.5]],
        [[-1, 0.9, -0.2], [-1, 0, 0.9]],
    ]
)
_NOISE = np.array([[[1, 1], [1, 4]], [[5, 0], [0, 5]], [[50, -20], [-20, 50]]]) / 1000
# (group, cluster) tables of log q, the location μ, the period πλ and the bandwidth σ².
_LOG_Q = np.array([[np.log(0.5), np.log(0.5), -np.inf], [np.log(0.6), -np.inf, np.log(0.4)]])
_LOCATIONS = np.array([[0, 0.2, -0.1], [0.1, -0.1, 0]])
_PERIODS = np.array([[0.3, 0.6, 0.2], [0.6, 0.4, 0.3]])
_BANDWIDTHS = np.array([[0.2, 0.1, 0.05], [0.05, 0.2, 0.1]])


def _allocate(rng: Generator, log_weights: Array) -> Array:
    return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=1)


def _noise(rng: Generator, covariances: Array) -> Array:
    """(n, G) draws from Normal(0, Σ_i), given Σ (n, G, G)."""
    standard = rng.standard_normal(covariances.shape[:2])
    return np.einsum("ngh,nh->ng", np.linalg.cholesky(covariances), standard)


def _log_mixture(log_weights: Array, residuals: Array, covariances: Array) -> Array:
    """(n,) log Σ_j p_ij Normal(r_ij | 0, Σ_j), from log p (n, J), r (n, J, G) and Σ (J, G, G)."""
    squares = np.einsum("njg,jgh,njh->nj", residuals, np.linalg.inv(covariances), residuals)
    volumes = np.linalg.slogdet(2 * np.pi * covariances)[1]
    return logsumexp(log_weights - 0.5 * (squares + volumes), axis=1)


def _table(group: Array, covariate: dict[str, Array], y: Array, z: Array) -> pd.DataFrame:
    groups = [f"g{d + 1}" for d in group]
    truth = pd.array(z + 1, dtype="Int64")
    return pd.DataFrame(
        {"group": groups, **covariate, "y1": y[:, 0], "y2": y[:, 1], "truth": truth}
    )


def gaussian_mixture(seed: int) -> Simulated:
    """Five groups of 300 rows from three bivariate normals, with softmax weights.

    p_jd(x) ∝ exp(β_jd · (1, x, x²)) with β_jd ~ Normal(β_j, 5 I), and x evenly spaced on [0, 1].
    """
    rng = np.random.default_rng(seed)
    group, x = np.repeat(np.arange(5), 300), np.tile(np.linspace(0, 1, 300), 5)
    coefficients = rng.normal(_LOGIT_COEFFICIENTS, np.sqrt(5), (5, 3, 3))
    logits = np.einsum("njk,nk->nj", coefficients[group], np.vander(x, 3, increasing=True))
    log_weights = log_softmax(logits, axis=1)
    z = _allocate(rng, log_weights)
    y = _MEANS[z] + _noise(rng, _COVARIANCES[z])
    table = _table(group, {"x": x}, y, z)
    table["true_log_density"] = _log_mixture(log_weights, y[:, None] - _MEANS, _COVARIANCES)
    return table, {
        "data": {"response": ["y1", "y2"], "group": "group"},
        "likelihood": {"name": "gaussian"},
        "weights": {"components": 8},
        "kernels": [{"name": "gaussian", "covariate": "x"}],
    }


def switching_autoregression(seed: int) -> Simulated:
    """Two series of 151 frames, from the origin, whose dynamics switch with periodic weights.

    y_t ~ Normal(a_j + B_j y_(t−1), Σ_j) and p_jd(t) ∝ q_jd exp(−2 sin²((t − μ_jd)/λ_jd)/σ²_jd).
    The first frame of a series has no cluster and no density.
    """
    rng = np.random.default_rng(seed)
    group, t = np.repeat([0, 1], 151), np.tile(np.linspace(0, 1, 151), 2)
    angles = np.pi * (t[:, None] - _LOCATIONS[group]) / _PERIODS[group]
    logits = _LOG_Q[group] - 2 * np.sin(angles) ** 2 / _BANDWIDTHS[group]
    log_weights = log_softmax(logits, axis=1)
    z = _allocate(rng, log_weights)
    noise, y, means = _noise(rng, _NOISE[z]), np.zeros((len(t), 2)), np.zeros((len(t), 3, 2))
    for row in np.flatnonzero(t > 0):
        means[row] = _DYNAMICS @ [1, *y[row - 1]]
        y[row] = means[row, z[row]] + noise[row]
    table = _table(group, {"t": t}, y, z)
    table["true_log_density"] = _log_mixture(log_weights, y[:, None] - means, _NOISE)
    table.loc[t == 0, ["truth", "true_log_density"]] = np.nan
    return table, {
        "data": {"response": ["y1", "y2"], "group": "group"},
        "likelihood": {"name": "var"},
        "weights": {"components": 6},
        "kernels": [{"name": "periodic", "covariate": "t"}],
    }


def _count_table(
    truth: simulations.CountSimulation, capture: tuple[int, int], components: int
) -> Simulated:
    """The true density is that of a new cell, whose capture efficiency is Beta(*capture)."""
    data = truth.data
    joint = truth.log_probability + BayNorm(capture_prior=capture).log_predictive(
        data, truth.params
    )
    cells = {
        "group": np.array(data.groups, dtype=object)[data.group],
        "t": data.columns["t"],
        "truth": truth.truth + 1,
        "true_log_density": logsumexp(joint, axis=1),
    }
    counts = pd.DataFrame(data.y.toarray(), columns=list(data.responses))
    return pd.concat([pd.DataFrame(cells), counts], axis=1), {
        "data": {"response": list(data.responses), "group": "group"},
        "likelihood": {"name": "baynorm", "capture_mean": round(capture[0] / sum(capture), 2)},
        "weights": {"components": components},
        "kernels": [{"name": "gaussian", "covariate": "t"}],
    }


def paper_counts(number: int, seed: int) -> Simulated:
    """The paper's count simulation 1, 2 or 3, with its truncation level."""
    return _count_table(simulations.paper_simulation(number, seed), (3, 2), 6 if number == 3 else 4)


def droplet_counts(seed: int) -> Simulated:
    """600 sparse cells of 200 genes, in four clusters that follow one another in time."""
    return _count_table(simulations.simulate_counts(600, 200, 4, seed=seed), (5, 78), 8)


@hookimpl
def chdp_simulations() -> Mapping[str, Callable[[int], Simulated]]:
    return {
        "simulation": gaussian_mixture,
        "var": switching_autoregression,
        "counts": droplet_counts,
        **{f"counts{number}": partial(paper_counts, number) for number in (1, 2, 3)},
    }
