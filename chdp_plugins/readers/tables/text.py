"""Bytes on disk to text: compression, encodings and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from chdp_core import ChdpError, warn

CHUNK = 1 << 22

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 874, 932, 949, 950)] + ["gb18030"]
# The bytes of each East Asian code page's everyday characters, from the narrowest range up.
_EVERYDAY = {
    "cp949": rb"[\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp950": rb"[\xa1-\xc6][\x40-\x7e\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
}
# What Western text does not look like: four accented letters in a row, or a sign inside a word.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}|[A-Za-z][£¥¦§¨©ª«¬¯±³¶¸¹»¼½¾¿ƒˆ‰˜]+[a-zß-ÿ]|\ufffd|[£¥][a-zß-ÿ]"
)


def _only_member(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
        if len(names) != 1:
            raise ChdpError(f"{path} is an archive of {len(names)} files. Unpack it and name one.")
        return archive.open(names[0])


def _through_arrow(codec: str, path: Path) -> IO[bytes]:
    return io.BufferedReader(pa.input_stream(path, compression=codec))


_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"]\x00\x00\x80\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": partial(_through_arrow, "zstd"),
    b"\x04\x22\x4d\x18": partial(_through_arrow, "lz4"),
    b"PK\x03\x04": _only_member,
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file when it cannot be opened or unpacked."""
    try:
        yield
    except FileNotFoundError:
        raise ChdpError(f"There is no file {path}.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise ChdpError(f"Cannot read {path}: {reason}.") from None


def first_bytes(path: Path) -> bytes:
    with reading(path), path.open("rb") as file:
        return file.read(8)


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked if it is compressed, whatever it is called."""
    start = first_bytes(path)
    opener = next((each for magic, each in _OPENERS.items() if start.startswith(magic)), None)
    with reading(path), opener(path) if opener else path.open("rb") as file:
        yield file


def _is_utf8(path: Path) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with open_bytes(path) as file:
        try:
            for chunk in iter(partial(file.read, CHUNK), b""):
                decoder.decode(chunk)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return False
    return True


def _share_rare(sample: bytes, page: str) -> float:
    """The share of the sample's characters, ASCII aside, that are not everyday ones in ``page``."""
    characters = [each for each in sample.decode(page, errors="replace") if not each.isascii()]
    spelt = (each.encode(page, errors="replace") for each in characters)
    return sum(not re.fullmatch(_EVERYDAY[page], each) for each in spelt) / len(characters)


def _guess_code_page(path: Path, remedy: str) -> str:
    """No file states its code page, so the guess comes with a warning that shows its effect."""
    from charset_normalizer import from_bytes

    words: dict[bytes, int] = {}  # Each field that is not ASCII, and its first line.
    with open_bytes(path) as file:
        for number, line in enumerate(file, 1):
            for word in () if line.isascii() else re.split(rb'[,;\t\r\n"]', line):
                if not word.isascii():
                    words.setdefault(word, number)
            if len(words) > 500:
                break
    strays = [word for word in words if word.decode(errors="ignore").encode() != word] or [*words]
    sample, line_number = b"\n".join(words), words[strays[0]]
    as_utf8 = sample.decode(errors="replace")
    if len(re.findall("[^\x00-\x7f\ufffd]", as_utf8)) > 2 * as_utf8.count("\ufffd"):
        raise ChdpError(
            f"{path} is in UTF-8, but line {line_number} has bytes in another encoding: "
            f"{strays[0].decode(errors='replace')!r}. Retype them."
        )
    encoding = "cp1252"
    if _NOT_WESTERN.search(sample.decode(encoding, errors="replace")):
        best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        if best is None:
            raise ChdpError(
                f"{path} is not UTF-8 (line {line_number}); its encoding is unclear. {remedy}"
            )
        encoding = best.encoding
    # A few short words fit several code pages, and the library may pick one that makes them rare.
    everyday = [page for page in _EVERYDAY if not _share_rare(sample, page)]
    if everyday and encoding in _EVERYDAY and _share_rare(sample, encoding) >= 0.5:
        encoding, everyday[0] = everyday[0], encoding
    rivals = "".join(
        f" In {page} it is {strays[0].decode(page, errors='replace')[:40]!r}."
        for page in everyday
        if page != encoding and re.search(rb"[\x80-\xff]{2}", strays[0])
    )
    warn(
        f"{path.name} is not UTF-8. Its encoding was taken to be {encoding}, which gives "
        f"{strays[0].decode(encoding, errors='replace')[:40]!r} on line {line_number}.{rivals} "
        f"If that guess is wrong: {remedy}"
    )
    return encoding


def detect_encoding(path: Path, fallback: str | None, remedy: str) -> str:
    """Unicode if the file is marked or valid as such; else ``fallback``, or else a guess."""
    with open_bytes(path) as file:
        start = file.read(4096)
    if start[257:].startswith((b"ustar\0", b"ustar  \0")):  # Where a tar header has its mark.
        raise ChdpError(f"{path} is a tar archive. Unpack it and name a file or folder in it.")
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    if _is_utf8(path):
        return "utf-8-sig"
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise ChdpError(
            f"{path} is not text, nor any format that can be read: Excel (.xlsx), Parquet, "
            ".h5ad or Cell Ranger's. Export it as CSV."
        )
    return fallback or _guess_code_page(path, remedy)


@contextmanager
def open_text(
    path: Path, encoding: str | None = None, remedy: str = "Set data.encoding, or save it as UTF-8."
) -> Iterator[IO[str]]:
    """The file's text, with every line ending in a line feed.

    Args:
        path: the file.
        encoding: the code page, if it is no Unicode; by default, a guess.
        remedy: a sentence for when that is in doubt.
    """
    encoding = detect_encoding(path, encoding, remedy)
    with open_bytes(path) as file:
        try:
            yield io.TextIOWrapper(file, encoding)
        except UnicodeError as error:
            raise ChdpError(f"{path} is not valid {encoding}: {error}. {remedy}") from None
