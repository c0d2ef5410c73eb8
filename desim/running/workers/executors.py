"""Running batches on any ``concurrent.futures.Executor``: threads, processes, Dask."""

from __future__ import annotations

import concurrent.futures as futures
import dataclasses
import functools
import math
import os
import secrets
import time
from typing import Any

from desim.core.errors import SimulationError, warn
from desim.core.global_state import GLOBAL_STATE
from desim.core.model import Model
from desim.running.runner import Runner
from desim.running.tasks import error_text
from desim.running.warnings import WorkerWarning
from desim.running.workers.batches import Batch, with_models, without_models
from desim.running.workers.pickling import LoadedModels, PickledModels
from desim.running.workers.replies import Reply, quiet_reply, reply_of

RECOUNT_SECONDS = 2.0  # a cluster may grow or shrink during a call
EMPTY_CLUSTER_SECONDS = 10.0  # longer than a worker takes to restart

# The models of the payloads that are out, for executors that stay in this process.
_ORIGINALS: dict[str, dict[int, Model]] = {}
_OPENED: dict[str, tuple[LoadedModels, Runner]] = {}  # in a worker: the last payload


@dataclasses.dataclass(frozen=True)
class _Payload:
    """The models that a task needs."""

    name: str
    sender: int
    pickled: PickledModels | str  # or why there is none
    record_errors: bool


class ExecutorPool:
    """The batches that one call has on an executor."""

    shares_workers = True  # a worker's death fails every batch that it was given

    def __init__(
        self, executor: futures.Executor, width: int | None, record_errors: bool
    ) -> None:
        self._executor, self._given_width = executor, width
        self._run = Runner(record_errors)
        self._busy: dict[futures.Future[Reply], Batch] = {}
        self._last: _Payload | None = None
        self._names: list[str] = []
        self._last_had_workers = time.monotonic()
        self._count_workers()

    @property
    def running(self) -> list[Batch]:
        """The batches that have been given out and are not back."""
        return list(self._busy.values())

    def submit(self, batch: Batch) -> None:
        """Hand a batch to the executor."""
        if isinstance(self._executor, futures.ThreadPoolExecutor):
            future = self._executor.submit(lambda: Reply(self._run(batch)))
        else:
            # One callable, so that Dask does not look for task keys in the arguments.
            task = _Task(self._payload(batch), without_models(batch))
            try:
                future = self._executor.submit(task)
            except futures.BrokenExecutor as error:
                future = futures.Future()
                future.set_exception(error)
        self._busy[future] = batch

    def finished(self, timeout: float) -> list[tuple[Batch, Reply | None]]:
        """The batches that are back. Raises if the executor itself has failed."""
        if time.monotonic() - self._counted > RECOUNT_SECONDS:
            self._count_workers()
        done, _ = futures.wait(self._busy, timeout, futures.FIRST_COMPLETED)
        good = [future for future in done if future.exception() is None]
        for future in () if good else done:
            if type(future.exception()).__name__ == "KilledWorker":  # Dask gave up
                return [(self._busy.pop(future), None)]
            future.result()
        return [(self._busy.pop(future), future.result()) for future in good]

    def close(self) -> None:
        """Withdraw what has not started. The executor stays open."""
        for future in self._busy:
            future.cancel()
        for name in self._names:
            _ORIGINALS.pop(name, None)

    def _count_workers(self) -> None:
        found = width_of(self._executor)
        self.width = self._given_width or max(1, found)
        self.room = 2 * self.width  # so that no worker waits for its next batch
        self._counted = time.monotonic()
        if found:
            self._last_had_workers = self._counted
        elif self._counted - self._last_had_workers >= EMPTY_CLUSTER_SECONDS:
            self._last_had_workers = math.inf  # once is enough
            warn(
                "the cluster has no workers, so no run can start. The call waits for "
                "some: start them, or press Ctrl-C",
                WorkerWarning,
            )

    def _payload(self, batch: Batch) -> _Payload:
        models = {job.position: job.model for job in batch}
        if self._last is None or _ORIGINALS[self._last.name].keys() != models.keys():
            pickled: PickledModels | str
            try:
                pickled = PickledModels.of(models)
            except Exception as error:  # harmless if the executor stays in this process
                pickled = str(cannot_send(batch[0].model, error))
            name = secrets.token_hex(16)
            _ORIGINALS[name] = models
            self._names.append(name)
            self._last = _Payload(name, os.getpid(), pickled, self._run.record_errors)
        return self._last


def width_of(executor: Any) -> int:
    """How many batches an executor runs at once."""
    if hasattr(getattr(executor, "_client", None), "nthreads"):
        return int(sum(executor._client.nthreads().values()))
    for name in ("_max_workers", "max_workers", "num_workers"):
        if isinstance(width := getattr(executor, name, None), int) and width > 0:
            return width
    return os.cpu_count() or 1


def cannot_send(model: Model, error: Exception) -> SimulationError:
    """The error for a model that will not pickle."""
    return SimulationError(
        f"{model!r} cannot be sent to another process ({error_text(error)}). Make "
        "open files, connections and generators inside the run, or use Simulator(workers=1)"
    )


@dataclasses.dataclass(frozen=True, repr=False)
class _Task:
    payload: _Payload
    batch: Batch
    # Dask answers a task that equals an earlier one from memory, even with its failure.
    attempt: str = dataclasses.field(default_factory=secrets.token_hex)

    def __call__(self) -> Reply:
        payload, run = self.payload, Runner(self.payload.record_errors)
        if payload.sender == os.getpid() and payload.name in _ORIGINALS:
            return Reply(run(with_models(self.batch, _ORIGINALS[payload.name])))
        if isinstance(payload.pickled, str):
            raise SimulationError(payload.pickled)
        with GLOBAL_STATE, payload.pickled.senders_paths():
            if payload.name not in _OPENED:
                _OPENED.clear()
                _OPENED[payload.name] = payload.pickled.open(), run
            contents, run = _OPENED[payload.name]
            batch = with_models(self.batch, contents.models)
            if not batch[0].compiled:
                with contents.installed():
                    return reply_of(functools.partial(run, batch))
        return quiet_reply(run(batch))  # outside the lock: it frees the GIL
