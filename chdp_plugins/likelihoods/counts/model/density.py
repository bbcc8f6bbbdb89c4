"""Negative binomial densities and draws for whole cells, without making the counts dense.

A cell's mean for a gene is μ_jg β_c γ_bg: its component's, times its capture efficiency, times its
batch's factor. On large data the compiled loops are spread over the threads that a run allows.

With r = μ/φ, and β for the cell's whole factor,

    log NB(y | μβ, φ) = Σ_{k<y} log(1 + k/φ) + y log μβ − (y + φ) log(1 + βr) − log y!.

So the zeros enter only through Σ_g φ log(1 + βr), which is interpolated in log β at Chebyshev
nodes. The result is within 10⁻⁸ of the exact value, relatively, for μ and 1/φ up to 10³⁴.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import attrs
import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import sparse

from chdp_core import Array, Data
from chdp_core.numerics import allowed_threads, log_sum_exp
from chdp_plugins.likelihoods.counts.loops import cells
from chdp_plugins.likelihoods.counts.loops.genes import Cells
from chdp_plugins.likelihoods.counts.loops.index import count_index
from chdp_plugins.likelihoods.counts.loops.lanes import WIDTH

T = TypeVar("T")
R = TypeVar("R")

# Added to a gene's observed and expected totals in a batch, so that a few counts move it little.
_PSEUDOCOUNT = 3.0

# Simulated counts are dense for this many entries at a time.
_CHUNK = 1 << 19
# The largest Poisson rate whose draws fit in int32.
_LARGEST_RATE = 2.1e9

# Where the search for a peak looks, in standard deviations, and the parabola fitted there.
_STENCIL = np.linspace(-1.4, 1.4, WIDTH)
_PARABOLA = np.linalg.pinv(np.vander(_STENCIL, 3))[:2].T
_MOST_SEARCH_STEPS = 40
# The trapezoid rule after t = 2 sinh u, which is fine at the peak and reaches 33 deviations.
_GRID, _SPACING = np.linspace(-3.5, 3.5, 4 * WIDTH, retstep=True)
_NODES, _LOG_WEIGHTS = 2 * np.sinh(_GRID), np.log(2 * np.cosh(_GRID) * _SPACING)


def is_large(data: Data) -> bool:
    """Whether passes over the counts, not calls from Python, take most of the time."""
    return data.y.nnz >= 200_000


def is_dear(data: Data) -> bool:
    """Whether the per-gene steps are slow: with many counts, or with many genes."""
    return is_large(data) or len(data.responses) >= 500


def run_each(data: Data, task: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """``task`` on every item. Tasks draw no random numbers, so threads change no result."""
    threads = allowed_threads() if is_large(data) else 1
    if threads == 1:
        return [task(item) for item in items]
    count_index(data)  # Once, not in every thread.
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(task, items))


class Factors(NamedTuple):
    """(n,) each cell's batch, and (·, G) log γ. Without batches, None and a row of zeros."""

    batch: Array | None
    logs: Array

    @classmethod
    def none(cls, genes: int) -> "Factors":
        return cls(None, np.zeros((1, genes)))

    def of(self, rows: Any) -> Array:
        """(rows, G) log γ; without batches, (1, G)."""
        return self.logs if self.batch is None else self.logs[self.batch[rows]]

    def at(self, genes: Array) -> "Factors":
        """For some genes, in single precision."""
        return Factors(self.batch, self.logs[:, genes].astype(np.float32))

    def split(self, rows: Array) -> Iterator[tuple[Any, Array]]:
        """For each batch among the rows: its places in ``rows``, and its (G,) log γ."""
        if self.batch is None:
            yield slice(None), self.logs[0]
            return
        own = self.batch[rows]
        for batch in np.flatnonzero(np.bincount(own)):
            yield np.flatnonzero(own == batch), self.logs[batch]

    def cells(self, rows: Array, capture: Array) -> Cells:
        """The rows as the tally takes them, given (n,) β."""
        places, logs = zip(*self.split(rows), strict=True)
        parts = [rows[each] for each in places]
        ordered, starts = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
        factors = np.ones_like(self.logs) if self.batch is None else np.exp(np.clip(logs, -80, 80))
        return Cells(ordered, np.log(capture[ordered]), starts, factors)

    def log_gain(self, data: Data, rows: Array) -> Array:
        """(rows,) Σ_g y log γ."""
        gain = np.zeros(len(rows))
        if self.batch is not None:
            for places, logs in self.split(rows):
                gain[places] = cells.weighted_totals(count_index(data), rows[places], logs)
        return gain


def totals_by(y: Any, labels: Array, count: int) -> Array:
    """(count, G) the sums of the rows of ``y`` that have each label."""
    member = sparse.csr_array(
        (np.ones(len(labels)), (labels, np.arange(len(labels)))), (count, len(labels))
    )
    return (member @ y).toarray()


def estimate_factors(data: Data, batch: Array, z: Array, capture: Array) -> Array:
    """(B, G) log γ, of mean zero, from the Poisson model of the clusters ``z``, by rescaling."""
    batches, clusters = batch.max() + 1, z.max() + 1
    by_batch, by_cluster = totals_by(data.y, batch, batches), totals_by(data.y, z, clusters)
    exposed = np.bincount(z * batches + batch, capture, clusters * batches).reshape(clusters, -1)
    factors = np.ones(by_batch.shape)
    for _ in range(20):
        means = by_cluster / np.maximum(exposed @ factors, 1e-300)
        factors = (by_batch + _PSEUDOCOUNT) / (exposed.T @ means + _PSEUDOCOUNT)
    return np.log(factors) - np.log(factors).mean(axis=0)


