"""A base class for results that users receive but do not construct."""

from __future__ import annotations

import dataclasses
import inspect
from typing import Any, ClassVar, Self, TypeVar


class Sealed:
    """A class that users do not call. ``_maker`` names what makes one.

    If it is a dataclass, that needs ``init=False``.
    """

    __signature__ = inspect.Signature()
    _maker: ClassVar[str]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError(f"{type(self).__name__} is not called; use {self._maker}")

    def _with(self, **changes: Any) -> Self:
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        return create(type(self), **{n: getattr(self, n) for n in names} | changes)


Result = TypeVar("Result", bound=Sealed)


def create(kind: type[Result], /, **fields: Any) -> Result:
    """An instance of a sealed class, with these attributes."""
    made = object.__new__(kind)
    made.__dict__.update(fields)
    return made
