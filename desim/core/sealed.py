"""Results that only desim makes, so that their constructors are no part of its API."""

from __future__ import annotations

import dataclasses
import inspect
from typing import Any, ClassVar, Self


class Sealed:
    """A class that users do not call. ``_maker`` names what makes one.

    If it is a dataclass, that needs ``init=False``.
    """

    __signature__ = inspect.Signature()
    _maker: ClassVar[str]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError(f"{type(self).__name__} is not called; use {self._maker}")

    @classmethod
    def _of(cls, **fields: Any) -> Self:
        made = object.__new__(cls)
        made.__dict__.update(fields)
        return made

    def _with(self, **changes: Any) -> Self:
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        return self._of(**{name: getattr(self, name) for name in names} | changes)
