"""The periodic kernel's passes over the rows."""

import math

import numpy as np

from chdp_core import Array
from chdp_core.numerics import compiled

_compiled = compiled(error_model="numpy", fastmath={"contract"})
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))


@compiled(error_model="numpy", fastmath={"contract"}, forceinline=True)
def squared_sine(turns: float) -> float:
    """sin²(π · turns), in a form that vectorises."""
    angle, series = math.pi * (turns - np.rint(turns)), 0.0
    for coefficient in _SINE_SERIES:
        series = series * (angle * angle) + coefficient
    return (angle * series) ** 2


@_compiled
def periodic_log_kernel(
    x: Array, group: Array, frequency: Array, phase: Array, sharpness: Array
) -> Array:
    """(n, J) −sharpness · sin²(π (frequency · x − phase))."""
    size = phase.shape[1]
    result = np.empty((len(x), size))
    for i in range(len(x)):
        d, value = group[i], x[i]
        for j in range(size):
            result[i, j] = frequency[d, j] * value - phase[d, j]
    flat = result.reshape(-1)
    for index in range(len(flat)):
        flat[index] = squared_sine(flat[index])
    for i in range(len(x)):
        d = group[i]
        for j in range(size):
            result[i, j] *= -sharpness[d, j]
    return result


@_compiled
def resultant(x: Array, group: Array, z: Array, frequency: Array) -> Array:
    """(D, J) Σ exp(2πi · frequency · x) over each group's and component's own rows."""
    total = np.zeros(frequency.shape, dtype=np.complex128)
    for i in range(len(x)):
        angle = 2 * math.pi * frequency[group[i], z[i]] * x[i]
        total[group[i], z[i]] += complex(math.cos(angle), math.sin(angle))
    return total
