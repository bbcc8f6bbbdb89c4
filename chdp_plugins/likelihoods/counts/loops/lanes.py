"""Eight float64 values as one numba value, so that the hot loops run in vector registers.

Lanes take + − × / with each other and with numbers. LLVM maps them onto whatever vector width the
machine has. Arrays are contiguous float64 of any shape; slot i is their elements 8i to 8i + 7.
Nothing here checks bounds, and nothing can be called from Python.

``exp`` and ``log`` do not reuse ``chdp_core.numerics.fast_exp`` and ``fast_log``, which take one
float and leave it to the compiler to vectorise the loop around them. These take lanes.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable

from chdp_core import Array
from chdp_core.numerics import compiled

WIDTH = 8
Lanes: TypeAlias = Any

# Decorators: for a loop that Python calls, for a function that loops call, and for one they absorb.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_INNER: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
loop = compiled(nogil=True, **_OPTIONS)
helper = numba.njit(**_INNER)
inline = numba.njit(forceinline=True, **_INNER)
# Callers leave out an intrinsic's first argument, which a type checker cannot know.
intrinsic: Any = extending.intrinsic

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_LANE = ir.IntType(32)

# Counts up to this one are summed term by term; Stirling's series takes over from it.
SMALL_COUNT = 8
_STIRLING_SERIES = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("chdp_count_lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_FLOATS(None), number, _LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_LANE, WIDTH)(None))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code that calls ``emit(builder, *lanes)``, with any number repeated across the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        typed = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_lanes(context, builder, *each) for each in typed))

    return generate


def _define_operator(function: Any, instruction: str) -> None:
    type_callable(function)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
    code = _lowering(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *kinds)(code)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _code)
    _define_operator(getattr(operator, f"i{_name}"), _code)


def _slot(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    start = context.make_array(signature.args[0])(context, builder, values[0]).data
    slot = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(start, _FLOATS.as_pointer()), [slot])


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and (array.dtype, array.layout) == (types.float64, "C")


@intrinsic
def load(_: Any, array: Any, slot: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_slot(context, builder, signature, values), align=8)

    return (_LANES(array, slot), generate) if _is_flat(array) else None


@intrinsic
def store(_: Any, array: Any, slot: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _slot(context, builder, signature, values), align=8)

    return (types.none(array, slot, _LANES), generate) if _is_flat(array) else None


@intrinsic
def repeat(_: Any, number: Any) -> Any:
    return _LANES(number), _lowering(lambda builder, lanes: lanes)


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``np.where(a < b, then, otherwise)``."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _LANES(a, b, then, otherwise), _lowering(emit)


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def emit(builder: Any, lanes: Any) -> Any:
        terms = [builder.extract_element(lanes, _LANE(lane)) for lane in range(WIDTH)]
        while len(terms) > 1:
            terms = [builder.fadd(*pair) for pair in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]

    return types.float64(lanes), _lowering(emit)


@intrinsic
def _exponent(_: Any, x: Any) -> Any:
    """2⁵² + 1023 + ⌊log₂ x⌋: the exponent's bits moved to the foot of a float."""

    def emit(builder: Any, x: Any) -> Any:
        bits = builder.lshr(builder.bitcast(x, _BITS), _BITS([52] * WIDTH))
        return builder.bitcast(builder.or_(bits, _BITS([0x433 << 52] * WIDTH)), _FLOATS)

    return _LANES(x), _lowering(emit)


@intrinsic
def _power(_: Any, shifted: Any) -> Any:
    """2^k from 2⁵² + 1023 + k."""

    def emit(builder: Any, shifted: Any) -> Any:
        bits = builder.shl(builder.bitcast(shifted, _BITS), _BITS([52] * WIDTH))
        return builder.bitcast(bits, _FLOATS)

    return _LANES(shifted), _lowering(emit)


_SHIFT = 2.0**52 + 1023
_LOG_TWO = math.log(2)
_LOG_TWO_HEAD = round(_LOG_TWO * 2**30) / 2**30
_LOG_TWO_TAIL = -4.2009150726810846e-11  # log 2 less its head, to full precision
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(9, -1, -1))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


@inline
def polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """Horner's rule, the highest power first."""
    value = repeat(coefficients[0])
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value


