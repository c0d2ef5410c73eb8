"""Diverting the calls of a generator function, for one run.

The function's code is swapped, not the name that it goes by. So every reference to it
is diverted: bound methods, aliases, and those that a decorator holds.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
import sys
import weakref
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from desim.core.model import Model
from desim.substitution.interception.turns import TURN, with_turns
from desim.substitution.part import Part, name_of, plain_name
from desim.tracing.naming import may_hold_resources
from desim.wrapping.program import REWRITES

Arguments = dict[str, Any]
Process = Generator[Any, Any, Any]
# Given the real code, a call's arguments, and a function in the real one's scope.
Diversion = Callable[[CodeType, Arguments, Any], Process]

_MARK = "<diversion>"
_DIVERTED = "<desim>"
_WRITTEN: weakref.WeakKeyDictionary[CodeType, CodeType] = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def diverted(model: Model, part: Part, diversion: Diversion) -> Iterator[None]:
    """Within the block, a call of the part's function runs ``diversion`` instead."""
    with contextlib.ExitStack() as stack:

        def hook(code: CodeType) -> _Hook:
            made = _Hook(code, diversion)
            stack.callback(made.release)
            return made

        for function, name in _holders(model, part):
            before = function.__code__
            after = _rewritten(before, name, hook, part.turn)
            if after is not before:
                function.__code__ = after
                stack.callback(setattr, function, "__code__", before)
        rewrite = functools.partial(
            _rewritten, name=name_of(part), hook=hook, turn=part.turn
        )
        REWRITES.append(rewrite)
        stack.callback(REWRITES.remove, rewrite)
        yield


def as_written(code: CodeType) -> CodeType:
    """The user's own code, from which this may have been made to divert a part."""
    while code in _WRITTEN:
        code = _WRITTEN[code]
    return code


def call_real(code: CodeType, arguments: Arguments, scope: Any) -> Process:
    """Make the generator that a diverted call would have made."""
    function = FunctionType(code, scope.__globals__, closure=scope.__closure__)
    positional, named = unpacked(code, arguments)
    return function(*positional, **named)


def unpacked(code: CodeType, arguments: Arguments) -> tuple[list[Any], Arguments]:
    """A call's arguments as they are passed: by position, and by name."""
    names, starred, only_named, rest = _parameters(code)
    positional = [arguments[name] for name in names]
    positional += arguments[starred] if starred else ()
    named = {name: arguments[name] for name in only_named}
    return positional, named | (arguments[rest] if rest else {})


def arguments_of(generator: Any) -> Arguments:
    """The arguments of a generator that has not begun."""
    names, starred, only_named, rest = _parameters(generator.gi_code)
    values = generator.gi_frame.f_locals
    return {name: values[name] for name in [*names, starred, *only_named, rest] if name}


def _parameters(code: CodeType) -> tuple[list[str], str | None, list[str], str | None]:
    names, starred, rest = inspect.getargs(code)
    return names[: code.co_argcount], starred, names[code.co_argcount :], rest


def _rewritten(
    code: CodeType, name: str, hook: Callable[[CodeType], _Hook], turn: bool
) -> CodeType:
    """``code``, with the function of this name diverted, however deep it is nested."""
    is_generator = code.co_flags & inspect.CO_GENERATOR
    if not is_generator and plain_name(code.co_qualname) == name:
        raise TypeError(
            f"{name} is not a generator function; name one that the model enters "
            "with `yield from` or env.process()"
        )
    # A short name may also fit the abstract method that the part overrides.
    if is_generator and _is_named(code, name):
        if code.co_name == TURN or not turn:
            return _trampoline(code, hook(code))
        split = with_turns(code)
        for made in [split, *split.co_consts]:
            if made is split or getattr(made, "co_name", "") == TURN:
                _WRITTEN[made] = code
        return _rewritten(split, TURN, hook, turn)
    constants = tuple(
        _rewritten(c, name, hook, turn) if isinstance(c, CodeType) else c
        for c in code.co_consts
    )
    if all(new is old for new, old in zip(constants, code.co_consts, strict=True)):
        return code
    _WRITTEN[holder := code.replace(co_consts=constants)] = code
    return holder


class _Hook:
    """The constant through which a diverted function's code calls its diversion."""

    def __init__(self, code: CodeType, diversion: Diversion) -> None:
        self.code, self.call = code, functools.partial(diversion, code)

    def release(self) -> None:
        """Let go of the run. The garbage collector cannot see a cycle through code."""
        self.call = functools.partial(call_real, self.code)


