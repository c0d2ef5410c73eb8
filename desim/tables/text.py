"""Decode a file's bytes as text."""

from __future__ import annotations

import codecs
import unicodedata

import webencodings


def decode(data: bytes, encoding: str | None = None) -> str:
    """Decode UTF-8, or else the named encoding. A byte-order mark overrides both.

    No encoding is ever guessed, since a wrong guess garbles names without an error.

    >>> decode("Łódź".encode("utf-16")), decode("Łódź".encode("cp1250"), "cp1250")
    ('Łódź', 'Łódź')
    """
    try:
        text, _ = webencodings.decode(data, _codec(encoding), errors="strict")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} is not {encoding or error.encoding.upper()} text; save the "
            "file as UTF-8, or name its encoding, as in encoding='cp1252' (Western "
            "Europe) or encoding='cp1250' (Central Europe)"
        ) from None
    text = text.rstrip("\0")  # some programs pad a file to a whole block
    if "\0" in text:
        raise ValueError(
            "it holds zero bytes, which text does not; save it as UTF-8. If it is "
            "UTF-16 with no byte-order mark, pass encoding='utf-16-le'"
        )
    # macOS writes an accent as a character of its own.
    return unicodedata.normalize("NFC", text)


def as_utf8(data: bytes, encoding: str | None = None) -> bytes:
    """The text that ``decode`` gives, in UTF-8. ASCII is that already."""
    if encoding is None and data.isascii() and b"\0" not in data:
        return data
    return decode(data, encoding).encode()


def _codec(encoding: str | None) -> webencodings.Encoding:
    """The encoding by Python's name for it; webencodings knows only the web's names."""
    try:
        codec = codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}; try 'cp1252'") from None
    return webencodings.Encoding(codec.name, codec)
