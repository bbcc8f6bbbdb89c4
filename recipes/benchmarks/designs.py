"""Do the effects of a design hold their error rates, and find what a moderated t-test finds?

    python recipes/benchmarks/designs.py counts|fits [REPLICATES [CASE ...]]

With ``counts`` the rows' kinds are given. With ``fits`` each study is a whole fit, of two short
chains. The peer always gets the true kinds. The real samples are those of pbmc_ageing.csv, under
the folder that CHDP_DATA names.
"""

import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import chdp_core as chdp

SHARES = np.array([0.35, 0.28, 0.17, 0.12, 0.08])
SHORT = {"chains": 2, "warmup": 150, "draws": 60, "refit_draws": 10}


class Case(NamedTuple):
    """Four samples in each of the conditions A and B, of 200 to 300 rows, unless they are ``real``.

    Attributes:
        fold: how many times as common one kind, chosen by the replicate, is in B.
        delay: B's times are raised to this power.
        apart: the distance between the kinds' centres, in deviations.
        outliers: the share of the samples' kinds that stray by a further factor of about 4.
        depth: how many times as many rows B's samples have.
    """

    design: str = "condition"
    fold: float = 1.0
    delay: float = 1.0
    apart: float = 8.0
    outliers: float = 0.0
    depth: int = 1
    real: bool = False


PAIRED, AGED, TIMED = "condition + donor", "condition + age", "condition * time"
CASES = {
    "unpaired": Case(),
    "paired": Case(PAIRED),
    "age": Case(AGED),
    "timing": Case(TIMED),
    "real": Case(real=True),
    "outliers": Case(outliers=0.04),
    "depth": Case(depth=5),
    "overlap": Case(apart=3.5),
    "unpaired+": Case(fold=2),
    "paired+": Case(PAIRED, fold=1.4),
    "age+": Case(AGED, fold=2.5),
    "real+": Case(fold=3, real=True),
    "outliers+": Case(fold=2, outliers=0.04),
    "delay": Case(TIMED, delay=1 / 3),
}


def scaled(shares, kind, fold):
    """With one kind's share so many times as large, and the others making room."""
    own = min(shares[kind] * fold, 0.9)
    return np.where(np.arange(len(shares)) == kind, own, shares * (1 - own) / (1 - shares[kind]))


def real_samples(case, rng, rows):
    """Ten people of one age, split at random. The kind is made rarer in A."""
    people = pd.read_csv(Path(os.environ["CHDP_DATA"], "designs", "pbmc_ageing.csv"))
    counts = rng.permutation(people[people["age"] == rng.choice(["young", "old"])].iloc[:, 3:])
    kind = rng.integers(counts.shape[1])
    counts[:5, kind] = rng.binomial(counts[:5, kind], 1 / case.fold)
    kinds = [rng.permutation(np.arange(len(each)).repeat(each))[:rows] for each in counts]
    return [pd.DataFrame({"kind": each}) for each in kinds], kind


def made_samples(case, rng):
    kind, donors, samples = rng.integers(5), rng.dirichlet(30 * SHARES, 4), []
    for number in range(8):
        treated, age = number >= 4, round(rng.normal(60 if number >= 4 else 42, 9))
        mean = donors[number % 4] if case.design == PAIRED else SHARES
        mean = scaled(mean, kind, case.fold) if treated else mean
        if case.design == AGED:
            mean = special.softmax(np.log(mean) + 0.05 * (age - 50) * (np.arange(5) == 3))
        shares = rng.dirichlet((300 if case.design == PAIRED else 30) * mean)
        logs = np.log(shares + 1e-12) + rng.normal(0, 1.5, 5) * (rng.random(5) < case.outliers)
        time = rng.random(rng.integers(200, 301) * (case.depth if treated else 1))
        if case.design == TIMED:
            peaks = np.linspace(0, 1, 5) + rng.normal(0, 0.05)
            logs = logs - 8 * (time[:, None] - peaks) ** 2
        kinds = np.argmax(logs + rng.gumbel(size=(len(time), 5)), axis=1)
        time = time**case.delay if treated else time
        samples.append(pd.DataFrame({"kind": kinds, "time": time, "age": age}))
    return samples, kind


