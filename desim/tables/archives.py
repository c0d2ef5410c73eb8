"""A file's bytes: unpacked within a size limit, and decoded whatever the encoding."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import zipfile
import zlib
from pathlib import Path
from typing import Any

from desim.core.errors import DesimWarning, warn
from desim.core.files import PathLike

MAX_BYTES = 2**30
_CHUNK = 2**22
_PACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {  # UTF-32's mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp874"]
_CODE_PAGES += ["gb18030", "cp932", "cp949", "big5"]
_DAMAGED = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError)


class DataWarning(DesimWarning):
    """Part of a file was left out, or was read on an assumption."""


def unpacked(path: PathLike, max_bytes: int = MAX_BYTES) -> bytes:
    """The content of a plain, gzip, bzip2, xz or one-file zip file.

    A workbook, which is a zip file too, comes back packed, its size checked.
    """
    file = Path(path).expanduser()
    if file.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file in it")
    if not file.exists():
        raise FileNotFoundError(f"there is no file {path}")
    with file.open("rb") as stream:
        data = _limited(stream, max_bytes, min(file.stat().st_size, max_bytes) + 1)
    try:
        for magic, opener in _PACKERS.items():
            if data.startswith(magic):
                with opener(io.BytesIO(data)) as stream:
                    data = _limited(stream, max_bytes)
        return _unzipped(data, max_bytes) if is_zip(data) else data
    except (*_DAMAGED, zipfile.BadZipFile) as error:
        raise ValueError(f"it cannot be unpacked ({error}); copy it again") from None


def is_zip(data: bytes) -> bool:
    """Whether these are the bytes of a zip archive."""
    return data.startswith(b"PK\x03\x04")


def too_large(max_bytes: int) -> ValueError:
    """The error for a file past the limit."""
    return ValueError(
        f"it unpacks to more than the limit of {max_bytes:,} bytes; "
        "split it, or raise max_bytes"
    )


def as_utf8(data: bytes, encoding: str | None = None) -> bytes:
    """Recode text as UTF-8, without a byte-order mark.

    >>> as_utf8("café;1".encode("cp1252")).decode()
    'café;1'
    """
    marked = next((n for mark, n in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _wide_encoding(data[:2000])
    if encoding is None and data.isascii():
        return data
    try:
        # macOS writes an accent as a character of its own.
        return unicodedata.normalize("NFC", data.decode(encoding or "utf-8")).encode()
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}; try 'cp1252'") from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"it is not {encoding} text: {error}") from None
    return _legacy_text(data).encode()


def _limited(stream: Any, max_bytes: int, expected: int = 0) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(max(expected - size, _CHUNK)):
        size += len(chunk)
        if size > max_bytes:
            raise too_large(max_bytes)
        chunks.append(chunk)
    return b"".join(chunks)


def _unzipped(data: bytes, max_bytes: int) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile never reads past a member's declared size, so the sum is a bound.
        if sum(member.file_size for member in archive.infolist()) > max_bytes:
            raise too_large(max_bytes)
        names = [n for n in archive.namelist() if not re.search("/$|^__MACOSX", n)]
        if "[Content_Types].xml" in names:
            return data
        if len(names) != 1:
            raise ValueError(
                f"it is an archive of {len(names)} files; "
                "unpack it, or save the table as .csv or .xlsx"
            )
        inner = archive.read(names[0])
    if is_zip(inner):
        raise ValueError("it is an archive within an archive; unpack it first")
    return inner


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 without a mark shows as a zero in every other byte."""
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) / 4 else None


def _legacy_text(data: bytes) -> str:
    """Decode a code page, which no file declares."""
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", data[:2000])) > len(data[:2000]) / 20:
        raise ValueError("it is not text; save it as CSV, Parquet or .xlsx")
    telling = b"\n".join(re.findall(rb"(?m)^.*[\x80-\xff].*$", data[:200_000])[:200])
    # Western languages put an accent here and there among plain letters.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", telling):
        return data.decode("cp1252", errors="replace")
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", telling))
    match = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    encoding = match.encoding if match else "cp1252"
    example = words.decode(encoding, errors="replace")[:30]
    warn(
        f"the file is not UTF-8; it was read as {encoding}, which gives {example!r}. "
        "If that is garbled, pass encoding=, or save the file as UTF-8",
        DataWarning,
    )
    return data.decode(encoding, errors="replace")
