"""The code, constants and data files of the model that was recorded."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Iterator

from desim.core.global_state import GLOBAL_STATE
from desim.core.model import Model
from desim.running.definitions import Digests, edited
from desim.running.identity import definitions_of
from desim.running.used_files import file_digest, watching_files


@dataclasses.dataclass
class ModelVersion:
    """Digests by name. They show an edit to a rare chance, which no repeated run may.

    Attributes:
        definitions: Of the functions and constants that the model can reach.
        files: Of those that a run read, by their paths from the working folder.
    """

    definitions: list[list[str]] = dataclasses.field(default_factory=list)
    files: dict[str, str] = dataclasses.field(default_factory=dict)

    def edit_in(self, model: Model) -> str | None:
        """The name of something that both have, and that has been edited."""
        files = (
            p for p, was in self.files.items() if file_digest(p) not in (was, None)
        )
        before = ((name, digest) for name, digest in self.definitions)
        return edited(before, _digests(model)) or next(files, None)

    def is_that_of(self, model: Model) -> bool:
        """Whether a model surely has all of it, unchanged."""
        before = {(name, digest) for name, digest in self.definitions}
        files = (file_digest(path) == was for path, was in self.files.items())
        return bool(before) and before <= _digests(model) and all(files)


@contextlib.contextmanager
def noting_version(model: Model) -> Iterator[ModelVersion]:
    """Yield a model's version, which is complete once the block has run that model."""
    before, version = _digests(model), ModelVersion()
    with GLOBAL_STATE, watching_files() as used:
        yield version
    version.definitions = sorted(map(list, before & _digests(model)))
    version.files = {_relative(path): digest for path, digest in used.inputs.items()}


def _digests(model: Model) -> Digests:
    try:
        return definitions_of(model).digests()
    except ValueError:  # it reaches too many objects
        return set()


def _relative(path: str) -> str:
    try:
        return os.path.relpath(path)
    except ValueError:  # it is on another drive
        return path