@inline
def larger(a: Lanes, b: Lanes) -> Lanes:
    return if_less(a, b, b, a)


@inline
def clip(x: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return if_less(high, x, high, larger(x, low))


@inline
def _log(x: Lanes, excess: Lanes) -> Lanes:
    """log x = k log 2 + 2 atanh((m − 1)/(m + 1)) for x = m 2^k; ``excess`` is x − 1."""
    power = _exponent(x * math.sqrt(2)) - _SHIFT
    offset = if_less(power * power, 0.5, excess, x * _power(_SHIFT - power) - 1.0)
    ratio = offset / (offset + 2.0)
    return power * _LOG_TWO + ratio * polynomial(_ATANH_SERIES, ratio * ratio)


@inline
def log(x: Lanes) -> Lanes:
    """For x between 1e-307 and 1e307."""
    return _log(x, x - 1.0)


@inline
def log1p(x: Lanes) -> Lanes:
    """For x between 0 and 1e307."""
    return _log(x + 1.0, x)


@inline
def exp(x: Lanes) -> Lanes:
    """Saturates at exp(±650), which leaves room to multiply by any count."""
    x = clip(x, -650.0, 650.0)
    shifted = x * (1 / _LOG_TWO) + _SHIFT
    power = shifted - _SHIFT
    rest = x - power * _LOG_TWO_HEAD - power * _LOG_TWO_TAIL
    return polynomial(_EXP_SERIES, rest) * _power(shifted)


@inline
def slots(size: int) -> int:
    """The number of slots that hold ``size`` values."""
    return (size + WIDTH - 1) // WIDTH


@helper
def zeros(count: int) -> Array:
    """(count, 8), each slot on a cache line of its own."""
    raw = np.zeros((count + 1) * WIDTH)
    skip = -(np.int64(raw.ctypes.data) // 8) % WIDTH
    return raw[skip : skip + count * WIDTH].reshape(count, WIDTH)


@helper
def padded(values: Array, fill: float) -> Array:
    """``values`` and then ``fill``, at least once, up to the end of a slot."""
    copy = np.empty(slots(len(values) + 1) * WIDTH)
    for i in range(len(copy)):
        copy[i] = values[i] if i < len(values) else fill
    return copy


# Two expansions that spare the count loops a pass over the zeros and a call to lgamma.


@inline
def stirling(count: Lanes, dispersion: Lanes, log_growth: Lanes) -> Lanes:
    """U(y), where Σ_{a ≤ k < b} log(1 + k/φ) = U(b) − U(a) for a, b ≥ ``SMALL_COUNT``.

    U(y) = (φ + y − ½) log(1 + y/φ) − y + 1/(12(φ + y)) − …, and ``log_growth`` is log(1 + y/φ).
    Unlike a difference of lgammas, it keeps its digits when φ is huge.
    """
    inverse = 1.0 / (dispersion + count)
    remainder = inverse * polynomial(_STIRLING_SERIES, inverse * inverse)
    return (dispersion + count - 0.5) * log_growth - count + remainder


@helper
def span(points: Array) -> tuple[float, float]:
    """The centre and half-width of the points' range."""
    low = high = points[0]
    for point in points:
        low, high = min(low, point), max(high, point)
    return (high + low) / 2, (high - low) / 2


@helper
def node_count(half_width: float, tolerance: float) -> int:
    """The Chebyshev nodes needed for a function of log β, such as log(1 + βr), on an interval.

    Such a function is analytic within π of the real line, so K nodes leave an error near ρ^−K,
    where log ρ = asinh(π / half-width).
    """
    if half_width == 0:
        return 1
    if not half_width < math.inf:  # Some β is 0: callers then sum at the points themselves.
        return 1 << 62
    return math.ceil(-math.log(tolerance) / math.asinh(math.pi / half_width))


@helper
def chebyshev(count: int) -> tuple[Array, Array]:
    """K nodes in (−1, 1), and the (K, K) matrix from values there to Chebyshev coefficients."""
    nodes, transform = np.empty(count), np.empty((count, count))
    for k in range(count):
        nodes[k] = math.cos(math.pi * (k + 0.5) / count)
        before, current = nodes[k], 1.0
        for degree in range(count):
            transform[degree, k] = current * (2 if degree else 1) / count
            before, current = current, 2 * nodes[k] * current - before
    return nodes, transform
