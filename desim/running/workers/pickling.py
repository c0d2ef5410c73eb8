"""Sending models to another process, with the user's code as it is right now.

A worker never imports the user's modules: it may not have them, they may have been
changed since import, and many run a simulation when imported. It gets new modules of
the same names that hold what the models use.
"""

from __future__ import annotations

import contextlib
import dataclasses
import io
import os
import pickle
import platform
import sys
import types
from collections.abc import Iterator
from typing import Any

from desim.core.errors import SimulationError
from desim.core.model import Model
from desim.running.dependencies import Dependencies
from desim.running.workers.pickler import UserCodePickler

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


@dataclasses.dataclass
class LoadedModels:
    """Unpickled models by position, and the modules and constants that they need."""

    models: dict[int, Model]
    modules: dict[str, types.ModuleType]
    constants: dict[types.ModuleType, dict[str, Any]]  # of installed SimPy models

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """Let imports inside a run find the sender's modules, for one block."""
        changes = [(vars(module), new) for module, new in self.constants.items()]
        with contextlib.ExitStack() as stack:
            for target, new in [(sys.modules, self.modules), *changes]:
                stack.enter_context(_updated(target, new))
            yield


@dataclasses.dataclass(frozen=True)
class PickledModels:
    """Pickled models, and where the sender looks for modules and files."""

    data: bytes = dataclasses.field(repr=False)
    path: tuple[str, ...]
    folder: str
    machine: str
    python: str

    @classmethod
    def of(cls, models: dict[int, Model]) -> PickledModels:
        """Pickle models. Raises whatever pickling raises."""
        walk = Dependencies(list(models.values()))
        for _ in walk:
            pass
        file = io.BytesIO()
        pickler = UserCodePickler(file, walk)
        pickler.dump(LoadedModels(models, *pickler.imports()))
        place = tuple(sys.path), os.getcwd(), platform.node()
        return cls(file.getvalue(), *place, _PYTHON)

    def open(self) -> LoadedModels:
        """Unpickle the models. They come only from the process that owns the job."""
        if self.python != _PYTHON:
            raise SimulationError(
                f"a worker has Python {_PYTHON}, and the model comes from "
                f"{self.python}; install the same version on all machines"
            )
        contents: LoadedModels = pickle.loads(self.data)
        return contents

    @contextlib.contextmanager
    def senders_paths(self) -> Iterator[None]:
        """On the sender's machine, use its folder and module path for one block."""
        if self.machine != platform.node() or not os.path.isdir(self.folder):
            yield
            return
        before = sys.path[:]
        sys.path[:] = dict.fromkeys([*self.path, *before])
        try:
            with contextlib.chdir(self.folder):
                yield
        finally:
            sys.path[:] = before


@contextlib.contextmanager
def _updated(target: dict[str, Any], new: dict[str, Any]) -> Iterator[None]:
    before = {name: target[name] for name in new if name in target}
    target.update(new)
    try:
        yield
    finally:
        for name in new.keys() - before.keys():
            target.pop(name, None)
        target.update(before)
