"""Variable names read from bytecode, so that naming needs no source file."""

from __future__ import annotations

import dis
import functools
from types import CodeType

_VARIABLE_STORES = ("STORE_FAST", "STORE_NAME", "STORE_DEREF", "STORE_GLOBAL")
# What may come between a call and the store, to fetch the `a.b` of `a.b.c = call()`.
_OWNER_LOADS = ("LOAD_FAST", "LOAD_NAME", "LOAD_DEREF", "LOAD_GLOBAL", "LOAD_ATTR")


@functools.lru_cache(maxsize=256)
def _instructions(code: CodeType) -> list[dis.Instruction]:
    return list(dis.get_instructions(code))


@functools.lru_cache(maxsize=1024)
def assigned_name(code: CodeType, offset: int) -> str | None:
    """The variable or attribute that gets the result of the call at ``offset``."""
    steps = [i for i in _instructions(code) if i.opname != "EXTENDED_ARG"]
    place = sum(step.offset <= offset for step in steps)
    place += steps[place - 1].opname == "PRECALL"  # Python 3.11 calls in two steps
    for count, step in enumerate(steps[place:]):
        if step.opname.startswith("STORE_ATTR" if count else _VARIABLE_STORES):
            return _stored(step)[0]
        if not step.opname.startswith(_OWNER_LOADS):
            break
    return None


@functools.lru_cache(maxsize=1024)
def loop_variables(code: CodeType, offset: int) -> frozenset[str]:
    """The variables that are assigned in the loops that end before ``offset``."""
    instructions = _instructions(code)
    # From Python 3.12, exception handlers jump backward too, but from the very end.
    loops = [
        (i.argval, i.offset)
        for i in instructions
        if "JUMP_BACKWARD" in i.opname and i.offset < offset
    ]
    return frozenset(
        name
        for i in instructions
        if i.opname.startswith(_VARIABLE_STORES)
        and any(first <= i.offset <= last for first, last in loops)
        for name in _stored(i)
    )


@functools.lru_cache(maxsize=1024)
def unpacked_count(code: CodeType, offset: int) -> int | None:
    """How many variables the instruction at ``offset`` unpacks a value into, if any."""
    step = [i for i in _instructions(code) if i.offset <= offset][-1]
    return step.arg if step.opname == "UNPACK_SEQUENCE" else None


def _stored(instruction: dis.Instruction) -> tuple[str, ...]:
    names = instruction.argval
    if isinstance(names, str):
        return (names,)
    # Newer Pythons fuse a store with the next store or load.
    return tuple(names[:1] if "LOAD" in instruction.opname else names)