def study(case, rng, whole):
    """The rows, and the kind that may differ."""
    most = 300 if whole else None
    samples, kind = real_samples(case, rng, most) if case.real else made_samples(case, rng)
    half = len(samples) // 2
    table = pd.concat(
        each.assign(condition="AB"[number // half], donor=f"d{number % half}")
        for number, each in enumerate(samples)
    ).reset_index(drop=True)
    centres = case.apart / np.sqrt(2) * np.eye(5)
    if case.real:
        centres = rng.normal(0, 6, (24, 5))
    y = rng.normal(centres[table["kind"]]) if whole else np.empty((len(table), 0))
    return table.join(pd.DataFrame(y).add_prefix("y")), kind


def propeller(table, design):
    """The kinds that a moderated t-test on logit shares calls (Smyth 2004; Phipson et al. 2022)."""
    counts = pd.crosstab([table["condition"], table["donor"]], table["kind"]) + 0.5
    samples = table.groupby(["condition", "donor"], as_index=False).first()
    terms = samples[design.split(" * ")[0].split(" + ")]
    x = pd.get_dummies(terms, drop_first=True, dtype=float).assign(one=1.0)
    y, place = special.logit(counts.div(counts.sum(axis=1), axis=0)), list(x).index("condition_B")
    inverse, df = np.linalg.inv(x.T @ x), len(x) - x.shape[1]
    slopes = inverse @ x.T.to_numpy() @ y.to_numpy()
    variance = np.square(y.to_numpy() - x.to_numpy() @ slopes).sum(axis=0) / df
    logs = np.log(variance) - special.digamma(df / 2) + np.log(df / 2)
    prior_df, moderated = np.inf, variance.mean()
    if (excess := logs.var(ddof=1) - special.polygamma(1, df / 2)) > 1e-6:
        prior_df = 2 * optimize.brentq(lambda a: special.polygamma(1, a) - excess, 1e-6, 1e8)
        prior = np.exp(logs.mean() + special.digamma(prior_df / 2) - np.log(prior_df / 2))
        moderated = (prior_df * prior + df * variance) / (prior_df + df)
    t = slopes[place] / np.sqrt(moderated * inverse[place, place])
    chances = 2 * stats.t.sf(np.abs(t), min(df + prior_df, df * len(variance)))
    return set(counts.columns[stats.false_discovery_control(chances) <= 0.05])


def replicate(name, whole, seed):
    warnings.simplefilter("ignore", chdp.ChdpWarning)
    case = CASES[name]
    table, kind = study(case, np.random.default_rng([seed, *name.encode()]), whole)
    if whole:
        options = {"design": case.design, "components": 30 if case.real else 12, **SHORT}
        covariates, responses = (
            "time" if case.design == TIMED else None,
            list(table.filter(like="y")),
        )
        fit = chdp.fit(
            table,
            responses,
            "condition,donor",
            covariates,
            seed=seed,
            jobs=1,
            progress=False,
            **options,
        )
        lines = fit.effects()
        kinds = table["kind"].groupby(fit.clusters["metacluster"]).agg(lambda each: each.mode()[0])
        lines["kind"] = lines["kind"].map(kinds)
    else:
        lines = chdp.effects(table, case.design, "condition,donor", "kind").astype({"kind": int})
    lines = lines[lines["term"].str.startswith("condition")]
    called, peer = set(lines["kind"][lines["fdr"] <= 0.05]), propeller(table, case.design)
    truth = np.zeros(len(lines))
    if case.fold != 1 and not case.real:
        truth = np.log2(scaled(SHARES, kind, case.fold) / SHARES)[lines["kind"]]
    is_known = case.delay == 1 and (case.fold == 1 or name in ("unpaired+", "outliers+"))
    true = {kind} if case.fold != 1 else set()
    return {
        "found": kind in called if true else bool(called) if case.delay != 1 else np.nan,
        "found by the peer": kind in peer if true else bool(peer) if case.delay != 1 else np.nan,
        "others called": bool(called - true) if case.delay == 1 else np.nan,
        "by the peer": bool(peer - true) if case.delay == 1 else np.nan,
        "coverage": np.mean((lines["lower"] <= truth) & (truth <= lines["upper"]))
        if is_known and len(lines)
        else np.nan,
    }


if __name__ == "__main__":
    whole, replicates = sys.argv[1] == "fits", int(sys.argv[2]) if sys.argv[2:] else 300
    with ProcessPoolExecutor(2) as pool:
        for case_name in sys.argv[3:] or CASES:
            results = pd.DataFrame(
                pool.map(partial(replicate, case_name, whole), range(replicates))
            )
            figures = ", ".join(
                f"{key} {value:.1%}" for key, value in results.mean().dropna().items()
            )
            print(f"{case_name}, {replicates} studies: {figures}", flush=True)
