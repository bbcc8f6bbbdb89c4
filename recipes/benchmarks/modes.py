"""What to make of chains that keep to modes of their own: pool them, stack them, or bootstrap.

    python recipes/benchmarks/modes.py FOLDER [--sets kang_ifnb beans] [--seeds 1 2] [--bootstrap]

Each set has a fifth of its rows held out, and a default fit for each seed, which FOLDER keeps.
The posterior bootstrap has as many sweeps: twice the chains, each a warm-up on rows that are drawn
with replacement. That stands in for its Dirichlet weights, which a likelihood does not take.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import combinations, product
from pathlib import Path

import cases
import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp, softmax

import chdp_core as chdp

DRAWS = 40  # Of each method, for the held-out density.


def kinds_weights(fit, labels, kinds):
    """(chain, draw, group, kind). A component is of the kind of most of its rows."""
    found, labels = [], pd.Categorical(labels, kinds).codes[fit.model.data.row]
    for state in fit.states():
        counts = np.zeros((fit.model.components, len(kinds)))
        np.add.at(counts, (state["z"], labels), 1)
        used = counts.any(axis=1)
        weights = softmax(state["log_weights"][:, used], axis=1)
        by_kind = weights @ np.eye(len(kinds))[counts[used].argmax(axis=1)]
        found.append(by_kind[np.argsort(fit.data.groups)])
    return np.reshape(found, (*fit.draws().shape, *found[0].shape))


def scored(chances, densities, weights, truth):
    """The mean log density, and how often a 95% interval has a kind's true share of a group."""
    each = logsumexp(densities, axis=1) - np.log(densities.shape[1])
    flat = weights.reshape(-1, *truth.shape)
    mass = np.repeat(chances, weights.shape[1])
    lower, upper = np.quantile(flat, (0.025, 0.975), axis=0, weights=mass, method="inverted_cdf")
    return {
        "density": logsumexp(each, b=chances[:, None], axis=0).mean(),
        "coverage": ((lower <= truth) & (truth <= upper))[truth > 0].mean(),
        "width": (upper - lower)[truth > 0].mean(),
    }


def measure(folder, bootstrap, job):
    name, seed = job
    warnings.simplefilter("ignore")
    data, arguments, labels = cases.labelled(name)
    labels, held = labels.astype(str).to_numpy(), np.random.default_rng(0).random(len(data)) < 0.2
    new, data, labels = data[held].copy(), data[~held].copy(), labels[~held]
    out, options = folder / f"{name}_{seed}", {"jobs": 1, "seed": seed}
    if not out.exists():
        cases.fit(data, arguments, out=out, trace_only=False, **options)
    fit = chdp.load(out)
    group = np.array(fit.data.groups)[fit.data.group]
    truth = pd.crosstab(group, labels, normalize="index")
    chains = fit.recipe.sampler.chains

    def drawn(fit, labels, limit):
        return fit.log_density(new, limit=limit).values, kinds_weights(fit, labels, truth.columns)

    score = partial(scored, truth=truth.to_numpy())
    own, even = drawn(fit, labels, DRAWS), np.full(chains, 1 / chains)
    stack = fit.analysis("stacking")
    found = {
        "one chain": pd.DataFrame(score(each, *own) for each in np.eye(chains)).mean().to_dict(),
        "pooled": score(even, *own),
        "stacked": score(even if stack is None else stack.values, *own),
    }
    if bootstrap:
        rng, each = np.random.default_rng(seed), []
        sampler = fit.recipe.sampler
        warmup = (sampler.warmup + sampler.draws * sampler.thin) // 2 - 20 * sampler.thin
        for number in range(2 * chains):
            rows = rng.integers(len(labels), size=len(labels))
            again = data[rows].copy() if name in cases.CELLS else data.iloc[rows]
            options |= {"chains": 1, "warmup": warmup, "draws": 20, "seed": 100 * seed + number}
            refit = cases.fit(again, arguments, **options)
            each.append(drawn(refit, labels[rows], DRAWS // (2 * chains)))
        found["bootstrap"] = score(
            np.repeat(even / 2, 2), *map(np.concatenate, zip(*each, strict=True))
        )
    return pd.DataFrame(found).T.assign(set=name)


def agreement(first, second):
    """For each group and metacluster, whether the two weights are as near as their intervals allow.

    Metaclusters are paired so as to share most rows. One that is left over fails in every group.
    """
    shared = pd.crosstab(first.partition() + 1, second.partition() + 1)
    a, b = linear_sum_assignment(shared, maximize=True)
    one, two = (
        fit.weight_curves(level="metacluster").set_index(["metacluster", "group"]).loc[numbers]
        for fit, numbers in ((first, shared.index[a]), (second, shared.columns[b]))
    )
    allowed = np.hypot(*((each["upper"] - each["lower"]).to_numpy() / 2 for each in (one, two)))
    near = np.abs(one["mean"].to_numpy() - two["mean"].to_numpy()) <= allowed
    return [*near, *[False] * (max(shared.shape) - len(a)) * len(first.data.groups)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", default=cases.CELLS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--bootstrap", action="store_true")
    asked = parser.parse_args()
    with ProcessPoolExecutor(2) as pool:
        jobs = product(asked.sets, asked.seeds)
        table = pd.concat(pool.map(partial(measure, asked.folder, asked.bootstrap), jobs))
    print(table.groupby(["set", table.index], sort=False).mean().round(3))
    for name in asked.sets:
        fits = [chdp.load(asked.folder / f"{name}_{seed}") for seed in asked.seeds]
        near = [each for pair in combinations(fits, 2) for each in agreement(*pair)]
        print(f"{name}: {sum(near)} of {len(near)} weights agree between seeds")
