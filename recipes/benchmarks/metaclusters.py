"""The choice of the default fusing rule, by leave-one-set-out.

    python recipes/benchmarks/metaclusters.py FOLDER [--seeds 1 2] [--more TABLES]

FOLDER has what peers.py wrote. It keeps a default fit of each set and seed, so that rules can be
tried without sampling again.
TABLES is a folder of further CSV files, each with responses and a column "label".

Every candidate cuts every fit. Of those that leave each single population whole, the best is the
one with the highest mean ARI less a quarter of its worst loss. A loss is to the better of the
set's own clusters and its untuned peer. Each set is then scored by the best on all the others.
"""

import argparse
import json
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import shapes

import chdp_core as chdp
from chdp_core.posterior import adjusted_rand_index
from chdp_plugins.analyses.metaclusters.contact import Contact
from chdp_plugins.analyses.metaclusters.fusing import Separate, grow
from chdp_plugins.analyses.metaclusters.sample import Sample
from chdp_plugins.analyses.metaclusters.valleys import Valley

SINGLE = {
    f"{shape}_{responses}_{rows}_0": partial(shapes.population, shape, responses, 0.0, rows)
    for shape, responses, rows in [
        ("log-normal", 2, 5000),
        ("log-normal", 4, 600),
        ("log-normal", 8, 400),
        ("gamma", 3, 1500),
        ("student", 2, 5000),
        ("student", 6, 600),
        ("banana", 2, 2000),
        ("uniform", 2, 1000),
    ]
}
CONTACTS = (0.13, 0.16, 0.19, 0.22, 0.26)
CANDIDATES = [
    Separate(),
    *(Valley(least_depth=depth) for depth in (0.1, 0.2, 0.3)),
    *(
        Contact(neighbours=count, least_contact=least)
        for count, least in product((15, 25, 35), CONTACTS)
    ),
]
# Each takes one constant out of the rule, and may have another ``least_contact`` in return.
ABLATIONS = {
    "size_power = 0": {"size_power": 0.0},
    "size_power = 1": {"size_power": 1.0},
    "no own_share": {"own_share": 1e6},
    "valley_rows = 0": {"valley_rows": 0.0},
    "no valley_rows": {"valley_rows": 1e9},
}
ABLATED = {
    name: [Contact(least_contact=least, **keys) for least in (0.08, 0.1, *CONTACTS, 0.32, 0.4)]
    for name, keys in ABLATIONS.items()
}
LOSS_WEIGHT = 0.25


def scores(folder, name, case, seed):
    """Each rule's ARI on one fit; and that of the best level of the default's tree."""
    data, arguments, labels = case()
    out = folder / f"{name}.{seed}"
    if (out / "trace.nc").exists():
        fit = chdp.load(out)
    else:
        fit = cases.fit(data, arguments, seed=seed, out=out, overwrite=True)
    z, labels = fit.point_partition(), labels.to_numpy()[fit.model.data.row]
    sample = Sample.of(fit.model, z, fit.clustering.allocations(100), ())

    def ari(tree, count):
        return adjusted_rand_index(tree.cut(count, np.bincount(z))[z], labels)

    rules = {*CANDIDATES, *(rule for own in ABLATED.values() for rule in own), Contact()}
    trees = {rule: grow(rule, sample) for rule in rules}
    found = {rule: ari(tree, tree.default) for rule, tree in trees.items()}
    tree = trees[Contact()]
    return found | {
        "clusters": adjusted_rand_index(z, labels),
        "best level": max(ari(tree, count) for count in range(1, tree.clusters + 1)),
        "found": tree.default,
        "clear": tree.levels["clear"],
    }


def table_of(folder, sets, seeds):
    rows = {
        name: pd.DataFrame([scores(folder, name, case, seed) for seed in seeds]).mean()
        for name, case in sets.items()
    }
    return pd.DataFrame(rows).T


def best_of(rules, table):
    bar = np.fmax(table["clusters"], table["peer"])
    merit = {
        rule: table[rule].mean() - LOSS_WEIGHT * max((bar - table[rule]).max(), 0) for rule in rules
    }
    return max(merit, key=merit.get)


def left_out(rules, table):
    chosen = {name: best_of(rules, table.drop(name)) for name in table.index}
    return pd.Series({name: table.loc[name, rule] for name, rule in chosen.items()})


def report(table, single):
    def whole(rules):
        return [rule for rule in rules if (single[rule] == 1).all()]

    shown = table[["clusters", "best level", "found", "clear", "peer"]].copy()
    shown.insert(0, "left out", left_out(whole(CANDIDATES), table))
    shown.insert(1, "default", table[Contact()])
    print(shown.round(2).to_string())
    print("Means of the sets with a peer:", shown.dropna().mean().round(3).to_dict())
    print("Means of all:", shown.mean().round(3).to_dict())
    print("The best on all:", best_of(whole(CANDIDATES), table))
    for name, rules in ({"valley": CANDIDATES[1:4]} | ABLATED).items():
        kept = f"{left_out(whole(rules), table).mean():.3f}" if whole(rules) else "none does"
        print(f"{name}: {left_out(rules, table).mean():.3f}; leaving single populations: {kept}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--more", type=Path)
    asked = parser.parse_args()
    warnings.simplefilter("ignore", chdp.ChdpWarning)
    peers = json.loads((asked.folder / "peers.json").read_text(encoding="utf-8"))
    sets = {name: partial(cases.labelled, name) for name in peers}
    more = asked.more.glob("*.csv") if asked.more else ()
    further = {path.stem: partial(cases.labelled_table, path) for path in sorted(more)}
    labelled = table_of(asked.folder, sets, asked.seeds)
    if further:
        labelled = pd.concat([labelled, table_of(asked.folder, further, asked.seeds[:1])])
    labelled["peer"] = pd.Series(peers)
    report(labelled, table_of(asked.folder, SINGLE, asked.seeds[:1]))
