"""Figures on the chains that do not depend on how the components are numbered."""

import math
from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import attrs
import numpy as np

from chdp_core import Array, Fit
from chdp_core.data import dense
from chdp_core.draws import Draws, spread
from chdp_core.moves import is_discrete
from chdp_core.numerics import filled
from chdp_plugins.analyses.diagnostics import rhat
from chdp_plugins.analyses.partitions.comparison import adjusted_rand_index, partition_distances
from chdp_plugins.analyses.partitions.point import point_partition
from chdp_plugins.analyses.prediction.mixture import Predictor

FEWEST_DRAWS = 20  # In a chain, for R-hat and ESS to mean anything.
LARGEST_RHAT = 100.0  # Beyond it, the figure says only that the chains have no spread of their own.
_BLOCK_VALUES = 100_000
_MEANS = {"rows": 5, "responses": 3, "draws": 4_000}
_COMPARED = {"chains": 8, "rows": 1_000, "draws": 100, "pairs": 20}
# So many draws of a chain are looked at for a variable that never changes.
_WATCHED = 20
# It is stuck if this share of its values is.
_UNMOVED = 0.6


def _means(at: Predictor, draws: Draws, columns: Array) -> Iterator[Array]:
    """Where the likelihood states no mean, that of a component's rows stands in for it.

    A simulated one would be dear, and its noise would hide how slowly a chain moves.
    """
    if at.states_mean:
        yield from (mixture.mean()[:, columns] for mixture in at.mixtures(draws))
        return
    y, size = dense(filled(draws.model.data).y[:, columns]), draws.model.components
    for mixture, drawn in zip(at.mixtures(draws), draws.each(["z"]), strict=True):
        sums = np.transpose([np.bincount(drawn["z"], each, size) + each.mean() for each in y.T])
        sizes = np.bincount(drawn["z"], minlength=size)[:, None] + 1
        yield np.exp(mixture.log_weights) @ (sums / sizes)


def invariant_traces(fit: Fit) -> dict[str, Array]:
    """(chain, draw) traces of the log density, the number of clusters, the weight prior's scalars
    and some predictive means. The means of a long run are thinned."""
    draws, model = fit.draws(), fit.model
    stats = fit.trace["sample_stats"].to_dataset()
    traces = {name: stats[name].values for name in ("log_density", "n_clusters")}
    for name, key in model.weights.keys.items():
        if not model.weights.variables[name].dims:
            traces[key] = draws.array(key)
    data = model.data
    places = data.by_group[0][spread(len(data), 2 * _MEANS["rows"])[::2]]
    columns = spread(len(data.responses), _MEANS["responses"])
    few = draws.thinned(max(_MEANS["draws"], FEWEST_DRAWS * len(draws.chains)))
    means = np.array(list(_means(Predictor.for_fitted(model, fit.job.seed, places), few, columns)))
    for (i, place), (g, column) in ((a, b) for a in enumerate(places) for b in enumerate(columns)):
        name = f"mean of {data.responses[column]} at row {data.row[place]}"
        traces[name] = means[:, i, g].reshape(few.shape)
    return traces


def chains_or_halves(traces: Array) -> Array:
    """(chains, draws, ...) as it is, or one chain's halves."""
    half = traces.shape[1] // 2
    return traces if len(traces) > 1 else traces[0, -2 * half :].reshape(2, half, *traces.shape[2:])


def convergence(trace: Array) -> dict[str, Any]:
    """The rank-normalised split R-hat, and the bulk and tail ESS, of a (chain, draw) trace.

    All are None for a constant trace or a very short one. Chains that are each constant at
    different values get ``LARGEST_RHAT``. A single chain's halves are compared.
    """
    return convergence_of({"": trace})[""]


