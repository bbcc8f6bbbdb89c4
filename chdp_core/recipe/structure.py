"""Between a recipe's tables and the classes that they stand for, for release 1.0's recipes too."""

import os
import types
import typing
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, Literal, TypeVar

import attrs
import cattrs
import numpy as np

from chdp_core.errors import ChdpError, suggestion
from chdp_core.registry import BUILT_IN, installed, register
from chdp_core.traits import kind_of

# Release 1.0 refused a second plugin of one name, so in its runs these names mean the built-ins.
NAMES_OF_1_0 = {
    "kernel": ("categorical", "gaussian", "periodic"),
    "likelihood": ("baynorm", "gaussian", "negative_binomial", "regression", "var"),
    "weights": ("chdp", "ddp", "hdp"),
}


def migrated(spec: dict[str, Any]) -> dict[str, Any]:
    """A saved recipe. Only those of release 1.0 have no ``[providers]``."""
    if "providers" in spec:
        return spec
    providers = {kind: dict.fromkeys(names, BUILT_IN) for kind, names in NAMES_OF_1_0.items()}
    sampler = {"loss": "vi", "summaries": "refit", **spec.get("sampler", {})}
    return {**spec, "providers": providers, "sampler": sampler}


T = TypeVar("T")
# By kind and name, the distribution that each of a run's plugins came from.
Providers = Mapping[str, Mapping[str, str]] | None

_WORDS = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}
_REFUSALS = (ValueError, TypeError, AttributeError, OverflowError, cattrs.errors.CattrsError)


def _scalar(value: Any, kind: type) -> Any:
    """Stricter than calling ``kind``: text is no number, 2.5 is not whole and true is not 1."""
    value = value.item() if isinstance(value, np.generic) else value
    if kind is str and isinstance(value, os.PathLike):
        return os.fspath(value)
    if kind in (int, float) and type(value) in (int, float) and kind(value) == value:  # Not NaN.
        return kind(value)
    if kind in (int, float) or not isinstance(value, kind):
        raise TypeError
    return value


def _is_union(hint: Any) -> bool:
    return typing.get_origin(hint) in (typing.Union, types.UnionType)


def _is_list(hint: Any) -> bool:
    return (typing.get_origin(hint) or hint) in (tuple, list, Sequence)


def _first_that_fits(value: Any, hint: Any) -> Any:
    members = [member for member in typing.get_args(hint) if member is not type(None)]
    if value is None and len(members) < len(typing.get_args(hint)):
        return None
    for member in sorted(members, key=lambda member: member is not type(value)):
        try:
            return _CONVERTER.structure(value, member)
        except _REFUSALS:
            continue
    raise TypeError


def _items(value: Any, hint: Any) -> Any:
    if not isinstance(value, list | tuple | np.ndarray):
        raise TypeError
    members = typing.get_args(hint) or (Any, ...)
    if typing.get_origin(hint) is not tuple or members[-1] is ...:
        members = members[:1] * len(value)
    items = [_CONVERTER.structure(*pair) for pair in zip(value, members, strict=True)]
    return items if (typing.get_origin(hint) or hint) is list else tuple(items)


_CONVERTER = cattrs.Converter(
    detailed_validation=False, structure_fallback_factory=lambda _: lambda value, _: value
)
for _kind in _WORDS:
    _CONVERTER.register_structure_hook(_kind, _scalar)
_CONVERTER.register_structure_hook_func(_is_union, _first_that_fits)
_CONVERTER.register_structure_hook_func(_is_list, _items)
_CONVERTER.register_structure_hook_func(attrs.has, lambda value, cls: build(cls, value, ""))


def _describe(hint: Any) -> str:
    members = typing.get_args(hint)
    if _is_union(hint):
        return " or ".join(_describe(member) for member in members if member is not type(None))
    if typing.get_origin(hint) is Literal:
        return " or ".join(map(repr, members))
    if _is_list(hint):
        fixed = typing.get_origin(hint) is tuple and ... not in members
        start = f"a list of {len(members)}" if fixed else "a list"
        return f"{start}, each {_describe(members[0])}" if members else start
    return "any value" if hint is Any else _WORDS.get(hint, "a table")


@cache
def _keys(cls: Any) -> dict[str, tuple[Any, Any]]:
    """Each key's field and type. A class that is not an attrs class has no keys."""
    try:
        hints = typing.get_type_hints(cls)
    except (NameError, TypeError):  # Annotations that name what is only known to a type checker.
        hints = {}
    return {
        field.alias: (field, hints.get(field.name, Any))
        for field in (attrs.fields(cls) if attrs.has(cls) else ())
        if field.init
    }


def join(place: str, key: object) -> str:
    return f"{place}.{key}" if place else str(key)


