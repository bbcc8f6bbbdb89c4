"""The weight priors of recipes/weight_priors.toml, and the C-HDP's own restated with no abilities.

    python -m recipes.benchmarks.weights FOLDER [REPLICATES]

``restated`` is found to be Gamma. ``disguised`` calls its weights by another name, and so takes the
path of any weight prior. All three have one posterior, so their differences are the samplers'.
"""

import sys
from pathlib import Path

import chdp_core as chdp
from tests.generic.weights import Restated

if __name__ == "__main__":
    chdp.register(Restated)
    settings = {
        "study.replicates": int(sys.argv[2]) if sys.argv[2:] else 10,
        "study.variants.restated": {"weights": {"name": "restated"}},
        "study.variants.disguised": {"weights": {"name": "restated", "weight": "w"}},
    }
    recipe = Path(__file__).parents[1] / "weight_priors.toml"
    print(chdp.compare(recipe, sys.argv[1], settings=settings))
