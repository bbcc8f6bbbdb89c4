"""Does a likelihood with no sampler find its clusters? python recipes/benchmarks/generic.py [SEED]

Each case has 1,000 rows, three groups and a covariate, and gets one default chain from one cluster
and one from J. If ``CHDP_PLUGINS`` names a folder with simulate.py, multinomial.py and student.py,
their cases are run too, each beside the built-in likelihood of the same model.
"""

import os
import sys
import time
import warnings
from importlib import import_module

import numpy as np
import pandas as pd
from wide_likelihoods import truth

import chdp_core as chdp


def own_case(name, seed, rows=1000, clusters=5):
    rng = np.random.default_rng(seed)
    likelihood, size, params = truth(name, rng, clusters)
    x, group = rng.random(rows), rng.integers(3, size=rows)
    logits = -3 * np.square(x[:, None] - np.linspace(0, 1, clusters))
    z = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    names = [f"y{g}" for g in range(size)]
    blank = chdp.Data(
        y=np.zeros((rows, size)), responses=names, group=group, groups=("a", "b", "c")
    )
    table = pd.DataFrame(likelihood.simulate(rng, blank, z, params), columns=names)
    return (
        likelihood,
        pd.concat([table, pd.DataFrame({"x": x, "group": group, "truth": z})], axis=1),
        names,
    )


def cases(seed):
    for name in ("bernoulli", "censored", "overdispersed"):
        yield own_case(name, seed)
    if folder := os.environ.get("CHDP_PLUGINS"):
        sys.path.insert(0, folder)
        simulate, multinomial, student = map(import_module, ("simulate", "multinomial", "student"))
        # The built-ins go first, as a class of the same name takes their place once it is used.
        for likelihood in ("multinomial", multinomial.Multinomial()):
            yield likelihood, *simulate.multinomial(seed=seed)
        for likelihood in ("student_t", student.StudentT(), student.StudentTWishart()):
            yield likelihood, *simulate.student(G=10, seed=seed)


def run(likelihood, table, names, start, seed):
    options = {"chains": 1, "seed": seed, "initial_clusters": start, "jobs": 1, "progress": False}
    started = time.process_time()
    fit = chdp.fit(table, names, "group", ["x"], likelihood=likelihood, **options)
    seconds = time.process_time() - started
    ari = [fit.score(table["truth"], level=level)["ari"] for level in ("cluster", "metacluster")]
    return f"from {start or 'J'}: ARI {ari[0]:.3f}, of metaclusters {ari[1]:.3f}, {seconds:.0f} s"


if __name__ == "__main__":
    warnings.simplefilter("ignore", chdp.ChdpWarning)
    seed = int(sys.argv[1]) if sys.argv[1:] else 1
    for likelihood, table, names in cases(seed):
        label = f"built-in {likelihood}" if isinstance(likelihood, str) else likelihood.name
        print(
            label,
            *(run(likelihood, table, names, k, seed) for k in (1, None)),
            sep="; ",
            flush=True,
        )
