"""Sticky states beside the plain model and hmmlearn's Gaussian HMM, which must be installed.

python sticky.py recover [REPLICATES]     a switching autoregression, from both starts
python sticky.py cost                     the time of a sweep
python sticky.py real NAME [SEED]         default fits of gestures or calcium: ARI
python sticky.py peer NAME                hmmlearn's ARI, fitted to the same rows
python sticky.py future NAME              the density of each series' last fifth
"""

import sys
import warnings
from time import process_time

import cases
import numpy as np
from scipy.special import logsumexp

import chdp_core as chdp
from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import spec_from_arguments
from chdp_core.runs.start import start_state
from chdp_plugins.analyses.partitions.comparison import adjusted_rand_index

# Each hidden Markov model is the likeliest of so many starts.
HMM_STARTS = 3
DRAWS = 400


def recover(replicates="10"):
    for start in (1, None):
        scores, covered = [], []
        for seed in range(int(replicates)):
            table, arguments, truth = cases.switching(seed)
            options = {"chains": 1, "draws": 250, "initial_clusters": start, "seed": seed}
            fit = chdp.fit(table, **arguments, **options, sticky=True, progress=False)
            scores.append(fit.score(truth, level="metacluster")["ari"])
            times = fit.dwell_times(level="metacluster").head(3)
            covered += list((times["dwell_lower"] < 30) & (times["dwell_upper"] > 30))
        print(
            f"start {start or 'J'}: ARI {np.mean(scores):.3f}, at least {min(scores):.3f};", end=" "
        )
        print(f"{sum(covered)} of {len(covered)} dwell times covered")


def _chain(case, **options):
    table, arguments, _ = case
    job, rng = prepare(spec_from_arguments(**arguments | options), table), np.random.default_rng(1)
    state, scheduler = start_state(job.model, rng, 100), job.scheduler()

    def seconds(sweeps):
        start = process_time()
        for _ in range(sweeps):
            scheduler.run(rng, state)
        return (process_time() - start) / sweeps

    seconds(100)
    return seconds


def cost():
    """The two chains take turns, so that they meet the same load."""
    for name in ("switching", "gestures", "calcium"):
        case = getattr(cases, name)()
        for covariates in [None, *([case[1]["covariates"]] if "covariates" in case[1] else [])]:
            chains = [_chain(case, covariates=covariates, sticky=on) for on in (False, True)]
            plain, sticky = 1e3 * np.mean([[each(20) for each in chains] for _ in range(8)], axis=0)
            print(f"{name} {covariates}: {plain:.1f} ms, {sticky:.1f} ms, {sticky / plain:.2f}")


def _hmm(table, arguments, states):
    from hmmlearn.hmm import GaussianHMM

    y, lengths = table[arguments["response"]], table.groupby("group", sort=False).size()
    models = [GaussianHMM(states, "full", n_iter=100, random_state=s) for s in range(HMM_STARTS)]
    return max((each.fit(y, lengths) for each in models), key=lambda m: m.score(y, lengths))


def real(name, seed="1"):
    table, arguments, labels = getattr(cases, name)()
    arguments |= {"covariates": None, "seed": int(seed), "progress": False}
    fit = chdp.fit(table, **arguments, sticky=True)
    for level in ("cluster", "metacluster"):
        found, score = fit.partition(level), fit.score(labels, level=level)["ari"]
        changes = np.count_nonzero(np.diff(found))
        print(f"{name}: {found.max() + 1} {level}s, ARI {score:.2f}, {changes} changes")
    print(f"{fit.summary['seconds']:.0f} s", *fit.summary["warnings"], sep="\n  ")


def peer(name):
    table, arguments, labels = getattr(cases, name)()
    hmm = _hmm(table, arguments, labels.nunique())
    lengths = table.groupby("group", sort=False).size()
    found = hmm.predict(table[arguments["response"]], lengths)
    print(f"{name}, hmmlearn: ARI {adjusted_rand_index(found, labels):.2f}")


def future(name):
    table, arguments, labels = getattr(cases, name)()
    groups = table.groupby("group", sort=False)
    ahead = (groups.cumcount() >= 0.8 * groups["label"].transform("size")).to_numpy()
    for sticky in (False, True):
        options = {"covariates": None, "seed": 1, "sticky": sticky}
        fit = chdp.fit(table[~ahead], **arguments | options, trace_only=True, progress=False)
        each = fit.log_density(table, limit=DRAWS).values[..., ahead].reshape(DRAWS, -1)
        print(f"{name}, sticky {sticky}: {np.mean(logsumexp(each, axis=0, b=1 / DRAWS)):.2f}")
    y, states = table[arguments["response"]], labels.nunique()
    hmm = _hmm(table[~ahead], arguments, states)
    past = table[~ahead].groupby("group", sort=False).size()
    total = hmm.score(y, groups.size()) - hmm.score(y[~ahead], past)
    print(f"{name}, hmmlearn: {total / ahead.sum():.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {each.__name__: each for each in (recover, cost, real, peer, future)}
    parts[sys.argv[1]](*sys.argv[2:])
