"""How ``release_1_2/`` and ``format_3/`` were written. It runs only under release 1.2.

python -m tests.release.record_1_2
"""

import json
import warnings
from importlib import metadata

import pandas as pd

import chdp_core as chdp
from tests.release.record import commands, recipe_names
from tests.release.record_1_1 import GENES, hooks, labels_of, save_interrupted, save_run
from tests.release.shared import HERE, STORED, pinned
from tests.release.signatures import describe

NAMES, RUNS = HERE / "release_1_2", HERE / "format_3"
NEW_MODULES = [
    "chdp_plugins.kernels.spline",
    "chdp_plugins.likelihoods.censored",
    *(
        f"chdp_plugins.weights.{name}"
        for name in ("common_atoms", "design", "pitman_yor", "stick_breaking")
    ),
]
# Members that are not public, although their names have no underscore.
INTERNAL = {
    "Analysis": "store",
    "Conjugate": "conjugate_tables",
    "Data": "sheet taken_for",
    "Fit": "clustering levels predictor with_trace",
    "Hierarchy": "under_design",
    "Model": "factors independent is_of_components owners stands_for with_enriched_group",
    "Part": "by_row memory on_some row_table table",
    "Request": "spread",
    "Sheet": "all_columns of_files",
    "Tree": "checked count_at heights margins stored_in to_dataset",
}


def is_public(label):
    name, _, member = label.partition(".")
    return member not in INTERNAL.get(name, "").split()


def new_names():
    """Those that the earlier releases lacked, or had with fewer parameters."""
    first, second = pinned("signatures.json"), pinned("signatures.json", HERE / "release_1_1")
    found = {}
    for module in sorted({*first, *second, *NEW_MODULES} - {"chdp_core.hookspecs"}):
        old = first.get(module, {}) | second.get(module, {})
        labels = sorted(filter(is_public, labels_of(module)))
        now = {label: describe(module, label) for label in labels}
        found[module] = {label: each for label, each in now.items() if old.get(label) != each}
    del found["chdp_core"]["Model"]  # A model is made by ``build`` or ``bind``.
    return {module: labels for module, labels in found.items() if labels}


def runs(rows):
    """Between them they have each new part of the format. Rows in memory leave no path."""
    samples = rows.assign(site=rows.index % 4, arm=rows.index % 2 == 0)
    known = rows.assign(known=rows["kind"].where(rows.index % 9 == 0))
    on_x = {"covariates": ["x"]}
    return {
        "design": (samples, ["a", "b"], {"design": "arm", "covariates": ["x:spline"]}),
        "genes": (rows, GENES, {"likelihood": "baynorm", "weights": "pitman_yor"}),
        "labels": (known, ["a", "b"], {"labels": "known", "weights": "common_atoms"}),
        "censored": (
            rows,
            GENES[:2],
            {"likelihood": "censored", "transform": "log1p", "weights": "stick_breaking"}
            | {"settings": {"likelihood.limit": 2}, **on_x},
        ),
    }


def record():
    if metadata.version("chdp-framework") != "1.2.0":
        raise SystemExit("Install release 1.2, without the example plugin.")
    NAMES.mkdir()
    rows = pd.read_csv(STORED / "rows.csv")
    fits = {name: save_run(RUNS / name, *run) for name, run in runs(rows).items()}
    save_interrupted(NAMES / "interrupted", rows)
    pins = {
        "signatures.json": new_names() | {"chdp_core.hookspecs": hooks()},
        "commands.json": commands(),
        "recipe_names.json": recipe_names(fits["design"].recipe),
    }
    for name, content in pins.items():
        (NAMES / name).write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", chdp.ChdpWarning)
    record()
