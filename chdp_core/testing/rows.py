"""The rows that the checks make up."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array

from chdp_core.data import Array, Data
from chdp_core.traits import HasExampleData, Traits, columns_of

_ROWS = 12
_LEVELS = ("low", "middle", "high")


def laid_out(likelihood: Any, y: Array) -> Any:
    """Dense responses as this likelihood takes them."""
    return csr_array(y.astype(np.int32)) if Traits.of(likelihood).sparse else y


def with_gaps_of(data: Data, y: Any) -> Any:
    """New responses, missing where those of ``data`` are."""
    return np.where(np.isnan(data.y), np.nan, y) if data.has_gaps else y


def as_codes(data: Data, y: Array) -> Array:
    """(n, ·) with one column for each response of the input; a category's holds its number."""
    return np.column_stack(
        [
            y[:, own] @ np.arange(own.stop - own.start) if name in data.categories else y[:, own]
            for name, own in data.blocks.items()
        ]
    )


def from_codes(data: Data, codes: Array) -> Array:
    """The reverse. A row is NaN throughout a response whose code is."""
    blocks = []
    for name, column in zip(data.blocks, codes.T[..., None], strict=True):
        levels = np.arange(len(data.categories.get(name, ())))
        blocks.append(
            np.where(np.isnan(column), np.nan, column == levels) if len(levels) else column
        )
    return np.hstack(blocks)


def _first_responses(rng: Generator, counts: bool, shape: tuple[int, int]) -> Iterator[Array]:
    """Of the usual kind, and then within narrower supports."""
    y = rng.negative_binomial(3, 0.5, shape).astype(float) if counts else rng.normal(size=shape)
    yield y
    yield y + 1 if counts else np.exp(y)
    yield 1.0 * (y > np.median(y)) if counts else 1 / (1 + np.exp(y))


def stock_rows(
    plugins: Sequence[Any], allocation: Any, groups: int, responses: int
) -> Iterator[Data]:
    """Rows to resolve a likelihood, a weight prior and some kernels on, the usual ones first."""
    likelihood, _, *kernels = plugins
    traits, rows = Traits.of(likelihood), max(_ROWS, 4 * groups)
    rng = np.random.default_rng(0)
    candidates = list(_first_responses(rng, traits.counts, (rows, responses)))
    steps = 10.0 + np.arange(rows) + rng.uniform(-0.1, 0.1, rows)
    text = np.array(_LEVELS, dtype=object)[np.arange(rows) % 3]
    columns = dict.fromkeys(traits.columns, steps)
    for kernel in kernels:
        for name in columns_of(kernel):
            columns.setdefault(
                name, rng.permutation(text if Traits.of(kernel).categorical else steps)
            )
    if linking := allocation and Traits.of(allocation):
        plugins = [*plugins, allocation]
        columns |= {
            name: text if name in linking.text_columns else steps for name in linking.columns
        }
    for y in candidates:
        names, categories = [f"y{g + 1}" for g in range(responses)], {}
        if traits.takes_missing and responses > 1:
            y[::3, 0] = y[1::6, -1] = np.nan
        if traits.takes_text:
            last = names.pop()
            categories, names = {last: _LEVELS}, [*names, *(f"{last}={each}" for each in _LEVELS)]
            y = np.hstack([y[:, :-1], (text[:, None] == np.array(_LEVELS)) + 0 * y[:, -1:]])
        data = Data(
            y=laid_out(likelihood, y),
            responses=tuple(names),
            categories=categories,
            group=np.arange(rows) % groups,
            groups=tuple(f"group {d + 1}" for d in range(groups)),
            columns=columns,
        )
        for plugin in plugins:
            if particular := Traits.of(plugin).get(HasExampleData):
                data = particular.example_data(data)
        yield data
