"""Specs: recipes as nested dicts, not yet checked, in which a plugin may also be an instance."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import attrs

from chdp_core.errors import ChdpError, suggestion
from chdp_core.recipe.options import DataOptions, SamplerOptions
from chdp_core.recipe.structure import build, join, plugin_table, shallow
from chdp_core.registry import installed, provided

Spec: TypeAlias = dict[str, Any]

# A quoted path with single backslashes, as Windows shows it. TOML would take them for escapes.
_PATH_VALUE = re.compile(r'\b(?:path|metadata)\s*=\s*(?:"[^"\n]*"|\[[^\]]*\])')
_LONE_BACKSLASH = re.compile(r"(?<!\\)\\(?![\\\"]|u[0-9a-fA-F]{4})")
_TABLES = ("priors", "likelihood", "weights", "allocation", "sticky", "consensus", "analysis")
_UNQUOTED_START = re.compile(r"""(?m)^[^"'\n]*""")


def parse_toml(text: str, name: str) -> Spec:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = " Use straight quotes, not curly ones." if re.search("[“”‘’]", text) else ""
        raise ChdpError(f"{name} is not valid TOML: {error}.{hint}") from None


def _text_of(file: Path) -> str:
    """In whatever encoding, if the readers are there to tell which."""
    if reading := provided("chdp_core.reading", required=False):
        with reading.open_text(file, remedy="Save it as UTF-8.") as text:
            return text.read()
    return file.read_text("utf-8-sig")


def read_spec(path: str | os.PathLike[str]) -> Spec:
    """The recipe in a file, with the paths in ``[data]`` made absolute."""
    file = Path(path).expanduser()
    text = _UNQUOTED_START.sub(lambda match: match[0].replace("\xa0", " "), _text_of(file))
    text = _PATH_VALUE.sub(lambda match: _LONE_BACKSLASH.sub("/", match[0]), text)
    spec = parse_toml(text, str(file))
    if isinstance(spec.get("data"), Mapping):
        spec["data"] = with_absolute_paths(spec["data"], file.absolute().parent)
    return spec