def convergence_of(named: Mapping[str, Array]) -> dict[str, dict[str, Any]]:
    """The same for many traces, of which those of one shape are judged together."""
    results: dict[str, dict[str, Any]] = {}
    by_shape: dict[tuple[int, ...], dict[str, Array]] = {}
    for name, given in named.items():
        trace = np.asarray(given, dtype=float)
        finite = bool(np.isfinite(trace).all())
        constant = finite and bool(np.ptp(trace) <= 1e-13 * np.abs(trace).max())
        unknown = {"rhat": None, "ess": None, "ess_tail": None}
        results[name] = {"mean": trace.mean() if finite else None, **unknown, "constant": constant}
        if finite and not constant and trace.shape[1] >= FEWEST_DRAWS:
            by_shape.setdefault(trace.shape, {})[name] = chains_or_halves(trace)
    for shape, alike in by_shape.items():
        names, step = list(alike), max(1, _BLOCK_VALUES // math.prod(shape))
        for block in (names[start : start + step] for start in range(0, len(names), step)):
            found = rhat.figures(np.array([alike[name] for name in block]))
            for name, *own in zip(block, *found, strict=True):
                results[name] |= _stated(alike[name], *own)
    return results


def _stated(trace: Array, plain: float, folded: float, bulk: float, tail: float) -> dict[str, Any]:
    # Folding can make a trace of two values constant, and its R-hat undefined.
    has_two_values = ((trace == trace.min()) | (trace == trace.max())).all()
    worst = plain if has_two_values else np.fmax(plain, folded)
    if np.isnan([worst, bulk, tail]).any():  # The one draw that differs may be left out.
        return {}
    return {"rhat": min(float(worst), LARGEST_RHAT), "ess": float(bulk), "ess_tail": float(tail)}


def rhat_in_words(value: float) -> str:
    return f"{value:.2f}" if value < LARGEST_RHAT else f"over {LARGEST_RHAT:.0f}"


def is_settling(log_density: Array) -> bool:
    """Whether the chains' log density rises by a deviation, and by more than sets them apart."""
    first, last = np.array_split(log_density, 2, axis=1)
    gain = np.median(last.mean(axis=1) - first.mean(axis=1))
    return bool(gain > max(np.median(last.std(axis=1)), np.ptp(last.mean(axis=1)) / 2))


def partition_agreement(draws: Draws, seed: int) -> dict[str, float]:
    """The ARI between the chains' own point partitions, and the mean VI between two draws from
    different chains and from one chain."""
    rows = np.random.default_rng(seed).permutation(len(draws.model.data))[: _COMPARED["rows"]]
    samples = []
    for chain in draws.chains[spread(len(draws.chains), _COMPARED["chains"])]:
        one = attrs.evolve(draws, chains=np.array([chain])).thinned(_COMPARED["draws"])
        samples.append(np.array([values["z"][rows] for values in one.each(["z"])]))
    points = [point_partition(sample, restarts=2, seed=seed) for sample in samples]
    aris = [adjusted_rand_index(a, b) for a, b in combinations(points, 2)]
    few = np.array(samples)[:, spread(len(samples[0]), _COMPARED["pairs"])]
    distance = partition_distances(few, few)
    chain = np.repeat(np.arange(len(few)), few.shape[1])
    together = chain[:, None] == chain
    within = distance[together & ~np.eye(len(chain), dtype=bool)]
    return {
        "least_ari": min(aris),
        "mean_ari": float(np.mean(aris)),
        "vi_between_chains": float(distance[~together].mean()),
        "vi_within_chains": float(within.mean()) if within.size else 0.0,
    }


def occupancy(draws: Draws, n_clusters: Array) -> dict[str, Any]:
    """The shares of draws in which every component has a row, and more than a few stray rows."""
    size, rows = draws.model.components, len(draws.model.data)
    used, filled = float((n_clusters == size).mean()), 0.0
    if used > 0:
        few = draws.thinned(100)
        least = [np.bincount(values["z"], minlength=size).min() for values in few.each(["z"])]
        filled = float(np.mean(np.array(least) >= max(3, rows / (20 * size))))
    return {"available": size, "all_used": used, "all_filled": filled}


def unmoved(draws: Draws) -> list[str]:
    """The free variables of which most values never change in some chain, though they might."""
    model, found, rng = draws.model, [], np.random.default_rng(0)
    few = draws.thinned(_WATCHED * len(draws.chains))
    for part in model.owners if few.shape[1] >= _WATCHED else ():
        with np.errstate(all="ignore"):
            one, other = part.draw(rng), part.draw(rng)
        for name, key in part.keys.items():
            # A lone weight is 1, and a triangular matrix has zeros, however they are sampled.
            free = np.ravel(one[name] != other[name])
            # A discrete variable may rightly be sure of its value.
            if key not in model.fixed and free.any() and not is_discrete(part, name):
                values = few.array(key).reshape(*few.shape, -1)[..., free]
                if ((values == values[:, :1]).all(axis=1).mean(axis=1) > _UNMOVED).any():
                    found.append(key)
    return found
