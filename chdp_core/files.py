"""Writing so that a file is either whole or absent, whenever the writer is killed."""

import itertools
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TextIO

import numpy as np

from chdp_core.data import Array
from chdp_core.errors import ChdpError, warn
from chdp_core.machine import NO_LOCKS, has_locks
from chdp_core.netcdf import is_usable, let_go


class WriteError(ChdpError):
    """A file cannot be written."""


def partial(path: Path, writer: str = "") -> Path:
    """The name that a file has until it is whole."""
    return path.parent / f".{path.name}{writer}.partial"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write ``path`` into a message."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        if isinstance(error, OSError) and (error.errno or 0) > 0:
            raise WriteError(f"Cannot write {path}: {error.strerror}.") from error
        if "NetCDF" in str(error):  # The library does not pass on the system's reason.
            raise WriteError(f"Cannot write {path}: the disk may be full ({error}).") from error
        raise


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn damage inside a netCDF file, which shows only when that part is read, into a message."""
    try:
        yield
    except RuntimeError as error:
        if "NetCDF" not in str(error):
            raise
        raise ChdpError(f"{path} is damaged and cannot be read ({error}).") from error


@contextmanager
def atomically(path: Path, writer: str = "") -> Iterator[Path]:
    """Yields a temporary name, whose file then reaches the disk and takes the place of ``path``."""
    temporary = partial(path, writer)
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary.unlink(missing_ok=True)
            with _for_netcdf(temporary) if path.suffix == ".nc" else nullcontext(temporary) as name:
                yield name
            _flush(temporary, os.O_RDWR)
            move(temporary, path)
            with suppress(OSError):  # Not every file system can flush a folder.
                _flush(path.parent, os.O_RDONLY)
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def _for_netcdf(path: Path) -> Iterator[Path]:
    """Yields the path or, if the library cannot write there, a stand-in that is copied to it."""
    path.touch()
    if is_usable(path):
        yield path.absolute()
        return
    with tempfile.TemporaryDirectory(prefix="chdp-") as folder:
        stand_in = Path(folder, "stand-in.nc")
        try:
            yield stand_in
        except OSError as error:
            if has_locks(stand_in):
                raise
            raise WriteError(f"Cannot write in {path.parent}. {NO_LOCKS}") from error
        shutil.copyfile(stand_in, path)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[TextIO]:
    """``atomically``, for a UTF-8 file. No lock guards it, so each process has its own partial."""
    with (
        atomically(Path(path), writer=f".{os.getpid()}") as temporary,
        temporary.open("w", encoding="utf-8", newline="") as file,
    ):
        yield file


def located(path: str | os.PathLike[str]) -> Path:
    """Where a path will lead once its folders are made. "new/../a" does not exist, yet is "a"."""
    path = Path(path).expanduser()
    return Path(os.path.realpath(path)) if ".." in path.parts and not path.exists() else path


def is_same_file(first: Path, second: Path) -> bool:
    """However they are spelt: through links, or in another case where the disk ignores it."""
    try:
        return first.samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def spare_inputs(outputs: Iterable[Path], inputs: Iterable[str | os.PathLike[str]]) -> None:
    """Refuse to go on if one of the outputs would replace an input file."""
    present = [path for path in map(located, outputs) if path.exists()]
    for source in map(located, inputs):
        if any(is_same_file(path, source) for path in present):
            raise ChdpError(
                f"The command would write over its input, {source}. Move it, or write elsewhere."
            )


def set_aside(path: Path) -> None:
    """Rename any file of the user's that a result is about to take the place of."""
    if path.exists():
        names = (path.with_suffix(f".old{number}{path.suffix}") for number in itertools.count(1))
        kept = path.rename(next(name for name in names if not name.exists()))
        warn(f"{path} was no file of this run, and is now {kept.name}.")


def despite_readers(path: Path, change: Callable[[], object]) -> None:
    """Replace or remove a file that an earlier ``Fit`` may have open, which Windows forbids."""
    try:
        change()
    except PermissionError:
        let_go(path)
        change()


def remove(path: Path) -> None:
    despite_readers(path, lambda: path.unlink(missing_ok=True))


def move(source: Path, target: Path) -> None:
    despite_readers(target, lambda: source.replace(target))


def _flush(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_text(path: Path, text: str) -> None:
    with atomically(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_arrays(path: Path, groups: Mapping[str, Mapping[str, Array]]) -> None:
    """An .npz file, without pickle, whose members are named ``group/key``."""
    with atomically(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for group, arrays in groups.items():
            for key, array in arrays.items():
                with archive.open(f"{group}/{key}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_arrays(path: Path, only: str = "") -> dict[str, dict[str, Array]]:
    """What ``write_arrays`` wrote, or only one group of it. Checksums reveal any damage."""
    groups: dict[str, dict[str, Array]] = {}
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            for name in archive.files:
                group, _, key = name.partition("/")
                if only in ("", group):
                    groups.setdefault(group, {})[key] = archive[name]
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ChdpError(f"The run folder is damaged: cannot read {path} ({error}).") from error
    return groups
