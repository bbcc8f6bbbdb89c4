import os

import pytest

# Tests already run side by side, so threads within each would only compete.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The example package's own tests know nothing of this project's tiers."""
    for item in items:
        if item.name in ("test_conforms[Together]", "test_conforms[StickBreaking]"):
            item.add_marker(pytest.mark.exhaustive)
