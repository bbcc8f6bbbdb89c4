"""Small inputs that the tests of the readers share."""

import numpy as np
import pandas as pd
import pytest

from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import override, spec_from_arguments


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "site": ["Zürich", "Genève", "East Bay"] * 10,
            "day": pd.date_range("2020-01-03", periods=30, freq="9D"),
            "length_mm": rng.normal(0, 30, 30).round(2),
            "mass_g": rng.integers(800, 5000, 30),
            "kind": rng.choice(["red", "blue"], 30),
        }
    )


@pytest.fixture
def counts():
    """Cells by genes."""
    values = np.random.default_rng(1).poisson([0.3, 2, 9, 1, 40], (12, 5))
    cells = [f"c{index}-1" for index in range(12)]
    return pd.DataFrame(values, cells, ["Actb", "Cd4", "Pax6", "Sox2", "Gapdh"])


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def job():
    """``prepare`` with the arguments of ``fit``."""

    def job(source, settings=None, **arguments):
        return prepare(override(spec_from_arguments(**arguments), settings or {}), source)

    return job