# The density and its draws.


def floats(values: ArrayLike) -> Array:
    """The one array type that the loops are compiled for."""
    return np.array(values, dtype=float, order="C")


def log_density(
    data: Data,
    log_mean: Array,
    log_dispersion: Array,
    capture: Array,
    rows: Array | None = None,
    factors: Factors | None = None,
) -> Array:
    """(rows, J) Σ_g log NB(y_cg | β_c μ_jg γ_bg, φ_jg), from log μ and log φ (J, G) and β (n,)."""
    index, factors = count_index(data), factors or Factors.none(len(data.responses))
    rows = np.arange(len(data)) if rows is None else rows
    log_mean, log_dispersion, capture = floats(log_mean), floats(log_dispersion), floats(capture)
    log_capture = np.log(capture[rows])
    constant = index.depth[rows] * log_capture - index.log_factorial[rows]
    constant += factors.log_gain(data, rows)
    components, batches = len(log_mean), list(factors.split(rows))
    result = np.empty((len(rows), components))

    def fill(first: int) -> None:
        block = np.minimum(np.arange(first, first + WIDTH), components - 1)
        means, dispersions = floats(log_mean[block].T), floats(log_dispersion[block].T)
        own = slice(first, first + WIDTH)
        sums = cells.tabled_terms(index, rows, means, dispersions)
        for places, logs in batches:
            shifted = means + logs[:, None]
            sums[places] -= cells.product_terms(index, rows[places], capture, shifted, dispersions)
            genes = zip(log_mean[own] + logs, log_dispersion[own], strict=True)
            rest = constant[places] - [
                cells.zero_terms(log_capture[places], *each) for each in genes
            ]
            result[places, own] = sums[places, : len(rest)] + rest.T

    if len(rows):
        run_each(data, fill, range(0, components, WIDTH))
    return result


def from_logs(log_mean: Array, log_dispersion: Array) -> Array:
    """μ and φ, kept finite and above zero."""
    return np.exp(np.clip([log_mean, log_dispersion], -300, 300))


def draw_dense(rng: Generator, mean: Array, dispersion: Array) -> Array:
    """Elementwise NB(mean, φ), as a gamma mixture of Poissons."""
    rate = rng.standard_gamma(dispersion) / dispersion * mean
    return rng.poisson(np.minimum(rate, _LARGEST_RATE)).astype(np.int32)


def draw_counts(
    rng: Generator,
    log_mean: Array,
    log_dispersion: Array,
    capture: Array,
    z: Array,
    factors: Factors | None = None,
) -> Any:
    """(n, G) CSR counts, y_cg ~ NB(β_c μ_jg γ_bg, φ_jg) with j = z_c."""
    mean, dispersion = from_logs(log_mean, log_dispersion)
    step = max(1, _CHUNK // mean.shape[1])
    factors, blocks = factors or Factors.none(mean.shape[1]), []
    for first in range(0, max(len(z), 1), step):
        rows = slice(first, first + step)
        expected = mean[z[rows]] * capture[rows, None] * np.exp(factors.of(rows))
        blocks.append(sparse.csr_array(draw_dense(rng, expected, dispersion[z[rows]])))
    return blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")


# The density as a function of β.


@attrs.frozen(eq=False)
class CapturePosterior:
    """t = logit β for some cells, supposing them all to be in one component.

    Attributes:
        theta: (2, G) the component's log μ and log φ.
        shapes: (2, rows) a and b of each cell's Beta prior.
    """

    data: Data
    rows: Array
    theta: Array = attrs.field(converter=floats)
    shapes: Array = attrs.field(converter=floats)

    def log_target(self, logit: Array) -> Array:
        """The log density of t (rows, 8m), but for terms without β."""
        index = count_index(self.data)
        return cells.capture_log_target(index, self.rows, self.theta, self.shapes, floats(logit))

    def rough_peak(self) -> Array:
        """(2, rows) a centre and a standard deviation for t. Neither depends on the cell's β."""
        return cells.capture_peaks(count_index(self.data).depth[self.rows], self.theta, self.shapes)

    def log_integral(self) -> Array:
        """(rows,) log ∫ exp(``log_target``) dt, by quadrature about each cell's own peak."""
        centre, sd = self.rough_peak()
        reach = np.ones(len(centre))
        previous = np.zeros(len(centre))
        for _ in range(_MOST_SEARCH_STEPS):
            values = self.log_target(centre[:, None] + sd[:, None] * _STENCIL)
            bend, slope = ((values - values[:, :1]) @ _PARABOLA).T
            factor = np.clip(-2 * bend, 0.1, None) ** -0.5
            step = sd * slope * factor**2
            reach = np.where(step * previous < 0, reach / 2, reach)
            previous = np.clip(step, -reach, reach)
            centre, sd = centre + previous, np.minimum(sd * factor, 3.0)
            if np.all((np.abs(step) < sd) & (factor > 0.5)):
                break
        values = self.log_target(centre[:, None] + sd[:, None] * _NODES)
        return log_sum_exp(values + _LOG_WEIGHTS) + np.log(sd)
