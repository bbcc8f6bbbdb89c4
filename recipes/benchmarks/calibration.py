"""Do a run's numbers and sentences hold at their stated rates?

    python recipes/benchmarks/calibration.py [REPLICATES [CASE ...]] [KEY=VALUE ...]

Each replicate is a whole fit from a CSV file, with the default settings unless others are given,
and is judged by the tables and the summary that it writes. Two run at a time. Every case has two
kinds of row.
"""

import json
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import chdp_core as chdp
from chdp_core.recipe.spec import parse_setting

KINDS = ("groups", "covariate", "period")
BINS = (0, 0.7, 0.8, 0.9, 0.97, 1)


class Case(NamedTuple):
    """Rows of the second kind are Normal(``shift``, ``sd``²), and the others Normal(0, 1).

    Attributes:
        weight: that of the second kind, from a row's group (from 0) and its time t.
        spell: the mean number of rows for which a kind lasts; None if rows are independent.
        true: the kinds of finding that are true.
    """

    groups: int
    rows: int
    shift: float
    sd: float
    weight: object
    kernel: str | None = None
    spell: float | None = None
    true: tuple = ()


CASES = {
    "scales": Case(2, 1000, 0, 6, lambda d, t: 0.3 + 0 * t),
    "overlap": Case(2, 1000, 2.5, 1, lambda d, t: 0.3 + 0 * t),
    "groups": Case(2, 500, 2, 1, lambda d, t: 0.25 + 0.5 * d, true=("groups",)),
    "many groups": Case(40, 40, 3, 1, lambda d, t: 0.15 + 0.7 * d / 39, true=("groups",)),
    "null": Case(3, 100, 4, 1, lambda d, t: 0.4 + 0 * t, "periodic"),
    "spells": Case(3, 200, 5, 1, lambda d, t: 0.5 + 0 * t, "periodic", spell=20),
    "trend": Case(
        2, 150, 4, 1, lambda d, t: 1 / (1 + np.exp(2 - t / 37.5)), "gaussian", true=("covariate",)
    ),
    "cycle": Case(
        2,
        150,
        4,
        1,
        lambda d, t: 1 / (1 + np.exp(2 * np.sin(2 * np.pi * t / 30 + d))),
        "periodic",
        true=("covariate", "period"),
    ),
}


def simulate(case, rng):
    group, t = np.indices((case.groups, case.rows)).reshape(2, -1)
    kind = rng.random(len(t)) < case.weight(group, t)
    if case.spell:
        flips = np.where(t == 0, kind, rng.random(len(t)) < 1 / case.spell)
        kind = flips.reshape(case.groups, -1).cumsum(axis=1).ravel() % 2 == 1
    y = np.where(kind, rng.normal(case.shift, case.sd, len(t)), rng.normal(size=len(t)))
    return pd.DataFrame({"group": group, "t": t, "y": y}), kind.astype(int)


def replicate(name, settings, seed):
    """The kinds of finding, the share of the weights' intervals that cover, and each row's bet."""
    warnings.simplefilter("ignore", chdp.ChdpWarning)
    case = CASES[name]
    table, kind = simulate(case, np.random.default_rng([seed, *name.encode()]))
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "rows.csv"), index=False)
        covariates, out = case.kernel and [f"t:{case.kernel}"], Path(folder)
        options = {"seed": seed, "settings": settings, "jobs": 1, "progress": False}
        chdp.fit(path, "y", "group", covariates, **options).write(out)
        summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
        level = "metacluster" if summary["n_metaclusters"] > 1 else "cluster"
        prefix = "metacluster_" if level == "metacluster" else ""
        rows, weights = (pd.read_csv(out / f) for f in ("clusters.csv", f"{prefix}weights.csv"))
    kind_of = pd.Series(kind).groupby(rows[level]).mean().round().astype(int)
    weights = weights[weights[level] <= 2]
    second = case.weight(weights["group"], weights.get("t", 0 * weights["group"]))
    truth = np.where(weights[level].map(kind_of) == 1, second, 1 - second)
    return {
        "found": {each["kind"] for each in summary["findings"]},
        "coverage": np.mean((weights["lower"] <= truth) & (truth <= weights["upper"])),
        "stated": rows[f"{prefix}probability"].to_numpy(),
        "right": (rows[level].map(kind_of) == kind).to_numpy(),
        "warnings": summary["warnings"],
        "draws": summary["diagnostics"]["draws"],
    }


def calibration(results):
    """By bin of stated probability, if it has a hundredth of the rows: stated and observed."""
    stated, right = (np.concatenate([each[key] for each in results]) for key in ("stated", "right"))
    bins = pd.DataFrame({"stated": stated, "right": right}).groupby(np.digitize(stated, BINS[1:-1]))
    return bins.mean()[bins.size() >= len(stated) / 100]


def describe(name, results):
    rates = [
        f"{kind} {np.mean([kind in each['found'] for each in results]):.0%}"
        + " (true)" * (kind in CASES[name].true)
        for kind in KINDS
    ]
    bins = calibration(results)
    pairs = ", ".join(f"{line.stated:.2f}: {line.right:.2f}" for line in bins.itertuples())
    said = pd.Series([text[:30] for each in results for text in each["warnings"]], dtype=object)
    return (
        f"{name}, {len(results)} fits: coverage {np.mean([e['coverage'] for e in results]):.3f}; "
        f"findings of {', '.join(rates)}\n  stated: observed {pairs}; largest gap "
        f"{(bins['stated'] - bins['right']).abs().max():.3f}\n"
        f"  mean draws {np.mean([each['draws'] for each in results]):.0f}; "
        f"warnings: {said.value_counts().to_dict()}"
    )


if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if "=" not in word]
    given = dict(parse_setting(word) for word in sys.argv[1:] if "=" in word)
    with ProcessPoolExecutor(2) as pool:
        for case_name in words[1:] or CASES:
            seeds = range(int(words[0]) if words else 100)
            found = list(pool.map(partial(replicate, case_name, given), seeds))
            print(describe(case_name, found), flush=True)
