"""The key under which a store keeps a job's runs."""

from __future__ import annotations

import hashlib
import sys
from typing import Any, NamedTuple

import numpy as np
import simpy

from desim.core.introspection.values import NUMPY_GLOBAL, PYTHON_GLOBAL
from desim.running.dependencies import Dependencies
from desim.running.isolation import GeneratorSearch
from desim.running.tasks import Job
from desim.running.versions import versioned

# Runs change variables in their modules: a counter of patients, a list of waits. This
# maps the digest of code after such changes to its digest before them.
_BEFORE_RUNS: dict[str, str] = {}


class Key(NamedTuple):
    """A job's key, and the digest of its model's code alone."""

    text: str
    code: str


class Keys:
    """Makes keys that are the same in every process, and change with the model."""

    def __init__(self) -> None:
        self._search = GeneratorSearch()
        self._code: dict[tuple[Any, ...], tuple[str, list[int]]] = {}

    def of(self, job: Job, common: bool) -> Key:
        """A digest of the code, parameters, seed, engine and ``common``."""
        # Each run seeds these afresh, so their present state is of no account.
        own = [] if job.compiled else [found for _, found in self._search(job.model)]
        reseeded = [id(each) for each in (PYTHON_GLOBAL, NUMPY_GLOBAL, *own)]
        values = Dependencies([job.model], code=False, opaque=reseeded)
        parameters, code = _digest(values), tuple(values.skipped)
        if code not in self._code:
            digest = _digest(Dependencies(code, opaque=reseeded))
            self._code[code] = _BEFORE_RUNS.get(digest, digest), reseeded
        versions = [versioned(name) for name in ("desim", np.__name__, simpy.__name__)]
        settings = job.seed, job.compiled, bool(common), sys.version_info[:2]
        text = repr((self._code[code][0], parameters, settings, versions))
        digest = hashlib.blake2b(text.encode(), digest_size=16).hexdigest()
        return Key(digest, self._code[code][0])

    def ignore_changes_by_runs(self) -> None:
        """Call after running: what the runs changed is not a change of the model."""
        for code, (before, reseeded) in self._code.items():
            if (after := _digest(Dependencies(code, opaque=reseeded))) != before:
                _BEFORE_RUNS[after] = before


def _digest(walk: Dependencies) -> str:
    digest = hashlib.blake2b(digest_size=16)
    for _, _, text in walk:
        digest.update(f"{len(text)} {text}".encode(errors="backslashreplace"))
    return digest.hexdigest()
