"""Which part of a model to record or to replace."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

Target = Callable[..., Any] | str


@dataclasses.dataclass(frozen=True, repr=False)
class Part:
    """A part of a SimPy model. Stations go by the names that ``desim.trace`` gives.

    Args:
        target: A generator function, or the qualified name of one, such as
            ``"Clinic.run.patient"``.
        after: A resource, or a store of staff. The real code runs until it gives a
            server back to that one, and the part is the rest of the function.
        turn: The part is one turn of the function's last loop. That goes without saying
            if the function never returns.
        enter: In place of a function, the store at which items enter the part.
        leave: The store into which the part puts them.

    >>> Part("Pathway.execute", after="triage")
    Part('Pathway.execute', after='triage')
    >>> Part(enter="inbox", leave="done")
    Part(enter='inbox', leave='done')
    """

    target: Target | None = None
    _: dataclasses.KW_ONLY
    after: str | None = None
    turn: bool = False
    enter: str | None = None
    leave: str | None = None

    def __post_init__(self) -> None:
        for option in ("after", "enter", "leave"):
            if not isinstance(getattr(self, option), str | None):
                raise TypeError(f"{option} takes a station's name, as text")
        if self.target is None:
            if not (self.enter and self.leave) or self.after or self.turn:
                raise TypeError(
                    "a Part is a generator function, perhaps with after=, or all that "
                    'lies between two stores: Part(enter="inbox", leave="done")'
                )
            if self.enter == self.leave:
                raise ValueError(f"enter and leave are both {self.enter!r}")
        elif self.enter or self.leave:
            raise TypeError("give a Part a function, or enter= and leave=, not both")
        elif not isinstance(self.target, str):
            object.__setattr__(self, "target", _generator_function(self.target))

    def __str__(self) -> str:
        name = name_of(self)
        if callable(self.target):
            name = self.target.__code__.co_qualname.rpartition("<locals>.")[2]
        return f"{name} after {self.after}" if self.after else name

    def __repr__(self) -> str:
        if self.target is None:
            return f"Part(enter={self.enter!r}, leave={self.leave!r})"
        after = f", after={self.after!r}" if self.after else ""
        return f"Part({name_of(self)!r}{after}{', turn=True' * self.turn})"


def as_part(target: Part | Target) -> Part:
    """A function or a name stands for the whole of that function."""
    return target if isinstance(target, Part) else Part(target)


def name_of(part: Part) -> str:
    """The qualified name of a part's function, or the names of its two stores."""
    if part.target is None:
        return f"{part.enter} to {part.leave}"
    if isinstance(part.target, str):
        return plain_name(part.target)
    return plain_name(part.target.__code__.co_qualname)


def plain_name(qualified: str) -> str:
    """A qualified name as a user writes it."""
    return qualified.replace("<locals>.", "")


def _generator_function(target: Any) -> Any:
    if inspect.isgenerator(target):
        raise TypeError(f"pass the function {target.__name__} itself, not a call of it")
    function = getattr(target, "func", target)
    function = inspect.unwrap(getattr(function, "__func__", function))
    if not (inspect.isfunction(function) and inspect.isgeneratorfunction(function)):
        name = getattr(target, "__qualname__", None) or f"{target!r:.60}"
        raise TypeError(
            f"{name} is not a generator function; pass one that the model enters "
            "with `yield from` or env.process()"
        )
    return function
