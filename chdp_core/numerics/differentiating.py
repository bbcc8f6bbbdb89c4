"""A likelihood's gradient from a library for automatic differentiation."""

from collections.abc import Callable
from typing import Any

import numpy as np

from chdp_core.data import Array, Data
from chdp_core.protocols import Params


def differentiated(grad: Callable[..., Any]) -> Callable[[Any, Data, Array, Params], Params]:
    """The method ``log_density_gradient``, from a function such as ``autograd.grad``.

    ``log_density`` must be written with that library's NumPy, and give plain arrays when it is
    given them.
    """

    def log_density_gradient(self: Any, data: Data, z: Array, params: Params) -> Params:
        def total(values: Params) -> Any:
            return self.log_density(data, values)[np.arange(len(z)), z].sum()

        return grad(total)(dict(params))

    return log_density_gradient
