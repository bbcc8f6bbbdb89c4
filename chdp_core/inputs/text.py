"""Bytes on disk to text."""

from pathlib import Path

from chdp_core.errors import ChdpError


def read_text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise ChdpError(f"Cannot read {path}: {error.strerror}.") from None
