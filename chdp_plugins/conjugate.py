"""Conjugate likelihoods: the families of priors, and the Gibbs step and posterior they give.

A family takes sums of the rows' statistics, each shaped like one component's slice or with an axis
of components before that, and gives the posterior as a prior of the same type. The part of a row's
log density that depends on the variables is the sum of its statistics times the family's basis.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array

from chdp_core import Array, ChdpError, Data, Model, Params, Part, State, Step, Update, Variable
from chdp_core.moves import over
from chdp_core.numerics import Beta, Gamma, InverseGamma, LogDirichlet, Normal, log_sum_exp
from chdp_core.traits import FitsComponents

__all__ = ["Conjugate", "ConjugateGibbs"]


class Family:
    """For one variable. ``given`` is what its author's ``statistics`` must list."""

    given: tuple[str, ...]

    def __init__(self, variables: Sequence[Variable], params: Params) -> None:
        self.names = [variable.name for variable in variables]
        self.prior: Any = variables[0].given(params)

    def linear(self, *given: Array) -> Sequence[Array]:
        """The statistics that add up over rows."""
        return given

    def posterior(self, sums: Sequence[Array], earlier: Sequence[Array]) -> Any:
        """Of the next variable, given the values of the ``earlier`` ones."""
        raise NotImplementedError

    def basis(self, *values: Array) -> Sequence[Array]:
        """What each statistic multiplies in the log density."""
        raise NotImplementedError

    def centre(self, sums: Sequence[Array]) -> list[Array]:
        """A central value of each variable under the posterior."""
        raise NotImplementedError


class _Trials(Family):
    given = ("successes", "failures")

    def posterior(self, sums: Sequence[Array], earlier: Sequence[Array] = ()) -> Beta:
        return Beta(self.prior.a + sums[0], self.prior.b + sums[1])

    def basis(self, *values: Array) -> Sequence[Array]:
        return np.log(values[0]), np.log1p(-values[0])

    def centre(self, sums: Sequence[Array]) -> list[Array]:
        found = self.posterior(sums)
        return [found.a / (found.a + found.b)]


class _Shares(Family):
    given = ("counts",)

    def posterior(self, sums: Sequence[Array], earlier: Sequence[Array] = ()) -> LogDirichlet:
        return LogDirichlet(self.prior.concentration + sums[0])

    def basis(self, *values: Array) -> Sequence[Array]:
        return values

    def centre(self, sums: Sequence[Array]) -> list[Array]:
        logs = np.log(self.posterior(sums).concentration)
        return [logs - log_sum_exp(logs)[..., None]]


class _Rate(Family):
    given = ("count", "exposure")

    def posterior(self, sums: Sequence[Array], earlier: Sequence[Array] = ()) -> Gamma:
        return Gamma(self.prior.shape + sums[0], self.prior.rate + sums[1])

    def basis(self, *values: Array) -> Sequence[Array]:
        return np.log(values[0]), -values[0]

    def centre(self, sums: Sequence[Array]) -> list[Array]:
        found = self.posterior(sums)
        return [found.shape / found.rate]


class _Mean(Family):
    """Values are measured from the prior mean, so that a large offset loses no digits."""

    given = ("value", "precision")

    def linear(self, *given: Array) -> Sequence[Array]:
        value, precision = given
        return np.where(precision > 0, precision * (value - self.prior.mean), 0.0), precision

    def posterior(self, sums: Sequence[Array], earlier: Sequence[Array] = ()) -> Normal:
        precision = np.power(self.prior.sd, -2.0) + sums[1]
        return Normal(self.prior.mean + sums[0] / precision, precision**-0.5)

    def basis(self, *values: Array) -> Sequence[Array]:
        offset = values[0] - self.prior.mean
        return offset, -np.square(offset) / 2

    def centre(self, sums: Sequence[Array]) -> list[Array]:
        return [self.posterior(sums).mean]


