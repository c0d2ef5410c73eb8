"""What one call of the simulator reads from a store, and writes to it."""

from __future__ import annotations

import dataclasses
import json
import secrets
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from desim.core.errors import OWN_CODE, warn
from desim.running.definitions import Definitions, edited
from desim.running.store.keys import Keys
from desim.running.store.store import Store, Writer, stretches
from desim.running.store.verification import RepeatResults, StoredGroup, Verification
from desim.running.tasks import Block, Job, Repeat
from desim.running.used_files import file_digest
from desim.running.warnings import StoreWarning

# Runs are saved each time that a study has grown by a twentieth, within these limits.
MIN_SAVE_SECONDS, MAX_SAVE_SECONDS = 0.1, 30.0
MAX_UNSAVED_RUNS = 1 << 15
MAX_PARAMETER_TEXT = 2000


@dataclasses.dataclass
class StudyInProgress:
    """One call from the user's code into desim, which may call a simulator many times.

    The user may edit the model between two studies, so each checks the store anew.
    """

    name: str = dataclasses.field(default_factory=lambda: secrets.token_hex(8))
    began: float = dataclasses.field(default_factory=time.time)
    results: RepeatResults = dataclasses.field(default_factory=RepeatResults)


def study_in_progress() -> StudyInProgress:
    """The study that is kept in desim's outermost frame, and ends with that frame."""
    frame = outermost = sys._getframe()
    while frame.f_back:
        frame = frame.f_back
        if frame.f_code.co_filename.startswith(OWN_CODE):
            outermost = frame
    study: StudyInProgress = outermost.f_locals.setdefault("<study>", StudyInProgress())
    return study


class StoreSession:
    """Finds the stored runs of some jobs, and saves the new ones as they come.

    Attributes:
        seeding_repeat: A repeated stored run that set a seed. The study that stored it
            may have ended before its runs were checked for a fixed one.
    """

    def __init__(self, store: Store, jobs: Sequence[Job], common: bool) -> None:
        self._store, self._jobs, self._common = store, jobs, bool(common)
        self._study, self._maker = study_in_progress(), Keys()
        self._keys = [self._maker.of(job, common) for job in jobs]
        definitions = Definitions([job.model for job in jobs])
        self._defaults = definitions.defaults
        self._files = {path: file_digest(path) for path in definitions.files}
        self._unsaved: dict[Any, list[Block]] = {}
        self._written: list[str] = []
        self._began = self._saved = time.monotonic()
        self._ran, self._trouble, self._new_runs = False, "", 0
        self.seeding_repeat: Repeat | None = None

    def stored(self, repeat: Callable[[list[Job]], list[Block]]) -> list[Block]:
        """The runs that need not be made. ``repeat`` makes the few that check them."""
        results = self._study.results
        results.runs_asked += sum(job.n for job in self._jobs)
        found = []
        for writer, block in self._store.find(self._jobs, [k.text for k in self._keys]):
            group = StoredGroup(writer, self._keys[block.position].code)
            if writer.study == self._study.name:
                results.own.add(group)
            if not edited(writer.defaults, self._defaults):
                found.append((group, block))

        def noting_the_runs(jobs: list[Job]) -> list[Block]:
            self._ran = True
            blocks = repeat(
                [job._replace(watch_seeds=not job.model._may_reseed()) for job in jobs]
            )
            for job, block in zip(jobs, blocks, strict=True):
                if block.seeds:
                    self.seeding_repeat = Repeat(
                        job.position, job.start, [], block.seeds
                    )
            return blocks

        return Verification(self._jobs, found, results, noting_the_runs).usable()

    def add(self, blocks: Sequence[Block]) -> None:
        """Keep new runs, and save if it is time. Failed runs are not kept."""
        for block in blocks:
            self._ran = True
            self._new_runs += block.n
            shape = tuple((k, isinstance(v, list)) for k, v in block.outputs.items())
            self._unsaved.setdefault(shape, []).extend(_successes(block))
        now = time.monotonic()
        pause = min(max((now - self._began) / 20, MIN_SAVE_SECONDS), MAX_SAVE_SECONDS)
        due = now - self._saved > pause or self._new_runs >= MAX_UNSAVED_RUNS
        if self._unsaved and due:
            self._save()

    def close(self) -> None:
        """Save the rest."""
        self._save()
        if self._ran:
            self._maker.ignore_changes_by_runs()

    def discard(self) -> None:
        """Remove what this call has saved, once its runs have been refused."""
        self._store.remove(self._written)

    def _save(self) -> None:
        try:
            for shape, blocks in list(self._unsaved.items()):
                if blocks:
                    entries = [(self._labels(b.position), b) for b in blocks]
                    self._written.append(self._store.add(entries, self._writer()))
                del self._unsaved[shape]
        except OSError as error:
            # The runs are still in memory: the call can finish, and try again later.
            if not self._trouble:
                self._trouble = error.strerror or str(error)
                warn(
                    f"cannot write to the store {self._store.folder} "
                    f"({self._trouble}); the study goes on, but new runs are not "
                    "saved until that is put right",
                    StoreWarning,
                )
        self._saved, self._new_runs = time.monotonic(), 0

    def _writer(self) -> Writer:
        # A file that has changed during the runs is one that they write.
        files = {(p, d) for p, d in self._files.items() if d and file_digest(p) == d}
        return Writer(self._study.name, self._study.began, files, set(), self._defaults)

    def _labels(self, position: int) -> dict[str, Any]:
        job = self._jobs[position]
        parameters = {name: _plain(v) for name, v in job.model.params.items()}
        return {
            "model": _writable(repr(job.model)),
            "parameters": json.dumps(parameters),
            "seed": job.seed if job.seed < 2**64 else None,
            "common": self._common,
            "engine": "compiled" if job.compiled else "simpy",
            "key": self._keys[position].text,
        }


def _successes(block: Block) -> list[Block]:
    if not block.errors:
        return [block]
    good = np.ones(block.n, dtype=bool)
    good[[replication - block.start for replication in block.errors]] = False
    return [block.part(skip, n) for skip, n in stretches(good)]


def _plain(value: Any) -> Any:
    """A parameter as JSON data for people to read. Nothing is rebuilt from it."""
    try:
        short = len(json.dumps(value)) <= MAX_PARAMETER_TEXT
    except (TypeError, ValueError):
        short = False
    return value if short else repr(value)[:MAX_PARAMETER_TEXT]


def _writable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()
