"""Somewhere for compiled code when neither the installation nor the home folder is writable."""

import os
import sys
import tempfile
from pathlib import Path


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