class _VarianceAndMean(Family):
    """A row has the variance σ² / weight, and the mean's prior a deviation in proportion to σ."""

    given = ("value", "weight")

    def __init__(self, variables: Sequence[Variable], params: Params) -> None:
        super().__init__(variables, params)
        self._mean = _Mean(variables[1:], {**params, self.names[0]: np.array(1.0)})
        unit = self._mean.prior
        wider: Any = variables[1].given({**params, self.names[0]: np.array(4.0)})
        if not (np.allclose(wider.sd, 2 * unit.sd) and np.allclose(wider.mean, unit.mean)):
            raise ChdpError(
                f"The prior of {self.names[1]!r} is not conjugate: it needs a fixed mean, and a "
                f"deviation in proportion to the root of {self.names[0]!r}. Change it, or leave "
                "out the base class Conjugate."
            )

    def linear(self, *given: Array) -> Sequence[Array]:
        first, weight = self._mean.linear(*given)
        counted = weight > 0
        return first, weight, np.square(first) / np.where(counted, weight, 1.0), counted

    def posterior(self, sums: Sequence[Array], earlier: Sequence[Array] = ()) -> Any:
        mean = self._mean.posterior(sums)
        if earlier:
            return Normal(mean.mean, mean.sd * np.sqrt(earlier[0]))
        squares = np.maximum(sums[2] - np.square(sums[0] * mean.sd), 0.0)
        return InverseGamma(self.prior.shape + sums[3] / 2, self.prior.scale + squares / 2)

    def basis(self, *values: Array) -> Sequence[Array]:
        variance, mean = values
        of_mean = [each / variance for each in self._mean.basis(mean)]
        return *of_mean, -0.5 / variance, -np.log(variance) / 2

    def centre(self, sums: Sequence[Array]) -> list[Array]:
        found = self.posterior(sums)
        return [found.scale / found.shape, *self._mean.centre(sums)]


FAMILIES: dict[tuple[type, ...], type[Family]] = {
    (Beta,): _Trials,
    (LogDirichlet,): _Shares,
    (Gamma,): _Rate,
    (Normal,): _Mean,
    (InverseGamma, Normal): _VarianceAndMean,
}


Statistics = Mapping[Any, Sequence[Any]]


class Conjugate:
    """The base of a likelihood all of whose components' variables have conjugate priors."""

    def statistics(self, data: Data, params: Params) -> Statistics:
        """By a variable's name, or a pair of names, the arrays that its prior's family takes.

        Each broadcasts to (n, the variable's dimensions after "component"). ``params`` has the
        variables that the components share.

        ============================  ========================================================
        Beta                          successes, failures
        LogDirichlet                  counts
        Gamma                         count, exposure: the density is ∝ λ^count exp(−λ exposure)
        Normal                        value, precision
        (InverseGamma, Normal)        value, weight: the value has the variance σ² / weight
        ============================  ========================================================
        """
        raise NotImplementedError

    def component_posterior(self, data: Data, params: Params, rows: Array) -> "_Posterior":
        return _Posterior(data.cached(self.conjugate_tables).at(params), rows)

    def updates(self, sweep: str) -> list[Update]:
        return [ConjugateGibbs()]

    def conjugate_tables(self, data: Data) -> "_Tables":
        return _Tables(Part(self, data, 1, "log_likelihood"))  # type: ignore[type-var]


class _Block(NamedTuple):
    """A family with its statistics, side by side in (n, ·), and its variables' shape."""

    family: Family
    table: Array
    shape: tuple[int, ...]

    def split(self, sums: Array) -> list[Array]:
        stacked = sums.reshape(*sums.shape[:-1], -1, *self.shape)
        return list(np.moveaxis(stacked, sums.ndim - 1, 0))

    def log_kernel(self, values: Sequence[Array], rows: Array | slice) -> Array:
        basis = [np.broadcast_to(each, self.shape) for each in self.family.basis(*values)]
        return self.table[rows] @ np.ravel(basis)


class _Tables:
    """The blocks at the shared variables last asked for."""

    def __init__(self, part: Part) -> None:
        self.part = part
        self.own = over(part, "component")
        self._last: _Blocks | None = None

    def at(self, params: Params) -> "_Blocks":
        shared = {name: params[name] for name in self.part.variables if name not in self.own}
        last = self._last
        if last is None or not all(np.array_equal(last.shared[n], v) for n, v in shared.items()):
            last = self._last = _Blocks(self.part, self.own, shared)
        return last


