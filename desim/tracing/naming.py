"""Names for resources, from the variables and attributes that hold them."""

from __future__ import annotations

import collections
import enum
import itertools
import re
import sys
import types
from collections.abc import Iterator
from types import FrameType
from typing import Any

import simpy

from desim.tracing.bytecode import assigned_name, loop_variables
from desim.tracing.recording.processes import (
    MACHINERY,
    is_internal,
    process_frames,
    scheduled_processes,
)
from desim.tracing.recording.tally import as_number

# The steps from a variable to an object: "doctors", "ward" then "beds", or "[3]".
Path = tuple[str, ...]
Roots = list[tuple[Any, Path]]

MAX_OBJECTS = 200_000  # looked at in all the searches of one Environment
MAX_ALIKE = 30  # more than these, made by one line during the run, are one station

_INTERNAL = ("simpy.", *(f"desim.{name}." for name in MACHINERY))
_OPAQUE = {"numpy", "pandas", "scipy", "matplotlib", "torch", "_pytest", "logging"}
_MANGLED = re.compile(r"^_[A-Z]\w*?__")  # as Python stores the attribute self.__queue
_LEAVES = {int, float, str, bool, bytes, type(None), types.BuiltinFunctionType}


class Namer:
    """Finds where the model keeps each of its resources.

    The search is breadth first from the variables of the running code, so the most
    direct name wins. Loop variables and the arguments of processes come last, since
    they hold now one resource and now another.
    """

    def __init__(self, env: simpy.Environment, outermost: FrameType | None) -> None:
        self.env, self.outermost, self.start = env, outermost, as_number(env.now)
        self.resources: list[Any] = []
        self.paths: dict[int, Path] = {}
        self._hints: dict[int, str] = {}
        self._late: dict[Any, list[int]] = collections.defaultdict(list)
        self._wanted: set[int] = set()
        self._makers: list[Any] = []
        self._budget = MAX_OBJECTS

    def expect(self, resource: Any, frame: FrameType | None) -> None:
        """Note a resource to name, and the frame that is making it, if any."""
        self.resources.append(resource)
        while frame and (is_internal(frame) or _constructs(frame, resource)):
            frame = frame.f_back
        if frame is not None:
            if hint := assigned_name(frame.f_code, frame.f_lasti):
                self._hints[id(resource)] = hint
            if self.env.now > self.start:
                alike = self._late[frame.f_code, frame.f_lasti]
                alike.append(id(resource))
                if len(alike) > MAX_ALIKE:
                    return
        self._wanted.add(id(resource))
        self._makers.append(self.env.active_process)

    def search(self, frame: FrameType | None) -> None:
        """Look for the resources noted since the last search, from a stack."""
        stack = []
        while frame is not None:
            if not is_internal(frame):
                stack.append(frame)
            frame = None if frame is self.outermost else frame.f_back
        stack.reverse()
        stable, transient = self._variables([*stack, *process_frames(self._makers)])
        seen: set[int] = set()
        self._walk(stable + _globals(stack), seen)
        self._walk(transient, seen)
        if self._wanted:
            self._search_processes(seen)
        self._wanted, self._makers = set(), []

    def _search_processes(self, seen: set[int]) -> None:
        self._walk([(item, (name,)) for name, item in attributes(self.env)], seen)
        hints = collections.Counter(self._hints.values())
        for key in list(self._wanted):  # the name it was made under beats an argument's
            if key in self._hints and hints[self._hints[key]] == 1:
                self.paths[key] = (self._hints[key],)
                self._wanted.remove(key)
        waiting = itertools.islice(scheduled_processes(self.env), 5000)
        frames = list(process_frames(list(waiting)))
        stable, transient = self._variables(frames)
        self._walk(stable + _globals(frames) + transient, seen)

    def _variables(self, frames: list[FrameType]) -> tuple[Roots, Roots]:
        stable: Roots = []
        transient: Roots = []
        for frame in frames:
            code = frame.f_code
            loose = loop_variables(code, frame.f_lasti)
            arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
            for name, value in list(frame.f_locals.items()):
                if name in loose or name.startswith(("_", ".", "@")):
                    transient.append((value, (name,)))
                else:
                    alias = name in arguments and id(value) in self._wanted
                    (transient if alias else stable).append((value, (name,)))
        return stable, transient

    def _walk(self, roots: Roots, seen: set[int]) -> None:
        queue = collections.deque(roots)
        while queue and self._wanted and self._budget > 0:
            value, path = queue.popleft()
            if type(value) in _LEAVES or id(value) in seen:
                continue
            seen.add(id(value))
            if id(value) in self._wanted:
                self._wanted.remove(id(value))
                self.paths[id(value)] = path
            for step, member in members(value):
                self._budget -= 1
                if type(member) not in _LEAVES:
                    queue.append((member, (*path, step)))

    def add(self, queue: Any, path: Path, frame: FrameType) -> None:
        """Name a list that is known to be at ``path``, unless it has a more direct name."""
        self.paths[id(queue)] = path
        self.expect(queue, None)
        self.search(frame)

    def full_name(self, resource: Any) -> str:
        """The longest name that a resource can get."""
        return _joined(self._path(resource))

    def names(self) -> list[str]:
        """A name for each resource: as short as tells it from the others."""
        paths = {id(r): self._path(r) for r in self.resources}
        leader = {
            key: alike[0]
            for alike in self._late.values()
            if len(alike) > MAX_ALIKE
            for key in alike
        }
        for key in set(leader.values()):
            paths[key] = tuple(s for s in paths[key] if not s.startswith("["))
        names = _shortest({k: p for k, p in paths.items() if leader.get(k, k) == k})
        return [names[leader.get(key, key)] for key in paths]

    def _path(self, resource: Any) -> Path:
        fallback = self._hints.get(id(resource), type(resource).__name__)
        path = self.paths.get(id(resource), (fallback,))
        path = tuple(_MANGLED.sub("", step) for step in path)
        is_attribute = path[0] == "self" and path[1:] and path[1][:1] != "["
        return path[1:] if is_attribute else path


