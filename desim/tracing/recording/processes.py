"""What can be read from SimPy's processes: their functions, and who waits for them."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Container, Iterator
from inspect import CO_GENERATOR
from pathlib import Path
from types import CodeType, FrameType, MethodType
from typing import Any

import simpy
from simpy.events import Condition, Process

MACHINERY = ("tracing", "wrapping", "core", "running", "cli")  # of desim's packages
_INTERNAL_FOLDERS = (
    os.path.join(os.path.dirname(simpy.__file__), ""),
    *(os.path.join(Path(__file__).parents[2], name, "") for name in MACHINERY),
)


def code_of(process: Process | None) -> CodeType | None:
    """The code of the generator function that a process runs."""
    return getattr(getattr(process, "_generator", None), "gi_code", None)


def arguments_of(process: Process) -> list[Any]:
    """The present values of the arguments of a process's function."""
    frame = getattr(process._generator, "gi_frame", None)
    if frame is None:
        return []
    code = frame.f_code
    return [frame.f_locals.get(name) for name in code.co_varnames[: code.co_argcount]]


def function_name(process: Process) -> str:
    """The name of a process's function, such as ``"Machine.run"``."""
    return name_of(code_of(process))


def name_of(code: CodeType | None) -> str:
    """The same, from the function's code."""
    return code.co_qualname.rpartition("<locals>.")[2] if code else "process"


def function_key(process: Process) -> tuple[str, str]:
    """What identifies a process's function in another run, on any machine."""
    code = code_of(process)
    return (os.path.basename(code.co_filename), code.co_qualname) if code else ("", "")


def is_internal(frame: FrameType) -> bool:
    """Whether a frame runs SimPy's code or desim's machinery, and not a model's."""
    return frame.f_code.co_filename.startswith(_INTERNAL_FOLDERS)


def process_frames(processes: list[Any]) -> Iterator[FrameType]:
    """The frames of suspended processes, through each ``yield from``."""
    for process in dict.fromkeys(p for p in processes if isinstance(p, simpy.Process)):
        generator: Any = process._generator
        while getattr(generator, "gi_frame", None) is not None:
            yield generator.gi_frame
            generator = generator.gi_yieldfrom


def frames_of(processes: list[Process]) -> Iterator[FrameType]:
    """The frames of these processes. Those of the one that is running are on the stack."""
    active = processes[0].env.active_process
    yield from process_frames([each for each in processes if each is not active])
    if active in processes:
        outermost, frame = getattr(active._generator, "gi_frame", None), sys._getframe()
        while outermost and frame.f_back and frame is not outermost:
            if not is_internal(frame := frame.f_back):
                yield frame


def position_of(processes: list[Process]) -> set[tuple[CodeType, int]]:
    """The function and the line of each generator that is under way in these processes."""
    found = set()
    for process in processes:
        generator: Any = process._generator
        if getattr(generator, "gi_running", False):  # then its helpers are on the stack
            frame: Any = sys._getframe(1)
            while frame is not generator.gi_frame and frame is not None:
                if frame.f_code.co_flags & CO_GENERATOR and not is_internal(frame):
                    found.add((frame.f_code, frame.f_lineno))
                frame = frame.f_back
        while frame := getattr(generator, "gi_frame", None):
            found.add((frame.f_code, frame.f_lineno))
            generator = None if generator.gi_running else generator.gi_yieldfrom
    return found


def replace_resume(process: Any, resume: Callable[[Process, Any], None]) -> Any:
    """Have a function resume one process from now on. Returns the method that did."""
    old, new = process._resume, MethodType(resume, process)
    if resume is type(process)._resume:
        del process._resume
    else:
        process._resume = new
    callbacks = getattr(process._target, "callbacks", None) or []
    if old in callbacks:
        callbacks[callbacks.index(old)] = new
    return old


def scheduled_processes(env: simpy.Environment) -> Iterator[Process]:
    """The processes that wait for a scheduled event."""
    for *_, event in env._queue:
        for callback in event.callbacks or ():
            if isinstance(owner := getattr(callback, "__self__", None), Process):
                yield owner


def waiting_for(
    callbacks: list[Any] | None, known: Container[Any]
) -> Iterator[Process]:
    """The processes that these callbacks resume.

    One that waits for a group of like processes counts only if it is in ``known``.
    """
    for callback in callbacks or ():
        waiter = getattr(callback, "__self__", None)
        if isinstance(waiter, Process):
            yield waiter
        elif isinstance(waiter, Condition) and callback.__name__ == "_check":
            for parent in waiting_for(waiter.callbacks, known):
                if parent in known or not _is_group(waiter):
                    yield parent


def _is_group(condition: Condition) -> bool:
    """Whether this waits for many entities alike, not for the branches of one."""
    children = [e for e in condition._events[:8] if isinstance(e, Process)]
    return len(set(map(code_of, children))) < len(children)