class _Blocks:
    def __init__(self, part: Part, own: list[str], shared: Params) -> None:
        self.part, self.shared = part, shared
        given = part.plugin.statistics(part.data, shared)
        keyed = {
            (key,) if isinstance(key, str) else tuple(key): each for key, each in given.items()
        }
        if sorted(name for names in keyed for name in names) != sorted(own):
            raise self._error(f"must name each of {', '.join(own)} once, and nothing else")
        self.blocks = [self._block(names, arrays) for names, arrays in keyed.items()]

    def _error(self, fault: str) -> ChdpError:
        return ChdpError(f"In {self.part}, statistics {fault}.")

    def _block(self, names: tuple[str, ...], arrays: Sequence[Any]) -> _Block:
        part, label = self.part, " and ".join(map(repr, names))
        variables = [part.variables[name] for name in names]
        if any(each.dims != ("component", *variables[0].dims[1:]) for each in variables):
            raise self._error(f"for {label}: their dims must be alike, with 'component' first")
        params = {**self.shared, names[0]: np.array(1.0)}
        types = tuple(type(variable.given(params)) for variable in variables)
        if types not in FAMILIES:
            known = "; ".join(" then ".join(t.__name__ for t in each) for each in FAMILIES)
            raise self._error(f"for {label} need one of these priors: {known}")
        family = FAMILIES[types](variables, self.shared)
        arrays = arrays if isinstance(arrays, tuple | list) else [arrays]
        if len(arrays) != len(family.given):
            raise self._error(f"for {label} must be ({', '.join(family.given)})")
        rows, shape = len(part.data), part.shape(names[0])[1:]
        try:
            full = [np.broadcast_to(np.asarray(each, float), (rows, *shape)) for each in arrays]
        except ValueError:
            raise self._error(f"for {label} must broadcast to {(rows, *shape)}") from None
        table = np.stack(family.linear(*full), axis=1).reshape(rows, -1)
        if not np.isfinite(table).all():
            raise self._error(f"for {label} must be finite; a missing cell counts 0")
        return _Block(family, table, shape)

    def log_kernel(self, theta: Params, rows: Array | slice) -> Array:
        terms = (b.log_kernel([theta[name] for name in b.family.names], rows) for b in self.blocks)
        return sum(terms, np.zeros(()))

    @cached_property
    def log_base(self) -> Array:
        """(n,) the rest of the log density, which must be the same at two values of θ."""
        rows = np.arange(len(self.part.data))
        thetas = [_Posterior(self, each).centre for each in (rows[:1], rows)]
        params = {**self.shared, **{n: np.stack([each[n] for each in thetas]) for n in thetas[0]}}
        stated = self.part.table(params)
        bases = stated.T - [self.log_kernel(theta, slice(None)) for theta in thetas]
        if np.any(np.abs(bases[0] - bases[1]) > 1e-6 * (1 + np.abs(stated).max(axis=1))):
            raise self._error("do not give log_density's dependence on the components' variables")
        return bases[1]


def _draw(rng: Generator, block: _Block, sums: Array) -> dict[str, Array]:
    values, shape = list[Array](), (*sums.shape[:-1], *block.shape)
    for _ in block.family.names:
        values.append(
            np.asarray(block.family.posterior(block.split(sums), values).draw(rng, shape))
        )
    return dict(zip(block.family.names, values, strict=True))


class _Posterior:
    """One component's exact posterior given its rows; a ``ComponentPosterior``."""

    def __init__(self, blocks: _Blocks, rows: Array) -> None:
        self._all, self._rows = blocks, rows
        self._sums = [(block, block.table[rows].sum(axis=0)) for block in blocks.blocks]

    @cached_property
    def centre(self) -> Params:
        return {
            name: np.broadcast_to(value, block.shape)
            for block, sums in self._sums
            for name, value in zip(
                block.family.names, block.family.centre(block.split(sums)), strict=True
            )
        }

    @cached_property
    def log_evidence(self) -> float:
        """Prior × likelihood / posterior, at any point."""
        total, params = self.log_fit(self._rows).sum(), {**self._all.shared, **self.centre}
        for block, sums in self._sums:
            values = [params[name] for name in block.family.names]
            for k, name in enumerate(block.family.names):
                total += self._all.part.variables[name].given(params).log_density(values[k]).sum()
                posterior = block.family.posterior(block.split(sums), values[:k])
                total -= posterior.log_density(values[k]).sum()
        return float(total)

    def draw(self, rng: Generator) -> Params:
        return {k: v for block, sums in self._sums for k, v in _draw(rng, block, sums).items()}

    def log_weight(self, theta: Params) -> float:
        return self.log_evidence

    def log_fit(self, rows: Array) -> Array:
        return self._all.log_kernel(self.centre, rows) + self._all.log_base[rows]


@attrs.frozen
class ConjugateGibbs:
    """Gibbs for every component's variables, from the sums of its rows' sufficient statistics."""

    name: ClassVar[str] = "conjugate_gibbs"

    def steps(self, model: Model) -> Iterator[Step]:
        part: Part = model.likelihood

        def run(rng: Generator, state: State) -> None:
            z = state["z"]
            member = csr_array((np.ones(len(z)), (z, np.arange(len(z)))), (part.components, len(z)))
            for block in (
                state.data.cached(part.plugin.conjugate_tables).at(state.params(part)).blocks
            ):
                state.write(part, _draw(rng, block, member @ block.table))

        if isinstance(part.plugin, Conjugate) and part.traits.has(FitsComponents):
            yield Step(self.name, run, reads=["z", *part.keys], writes=over(part, "component"))
