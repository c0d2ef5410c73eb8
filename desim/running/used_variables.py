"""Recording which environment variables a run reads, as digests of their values."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import sys
import types
from collections.abc import Iterator
from typing import Any

from desim.core.introspection.user_code import is_model_code

_ROUNDS = 20_000  # a value may be a password, so testing guesses at it should be slow
_MAPPING_MODULES = ("os", "collections.abc", "_collections_abc")


@contextlib.contextmanager
def watching_variables() -> Iterator[dict[str, str]]:
    """Yield the variables that the model's code reads in a block, with their digests.

    What libraries read for themselves is left out: TMPDIR, for one, differs in each job
    of a cluster. The caller holds ``GLOBAL_STATE``.
    """
    kind: Any = type(os.environ)
    lookup, read = kind.__getitem__, dict[str, str]()

    def noting(environment: Any, key: Any) -> Any:
        if isinstance(key, str | bytes) and _is_for_model(sys._getframe(1)):
            name = os.fsdecode(key)
            if name not in read:
                read[name] = variable_digest(name)
        return lookup(environment, key)

    kind.__getitem__ = noting  # `get`, `in` and `os.getenv` all call this
    try:
        yield read
    finally:
        kind.__getitem__ = lookup


def variable_digest(name: str) -> str:
    """A digest of a variable's value here, or of its having none."""
    return _digest(name, os.environ.get(name))


@functools.lru_cache(maxsize=1024)
def _digest(name: str, value: str | None) -> str:
    text, salt = ascii(value).encode(), ascii(name).encode()
    return hashlib.pbkdf2_hmac("sha256", text, salt, _ROUNDS, 16).hex()


def _is_for_model(frame: types.FrameType) -> bool:
    while frame.f_back and (
        frame.f_globals.get("__name__") in _MAPPING_MODULES
        or frame.f_code.co_name == "expandvars"
    ):
        frame = frame.f_back
    return is_model_code(frame.f_globals)
