"""What compiled code says about its variables. It needs no source file."""

from __future__ import annotations

import dis
import functools
from types import CodeType

_VARIABLE_STORES = ("STORE_FAST", "STORE_NAME", "STORE_DEREF", "STORE_GLOBAL")


@functools.lru_cache(maxsize=256)
def _instructions(code: CodeType) -> list[dis.Instruction]:
    return list(dis.get_instructions(code))


@functools.lru_cache(maxsize=1024)
def assigned_name(code: CodeType, offset: int) -> str | None:
    """The variable or attribute that gets the result of the call at ``offset``."""
    loaded = False
    for instruction in _instructions(code):
        name = instruction.opname
        if instruction.offset <= offset or name in ("EXTENDED_ARG", "CALL"):
            continue
        if name == "STORE_ATTR" or (name.startswith(_VARIABLE_STORES) and not loaded):
            return _stored(instruction)[0]
        if not name.startswith("LOAD_") or name == "LOAD_CONST":
            break
        loaded = True
    return None


@functools.lru_cache(maxsize=1024)
def loop_variables(code: CodeType, offset: int) -> frozenset[str]:
    """The variables that are assigned in loops, other than those around ``offset``."""
    instructions = _instructions(code)
    loops = [
        (i.argval, i.offset)
        for i in instructions
        if "BACKWARD" in i.opname and not i.argval <= offset <= i.offset
    ]
    return frozenset(
        name
        for i in instructions
        if i.opname.startswith(_VARIABLE_STORES)
        and any(first <= i.offset <= last for first, last in loops)
        for name in _stored(i)
    )


def _stored(instruction: dis.Instruction) -> tuple[str, ...]:
    names = instruction.argval
    if isinstance(names, str):
        return (names,)
    # Newer Pythons fuse a store with the next store or load.
    return tuple(names[:1] if "LOAD" in instruction.opname else names)
