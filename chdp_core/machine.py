"""What this machine allows: how much memory, file locks, and a place for compiled code."""

import math
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

if sys.platform != "win32":
    import fcntl
    import resource

NO_LOCKS = (
    "The temporary folder's file system has no locks, and HDF5 was loaded with locking on. Set "
    "HDF5_USE_FILE_LOCKING=FALSE before Python starts, or import chdp_core first."
)
_PROCESS, _CONTROL_GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


class Limit(NamedTuple):
    """A ``size`` in bytes, and the words that put it in a sentence."""

    size: float
    whose: str


def shared_memory_limit() -> Limit:
    """The memory of this process and its workers together; infinite if the system does not say."""
    sizes = _control_group_limits()
    limits = [Limit(size, "this job or container is limited to") for size in sizes]
    with suppress(AttributeError, ValueError, OSError):
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        limits.append(Limit(physical, "this machine has"))
    return min(limits, default=Limit(math.inf, "this machine has"))


def memory_limit(program: int) -> Limit:
    """The memory of one process, of which the loaded ``program`` is taken to use so many bytes."""
    return min([shared_memory_limit(), *_process_limits(program)])


def _control_group_limits() -> Iterator[int]:
    """Each group from the process's own up to the root may set one, as Slurm's job and step do."""
    with suppress(OSError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if not controllers:  # Version 2.
                root, name = _CONTROL_GROUPS, "memory.max"
            elif "memory" in controllers.split(","):
                root, name = _CONTROL_GROUPS / "memory", "memory.limit_in_bytes"
            else:
                continue
            own = Path(place.lstrip("/"))
            for group in (own, *own.parents):
                with suppress(OSError, ValueError):  # Absent, or "max".
                    yield int((root / group / name).read_text())


def _process_limits(program: int) -> Iterator[Limit]:
    """``ulimit`` counts address space, of which libraries reserve far more than they use."""
    if sys.platform == "win32":
        return
    kinds = {"-v": (resource.RLIMIT_AS, "VmSize"), "-d": (resource.RLIMIT_DATA, "VmData")}
    for flag, (kind, field) in kinds.items():
        size, _ = resource.getrlimit(kind)
        if size != resource.RLIM_INFINITY:
            yield Limit(size - max(_reserved(field) - program, 0), f"'ulimit {flag}' leaves")


def _reserved(field: str) -> int:
    with suppress(OSError):
        for line in (_PROCESS / "status").read_text().splitlines():
            if line.startswith(f"{field}:"):
                return int(line.split()[1]) * 1024
    return 0


def has_locks(path: Path) -> bool:
    """False if the file is on a file system that cannot lock it, as some network mounts are."""
    if sys.platform == "win32":
        return True
    with suppress(OSError), path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)  # Someone else holds it.
    return True


def allow_hdf5_without_locks() -> None:
    """Turn HDF5's locks off only on a machine where even temporary files have none.

    The setting holds for every HDF5 file of the process. Wherever the temporary folder has locks it
    is not needed, since a netCDF file can be written there and then moved.
    """
    with suppress(OSError), tempfile.NamedTemporaryFile() as file:
        if not has_locks(Path(file.name)):
            os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")


def ensure_compiler_cache() -> None:
    """Point numba at a private temporary folder if it has nowhere else: it would refuse to load."""
    if os.name != "posix" or os.environ.get("NUMBA_CACHE_DIR"):
        return
    if _can_create(Path(__file__).parent / "__pycache__") or _can_create(user_cache()):
        return
    folder = Path(tempfile.gettempdir()) / f"chdp-numba-{os.getuid()}"
    if not _is_private(folder):  # Whoever can write to the cache can run code as this user.
        folder = Path(tempfile.mkdtemp(prefix="chdp-numba-"))
    os.environ["NUMBA_CACHE_DIR"] = str(folder)
    if "numba" in sys.modules:
        sys.modules["numba"].config.reload_config()


def user_cache() -> Path:
    """Where numba turns next. Asking it would mean importing it, which is slow."""
    if sys.platform == "darwin":
        folder = "~/Library/Caches"
    else:
        folder = os.environ.get("XDG_CACHE_HOME", "~/.cache")
    return Path(os.path.expanduser(folder), "numba")  # noqa: PTH111  (There may be no home.)


def _can_create(folder: Path) -> bool:
    nearest = next(path for path in (folder, *folder.parents) if os.access(path, os.F_OK))
    return nearest.is_dir() and os.access(nearest, os.W_OK)


def _is_private(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
    except OSError:
        return False
    status = folder.lstat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o077