def as_table(value: Any, place: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ChdpError(f"{place} must be a table of keys, but is {value!r}.")
    return value


def check_keys(table: Mapping[str, Any], known: Sequence[str], place: str) -> None:
    for key in table:
        if key not in known:
            hint = suggestion(str(key), known)
            raise ChdpError(f"Unknown recipe key {join(place, key)!r}. {hint}")


def _value(value: Any, field: Any, hint: Any, place: str) -> Any:
    members = typing.get_args(hint) if _is_union(hint) else (hint,)
    nested = [each for each in members if isinstance(each, type) and attrs.has(each)]
    if nested and isinstance(value, Mapping):
        defaults = unstructure(field.default) if isinstance(field.default, nested[0]) else {}
        return build(nested[0], {**defaults, **value}, place)
    try:
        return _CONVERTER.structure(value, hint)
    except _REFUSALS:
        if not callable(field.converter):
            raise ChdpError(f"{place} must be {_describe(hint)}, but is {value!r}.") from None
    # The annotation describes what the converter returns, which may accept more.
    try:
        _CONVERTER.structure(field.converter(value), hint)
    except ChdpError as error:
        raise ChdpError(f"{place}: {error}") from None
    except _REFUSALS:
        raise ChdpError(f"{place} must be {_describe(hint)}, but is {value!r}.") from None
    return value


def _culprit(cls: Any, values: Mapping[str, Any], error: Exception) -> str | None:
    """The key whose converter or validator raises ``error``, if one does so on its own."""
    for key, value in values.items():
        field = _keys(cls)[key][0]
        try:
            converted = field.converter(value) if callable(field.converter) else value
            if field.validator:
                field.validator(types.SimpleNamespace(**values), field, converted)
        except Exception as own:
            if own.args[:1] == error.args[:1]:
                return key
    return None


def build(cls: type[T], table: Any, place: str) -> T:
    """An instance of ``cls`` from the table at the dotted key ``place``."""
    if isinstance(table, cls):
        return table
    keys = _keys(cls)  # type: ignore[arg-type]
    given = {key: value for key, value in as_table(table, place).items() if value is not None}
    check_keys(given, list(keys), place)
    for key, (field, _) in keys.items():
        if field.default is attrs.NOTHING and key not in given:
            raise ChdpError(f"The recipe needs a value for {join(place, key)}.")
    values = {key: _value(value, *keys[key], join(place, key)) for key, value in given.items()}
    try:
        return cls(**values)
    except (ValueError, TypeError) as error:
        culprit = _culprit(cls, values, error)
        where = join(place, culprit) if culprit else place
        raise ChdpError(f"{where}: {error.args[0] if error.args else error}") from None


def _make_known(cls: Any) -> None:
    """Register a class, unless its name is taken: passing an instance should not change what that
    name means. Built-ins that came after release 1.0 give way, as programs may have their names."""
    if installed().entry_of(cls):
        return
    kind = kind_of(cls)
    is_new = cls.name not in NAMES_OF_1_0.get(kind, ())
    for entry in installed().named(kind, cls.name):
        gives_way = entry.provider == BUILT_IN and "name" in vars(cls) and is_new
        if entry.cls.__module__ != cls.__module__ and not gives_way:
            raise ChdpError(
                f"{cls.__qualname__} is named {cls.name!r}, like the {kind} plugin from "
                f"{entry.origin}. Give it a name of its own."
            )
    register(cls)


def plugin_table(value: Any) -> Any:
    """A plugin given by name, class or instance as its table, making the class known by name."""
    if isinstance(value, str):
        return {"name": value}
    if isinstance(value, Mapping) or not hasattr(value, "name"):
        return value
    cls = value if isinstance(value, type) else type(value)
    if isinstance(getattr(cls, "name", None), str):
        _make_known(cls)
    return {"name": value.name, **({} if value is cls else shallow(value))}


def shallow(instance: Any) -> dict[str, Any]:
    """The keys of an instance with their values, leaving out None."""
    keys = _keys(type(instance))  # type: ignore[arg-type]
    values = {key: getattr(instance, field.name) for key, (field, _) in keys.items()}
    return {key: value for key, value in values.items() if value is not None}


def plugin_class(kind: str, value: Any, place: str, providers: Providers = None) -> Any:
    """The class of the plugin that a name, table, class or instance stands for."""
    table = as_table(plugin_table(value), place)
    if not isinstance(value, str | Mapping):
        if kind_of(value) != kind:
            raise ChdpError(f"{place}: {table['name']!r} is a {kind_of(value)}, not a {kind}.")
        return value if isinstance(value, type) else type(value)
    if not isinstance(table.get("name"), str):
        raise ChdpError(f"The recipe needs the name of a {kind} plugin as {place}.name.")
    provider = (providers or {}).get(kind, {}).get(table["name"])
    return installed().find(kind, table["name"], provider)


def build_plugin(kind: str, value: Any, place: str, providers: Providers = None) -> Any:
    cls = plugin_class(kind, value, place, providers)
    if isinstance(value, cls):
        return value
    fields = {key: each for key, each in plugin_table(value).items() if key != "name"}
    return build(cls, fields, place)


def unstructure(value: Any) -> Any:
    """``value`` in TOML's types: None is left out, and tuples and arrays become lists."""
    if attrs.has(type(value)):
        value = shallow(value)
    if isinstance(value, Mapping):
        return {str(key): unstructure(each) for key, each in value.items() if each is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.astype(str).tolist() if value.dtype.kind == "M" else value.tolist()
    if isinstance(value, list | tuple):
        return [unstructure(each) for each in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
