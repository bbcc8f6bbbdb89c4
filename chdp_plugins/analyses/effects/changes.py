"""From each sample's counts of the kinds to effects.csv.

Shares sum to one, so when one kind grows, all the others shrink. A kind has *changed* only if its
odds differ both against all the other kinds and against the *reference*. That starts as all the
kinds. The one with the clearest effect leaves it, for as long as one is called. If fewer than half
would remain, there is no reference, and every share that differs has changed.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd
from scipy.special import expit, log_expit

from chdp_core import Array, ChdpError, warn
from chdp_core.errors import first_few
from chdp_core.recipe import structure
from chdp_plugins.analyses.effects.regression import Outliers, Posterior, regress
from chdp_plugins.designs import Design, Term, columns_in
from chdp_plugins.options import positive

CHANGED, MADE_ROOM = "changed", "made room"
# A window is cut into so many slices, to allow for where within it each sample's rows lie.
_SLICES = 8
_MOST_WINDOWS = 20
_SHARE = [positive, attrs.validators.lt(1)]


def _adjusted(p_values: Array) -> Array:
    """By Benjamini and Hochberg's method, as one family."""
    from scipy.stats import false_discovery_control  # Slow to import.

    return false_discovery_control(p_values, axis=None).reshape(p_values.shape)


@attrs.frozen(kw_only=True)
class EffectOptions:
    """The recipe's ``[analysis.effects]``.

    Attributes:
        fdr: the false discovery rate at which a kind is called.
        windows: the stretches, of equally many rows, that a crossed covariate is cut into.
        outlier_chance: the prior chance that a sample is an outlier for a kind.
        outlier_width: how many times as far an outlier strays.
    """

    fdr: float = attrs.field(default=0.05, validator=_SHARE)
    windows: int = attrs.field(
        default=5, validator=[attrs.validators.ge(2), attrs.validators.le(_MOST_WINDOWS)]
    )
    outlier_chance: float = attrs.field(default=0.02, validator=_SHARE)
    outlier_width: float = attrs.field(default=4.0, validator=attrs.validators.gt(1))

    @property
    def outliers(self) -> Outliers:
        return Outliers(self.outlier_chance, self.outlier_width)


def effect_options(analysis: Mapping[str, Any]) -> EffectOptions:
    return structure.build(EffectOptions, analysis.get("effects", {}), "analysis.effects")


class Rows(NamedTuple):
    """(n,) each row's sample; (M, n) its kind in each draw; and (n,) each crossed covariate."""

    sample: Array
    kinds: Array
    along: Mapping[str, Array]

    def counts(self, shape: tuple[int, int], taken: Any = slice(None)) -> Array:
        """(M, K, S) of the rows that are ``taken``."""
        cells = self.kinds[:, taken].astype(np.int64) * shape[1] + self.sample[taken]
        counts = [np.bincount(each, minlength=shape[0] * shape[1]) for each in cells]
        return np.reshape(counts, (-1, *shape)).astype(float)


class Census(NamedTuple):
    """(M, K, S) the rows of each kind in each sample, in M draws; and any rows themselves.

    ``unions`` are those of the kinds' tree, if they have one.
    """

    counts: Array
    kinds: Sequence[Any]
    samples: Sequence[str]
    rows: Rows | None = None
    unions: Sequence[Array] = ()


class Window(NamedTuple):
    """A stretch of a covariate: its (M, K, S) counts, and (K, S) those of the pooled samples."""

    name: str
    start: Any
    end: Any
    counts: Array
    expected: Array


def design_of(
    formula: str, sheet: Mapping[str, Mapping[str, Any]], samples: Sequence[str]
) -> tuple[Design, list[str]]:
    """The design over those of the samples that have all its values, and their names."""
    names = [name for name in columns_in(formula) if name in sheet]
    kept = [each for each in samples if all(sheet[n].get(each) is not None for n in names)]
    if not kept:
        raise ChdpError(f"No sample has a value for each of {first_few(names)}.")
    if lacking := [each for each in samples if each not in kept]:
        warn(f"The effects leave out {first_few(lacking)}, for lack of a value in the design.")
    design = Design(formula, {name: [sheet[name][each] for each in kept] for name in names})
    design.require_estimable()
    for term in (each for each in design.terms if each.levels == ["per unit"]):
        values = sorted({*design.samples[term.columns[0]]})
        if term.columns == [term.name] and values[2:] and values == [*range(1, len(values) + 1)]:
            warn(
                f"The design takes {term.name} as a number, with one slope from 1 to "
                f"{len(values)}. If it only numbers donors or batches, write C({term.name})."
            )
    return design, kept


