"""What the effects say, a level at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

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


def _times(line: Any) -> str:
    """With enough digits to show a slope that is near 1."""
    digits = 2 if abs(line.log2_fold_change) > 0.2 else 4
    fold, lower, upper = (
        f"{float(f'{2**each:.{digits}g}'):g}"
        for each in (line.log2_fold_change, line.lower, line.upper)
    )
    return f"{fold} times as common (95% interval {lower} to {upper})"


def _setting(term: Term, level: str) -> str:
    name = term.columns[0] if term.baseline else term.name
    if level.startswith("per unit"):
        return f"For each unit of {name}{level.removeprefix('per unit')}"
    return f"With {name} {level}" + (f", against {term.baseline}" if term.baseline else "")


def _of_level(changes: Changes, term: Term, lines: pd.DataFrame, noun: str) -> Sentence:
    changed = lines[lines["call"] == CHANGED]
    claims = [f"{noun}{line.kind} is {_times(line)}" for line in changed.itertuples()]
    text = f"{_setting(term, lines['level'].iloc[0])}, {listed(claims, _MOST_NAMED)}."
    if carried := [*map(str, lines["kind"][lines["call"] == MADE_ROOM])]:
        nouns = noun.replace(" ", "s ") if carried[1:] else noun
        text += f" The share of {nouns}{listed(carried, 8)} moved only to make room."
    if term.baseline:
        x, counts = changes.design.x[:, term.places], changes.counts.mean(axis=0)
        own = x[:, term.levels.index(lines["level"].iloc[0])]
        text += trading_places(changes.unions, counts @ ~x.any(axis=1), counts @ own)
    return Sentence(text, term, list(changed["kind"]))


def _of_crossing(term: Term, covariate: str, lines: pd.DataFrame, noun: str) -> Sentence:
    changed = lines[lines["call"] == CHANGED]
    places = [level.rpartition(" at ")[2] for level in changed["level"].unique()]
    best = next(changed.sort_values("p_value", kind="stable").itertuples())
    setting = _setting(term, best.level)
    text = (
        f"The samples differ by {term.name} where {covariate} is "
        f"{listed(list(dict.fromkeys(places)), 5, 'or')}. Most clearly, "
        f"{setting[0].lower()}{setting[1:]}, {noun}{best.kind} is {_times(best)}."
    )
    return Sentence(text, term, list(changed["kind"].unique()))


def sentences(changes: Changes, noun: str) -> Iterator[Sentence]:
    """``noun`` goes before each kind's name."""
    table, rate = changes.table, f"at a false discovery rate of {changes.options.fdr:.0%}"
    for term in (each for each in changes.design.terms if not is_block(changes, each)):
        for covariate, name in {"": term.name, **term.crossed}.items():
            lines = table[table["term"] == name]
            if not (lines["call"] == CHANGED).any():
                where = (
                    f" anywhere along {covariate}" if covariate else " overall" * bool(term.crossed)
                )
                text = f"No {noun or 'kind '}clearly changes with {term.name}{where}, {rate}."
                yield Sentence(text, term, [])
            elif covariate:
                yield _of_crossing(term, covariate, lines, noun)
            else:
                levels = (each for _, each in lines.groupby("level", sort=False))
                called = (each for each in levels if (each["call"] == CHANGED).any())
                yield from (_of_level(changes, term, each, noun) for each in called)
