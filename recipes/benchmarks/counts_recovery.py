"""The paper's count simulations: python recipes/benchmarks/counts_recovery.py [REPLICATES]

The baseline allocates each cell with the true weights, means and dispersions. A cell's own capture
efficiency is as unknown as its cluster, so the baseline integrates it over its true prior; the
figure in brackets is told that too.
"""

import sys
import warnings

import numpy as np

import chdp_core as chdp
from chdp_core.posterior import adjusted_rand_index
from chdp_plugins.likelihoods.baynorm import BayNorm
from chdp_plugins.likelihoods.counts import markers, paper_simulation

PAPER = {1: 0.96, 2: 0.90, 3: 1.0}


def replicate(number, seed):
    """ARI at both levels and of the two baselines; for simulation 3, true and false markers."""
    simulation, true_model = paper_simulation(number, seed), BayNorm(capture_prior=(3, 2))
    fit = chdp.fit(
        simulation.data,
        covariates=["t"],
        likelihood={"name": "baynorm", "capture_mean": 0.6},
        components=6 if number == 3 else 4,
        chains=2,
        seed=seed,
        jobs=1,
        progress=False,
    )
    figures = [
        fit.score(simulation.truth, level=each)["ari"] for each in ("cluster", "metacluster")
    ]
    for density in (true_model.log_predictive, true_model.log_density):
        joint = density(simulation.data, simulation.params) + simulation.log_probability
        figures.append(adjusted_rand_index(joint.argmax(axis=1), simulation.truth))
    if number == 3:
        table = markers(fit).query("scope == 'global'")
        for parameter in ("mean", "dispersion"):
            true = table.loc[table["parameter"] == parameter, "gene"].isin(fit.data.responses[:70])
            figures += [true.sum(), (~true).sum()]
    return figures


if __name__ == "__main__":
    warnings.simplefilter("ignore", chdp.ChdpWarning)
    replicates = int(sys.argv[1]) if sys.argv[1:] else 10
    for number, reported in PAPER.items():
        results = np.array([replicate(number, seed) for seed in range(replicates)])
        ari, fused, baseline, told = results[:, :4].mean(axis=0)
        print(
            f"Simulation {number}: mean ARI {ari:.3f}, least {results[:, 0].min():.3f}; "
            f"of the metaclusters {fused:.3f}; with the true parameters {baseline:.3f} "
            f"({told:.3f}); the paper {reported:.2f}",
            flush=True,
        )
    for parameter, (true, false) in (("mean", results.T[4:6]), ("dispersion", results.T[6:])):
        print(
            f"  markers of the {parameter}: {true.min():.0f} to {true.max():.0f} of the 70 called, "
            f"and {false.sum():.0f} others in all"
        )