class Changes:
    """The effects of one design on one census."""

    def __init__(
        self,
        census: Census,
        formula: str,
        sheet: Mapping[str, Mapping[str, Any]],
        options: EffectOptions,
    ) -> None:
        sizes = census.counts.sum(axis=(0, 1))
        filled = [name for name, size in zip(census.samples, sizes, strict=True) if size]
        self.design, self.samples = design_of(formula, sheet, filled)
        self._census, self._kept = census, pd.Index(census.samples).get_indexer(self.samples)
        self.kinds, self.counts = list(census.kinds), census.counts[..., self._kept]
        self.options, self.unions = options, census.unions

    @cached_property
    def windows(self) -> dict[str, list[Window]]:
        """Of each crossed covariate."""
        crossed = {name: None for term in self.design.terms for name in term.crossed}
        return {name: list(self._windows(name)) for name in crossed}

    def _windows(self, name: str) -> Iterator[Window]:
        rows = self._census.rows
        assert rows
        values, shape = pd.Series(rows.along[name]), self._census.counts.shape[1:]
        if values.dtype.kind == "O" or values.nunique() <= self.options.windows:
            slices = _SLICES * pd.factorize(values, sort=True)[0]
        else:
            rank = (values.rank() - 0.5) / values.count()
            slices = (rank * self.options.windows * _SLICES).fillna(-1).to_numpy(int)
        if slices.max() >= _SLICES * _MOST_WINDOWS:
            raise ChdpError(f"{name!r} has too many categories to cross: over {_MOST_WINDOWS}.")
        span = values.max() - values.min() if values.dtype.kind == "f" else 1.0
        digits = 3 - int(np.log10(span) // 1)
        for number in np.unique(slices[slices >= 0] // _SLICES):
            within = slices // _SLICES == number
            parts = [rows.counts(shape, slices == each) for each in np.unique(slices[within])]
            # Zero the counts of a slice whose rows all come from one condition.
            parts = [each * self._compares(name, each) for each in parts]
            means = np.mean(parts, axis=1)[..., self._kept]
            pooled = means.sum(axis=2) / np.maximum(means.sum(axis=(1, 2))[:, None], 1e-9)
            ends = values[within].min(), values[within].max()
            words = (f"{round(e, digits):.12g}" if isinstance(e, float) else str(e) for e in ends)
            label = " to ".join(dict.fromkeys(each.removesuffix(" 00:00:00") for each in words))
            counts = np.sum(parts, axis=0)[..., self._kept]
            yield Window(label, *ends, counts, pooled.T @ means.sum(axis=1))

    def _compares(self, covariate: str, counts: Array) -> bool:
        x = self.design.x[(counts.sum(axis=(0, 1)) > 0)[self._kept]]
        crossed = [
            p for term in self.design.terms if covariate in term.crossed for p in term.places
        ]
        return len(x) > 1 and bool(np.ptp(x[:, crossed], axis=0).any())

    @cached_property
    def table(self) -> pd.DataFrame:
        """effects.csv. A term and those that cross it share one false discovery rate."""
        whole, parts = _Tests(self, self.counts), []
        local = {
            name: [(each, _Tests(self, each.counts, each.expected)) for each in windows]
            for name, windows in self.windows.items()
        }
        for term in self.design.terms:
            families = {term.name: list(whole.lines(term))}
            for covariate, name in term.crossed.items():
                families[name] = [
                    line | _placed(line["level"], window)
                    for window, tests in local[covariate]
                    for line in tests.lines(term)
                ]
            for name, lines in ((name, each) for name, each in families.items() if each):
                part = pd.DataFrame(lines).assign(term=name, baseline=term.baseline)
                fdr = len(families) * _adjusted(part["p_value"].to_numpy())
                parts.append(self._called(part.assign(fdr=np.minimum(fdr, 1.0))))
        columns = ["term", "level", "kind", "log2_fold_change", "lower", "upper", "fdr", "call"]
        columns += ["p_value", "baseline", *["start", "end"] * bool(self.windows)]
        parts = parts or [pd.DataFrame(columns=columns)]
        return pd.concat(parts, ignore_index=True).reindex(columns=columns)

    def _called(self, part: pd.DataFrame) -> pd.DataFrame:
        """With the column "call", and the clearest first within each level."""
        changed = part["fdr"] <= self.options.fdr
        beside = changed.groupby(part["level"]).transform("any") & part["is_carried"]
        part = part.assign(call=np.select([changed, beside], [CHANGED, MADE_ROOM], ""))
        return part.iloc[np.lexsort([part["p_value"], pd.factorize(part["level"])[0]])]


def _placed(level: str, window: Window) -> dict[str, Any]:
    return {"level": f"{level} at {window.name}", "start": window.start, "end": window.end}


class _Tests:
    """On some (M, K, S) counts, for the kinds that they have."""

    def __init__(self, changes: Changes, counts: Array, expected: Array | None = None) -> None:
        x, options = changes.design.averaged, changes.options
        present = np.flatnonzero(counts.any(axis=(0, 2)))
        self._kinds, self._rate = [changes.kinds[k] for k in present], options.fdr
        self._raw, self._scale = changes.design.x, np.append(1.0, x[:, 1:].std(axis=0))
        self._x = np.column_stack([x[:, 0], (x - x.mean(axis=0))[:, 1:]]) / self._scale
        self._counts = counts[:, present]
        usual = None if expected is None else expected[present]

        @cache
        def against_all_but(gone: frozenset[int]) -> list[Posterior]:
            reference = ~np.isin(np.arange(len(present)), list(gone))
            return regress(self._x, self._counts, reference, options.outliers, usual)

        self._against_all_but = against_all_but

    def _relative(self, term: Term) -> Array:
        """(K, levels) the p-values against the term's reference; zeros if it has none."""
        gone, size = frozenset[int](), len(self._kinds)
        while True:
            chances = np.array([k.p_values()[term.places] for k in self._against_all_but(gone)])
            fdr = _adjusted(chances)
            called = [k for k in range(size) if k not in gone and fdr[k].min() <= self._rate]
            if not called:
                return chances
            if size - len(gone) - 1 < max(size / 2, 2):
                return np.zeros_like(chances)
            gone |= {min(called, key=lambda k: chances[k].min())}

    @cached_property
    def _shares(self) -> list[Array]:
        """For each kind, (4, P): the coefficients, the ends of their intervals, and p-values."""
        return [
            np.array([k.mean, k.quantile(0.025), k.quantile(0.975), k.p_values()])
            for k in self._against_all_but(frozenset())
        ]

    def lines(self, term: Term) -> Iterator[dict[str, Any]]:
        if len(self._kinds) < 2:
            return
        relative, fits = self._relative(term), self._against_all_but(frozenset())
        for number, (place, level) in enumerate(zip(term.places, term.levels, strict=True)):
            for k in (k for k, fit in enumerate(fits) if fit.is_known[place]):
                odds, chance = self._shares[k][:3, place] / self._scale[place], relative[k, number]
                fold = self._folds(odds, place, fits[k].fitted)
                yield dict(zip(("log2_fold_change", "lower", "upper"), fold, strict=True)) | {
                    "level": level,
                    "kind": self._kinds[k],
                    "p_value": max(chance, self._shares[k][3, place]),
                    "is_carried": self._shares[k][3, place] <= 0.05 < chance,
                }

    def _folds(self, odds: Array, place: int, fitted: Array) -> Array:
        """log₂ of the ratios of shares that go with some log odds ratios, the estimate first.

        They are taken about the (S,) ``fitted`` log odds: midway between a level's samples and the
        same samples at the baseline. For a number, they are the slopes at the mean of all.
        """
        column, seen = self._raw[:, place], self._counts.any(axis=(0, 1))
        if not (np.isin(column, (0, 1)).all() and column[seen].any()):
            return odds * expit(-fitted[seen].mean()) / np.log(2)
        middle = fitted[seen & (column == 1)].mean() - odds[0] / 2
        return (log_expit(middle + odds / 2) - log_expit(middle - odds / 2)) / np.log(2)
