"""Exact checks of what a kernel, likelihood or weight prior declares and returns."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core.data import Array, dense
from chdp_core.model import Model, Part
from chdp_core.moves import PLATES, coupled
from chdp_core.moves.augmentation import keeps_gamma_promise
from chdp_core.numerics import features
from chdp_core.protocols import Params
from chdp_core.recipe.probe import report_doubts
from chdp_core.testing.cases import Case
from chdp_core.testing.verdicts import Failure, agree, require
from chdp_core.traits import HasExampleData, HasGammaWeights, HasGlobalLevel, HasMean

_METHODS = {"kernel": "log_kernel", "likelihood": "log_density", "weights": "log_weights"}


def _shaped(label: str, value: Array, *shapes: tuple[int, ...]) -> None:
    wanted = " or ".join(map(str, shapes))
    require(np.shape(value) in shapes, f"{label} has shape {np.shape(value)}, not {wanted}.")
    require(not np.isnan(value).any(), f"{label} holds NaN.")


def _output(case: Case, part: Part, params: Params) -> Array:
    """The plugin's derived array, from only the variables that the engine passes it."""
    try:
        return part.table(params)
    except KeyError as error:
        if error.args[0] not in params:
            raise
        raise Failure(f"{_METHODS[case.kind]} uses {error}, which is declared hyper.") from None


def check_declarations(case: Case, rng: Generator) -> str:
    """Names are distinct, dimensions are in order, and each prior draws what was declared."""
    part = case.part
    report_doubts(part.plugin)
    require(attrs.has(type(part.plugin)), "It must be an attrs class, so that recipes can hold it.")
    require(isinstance(getattr(type(part.plugin), "name", None), str), "Its class has no name.")
    names = [item.name for item in part.plugin.variables(part.data)]
    require(len(set(names)) == len(names), f"It declares a name twice: {', '.join(names)}.")
    list(case.model.layout())
    params: dict[str, Array] = {}
    for name, variable in part.variables.items():
        ranks = [{"obs": 0, "group": 0, "component": 1}.get(dim, 2) for dim in variable.dims]
        require(
            ranks == sorted(ranks) and ranks.count(0) < 2,
            f"The dims of {name!r} must run group or obs, then component, then the rest.",
        )
        try:
            prior = variable.given(params)
        except KeyError as error:
            raise Failure(f"The prior of {name!r} uses {error}, not declared before it.") from None
        shape = part.shape(name)
        params[name] = np.asarray(prior.draw(rng, shape), dtype=float)
        _shaped(f"A prior draw of {name!r}", params[name], shape)
        density = prior.log_density(params[name])
        leading = [shape[:axes] for axes in range(len(shape) - prior.domain.event_axes, -1, -1)]
        _shaped(f"The prior log density of {name!r}", density, *leading)
        require(np.isfinite(density).all(), f"A prior draw of {name!r} has no finite density.")
    return f"{len(params)} variables"


def layouts(case: Case) -> Iterator[Model]:
    """The usual model; one group and one component; and more of each, with one group empty."""
    yield case.model
    for groups, components in ((1, 1), (3, 5)):
        weights = attrs.evolve(case.weights, components=components)
        other = attrs.evolve(case, weights=weights, groups=groups)
        names = other.data.groups + ("empty",) * (groups > 1)
        yield other.build(attrs.evolve(other.data, groups=names))


def check_shapes(case: Case, rng: Generator) -> str:
    """Every method returns the promised shape, with no NaN, and leaves its arguments alone."""
    resized = [each.model for each in case.resized()]
    for model in (*layouts(case), *resized):
        part = case.part_of(model)
        params = part.draw(rng)
        kept = {name: value.copy() for name, value in params.items()}
        rows = len(part.data.groups) if case.kind == "weights" else len(part.data)
        output = _output(case, part, params)
        _shaped(_METHODS[case.kind], output, (rows, part.components))
        require(np.all(output < np.inf), f"{_METHODS[case.kind]} holds +inf.")
        if part.by_row:
            _shaped("log_row_weights", part.row_table(params), (len(part.data), part.components))
        for name, quantity in part.quantities.items():
            shape = tuple(len(part.coords[dim]) for dim in quantity.dims)
            _shaped(f"The quantity {name!r}", quantity.compute(params), shape)
        if case.kind == "likelihood":
            _check_likelihood_shapes(rng, model, params)
        if levelled := part.traits.get(HasGlobalLevel):
            for name, value in levelled.global_params(params).items():
                shape, grouped = part.shape(name), "group" in part.variables[name].dims
                _shaped(f"The global {name!r}", value, (1, *shape[1:]) if grouped else shape)
        if part.traits.has(HasGammaWeights):
            _check_gamma_weights(part, params)
        for name, value in kept.items():
            require(np.array_equal(params[name], value), f"A method changed {name!r} in place.")
    widths = ", ".join(map(str, sorted(len(each.data.blocks) for each in (case.model, *resized))))
    return f"with 1, 3 and 5 components; 1, 2 and 4 groups; {widths} responses"