def _shortest(paths: dict[int, Path]) -> dict[int, str]:
    # An index always stays, so that a line of one stage is named like a line of two.
    first = {}
    for key, path in paths.items():
        indexed = [i for i, step in enumerate(path) if step.startswith("[")]
        first[key] = indexed[-1] if indexed else len(path) - 1
    while True:
        names = {}
        for key, path in paths.items():
            while first[key] > 0 and path[first[key]].startswith("["):
                first[key] -= 1
            names[key] = _joined(path[first[key] :])
        counts = collections.Counter(names.values())
        longer = [k for k, name in names.items() if counts[name] > 1 and first[k] > 0]
        if not longer:
            break
        for key in longer:
            first[key] -= 1
    numbers: collections.Counter[str] = collections.Counter()
    for key, name in names.items():
        if counts[name] > 1:
            numbers[name] += 1
            names[key] = f"{name} #{numbers[name]}"
    return names


def _joined(path: Path) -> str:
    return ".".join(path).replace(".[", "[")


def members(value: Any) -> Iterator[tuple[str, Any]]:
    """What an object holds. Nothing here runs the user's properties."""
    kind = type(value)
    if issubclass(kind, dict):
        for key, item in itertools.islice(dict.items(value), 10_000):
            yield _key_step(key), item
    elif issubclass(kind, tuple) and hasattr(kind, "_fields"):
        yield from zip(value._fields, value, strict=False)
    elif issubclass(kind, list | tuple | collections.deque):
        for index, item in enumerate(itertools.islice(value, 10_000)):
            yield f"[{index}]", item
    elif kind.__name__ == "ndarray":
        if value.dtype == object and value.ndim:
            yield from members(value.tolist())
    elif may_hold_resources(value):
        yield from attributes(value)


def may_hold_resources(value: Any) -> bool:
    """Whether an object, class or module is worth searching."""
    kind = type(value)
    if issubclass(kind, types.ModuleType):  # a settings module of the user's own
        file = vars(value).get("__file__") or sys.prefix
        ours = vars(value).get("__package__") in ("desim", "surrogate")
        return not (ours or file.startswith((sys.prefix, sys.base_prefix)))
    module = str((value if issubclass(kind, type) else kind).__module__)
    if module.startswith(_INTERNAL):
        return False
    return module != "builtins" and module.partition(".")[0] not in _OPAQUE


def attributes(value: Any) -> Iterator[tuple[str, Any]]:
    """An object's own attributes, by name."""
    hidden = "_" if issubclass(type(value), simpy.Environment) else "__"
    try:
        found = list(object.__getattribute__(value, "__dict__").items())
    except AttributeError:
        found = []
        for base in type(value).__mro__:
            for name, slot in vars(base).items():
                if type(slot) is types.MemberDescriptorType:
                    try:
                        found.append((name, slot.__get__(value)))
                    except AttributeError:
                        continue
    return ((str(n), item) for n, item in found if not str(n).startswith(hidden))


def _key_step(key: Any) -> str:
    if isinstance(key, enum.Enum):
        return key.name
    if isinstance(key, str) and key:
        return str(key)
    parts = key if isinstance(key, tuple) else (key,)
    # Any other text might hold an address, which differs from run to run.
    texts = [
        str(p) if isinstance(p, str) or hasattr(p, "__float__") else type(p).__name__
        for p in parts
    ]
    return f"[{', '.join(texts)}]"


def _globals(frames: list[FrameType]) -> Roots:
    own = {id(f.f_locals) for f in frames}  # a module's frame has given these already
    spaces = {id(f.f_globals): f.f_globals for f in frames}
    return [
        (value, (name,))
        for key, space in spaces.items()
        if key not in own
        for name, value in list(space.items())
        if not name.startswith("__")
    ]


def _constructs(frame: FrameType, resource: Any) -> bool:
    """Whether this is the ``__init__`` of a subclass of the resource."""
    code = frame.f_code
    return (
        code.co_name == "__init__"
        and code.co_argcount > 0
        and frame.f_locals.get(code.co_varnames[0]) is resource
    )
