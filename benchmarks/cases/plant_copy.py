"""The cell of ``plants.Plant`` in numba, for true means that SimPy is too slow to give."""

from __future__ import annotations

import heapq

import numba
import numpy as np

from benchmarks.cases.plants import REPAIR, UPTIME, Plant

SERVERS, MEAN, CV, FAILS, BATCH = range(5)
ARRIVE, FINISH, FAIL, MEND, UNLOAD = range(5)
PLACES = 8  # at a station: more than its servers, and than its batch
QUEUE = 2**15


def exits(plant: Plant, entered: np.ndarray, seed: int) -> np.ndarray:
    """When jobs that enter at these times leave the cell; NaN after the last entry."""
    route = np.array([s if isinstance(s, tuple) else (s, -1) for s in plant.route])
    tools = [[t.servers, t.mean, t.cv, t.fails, t.batch] for t in plant.tools]
    return _simulate(
        entered, route, np.array(tools, float), np.random.default_rng(seed)
    )


@numba.njit
def _simulate(entered, route, tools, rng):
    """A job has two tasks, 2j and 2j + 1, of which the second is a parallel branch."""
    jobs, size = len(entered), len(tools)
    queues, users = np.zeros((size, QUEUE), np.int64), np.full((size, PLACES), -1)
    head, tail, busy = np.zeros((3, size), np.int64)
    work, began = np.zeros((2, 2 * jobs))
    version = np.zeros(2 * jobs, np.int64)  # of a task's service; pre-emption ends one
    step, pending = np.zeros((2, jobs), np.int64)
    left, events = np.full(jobs, np.nan), [(entered[0], ARRIVE, 0, 0, 0)]
    for s in range(size):
        for _ in range(int(tools[s, SERVERS] * tools[s, FAILS])):
            heapq.heappush(events, (rng.exponential(UPTIME), FAIL, s, 0, 0))
    while True:
        now, kind, s, task, own = heapq.heappop(events)
        done = [0][:0]
        if kind == ARRIVE:
            if task + 1 == jobs:
                return left
            heapq.heappush(events, (entered[task + 1], ARRIVE, 0, task + 1, 0))
            step[task], pending[task] = -1, 1
            done.append(task)
        elif kind == FAIL:
            if busy[s] < tools[s, SERVERS]:
                busy[s] += 1
            else:
                place = np.argmax(np.where(users[s] < 0, -1.0, began[users[s]]))
                task, users[s, place] = users[s, place], -1
                version[task], work[task] = (
                    version[task] + 1,
                    work[task] + began[task] - now,
                )
                queues[s, tail[s] % QUEUE], tail[s] = task, tail[s] + 1
            heapq.heappush(events, (now + rng.gamma(4.0, REPAIR / 4), MEND, s, 0, 0))
        elif kind == MEND:
            busy[s] -= 1
            heapq.heappush(events, (now + rng.exponential(UPTIME), FAIL, s, 0, 0))
        elif kind == UNLOAD or own == version[task]:
            busy[s] -= 1
            for place in range(PLACES):
                if users[s, place] == task or (kind == UNLOAD and users[s, place] >= 0):
                    done.append(users[s, place] // 2)
                    users[s, place] = -1
        for job in done:
            pending[job] -= 1
            if pending[job]:
                continue
            step[job] += 1
            if step[job] == len(route):
                left[job] = now
                continue
            for branch, s in enumerate(route[step[job]]):
                if s >= 0:
                    task, spread = 2 * job + branch, tools[s, CV] ** 2
                    work[task] = rng.gamma(1 / spread, tools[s, MEAN] * spread)
                    queues[s, tail[s] % QUEUE], tail[s] = task, tail[s] + 1
                    pending[job] += 1
        for s in range(size):
            while head[s] < tail[s] and busy[s] < tools[s, SERVERS]:
                busy[s] += 1
                for _ in range(min(int(tools[s, BATCH]), tail[s] - head[s])):
                    task, head[s] = queues[s, head[s] % QUEUE], head[s] + 1
                    users[s, np.argmin(users[s])], began[task] = task, now
                kind = UNLOAD if tools[s, BATCH] > 1 else FINISH
                heapq.heappush(events, (now + work[task], kind, s, task, version[task]))