def _check_likelihood_shapes(rng: Generator, model: Model, params: Params) -> None:
    plugin, data = model.likelihood.plugin, model.data
    rows, size, responses = len(data), model.components, len(data.responses)
    y = plugin.simulate(rng, data, rng.integers(size, size=rows), params)
    require(type(y) is type(data.y), f"simulate must return a {type(data.y).__name__}.")
    _shaped("simulate", dense(y), (rows, responses))
    if model.likelihood.traits.counts:
        require(np.all(dense(y) == np.abs(np.rint(dense(y)))), "simulate gives non-counts.")
    if stating := model.likelihood.traits.get(HasMean):
        _shaped("mean", stating.mean(data, params), (size, responses), (rows, size, responses))
    points = features(model, data)
    _shaped("features", points, (rows, points.shape[-1]))


def _check_gamma_weights(part: Part, params: Params) -> None:
    require("log_q" in params, "A weight prior with gamma_shape needs a variable 'log_q'.")
    shape = part.plugin.gamma_shape({n: value for n, value in params.items() if n != "log_q"})
    _shaped("gamma_shape", shape, (part.components,), (len(part.data.groups), part.components))
    require(
        keeps_gamma_promise(part),
        "gamma_shape promises that log_weights is log_q, with the prior LogGamma(gamma_shape).",
    )


def check_independence(case: Case, rng: Generator) -> str:
    """No row affects another's terms, nor in a likelihood does a group or a component."""
    part, method, notes = case.part, _METHODS[case.kind], []
    for (name, variable), plate in product(part.variables.items(), PLATES):
        for term in coupled(part, name, plate) if plate in variable.dims else ():
            what = method if term == part.derived else f"The prior of {term!r}"
            fault = f"{what} for one {plate} depends on {name!r} of another."
            require(case.kind != "likelihood" and plate != "obs", fault)
            notes.append(f"{name!r} couples the {plate}s")
    if case.kind != "weights" or part.by_row:
        params, rows = part.draw(rng), rng.permutation(len(part.data))[: len(part.data) // 2]
        subset = attrs.evolve(part, data=part.data.take(rows))
        table = Part.row_table if part.by_row else partial(_output, case)
        require(
            agree(table(subset, part.of_rows(params, rows)), table(part, params)[rows]),
            f"{'log_row_weights' if part.by_row else method} for one row depends on the other "
            "rows, so it cannot predict new ones. Take what comes from all the data in resolve or "
            "prepare.",
        )
    return ", ".join(dict.fromkeys(notes))


def check_bounded(case: Case, rng: Generator) -> str:
    """0 ≤ K ≤ 1, within the covariate's range and as far again on either side."""
    part, draws = case.part, 200
    columns = {name: part.data.columns[name] for name in part.columns}
    if all(c.dtype.kind == "f" for c in columns.values()) and not part.traits.has(HasExampleData):
        ends = {name: (c.min() - np.ptp(c), c.max() + np.ptp(c)) for name, c in columns.items()}
        columns = {name: rng.permutation(np.linspace(*each, 600)) for name, each in ends.items()}
    for _ in range(draws):
        group = rng.integers(len(part.data.groups), size=len(columns[part.columns[0]]))
        wider = attrs.evolve(part, data=attrs.evolve(part.data, columns=columns, group=group))
        highest = wider.table(part.draw(rng)).max()
        require(highest <= 1e-12, f"log_kernel reaches {highest:.3g}; K must never exceed 1.")
    return f"{draws} prior draws"