def _trampoline(code: CodeType, hook: _Hook) -> CodeType:
    names, starred, only_named, rest = _parameters(code)
    every = tuple(filter(None, [*names, starred, *only_named, rest]))
    if code.co_posonlyargcount:
        names.insert(code.co_posonlyargcount, "/")
    if starred or only_named:
        names += [f"*{starred or ''}", *only_named]
    signature = ", ".join([*names, f"**{rest}"] if rest else names)
    template = _template(signature, every, code.co_freevars)
    return template.replace(
        co_consts=tuple(hook if c == _MARK else c for c in template.co_consts),
        co_name=code.co_name,
        co_qualname=code.co_qualname,
    )


@functools.lru_cache(maxsize=256)
def _template(signature: str, names: tuple[str, ...], free: tuple[str, ...]) -> Any:
    """Code that takes the same arguments, and closes over the same variables."""
    arguments = ", ".join(f"{name!r}: {name}" for name in names)
    source = (
        f"def _outer_({', '.join(free)}):\n"
        f"  def _inner_({signature}):\n"
        f"    return (yield from {_MARK!r}.call("
        f"{{{arguments}}}, lambda: [{', '.join(free)}]))"
    )
    code = compile(source, _DIVERTED, "exec")
    for _ in range(2):
        code = next(c for c in code.co_consts if isinstance(c, CodeType))
    return code


def _holders(model: Model, part: Part) -> list[tuple[FunctionType, str]]:
    """The functions that may be the target or define it, and the name to look for."""
    if isinstance(part.target, FunctionType):
        # A nested function is made anew in each run, and a worker may hold a copy of
        # a class that came by value. So look by name as well.
        found = {part.target: name_of(part)}
        spaces = [part.target.__globals__]
    else:
        found, spaces = {}, []
    own = list(_own_functions(model))
    spaces += [{kind.__name__: kind for kind in type(_core(model)).__mro__}]
    spaces += {id(f.__globals__): f.__globals__ for f in own}.values()
    steps = name_of(part).split(".")
    for space in spaces:
        if looked_up := _look_up(space, steps):
            found.setdefault(*looked_up)
    if not found and not any(_defines(f.__code__, name_of(part)) for f in own):
        # It may be in a module that the model imports.
        modules = filter(_may_hold_a_model, [*sys.modules.values()])
        for space in [*map(vars, modules), sys.modules]:
            looked_up = _look_up(space, steps) if steps[0] in space else None
            if looked_up and (steps[1:] or inspect.isgeneratorfunction(looked_up[0])):
                found.setdefault(*looked_up)
    return list((dict.fromkeys(own, name_of(part)) | found).items())


def _may_hold_a_model(module: Any) -> bool:
    """Whether a module is the user's own, or an installed one that uses SimPy."""
    if not isinstance(module, ModuleType):
        return False
    return may_hold_resources(module) or "simpy" in vars(module)


def _defines(code: CodeType, name: str) -> bool:
    nested = (c for c in code.co_consts if isinstance(c, CodeType))
    return _is_named(code, name) or any(_defines(each, name) for each in nested)


def _is_named(code: CodeType, name: str) -> bool:
    if not name.endswith(code.co_name):
        return False
    module = Path(code.co_filename).stem
    return f".{module}.{plain_name(code.co_qualname)}".endswith(f".{name}")


def _look_up(space: Any, steps: list[str]) -> tuple[FunctionType, str] | None:
    """Follow a dotted name to a function; what is left of it is nested in that."""
    value = space.get(steps[0])
    for index in range(1, len(steps) + 1):
        if function := _as_function(value):
            name = plain_name(function.__code__.co_qualname)
            return function, ".".join([name, *steps[index:]])
        if index == len(steps) or not isinstance(value, type | ModuleType):
            break
        value = inspect.getattr_static(value, steps[index], None)
    return None


def _as_function(value: Any) -> FunctionType | None:
    if isinstance(value, functools.partial):
        value = value.func
    if inspect.ismethod(value) or isinstance(value, staticmethod | classmethod):
        value = value.__func__
    value = inspect.unwrap(value) if isinstance(value, FunctionType) else None
    return value if isinstance(value, FunctionType) else None


def _core(model: Model) -> Model:
    """The user's model, under any substitutions."""
    while "_model" in vars(model):
        model = vars(model)["_model"]
    return model


def _own_functions(model: Model) -> Iterator[FunctionType]:
    """A model's methods or its wrapped function, and the functions they close over."""
    model = _core(model)
    kinds = [k for k in type(model).__mro__ if not k.__module__.startswith("desim.")]
    members = [m for kind in kinds for m in vars(kind).values()]
    members.append(vars(model).get("_function"))
    seen = set()
    for member in members:
        function = _as_function(member)
        if function and function not in seen:
            seen.add(function)
            if function.__globals__.get("__name__") != Model.__module__:
                yield function
            for cell in function.__closure__ or ():
                with contextlib.suppress(ValueError):  # a cell that is still empty
                    value = cell.cell_contents
                    members += vars(value).values() if type(value) is type else [value]
