"""What the effects say, a level at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from chdp_plugins.analyses.effects.changes import CHANGED, MADE_ROOM, Changes
from chdp_plugins.analyses.effects.states import trading_places
from chdp_plugins.designs import Term
from chdp_plugins.wording import listed

_MOST_NAMED = 4


class Sentence(NamedTuple):
    """On one term, with the ``kinds`` that changed; none if it says that none did."""

    text: str
    term: Term
    kinds: list[Any]


def is_block(changes: Changes, term: Term) -> bool:
    """Whether it only pairs the samples, as the donor does."""
    is_one_of_several = len(changes.design.terms) > 1 and len(term.levels) > 1
    return is_one_of_several and not {*term.columns} & {*changes.design.conditions}


def _fold(line: Any, step: float = 1.0) -> tuple[str, str]:
    """The estimate, and its interval in brackets."""
    logs = np.clip(step * np.array([line.log2_fold_change, line.lower, line.upper]), -99, 99)
    digits = 2 if abs(logs[0]) > 0.3 else 3
    fold, lower, upper = (f"{float(f'{2**each:.{digits}g}'):g}" for each in logs)
    return fold, f"(95% interval {lower} to {upper})"


def _step(changes: Changes, term: Term) -> float:
    """For a number, a power of ten near its deviation between the samples."""
    column = changes.design.x[:, term.places[0]]
    return 1.0 if np.isin(column, (0, 1)).all() else 10.0 ** round(np.log10(column.std()))


def _claim(changes: Changes, term: Term, line: Any, noun: str) -> str:
    if len({*term.columns}) > 1:
        fold, interval = _fold(line)
        return f"the fold change of {noun}{line.kind} is {fold} times as large {interval}"
    fold, interval = _fold(line, _step(changes, term))
    return f"{noun}{line.kind} is {fold} times as common {interval}"


def _setting(changes: Changes, term: Term, level: str) -> str:
    name = term.columns[0] if term.baseline else term.name
    if len({*term.columns}) > 1:
        per_unit = not {*term.columns} <= {*changes.design.levels}
        level += ", per unit" * (per_unit and "per unit" not in level)
        return f"In the interaction {name} ({level})"
    if level.startswith("per unit"):
        return f"For each {_step(changes, term):g} more of {name}{level.removeprefix('per unit')}"
    return f"With {name} {level}" + (f", against {term.baseline}" if term.baseline else "")


def _of_level(changes: Changes, term: Term, lines: pd.DataFrame, noun: str) -> Sentence:
    changed = lines[lines["call"] == CHANGED]
    claims = [_claim(changes, term, line, noun) for line in changed.itertuples()]
    text = f"{_setting(changes, term, lines['level'].iloc[0])}, {listed(claims, _MOST_NAMED)}."
    crossing = (each.columns for each in changes.design.terms if {*term.columns} < {*each.columns})
    if others := sorted({name for each in crossing for name in each} - {*term.columns}):
        text += f" That is averaged over {listed(others, 4)}."
    if carried := [*map(str, lines["kind"][lines["call"] == MADE_ROOM])]:
        nouns = noun.replace(" ", "s ") if carried[1:] else noun
        text += f" The share of {nouns}{listed(carried, 8)} moved only to make room."
    if term.baseline:
        x, counts = changes.design.x[:, term.places], changes.counts.mean(axis=0)
        own = x[:, term.levels.index(lines["level"].iloc[0])]
        text += trading_places(changes.unions, counts @ ~x.any(axis=1), counts @ own)
    return Sentence(text, term, list(changed["kind"]))


def _of_crossing(changes: Changes, term: Term, covariate: str, noun: str) -> Sentence:
    table, windows = changes.table, changes.windows[covariate]
    lines = table[table["term"] == term.crossed[covariate]]
    changed = lines[lines["call"] == CHANGED]
    untested = len(windows) - lines["start"].nunique()
    limit = f" In {untested} of its {len(windows)} stretches the samples cannot be compared."
    if changed.empty:
        text = f"No {noun or 'kind '}clearly changes with {term.name} in a stretch of {covariate}."
        return Sentence(text + limit * bool(untested), term, [])
    places = [each.name for each in windows if (changed["start"] == each.start).any()]
    best = next(changed.sort_values("p_value", kind="stable").itertuples())
    setting = _setting(changes, term, best.level)
    text = (
        f"The samples clearly differ by {term.name} where {covariate} is "
        f"{listed(places, 5, 'or')}. "
        f"Most clearly, {setting[0].lower()}{setting[1:]}, {_claim(changes, term, best, noun)}."
    )
    if (table["call"][table["term"] == term.name] == CHANGED).any():
        text += f" They differ overall too, so this may have nothing to do with {covariate}."
    return Sentence(text + limit * bool(untested), term, list(changed["kind"].unique()))


def sentences(changes: Changes, noun: str) -> Iterator[Sentence]:
    """``noun`` goes before each kind's name."""
    table, rate = changes.table, f"at a false discovery rate of {100 * changes.options.fdr:g}%"
    for term in changes.design.terms:
        levels = (
            each for _, each in table[table["term"] == term.name].groupby("level", sort=False)
        )
        called = [each for each in levels if (each["call"] == CHANGED).any()]
        if is_block(changes, term):
            text = f"The shares also differ by {term.name}, as the table shows."
            yield from [Sentence(text, term, [])] * bool(called)
        elif called:
            yield from (_of_level(changes, term, each, noun) for each in called)
        else:
            overall = " overall" * bool(term.crossed)
            text = f"No {noun or 'kind '}clearly changes with {term.name}{overall}, {rate}."
            yield Sentence(text, term, [])
        yield from (_of_crossing(changes, term, covariate, noun) for covariate in term.crossed)
