"""Read a file's bytes, and decompress them within a size limit."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from desim.core.io.files import PathLike

MAX_BYTES = 2**30
_CHUNK = 2**22
_PACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_DAMAGED = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError)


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
