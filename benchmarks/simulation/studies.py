"""Studies at scale: what Simulator costs, and what its store survives."""

from __future__ import annotations

import multiprocessing
import os
import signal
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import simpy

import desim
from benchmarks.harness import Figure, benchmark, best_seconds, cpu_timed


class Desk(desim.Model):
    """One server. With the default number of customers, a run takes about 10 ms."""

    customers: int = 800

    def run(self, env: simpy.Environment, streams: desim.Streams) -> dict[str, Any]:
        desk, waits = simpy.Resource(env), []

        def customer() -> Any:
            came = env.now
            with desk.request() as turn:
                yield turn
                waits.append(env.now - came)
                yield env.timeout(streams["service"].exponential(0.8))

        def source() -> Any:
            for _ in range(self.customers):
                yield env.timeout(streams["arrivals"].exponential(1))
                env.process(customer())

        env.process(source())
        env.run()
        return {"wait": sum(waits) / len(waits)}


class Idle(desim.Model):
    """Takes time but no processor, and notes each of its runs in a file."""

    diary: str

    def run(self, env: simpy.Environment, streams: desim.Streams) -> dict[str, Any]:
        time.sleep(0.004)
        with open(self.diary, "a") as file:
            print(streams.replication, file=file)
        return {"x": streams["x"].random()}


def _loop(model: desim.Model, n: int) -> list[Any]:
    return [model.run(simpy.Environment(), desim.Streams(1, r)) for r in range(n)]


def _study(folder: Path, model: desim.Model, n: int, workers: int) -> desim.Samples:
    return desim.Simulator(workers=workers, store=folder).sample(model, n, seed=1)


@benchmark("The cost of Simulator", timed=True)
def speed(quick: bool) -> Iterator[Figure]:
    """A SimPy queue. The overhead is the median ratio of processor times over
    alternating rounds of 40 runs. The speed-up is a ratio of wall times for 300 runs,
    the best of three, with the start of the workers included.
    """
    model, one = Desk(), desim.Simulator(workers=1)
    one.sample(model, 1)
    rounds = [
        (
            cpu_timed(lambda: _loop(model, 40))[1],
            cpu_timed(lambda: one.sample(model, 40, seed=1))[1],
        )
        for _ in range(2 if quick else 15)
    ]
    plain, ours = np.array(rounds).T
    extra = float(np.median(ours / plain)) - 1
    a_run = f"plain loop, {np.median(plain) / 40 * 1000:.0f} ms a run"
    yield Figure("overhead", f"{extra:+.1%}", "≤ 5%", extra <= 0.05, a_run)
    n = 40 if quick else 300
    alone, both = (
        best_seconds(
            lambda k=k: desim.Simulator(workers=k).sample(model, n, seed=1),
            1 if quick else 3,
        )
        for k in (1, 2)
    )
    gain = alone / both
    yield Figure(
        "two workers against one", f"{gain:.2f} times", "≥ 1.7 times", gain >= 1.7
    )


@benchmark("A study that is killed")
def kills(quick: bool) -> Iterator[Figure]:
    """A study with a store gets SIGKILL at a random moment of its work, and is
    started again, 20 times over, on one and two workers in turn. The model notes each
    run in a file, so that a repeat of a stored run would show.
    """
    import pandas as pd

    times, rng, repeats = 3 if quick else 20, np.random.default_rng(0), 0
    n = 250 * times
    with tempfile.TemporaryDirectory() as name:
        folder, diary = Path(name) / "store", Path(name) / "diary"
        model, stored = Idle(diary=str(diary)), set()
        _study(folder, model, 1, workers=1)
        for turn in range(times + 1):
            diary.write_text("")
            if turn < times:
                arguments = folder, model, n, 1 + turn % 2
                context = multiprocessing.get_context("fork")
                process = context.Process(target=_study, args=arguments)
                process.start()
                while not diary.stat().st_size and process.is_alive():
                    time.sleep(0.005)
                time.sleep(rng.uniform(0, 0.7))
                os.kill(process.pid, signal.SIGKILL)
                process.join()
                time.sleep(0.3)  # its workers end after their batch
            else:
                kept, samples = len(stored), _study(folder, model, n, workers=4)
            repeats += len(stored & set(map(int, diary.read_text().split())))
            stored = set(pd.read_parquet(folder)["replication"])
    truth = [desim.Streams(1, r)["x"].random() for r in range(n)]
    wrong = int((samples["x"] != truth).sum())
    what = f"numbers that differ from an unbroken study, after {times} kills"
    yield Figure(what, f"{wrong} of {n:,}", "0", wrong == 0)
    yield Figure(
        "stored runs that were repeated", f"{repeats} of {kept:,}", "0", repeats == 0
    )
