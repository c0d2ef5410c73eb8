"""Running a script as ``python`` would, and leaving nothing of it for the next run."""

from __future__ import annotations

import ast
import builtins
import contextlib
import functools
import logging
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib.machinery import FrozenImporter, ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

from desim.tracing.parameters.probe import PROBE, active_probe, probed, route_numbers
from desim.tracing.patching import Patches
from desim.wrapping.isolation.charts import import_without_charts
from desim.wrapping.isolation.joblib_tasks import in_turn
from desim.wrapping.isolation.library_calls import GUARD, guard_calls, guarded
from desim.wrapping.isolation.real_time import skip_pauses
from desim.wrapping.isolation.scratch_files import path_for_imports
from desim.wrapping.syntax.constants import OVERRIDES, override
from desim.wrapping.syntax.number_sites import (
    AT_SITE,
    NewNumbers,
    NumberMarker,
    Site,
    route_sites,
)
from desim.wrapping.syntax.printed import PRINTED, route_printed
from desim.wrapping.syntax.sources import is_own_file

# Applied to the code of a script and its modules in each run. A swap is put here.
REWRITES: list[Callable[[CodeType], CodeType]] = []

_LIBRARIES: set[str] = {"__main__", "__mp_main__"}  # modules that all runs share


class Inputs(NamedTuple):
    """What a run is given: constants by file, its arguments, and answers to type."""

    constants: Mapping[str, Mapping[str, Any]]
    arguments: Sequence[str]
    answers: Sequence[str]


class ScriptRun:
    """One run of a script. The user's own modules are imported anew for it.

    Attributes:
        main: The script's module.
        modules: The user's modules that it imported, by name.
        builtins: The builtins of all that code, which tell it from other code.
    """

    def __init__(
        self,
        path: str,
        inputs: Inputs,
        *,
        interactive: bool = False,
        guards_calls: bool = False,
        at_site: NewNumbers | NumberMarker | None = None,
    ) -> None:
        self.path, self.inputs, self._guards_calls = path, inputs, guards_calls
        self._sites = frozenset[Site]() if at_site is None else at_site.sites
        self.main, self.modules = ModuleType("__main__"), dict[str, ModuleType]()
        self.main.__file__ = path
        self._patches, self._answers = Patches(), list(inputs.answers)
        self._hiding: dict[str, ModuleType | None] = {}
        self._unused = set(inputs.constants)
        self.builtins = {
            "__import__": self._import,
            "input": input if interactive and not inputs.answers else self._answer,
            GUARD: guarded,
            PRINTED: lambda name, value: value,
            AT_SITE: at_site,
            PROBE: probed,
        }

    def run(self, source: str) -> None:
        """Run the script's source to its end, or to an exit with status 0."""
        # Copied only now, when `open` has been redirected.
        self.builtins = vars(builtins) | self.builtins
        with self._as_main(), self._own_imports(), _logging_restored():
            try:
                skip_pauses(self._patches, self.builtins)
                self.execute(self.main, self.path, source)
            except SystemExit as stop:
                if stop.code not in (None, 0):
                    raise
            finally:
                self._patches.undo()

    def execute(self, module: ModuleType, path: str, source: str | bytes) -> None:
        """Run one file in its module, with the new values of its constants."""
        values = self.inputs.constants.get(real := os.path.realpath(path), {})
        self._unused.discard(real)
        printed = "printed." if module is self.main else f"printed.{module.__name__}."
        code = _compiled(
            path,
            source,
            printed,
            frozenset(values),
            self._sites,
            self._guards_calls,
            is_probed=active_probe() is not None,
        )
        for rewrite in REWRITES:
            code = rewrite(code)
        vars(module).update({OVERRIDES: values, "__builtins__": self.builtins})
        exec(code, vars(module))

    @property
    def unused_files(self) -> list[str]:
        """The files that were given constants, and never imported."""
        return sorted(self._unused)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        """As a finder on ``sys.meta_path``, have ``execute`` run the user's modules."""
        folders = path or [path_for_imports(str(entry)) for entry in sys.path]
        spec: ModuleSpec | None = PathFinder.find_spec(name, folders)
        if spec and type(spec.loader) is SourceFileLoader and is_own_file(spec.origin):  # type: ignore[arg-type]
            spec.loader = _Loader(name, spec.loader.path, self)
        return spec

    def _import(self, name: str, *args: Any, **kwargs: Any) -> Any:
        with self._own_module_first(name.partition(".")[0]):
            module = import_without_charts(self._patches, name, *args, **kwargs)
        if name == "joblib" and not self._patches.undone:
            one_by_one = functools.partial(in_turn, self.main)
            self._patches.wrap(module.Parallel, "__call__", one_by_one)
        return module

    @contextlib.contextmanager
    def _own_module_first(self, name: str) -> Iterator[None]:
        """Let a file beside the script hide a library that this process has imported.

        Only the user's code sees it so, since the libraries outlive the run.
        """
        library, own = sys.modules.get(name), self._hiding.get(name)
        if library in (None, own) or not _hides_library(self.path, name):
            yield
            return
        del sys.modules[name]
        sys.modules.update({name: own} if own else {})
        try:
            yield
        finally:
            self._hiding[name] = sys.modules.get(name)
            sys.modules.update({name: library} if library else {})

    def _answer(self, prompt: object = "") -> str:
        if not self._answers:
            raise EOFError(
                f"the script asks {str(prompt).strip()!r}; give what would be typed, "
                'in order, as the parameter "input", like {"input": [3, "yes"]}'
            )
        return self._answers.pop(0)

    @contextlib.contextmanager
    def _as_main(self) -> Iterator[None]:
        argv, path, main = sys.argv, list(sys.path), sys.modules["__main__"]
        sys.argv = [self.path, *self.inputs.arguments]
        sys.path.insert(0, str(Path(self.path).parent))
        sys.modules["__main__"] = self.main
        try:
            with contextlib.chdir("."):
                yield
        finally:
            sys.argv, sys.path[:], sys.modules["__main__"] = argv, path, main

    @contextlib.contextmanager
    def _own_imports(self) -> Iterator[None]:
        callers = _take_own_modules()
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            self.modules = _take_own_modules()
            self.modules |= {k: own for k, own in self._hiding.items() if own}
            sys.modules.update(callers)


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, program: ScriptRun) -> None:
        super().__init__(name, path)
        self._program = program

    def exec_module(self, module: ModuleType) -> None:
        self._program.execute(module, self.path, self.get_data(self.path))


