"""Simulated counts with known clusters: the paper's three studies, and data of any size."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import log_expit, log_softmax

from chdp_core import Array, ChdpError, Data, Params
from chdp_plugins.likelihoods.counts.model.density import draw_counts


@attrs.frozen(eq=False)
class CountSimulation:
    """Counts in two groups with the covariate "t", and the truth behind them.

    Attributes:
        data: ready for ``chdp_core.fit``.
        truth: (n,) each cell's cluster, from 0.
        params: the true log_mean and log_dispersion (K, G) and capture_efficiency (n,).
        log_probability: (n, K) the true log p_jd(t).
    """

    data: Data
    truth: Array
    params: Params
    log_probability: Array

    def to_anndata(self) -> Any:
        """The counts in ``X``, and "group", "t" and "truth" in ``obs``."""
        import anndata

        data = self.data
        group = pd.Categorical.from_codes(data.group, pd.Index(data.groups, dtype=object))
        obs = pd.DataFrame(
            {"group": group, "t": data.columns["t"], "truth": self.truth},
            index=pd.Index([f"cell{row + 1}" for row in data.row], dtype=object),
        )
        var = pd.DataFrame(index=pd.Index(data.responses, dtype=object))
        return anndata.AnnData(data.y.copy(), obs=obs, var=var)


def paper_simulation(number: int, seed: int = 0) -> CountSimulation:
    """The paper's count simulation 1, 2 or 3. Capture efficiencies are Beta(3, 2), of mean 0.6.

    1: 200 cells, 10 genes and two clusters, with Gaussian kernels (the paper fits J = 4).
    2: the same with logistic weights, which the model does not contain.
    3: 500 cells, 100 genes and three clusters that differ in the first 70 genes (J = 6).

    Args:
        number: 1, 2 or 3.
        seed: of the random numbers.
    """
    if number not in (1, 2, 3):
        raise ChdpError(f"The paper's count simulations are 1, 2 and 3; got {number!r}.")
    rng = np.random.default_rng([number, seed])
    group = np.repeat([0, 1], [200, 300] if number == 3 else [100, 100])
    t = rng.random(len(group))
    sd = np.sqrt(0.1)
    if number == 3:
        log_mean = rng.normal([[-2], [2], [4]], sd, (3, 100))
        log_mean[:, 70:] = rng.normal(3.5, np.sqrt(0.5), 30)
        log_dispersion = rng.normal(log_mean - 1, sd)
        log_dispersion[:, 70:] = log_dispersion[0, 70:]
        centre, width = [[0.4, 0.9, 0.1], [0.8, 0.5, 0.3]], [[0.08, 0.15, 0.1], [0.1, 0.05, 0.1]]
        logits = _gaussian_logits(t, group, centre, width, [[0.5, 0.5, 0], [0.7, 0, 0.3]])
    else:
        log_mean = rng.normal([[1], [3]], sd, (2, 10))
        log_dispersion = rng.normal(0.25 + 0.5 * log_mean, sd)
        if number == 1:
            centre, width = [[0.4, 0.9], [0.8, 0.3]], [[0.08, 0.15], [0.1, 0.1]]
            logits = _gaussian_logits(t, group, centre, width, [[0.5, 0.5], [0.3, 0.7]])
        else:
            log_odds = np.where(group == 0, 4 - 20 * t**2, 10 * t - 4)
            logits = log_expit(np.column_stack([log_odds, -log_odds]))
    z = np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)
    return _assemble(rng, group, t, z, logits, log_mean, log_dispersion, rng.beta(3, 2, len(t)))


def simulate_counts(
    cells: int,
    genes: int,
    clusters: int,
    *,
    sizes: Sequence[float] | None = None,
    density: float = 0.23,
    seed: int = 0,
) -> CountSimulation:
    """Droplet-like counts: expression over several decades, and capture efficiencies near 0.06.

    Each cluster moves a fifth of the genes by a standard normal log-fold change, and has its
    own stretch of "t".

    Args:
        sizes: the clusters' relative sizes; equal by default.
        density: the expected share of counts that are not zero.
    """
    from scipy.optimize import brentq  # Slow to import, and no run needs it.

    shares = np.ones(clusters) if sizes is None else np.asarray(sizes, dtype=float)
    if shares.shape != (clusters,) or not (shares > 0).all() or not 0.001 <= density <= 0.99:
        raise ChdpError(f"Give {clusters} positive sizes and a density between 0.001 and 0.99.")
    shares = shares / shares.sum()
    rng = np.random.default_rng(seed)
    z = rng.permutation(np.searchsorted(np.cumsum(shares), (np.arange(cells) + 0.5) / cells))
    group = rng.integers(2, size=cells)
    centre, width = (np.arange(clusters) + 0.5) / clusters, 0.15
    t = rng.normal(centre[z], width)
    capture = rng.beta(5, 78, cells)
    changes = rng.standard_normal((clusters, genes)) * (rng.random((clusters, genes)) < 0.2)
    relative = rng.normal(0, 1.4, genes) + changes
    scatter = rng.normal(0, 0.5, genes) + rng.normal(0, 0.2, (clusters, genes))
    log_dispersion = 0.5 + 0.3 * relative + scatter

    def excess_density(level: float) -> float:
        beta = np.quantile(capture, np.linspace(0.05, 0.95, 10))[:, None, None]
        ratio = beta * np.exp(level + relative - log_dispersion)
        zeros = np.exp(-np.exp(log_dispersion) * np.log1p(ratio))
        return 1 - shares @ zeros.mean(axis=(0, 2)) - density

    log_mean = relative + brentq(excess_density, -20, 30)
    logits = np.log(shares) - 0.5 * ((t[:, None] - centre) / width) ** 2
    return _assemble(rng, group, t, z, logits, log_mean, log_dispersion, capture)


def _gaussian_logits(t: Array, group: Array, centre: Any, width: Any, weight: Any) -> Array:
    """log q_jd K(t | t*_jd, σ_jd), from (D, K) tables."""
    centre, width, weight = np.array([centre, width, weight])[:, group]
    with np.errstate(divide="ignore"):
        return np.log(weight) - 0.5 * ((t[:, None] - centre) / width) ** 2


def _assemble(
    rng: Generator,
    group: Array,
    t: Array,
    z: Array,
    logits: Array,
    log_mean: Array,
    log_dispersion: Array,
    capture: Array,
) -> CountSimulation:
    data = Data(
        y=draw_counts(rng, log_mean, log_dispersion, capture, z),
        responses=tuple(f"gene{g + 1}" for g in range(log_mean.shape[1])),
        group=group,
        groups=("a", "b"),
        columns={"t": t},
    )
    params = {"log_mean": log_mean, "log_dispersion": log_dispersion, "capture_efficiency": capture}
    return CountSimulation(data, z, params, log_softmax(logits, axis=1))
