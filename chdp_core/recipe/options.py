"""The recipe's own tables: ``[data]``, ``[sampler]`` and ``[consensus]``."""

import codecs
from collections.abc import Callable
from typing import Any, Literal

import attrs

from chdp_core.errors import ChdpError


def _at_least(lowest: int) -> Callable[[Any, Any, Any], None]:
    def check(instance: Any, field: Any, value: Any) -> None:
        if value is not None and value < lowest:
            raise ChdpError(f"must be at least {lowest}, but is {value}.")

    return check


def _line_or_none(instance: Any, field: Any, value: Any) -> None:
    lines = value if isinstance(value, tuple) else [value]
    if value is not None and value is not False and min(lines, default=0) < 1:
        raise ChdpError(f"must be at least 1, or false if there is no header, but is {value}.")


def _listed(value: Any) -> Any:
    """One name stands for a list of one."""
    if isinstance(value, str | int):
        return (value,)
    return None if value is None else tuple(value)


def _joined(value: Any) -> Any:
    """Several columns are one name with commas in it."""
    return ",".join(value) if isinstance(value, list | tuple) else value


def _known_encoding(instance: Any, field: Any, value: str | None) -> None:
    try:
        codecs.lookup(value or "utf-8")
    except LookupError:
        raise ChdpError(f"{value!r} is no encoding. Try utf-8, cp1252 or shift_jis.") from None


def _strptime_formats(instance: Any, field: Any, value: dict[str, str] | None) -> None:
    for column, spelling in (value or {}).items():
        if "%" not in spelling:
            raise ChdpError(f'{column!r} needs a format such as "%Y%m", but has {spelling!r}.')


def _separator(value: str | None) -> str | None:
    named = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
    character = None if value is None else named.get(value, value)
    if character is not None and not (len(character) == 1 and character.isascii()):
        raise ChdpError(f"must be one character, 'tab' or 'space', but is {value!r}.")
    return character


@attrs.frozen(kw_only=True)
class DataOptions:
    """Where the rows are and how to read them. A reading option left as None is detected."""

    path: str | tuple[str, ...] | None = None
    response: tuple[str, ...] | None = attrs.field(default=None, converter=_listed)
    group: str | None = attrs.field(default=None, converter=_joined)
    design: str | None = None
    id: str | None = None
    batch: str | None = attrs.field(default=None, converter=_joined)
    labels: str | None = None
    series: str | None = attrs.field(default=None, converter=_joined)
    transform: str | None = None
    subsample: int | None = attrs.field(default=None, validator=_at_least(100))

    encoding: str | None = attrs.field(default=None, validator=_known_encoding)
    separator: str | None = attrs.field(default=None, converter=_separator)
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    date_formats: dict[str, str] | None = attrs.field(default=None, validator=_strptime_formats)
    missing: tuple[str | float, ...] | None = attrs.field(default=None, converter=_listed)
    header: int | bool | tuple[int, ...] | None = attrs.field(default=None, validator=_line_or_none)
    skip: tuple[int, ...] | None = attrs.field(default=None, converter=_listed)
    types: dict[str, Literal["text", "number", "date"]] | None = None
    sheet: str | int | None = None
    compensate: bool | None = None

    layer: str | None = None
    genes_in: Literal["rows", "columns"] | None = None
    metadata: str | tuple[str, ...] | None = None
    top_genes: int | None = attrs.field(default=None, validator=_at_least(1))


@attrs.frozen(kw_only=True)
class SamplerOptions:
    """``sweep`` is a name or a tuple of updates; an update is a name or an instance."""

    sweep: Any = "default"
    add: tuple[Any, ...] = attrs.field(default=(), converter=_listed)
    drop: tuple[str, ...] = attrs.field(default=(), converter=_listed)
    replace: dict[str, Any] | None = None
    chains: int = attrs.field(default=4, validator=_at_least(1))
    warmup: int = attrs.field(default=400, validator=_at_least(0))
    draws: int = attrs.field(default=1000, validator=_at_least(1))
    thin: int = attrs.field(default=1, validator=_at_least(1))
    refit_draws: int = attrs.field(default=250, validator=_at_least(1))
    seed: int | None = attrs.field(default=None, validator=_at_least(0))
    initial_clusters: int | None = attrs.field(default=None, validator=_at_least(1))
    initial_labels: str | None = None
    start: str | None = None
    loss: str = "sizeable"
    summaries: Literal["posterior", "refit"] = "posterior"
    fixed: dict[str, Any] = attrs.field(factory=dict)


@attrs.frozen(kw_only=True)
class ConsensusOptions:
    """W ``chains`` of D = ``depth`` sweeps each."""

    chains: int = attrs.field(default=100, validator=_at_least(1))
    depth: int = attrs.field(default=200, validator=_at_least(1))