def with_absolute_paths(data: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A ``[data]`` table whose relative paths are taken from ``folder``."""

    def absolute(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [absolute(each) for each in value]
        if not isinstance(value, str | os.PathLike):
            return value
        path = folder / Path(value).expanduser()
        if not os.path.lexists(path):
            path = folder / Path(os.fspath(value).replace("\\", "/")).expanduser()
        return str(path.parent.resolve() / path.name)

    return {k: absolute(v) if k in ("path", "metadata") else v for k, v in data.items()}


def parse_setting(setting: str) -> tuple[str, Any]:
    """``KEY=VALUE`` as the dotted key and the TOML value; a bare word is a string."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not key or not equals:
        raise ChdpError(f"A setting is KEY=VALUE, such as sampler.seed=1, but got {setting!r}.")
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        if not text.startswith(("[", "{")):
            return key, _bare(text)
    # The shell has often taken the quotes off the words in a list.
    if re.fullmatch(r"\[[^][{}\"']*\]", text):
        return key, [_bare(word.strip()) for word in text[1:-1].split(",") if word.strip()]
    raise ChdpError(f"The value of {key} is not valid TOML: {text}")


def _bare(word: str) -> Any:
    if re.fullmatch(r"[-+]?(0|[1-9]\d*)", word):
        return int(word)
    if re.fullmatch(r"[-+]?(\d+\.\d*|\.\d+)([eE][-+]?\d+)?", word):
        return float(word)
    return {"True": True, "False": False}.get(word, word)


def kernel_tables(spec: Mapping[str, Any]) -> list[Any]:
    kernels = spec.get("kernels", ())
    if not isinstance(kernels, list | tuple):
        raise ChdpError("kernels must be a list of tables: write [[kernels]] above each.")
    return list(kernels)


def override(spec: Mapping[str, Any], settings: Mapping[str, Any]) -> Spec:
    """A copy of ``spec`` with a value set at each dotted key; None removes the key.

    A kernel is picked by its number or its covariate: ``kernels.0.range``, ``kernels[0].range``
    or ``kernels.depth.range``. ``kernels.range`` will do if there is only one.
    """
    result: Any = dict(spec)
    for key, value in settings.items():
        if key in ("likelihood", "weights") and isinstance(value, str):
            key += ".name"
        if key.split(".")[0].split("[")[0] == "kernels":
            result.setdefault("kernels", [])
        if key == "weights.components" and _starts_from_all(result):
            result = _assign(result, ["sampler", "initial_clusters"], None, "")
        result = _assign(result, re.sub(r"\[([^]]+)\]", r".\1", key).split("."), value, "")
    return result


def _starts_from_all(spec: Mapping[str, Any]) -> bool:
    """Whether ``initial_clusters`` is J, as a saved recipe spells out; it then follows a new J."""
    try:
        return spec["sampler"]["initial_clusters"] == spec["weights"]["components"]
    except (KeyError, TypeError):
        return False


def _assign(node: Any, keys: list[str], value: Any, place: str, *, keep: bool = False) -> Any:
    """A copy of ``node`` with ``value`` at ``keys``; if ``keep``, only where there was none."""
    if not keys:
        if keep and node is not None:
            return node
        return value() if keep and callable(value) else value
    if keep and hasattr(node, "name") and not isinstance(node, type):
        return node  # An instance has a value for every key.
    if isinstance(node, list | tuple):
        items = list(node)
        index, rest = _position(items, keys, place)
        old = items[index] if index < len(items) else None
        new = _assign(old, rest, value, join(place, index), keep=keep)
        items[index : index + 1] = [] if new is None else [new]
        return items
    table = {} if node is None or node is True else plugin_table(node)
    table = shallow(table) if attrs.has(type(table)) else table
    if not isinstance(table, Mapping):
        raise ChdpError(f"Cannot set {join(place, keys[0])}: {place} is {node!r}, not a table.")
    new = _assign(table.get(keys[0]), keys[1:], value, join(place, keys[0]), keep=keep)
    table = {key: each for key, each in {**table, keys[0]: new}.items() if each is not None}
    entry = installed().entry_of(type(node)) if hasattr(node, "name") else None
    if entry and keys[0] != "name" and installed().find(entry.kind, entry.name) is not entry.cls:
        # As a table, an instance of a built-in would become the extension that has its name.
        return build(entry.cls, {key: each for key, each in table.items() if key != "name"}, place)
    return table


def _position(items: list[Any], keys: list[str], place: str) -> tuple[int, list[str]]:
    """The item that the first keys pick, and the keys that remain."""
    if keys[0].isdecimal() and int(keys[0]) <= len(items):
        return int(keys[0]), keys[1:]
    tables = [plugin_table(item) for item in items]
    names = [
        str(table.get("covariate", table.get("name"))) if isinstance(table, Mapping) else str(index)
        for index, table in enumerate(tables)
    ]
    for length in range(len(keys), 0, -1):  # A column's name may hold dots.
        if names.count(name := ".".join(keys[:length])) == 1:
            return names.index(name), keys[length:]
    if place == "kernels" and len(items) == 1 and not keys[0].isdecimal():
        return 0, keys
    hint = suggestion(keys[0], names)
    raise ChdpError(f"{join(place, keys[0])} picks none of the {len(items)} in {place}. {hint}")


def with_defaults(spec: Mapping[str, Any], defaults: Mapping[str, Any]) -> Spec:
    """A copy of ``spec`` with a value at each dotted key where it had none.

    A default that is a function is called for its value, and only if it is needed.
    """
    result = dict(spec)
    for key, value in defaults.items():
        result = _assign(result, key.split("."), value, "", keep=True)
    return result


def _names(value: Any) -> list[Any]:
    """A name with commas is split by the readers, unless a column has just that name."""
    return [str(name) for name in ([value] if isinstance(value, str) else value) if name != ""]


def _kernel(covariate: Any) -> Any:
    if not isinstance(covariate, str):
        return covariate
    column, colon, kernel = covariate.rpartition(":")
    if colon and kernel.isidentifier():
        return {"name": kernel, "covariate": column}
    return {"covariate": covariate.removesuffix(":")}


def spec_from_arguments(**arguments: Any) -> Spec:
    """The spec for the arguments of ``fit``. One that is None is left to its default.

    Takes any key of ``[data]`` or ``[sampler]``; ``likelihood``, ``weights``, ``priors``,
    ``allocation``, ``sticky``, ``consensus`` and ``analysis``; ``components``; and ``covariates``,
    each "x", "x:KERNEL" or a kernel. ``response`` is a list or "a,b".
    """
    given = {key: value for key, value in arguments.items() if value is not None}
    if "response" in given:
        given["response"] = _names(given["response"]) or None
    if "covariates" in given:
        listed = given["covariates"]
        single = isinstance(listed, str | Mapping) or hasattr(listed, "covariate")
        given["covariates"] = [_kernel(each) for each in ([listed] if single else listed)]
    places = {
        **{key: key for key in _TABLES},
        **{key: f"data.{key}" for key in attrs.fields_dict(DataOptions)},
        **{key: f"sampler.{key}" for key in attrs.fields_dict(SamplerOptions)},
        "components": "weights.components",
        "covariates": "kernels",
    }
    for key in given.keys() - places.keys():
        raise ChdpError(f"Unknown argument {key!r}. {suggestion(key, places)}")
    return override({}, {place: given[key] for key, place in places.items() if key in given})


def is_path(source: Any) -> bool:
    """Whether it is a path or a list of them."""
    listed = source if isinstance(source, list | tuple) else [source]
    return all(isinstance(each, str | os.PathLike) for each in listed)
