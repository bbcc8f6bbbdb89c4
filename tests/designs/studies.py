"""Small studies with replicates."""

import numpy as np
import pandas as pd

SHARES = np.array([0.4, 0.3, 0.2, 0.1])
SHORT = {"chains": 1, "warmup": 60, "draws": 40, "refit_draws": 5, "components": 8}
SHORT |= {"seed": 1, "jobs": 1, "progress": False}


def counts(rng, folds=(1, 1, 1, 1), donors=4, rows=1000, alike=100):
    """A row for each sample. In B, each kind's abundance is multiplied by its fold."""
    lines = []
    for condition, factors in (("A", 1), ("B", np.array(folds))):
        for donor in range(donors):
            shares = rng.dirichlet(alike * SHARES * factors / np.sum(SHARES * factors))
            lines.append([f"d{donor}", condition, *rng.multinomial(rows, shares)])
    return pd.DataFrame(lines, columns=["donor", "condition", "k0", "k1", "k2", "k3"])


def cells(seed=0, folds=(1, 1, 1, 4), rows=100, delay=0.0):
    """A row for each cell. Kinds follow each other along t, and B's come ``delay`` later."""
    rng = np.random.default_rng(seed)
    long = counts(rng, folds, rows=rows).melt(["donor", "condition"], var_name="kind")
    table = long.loc[long.index.repeat(long["value"]), ["donor", "condition", "kind"]]
    table = table.sample(frac=1, random_state=seed, ignore_index=True)
    kind = table["kind"].str[1].astype(int).to_numpy()
    return table.assign(
        sample=table["condition"] + table["donor"],
        age=table["donor"].map({"d0": 31, "d1": 64, "d2": 47, "d3": 55}),
        t=rng.normal(kind + delay * (table["condition"] == "B")),
        u=rng.normal(8 * (kind % 2)),
        v=rng.normal(8 * (kind // 2)),
    )
