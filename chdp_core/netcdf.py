"""The one door to netCDF-C, which is not thread-safe, and whose files xarray knows only by path.

Every call into the library holds ``LIBRARY``. A tree that ``open_tree`` returns reads the file that
it was opened on or fails: never the file that has since taken that one's place.
"""

import hashlib
import os
import re
import threading
import unicodedata
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from mmap import ACCESS_READ, mmap
from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr
from xarray.backends import FileManager, NetCDF4DataStore

from chdp_core.errors import ChdpError
from chdp_core.machine import has_locks

# The attribute that holds a variable's name, where netCDF cannot.
TRUE_NAME = "chdp_name"
_MOST_OPEN = 128  # Well below the usual limits on open files. Beyond it, the oldest is closed.
_LONGEST_NAME = 255  # Bytes.
_NAME = re.compile(r"(?:\w|[^\x00-\x7f])[^\x00-\x1f\x7f/]*(?<! )")
# How Python holds the bytes of a path that is no UTF-8.
_UNDECODED = re.compile(r"[\ud800-\udfff]")


class _Lock:
    """A re-entrant lock that pickles, as part of a lazy array, by its name."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._abandoned: list[netCDF4.Dataset] = []

    def __reduce__(self) -> str:
        return "LIBRARY"

    def acquire(self, blocking: bool = True) -> bool:
        return self._lock.acquire(blocking)

    def release(self) -> None:
        try:
            while self._abandoned:
                self._abandoned.pop().close()
        finally:
            self._lock.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *failure: Any) -> None:
        self.release()

    def close_when_free(self, file: netCDF4.Dataset) -> None:
        """For the garbage collector, which runs in any thread and must never wait."""
        self._abandoned.append(file)
        if self.acquire(blocking=False):
            self.release()


LIBRARY = _Lock()
_open_files: "weakref.WeakKeyDictionary[_PinnedFile, None]" = weakref.WeakKeyDictionary()


def is_usable(path: Path) -> bool:
    """Whether the library can open this existing file by its name.

    It needs locks, takes a backslash for a slash, and knows no encoding but UTF-8.
    """
    name = path.absolute().as_posix()
    return "\\" not in name and not _UNDECODED.search(name) and has_locks(path)


def open_file(path: Path) -> netCDF4.Dataset:
    """For reading. A file that the library cannot open itself is mapped into memory for it."""
    if is_usable(path):
        return netCDF4.Dataset(path.absolute())
    with path.open("rb") as file:
        return netCDF4.Dataset("mapped", memory=mmap(file.fileno(), 0, access=ACCESS_READ))


def _identity(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


class _PinnedFile(FileManager):
    """A handle of its own on one file. Once closed, it opens again only on the same file."""

    def __init__(self, path: Path, identity: tuple[int, ...]) -> None:
        self.path = path
        self._identity = identity
        self._file: netCDF4.Dataset | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path, self._identity)

    def acquire(self, needs_lock: bool = True) -> netCDF4.Dataset:
        with LIBRARY:
            if self._file is None:
                if not self.path.exists() or _identity(self.path) != self._identity:
                    raise ChdpError(
                        f"{self.path} has been replaced or removed since this fit was opened. "
                        "Open the run again with chdp.load."
                    )
                self._file = open_file(self.path)
                self._closer = weakref.finalize(self, LIBRARY.close_when_free, self._file)
                _open_files[self] = None
                if len(_open_files) > _MOST_OPEN:
                    next(iter(_open_files)).close()
            return self._file

    @contextmanager
    def acquire_context(self, needs_lock: bool = True) -> Iterator[netCDF4.Dataset]:
        with LIBRARY:
            yield self.acquire()

    def close(self, needs_lock: bool = True) -> None:
        with LIBRARY:
            if self._file is not None:
                self._file = None
                del _open_files[self]
                self._closer()


def open_tree(path: Path) -> xr.DataTree:
    """The root and the groups below it, with arrays that are read on demand."""
    file = _PinnedFile(path.absolute(), _identity(path))
    groups = {}
    with file.acquire_context() as root:
        for name in ("/", *root.groups):
            store = NetCDF4DataStore(file, group=name, mode="r", lock=LIBRARY)
            groups[name] = _with_true_names(xr.open_dataset(store, cache=False))
        tree = xr.DataTree.from_dict(groups)
    tree.set_close(file.close)
    return tree


def let_go(path: Path) -> None:
    """Close this process's handles on a file: Windows replaces no file that is open."""
    with LIBRARY:
        for file in list(_open_files):
            if os.path.realpath(file.path) == os.path.realpath(path):
                file.close()


def stored_name(name: str) -> str:
    """The name itself, unless netCDF would refuse it or, by normalising it, change it."""
    encoded = name.encode(errors="backslashreplace")
    unchanged = unicodedata.normalize("NFC", encoded.decode()) == name
    if unchanged and len(encoded) <= _LONGEST_NAME and _NAME.fullmatch(name):
        return name
    return f"name_{hashlib.sha256(encoded).hexdigest()[:16]}"


def with_stored_names(arrays: xr.Dataset) -> xr.Dataset:
    odd = {name: stored_name(str(name)) for name in arrays.variables}
    odd = {name: stored for name, stored in odd.items() if stored != name}
    renamed = arrays.rename(odd).copy()
    for name, stored in odd.items():
        renamed[stored].attrs[TRUE_NAME] = name
    return renamed


def _with_true_names(arrays: xr.Dataset) -> xr.Dataset:
    odd = [name for name, item in arrays.variables.items() if TRUE_NAME in item.attrs]
    return arrays.rename({name: arrays[name].attrs.pop(TRUE_NAME) for name in odd})