def _hides_library(script: str, name: str) -> bool:
    """Whether ``python script`` would import a file beside it, and not the library."""
    file = getattr(sys.modules[name], "__file__", None)
    is_library = file and not is_own_file(file) and not FrozenImporter.find_spec(name)
    return bool(is_library) and Path(script).with_name(f"{name}.py").is_file()


def _take_own_modules() -> dict[str, ModuleType]:
    """Remove the user's modules from ``sys.modules``, and return them."""
    own, compiled = [], set()
    for name in sorted(
        sys.modules.keys() - _LIBRARIES
    ):  # outputs are named in this order
        variables = getattr(sys.modules[name], "__dict__", {})
        spec = variables.get("__spec__")
        folders = getattr(spec, "submodule_search_locations", None) or [None]
        place = variables.get("__file__") or next(iter(folders), None)
        if not (isinstance(place, str) and is_own_file(place)):
            _LIBRARIES.add(name)
        elif place.endswith((".so", ".pyd")):  # its package cannot be imported twice
            compiled.add(name.partition(".")[0])
        else:
            own.append(name)
    return {n: sys.modules.pop(n) for n in own if n.partition(".")[0] not in compiled}


@contextlib.contextmanager
def _logging_restored() -> Iterator[None]:
    """Close the handlers that the script adds, and put the root's level back."""

    def handlers() -> set[tuple[Any, logging.Handler]]:
        loggers = [logging.root, *logging.root.manager.loggerDict.values()]
        return {(each, h) for each in loggers for h in getattr(each, "handlers", ())}

    before, level = handlers(), logging.root.level
    try:
        yield
    finally:
        for logger, handler in handlers() - before:
            if logger.name.partition(".")[0] not in _LIBRARIES - {"__main__"}:
                logger.removeHandler(handler)
                handler.close()
        logging.root.setLevel(level)


@functools.lru_cache(maxsize=512)
def _compiled(
    path: str,
    source: str | bytes,
    printed: str,
    names: frozenset[str],
    sites: frozenset[Site] | None,
    guards_calls: bool,
    *,
    is_probed: bool,
) -> CodeType:
    tree = override(ast.parse(source, path), names)
    tree = route_printed(tree, printed)
    if sites != frozenset():
        tree = route_sites(tree, os.path.basename(path), sites)
    if is_probed:
        tree = route_numbers(tree, path)
    if guards_calls:
        tree = guard_calls(tree)
    return compile(tree, path, "exec", dont_inherit=True)
