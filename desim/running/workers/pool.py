"""Worker processes on this machine. They last for one call, so they are never stale."""

from __future__ import annotations

import contextlib
import functools
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from multiprocessing.connection import wait
from typing import Any

from desim.core.global_state import GLOBAL_STATE
from desim.core.model import Model
from desim.running.runner import Runner
from desim.running.tasks import Job
from desim.running.workers.batches import Batch, with_models, without_models
from desim.running.workers.pickling import LoadedModels, PickledModels
from desim.running.workers.replies import Reply, reply_of

# A fork has this process's exact state, and starts at once. Only Linux does it safely.
CAN_FORK = sys.platform == "linux"
# Windows waits on at most 63 handles at once.
MAX_WORKERS = 61 if sys.platform == "win32" else sys.maxsize
PARENT_CHECK_SECONDS = 0.2

_ONE_THREAD = {
    f"{name}_THREADS": "1"
    for name in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "NUMEXPR_NUM", "VECLIB_MAXIMUM")
}


class ProcessPool:
    """Up to ``width`` workers, each with its own pipe: one's death harms no other."""

    shares_workers = False  # a worker has one batch at a time

    def __init__(self, jobs: Sequence[Job], width: int, record_errors: bool) -> None:
        models = {job.position: job.model for job in jobs}
        self.width = self.room = min(width, MAX_WORKERS)
        self._load = models if CAN_FORK else PickledModels.of(models), record_errors
        self._workers: dict[Any, Any] = {}
        self._busy: dict[Any, Batch] = {}

    @property
    def running(self) -> list[Batch]:
        """The batches that have been given out and are not back."""
        return list(self._busy.values())

    def submit(self, batch: Batch) -> None:
        """Give a batch to an idle worker, or to a new one."""
        pipe = next((p for p in self._workers if p not in self._busy), None)
        pipe = pipe or self._start()
        self._busy[pipe] = batch
        with contextlib.suppress(OSError):  # a dead worker shows up in finished()
            pipe.send(without_models(batch))

    def finished(self, timeout: float) -> list[tuple[Batch, Reply | None]]:
        """The batches that are back; with None for a reply if the worker died."""
        ready: list[Any] = wait(list(self._busy), timeout)
        back = []
        for pipe in ready:
            try:
                reply = pipe.recv()
            except (EOFError, OSError):
                reply = None
                self._stop(pipe)
            back.append((self._busy.pop(pipe), reply))
        return back

    def close(self) -> None:
        """End all workers, busy or not."""
        for pipe, process in self._workers.items():
            pipe.close()
            if pipe in self._busy:
                process.terminate()
        for pipe in list(self._workers):
            self._stop(pipe)

    def _start(self) -> Any:
        ours, theirs = multiprocessing.Pipe()
        if CAN_FORK:
            arguments = theirs, *self._load, os.getpid(), [ours, *self._workers]
            process = multiprocessing.get_context("fork").Process(
                target=_serve, args=arguments
            )
        else:
            # Unlike "spawn", loky does not run the user's script again.
            from joblib.externals.loky.backend.process import LokyProcess

            arguments = theirs, *self._load, os.getpid(), []
            process = LokyProcess(target=_serve, args=arguments, env=_ONE_THREAD)
        # With the lock held, no other thread has a patch in force that a fork inherits.
        with GLOBAL_STATE, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
            process.start()
        theirs.close()
        self._workers[ours] = process
        return ours

    def _stop(self, pipe: Any) -> None:
        pipe.close()
        process = self._workers.pop(pipe)
        process.join(1)
        if process.is_alive():
            os.kill(process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
            process.join()


def _serve(
    pipe: Any,
    load: dict[int, Model] | PickledModels,
    record_errors: bool,
    parent: int,
    others: list[Any],
) -> None:
    """A worker's main loop. It ends when its pipe closes."""
    for other in others:
        other.close()
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    contents = (
        load.open() if isinstance(load, PickledModels) else LoadedModels(load, {}, {})
    )
    _keep_to_one_thread()
    run = Runner(record_errors)
    with contents.installed(), contextlib.suppress(EOFError, ConnectionError):
        while True:
            batch = with_models(pipe.recv(), contents.models)
            pipe.send(reply_of(functools.partial(run, batch)))


def _exit_with(parent: int) -> None:
    """End this worker once its parent is gone, even in the middle of an endless run."""
    if sys.platform == "win32":  # where a process keeps its dead parent's id
        wait([multiprocessing.parent_process().sentinel])
    else:
        while os.getppid() == parent:
            time.sleep(PARENT_CHECK_SECONDS)
    os._exit(1)


def _keep_to_one_thread() -> None:
    if not _ONE_THREAD.items() <= os.environ.items():
        from threadpoolctl import threadpool_limits

        os.environ.update(_ONE_THREAD)
        threadpool_limits(1)
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)
