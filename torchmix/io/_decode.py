"""From a file to UTF-8 text with plain line ends, within the size limits."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._core import limits
from .._core.errors import TorchmixError

_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    **{b"BZh%d\x17rE8P\x90" % level: bz2.open for level in range(1, 10)},  # of an empty file
    b"\xfd7zXZ": lzma.open,
    b"]\0\0": lzma.open,
}
_UNREAD = {b"(\xb5/\xfd": "Zstandard", b'\x04"M\x18': "LZ4", b"7z\xbc\xaf": "7-Zip"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def allowed_size(path: Path) -> int:
    """The most bytes that the file may hold once decompressed."""
    allowed = max(limits.SMALL_BYTES, limits.COMPRESSION_RATIO * path.stat().st_size)
    return min(allowed, limits.DECOMPRESSED_BYTES)


def check_size(path: Path, size: int) -> None:
    """Refuse a file whose contents are `size` bytes once decompressed, if that is too much."""
    if size > (allowed := allowed_size(path)):
        raise TorchmixError(
            f"{path.name} is too large: decompressed, it passes the size limit of "
            f"{allowed / 2**20:,.0f} MiB for this file. Decompress it first, or pass a "
            "memory-mapped array to Profiles.from_matrix."
        )


def is_compressed(path: Path) -> bool:
    return _opener(path) is not None


def _opener(path: Path) -> Callable[[Path], Any] | None:
    with path.open("rb") as file:
        start = file.read(10)
    if start[:4] in _UNREAD:
        raise TorchmixError(f"{path.name} is compressed with {_UNREAD[start[:4]]}. Decompress it.")
    return next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    if (opener := _opener(path)) is None:
        with path.open("rb") as file:
            yield file
        return
    try:
        with opener(path) as file:
            yield file
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise TorchmixError(f"{path.name} is damaged or cut short: {error}") from None


def first_bytes(path: Path) -> bytes:
    """The start of the contents, which tells their format."""
    with _opened(path) as file:
        return file.read(32)


def read_bytes(path: Path) -> bytes:
    if not is_compressed(path):
        check_size(path, path.stat().st_size)
        return path.read_bytes()
    pieces = []
    size = 0
    with _opened(path) as file:
        while piece := file.read(2**24):
            size += len(piece)
            check_size(path, size)
            pieces.append(piece)
    return b"".join(pieces)


def shows_encoding(data: bytes) -> bool:
    """Whether the bytes leave no doubt: they have a mark, or are UTF-8 beyond ASCII."""
    return data.startswith(tuple(_MARKS)) or (not data.isascii() and _detect(data) == "utf-8")


def as_utf8(data: bytes, encoding: str | None, name: str) -> tuple[bytes, str]:
    """The text re-encoded, and the encoding that it had."""
    found = encoding or _detect(data)
    if not encoding and not found.startswith(("utf-16", "utf-32")) and _is_binary(data):
        raise _unknown_binary(name)
    try:
        if found != "utf-8" or encoding:
            data = data.decode(found).removeprefix("\ufeff").encode()
    except (UnicodeError, LookupError) as error:
        raise TorchmixError(
            f"{name} is not {found} text ({error}). If it is a table, give encoding=."
        ) from None
    data = data.rstrip(b"\x1a\0")
    if b"\0" in data:
        raise _unknown_binary(name)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data, found


def _is_binary(data: bytes) -> bool:
    """Whether the start has control characters, of which text has next to none."""
    head = data[:4096].rstrip(b"\x1a\0")
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x1a]", head))
    return b"\0" in head or controls > 2 + len(head) / 50 or head.startswith(b"%PDF-")


def _unknown_binary(name: str) -> TorchmixError:
    return TorchmixError(
        f"{name} is a binary file, not a table in a format that torchmix reads. Export it as CSV."
    )


def _detect(data: bytes) -> str:
    if marked := next((name for mark, name in _MARKS.items() if data.startswith(mark)), None):
        return marked
    head = data[:2000]
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > 0.4 * len(head) and 0 not in head[1 - offset :: 2]:
            return name
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def check_columns(count: int) -> None:
    if count > limits.COLUMNS:
        raise TorchmixError(
            f"The table has {count:,} columns, above the limit of {limits.COLUMNS:,}. "
            "Units belong in rows and samples in columns."
        )
