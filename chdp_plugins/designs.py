"""A study's design: a Wilkinson formula over the samples' columns, as a matrix."""

import ast
import re
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from chdp_core import Array, ChdpError

# The category of a new sample that stands for no fitted one in particular.
AVERAGE = "(average)"
# formulaic runs a formula as Python, and recipes get passed around. So only these may be in one.
_FUNCTIONS = ("C", "I", "center", "scale", "log", "log2", "log10", "contr.treatment", "Treatment")
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.keyword, ast.Constant, ast.operator, ast.unaryop)
_LEVEL = re.compile(r"\[(?:T\.)?(.*?)\](?=:|$)")


def _names_in(node: ast.AST) -> list[str]:
    if isinstance(node, ast.Call) and ast.unparse(node.func) in _FUNCTIONS:
        return [name for each in (*node.args, *node.keywords) for name in _names_in(each)]
    if isinstance(node, _OPERATIONS):
        return [name for each in ast.iter_child_nodes(node) for name in _names_in(each)]
    if isinstance(node, ast.Name | ast.Attribute) and re.fullmatch(r"[\w.]+", ast.unparse(node)):
        return [ast.unparse(node)]
    raise ValueError(f"It may call {', '.join(_FUNCTIONS)}, and do arithmetic")


def _columns_in(factor: Any) -> list[str]:
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    quoted = re.findall(r"`([^`]*)`", factor.expr)
    names = _names_in(ast.parse(re.sub(r"`[^`]*`", "0", factor.expr), mode="eval").body)
    if dotted := [name for name in names if "." in name]:
        raise ValueError(f"Within brackets, write {dotted[0]} between backquotes")
    return quoted + names


@cache
def _terms(formula: str) -> dict[Any, list[str]]:
    """formulaic's terms but the intercept, each with its columns."""
    from formulaic import Formula, SimpleFormula  # Slow to import.
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula(re.sub(r"(?i)(treatment\((?:base=)?)([\d.]+)\)", r"\1'\2')", formula))
        if not isinstance(parsed, SimpleFormula) or "1" not in map(str, parsed) or len(parsed) < 2:
            raise ValueError("It needs a term and the intercept, and takes no left side")
        return {t: [n for f in t.factors for n in _columns_in(f)] for t in parsed if t.degree}
    except (FormulaicError, SyntaxError, ValueError) as error:
        raise ChdpError(
            f"The design {formula!r} cannot be read. {str(error).splitlines()[0].rstrip('.')}. "
            'Write it like "condition + donor + age", with odd names between backquotes.'
        ) from None


def columns_in(formula: str) -> list[str]:
    """The names of the columns that a formula asks for."""
    return list(dict.fromkeys(name for names in _terms(formula).values() for name in names))


def categories_in(formula: str) -> list[str]:
    """Those of them that it calls categories, with ``C``. They are read as text."""
    factors = (factor for term in _terms(formula) for factor in term.factors)
    called = (f for f in factors if re.match(r"C\((`[^`]*`|\w+)[,)]", f.expr))
    return list(dict.fromkeys(_columns_in(factor)[0] for factor in called))


def is_crossed(formula: str, name: str) -> bool:
    """Whether a term has this column and another."""
    return any(name in names and len({*names}) > 1 for names in _terms(formula).values())


def plain_values(column: Array) -> tuple[Any, ...]:
    """As text, numbers and None. A date names a sample's day, and so is a category."""
    if column.dtype.kind == "M":
        column = np.where(np.isnat(column), np.array(None), np.datetime_as_string(column, "auto"))
    return tuple(None if value != value else value for value in column.tolist())


class Term(NamedTuple):
    """A term of the samples' columns.

    Attributes:
        places: its columns in the design's matrix.
        levels: the name of each of those; "per unit" for a number.
        baseline: the level that they are set against, if it is one column of categories.
        crossed: for each covariate that it is crossed with, the name of that further term.
    """

    name: str
    columns: list[str]
    places: list[int]
    levels: list[str]
    baseline: str | None
    crossed: dict[str, str]


@attrs.frozen(eq=False, slots=False)
class Design:
    """A formula, and each sample's values. The columns that they lack are covariates of the rows.

    Categories are in natural order, and the first is the baseline.
    """

    formula: str
    samples: Mapping[str, Sequence[Any]]

    def _frame(self, columns: Mapping[str, Sequence[Any]]) -> Any:
        import pandas as pd  # Finding the plugins must not load it.

        frame = pd.DataFrame({name: list(columns[name]) for name in self.samples})
        for name, levels in self.levels.items():
            frame[name] = pd.Categorical(frame[name], levels)
        return frame

    @cached_property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """Of each column of text."""
        from chdp_core.recipe.rows import in_natural_order

        texts = {name: each for name, each in self.samples.items() if isinstance(each[0], str)}
        return {name: in_natural_order({*values}) for name, values in texts.items()}

    @cached_property
    def _parts(self) -> dict[Any, dict[str, str]]:
        """Each term without its covariates, and the ``Term.crossed`` of that."""
        parts: dict[Any, dict[str, str]] = {}
        for term, names in _terms(self.formula).items():
            own = [f for f in term.factors if {*_columns_in(f)} <= {*self.samples}]
            along = {*names} - {*self.samples}
            if len(along) > 1:
                raise ChdpError(f"The term {term} has two covariates. Cross each one separately.")
            if {*names} & {*self.samples} != {name for f in own for name in _columns_in(f)}:
                raise ChdpError(
                    f"The term {term} computes with a covariate. Cross it with * instead."
                )
            if own:
                parts.setdefault(type(term)(own), {}).update(dict.fromkeys(along, str(term)))
        return parts

    @cached_property
    def _matrix(self) -> Any:
        from formulaic import Formula
        from formulaic.errors import FormulaicError

        formula = Formula([*Formula("1"), *self._parts])
        try:
            with np.errstate(all="ignore"):
                matrix = formula.get_model_matrix(
                    self._frame(self.samples), output="numpy", na_action="raise"
                )
            if np.isfinite(np.asarray(matrix, float)).all():
                return matrix
            raise ValueError("Some of its values are infinite")
        except (FormulaicError, ValueError, TypeError) as error:
            raise ChdpError(f"The design {self.formula!r} cannot be computed. {error}") from None

    @cached_property
    def x(self) -> Array:
        """(S, P), with the intercept first."""
        return np.asarray(self._matrix, float)

    @cached_property
    def averaged(self) -> Array:
        """The same span, but each term's coefficients are its effect averaged over any interaction.

        Otherwise they would be the effect at the other columns' baselines, or at an age of zero.
        """
        x = self.x.copy()
        for term in (each for each in self.terms if len(each.columns) > 1):
            lower = [p for t in self.terms if {*t.columns} < {*term.columns} for p in t.places]
            base = self.x[:, [0, *lower]]
            x[:, term.places] -= base @ np.linalg.lstsq(base, x[:, term.places])[0]
        return x

    @cached_property
    def terms(self) -> list[Term]:
        spec, found = self._matrix.model_spec, []
        for term, places in list(spec.term_indices.items())[1:]:
            columns = [name for factor in term.factors for name in _columns_in(factor)]
            levels = [":".join(_LEVEL.findall(spec.column_names[p])) for p in places]
            baseline = None
            if len(columns) == 1 and all(levels):
                value = self.samples[columns[0]][int(self.x[:, places].any(axis=1).argmin())]
                baseline = value if isinstance(value, str) else f"{value:.15g}"
            levels = [level or "per unit" for level in levels]
            found.append(Term(str(term), columns, places, levels, baseline, self._parts[term]))
        return found

    @cached_property
    def conditions(self) -> list[str]:
        """The columns of text that are compared. Later ones with many levels only pair samples."""
        sizes = {name: len(levels) for name, levels in self.levels.items()}
        most = max(min(sizes.values(), default=0), (len(self.x) - 1) // 2)
        first = next(iter(self.samples))
        return [
            name for name, size in sizes.items() if size <= (8 if name == first else min(most, 8))
        ]

    def require_estimable(self) -> None:
        """Refuse a design whose terms the samples cannot tell apart, or from chance."""
        x, spread = self.x - self.x.mean(axis=0), self.x.std(axis=0)
        x = x / np.where(spread > 1e-12 * np.abs(self.x).max(axis=0), spread, np.inf)

        def is_aliased(terms: Sequence[Term]) -> bool:
            places = [place for term in terms for place in term.places]
            return not places or np.linalg.matrix_rank(x[:, places], 1e-6) < len(places)

        for count, term in enumerate(self.terms, 1):
            if is_aliased([term]) and len(term.columns) == 1:
                raise ChdpError(f"The design's term {term.name} is the same in every sample.")
            if is_aliased(self.terms[:count]):
                earlier = self.terms[: count - 1]
                twins = [each for each in earlier if is_aliased([each, term])] or earlier
                raise ChdpError(
                    f"The design's term {term.name} is aliased with "
                    f"{' + '.join(each.name for each in twins) or 'the intercept'}: these samples "
                    "cannot tell their effects apart. Leave one out. A donor belongs in the design "
                    "only if it has samples in several conditions."
                )
        if len(x) <= x.shape[1]:
            raise ChdpError(
                f"The design {self.formula!r} has no replicates: its {x.shape[1]} coefficients "
                f"use up the {len(x)} samples, so nothing shows how much samples vary by chance. "
                "Make each sample a group, as with --group donor,condition, or drop a term."
            )

    def rows(self, columns: Mapping[str, Sequence[Any]]) -> Array:
        """(·, P) for other samples. An unknown category is the average over the fitted samples."""
        spec, count = self._matrix.model_spec, len(self.x)
        spread: dict[str, list[Any]] = {name: [] for name in self.samples}
        sizes = []
        for values in zip(*(columns[name] for name in self.samples), strict=True):
            given = dict(zip(self.samples, values, strict=True))
            unknown = [name for name, levels in self.levels.items() if given[name] not in levels]
            sizes.append(count if unknown else 1)
            for name, value in given.items():
                spread[name] += self.samples[name] if name in unknown else [value] * sizes[-1]
        x = np.asarray(spec.get_model_matrix(self._frame(spread)), float)
        return np.array([part.mean(axis=0) for part in np.split(x, np.cumsum(sizes)[:-1])])

    def standard(self, x: Array) -> dict[str, Array]:
        """By name, its columns but the intercept: centred, and a number in two deviations."""
        is_binary = np.isin(self.x, (0, 1)).all(axis=0)
        scale = np.where(is_binary | (np.ptp(self.x, axis=0) == 0), 1, 2 * self.x.std(axis=0))
        names = self._matrix.model_spec.column_names
        return dict(zip(names[1:], ((x - self.x.mean(axis=0)) / scale).T[1:], strict=True))
