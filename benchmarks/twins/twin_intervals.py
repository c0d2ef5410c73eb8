"""The what-ifs and the intervals of twins, against the SimPy models that made their logs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.harness import Figure, benchmark, cpu_timed
from benchmarks.twins.twin import SIM, quietly
from desim.twin import discover, read_log
from tests.twin import processes


def true_mean(process, logs, **changes):
    """The mean cycle time over some logs that no twin has seen."""
    tables = (process(1000 + seed, **changes) for seed in range(logs))
    return np.mean([read_log(table).cycle_times.mean() for table in tables])


@benchmark("A what-if on staff")
def staffing(quick):
    """Each case is a SimPy model and a change of its staff. A twin is discovered from
    one log of the unchanged model, and estimates the mean cycle time after the change
    from 30 runs. The truth is the mean of 12 logs of the changed model. The shop's log
    shows only half of its clerks' work.
    """
    clinic, office, shop = processes.clinic, processes.office, processes.shop
    cases = [
        (clinic, {}, "nurse", 2),
        (clinic, {}, "nurse", 4),
        (clinic, {}, "doctor", 4),
        (clinic, {}, "scanner", 2),
        (clinic, {"nurse": 2}, "nurse", 3),
        (office, {}, "clerk", 3),
        (office, {}, "manager", 2),
        (office, {"clerk": 3}, "clerk", 2),
        (shop, {}, "clerk", 4),
        (processes.theatre, {}, "nurse", 3),
    ]
    held = []
    for seed, (process, staff, pool, size) in enumerate(cases[: 1 if quick else None]):
        twin = quietly(discover, process(seed, **staff))
        changed = twin.replace({f"pools.{pool}.size": size})
        mean = SIM.estimate(changed, "cycle_time", n=30, seed=seed)
        truth = true_mean(process, 2 if quick else 12, **staff | {pool: size})
        held.append(mean.low <= truth <= mean.high)
        yield Figure(
            f"{process.__name__}, {pool} from {twin.pools[pool].size} to {size}",
            f"{mean.value:.3g} h ({mean.low:.3g} to {mean.high:.3g})",
            beside=f"SimPy: {truth:.3g} h",
        )
    yield Figure(
        "Truth within the 95% interval",
        f"{sum(held)} of {len(held)}",
        "9 of 10",
        bool(np.mean(held) >= 0.9),
    )


@benchmark("A queue that the log does not show")
def hidden_queue(quick):
    """Three clerks work at a load of 0.8, and their log of 2,500 cases has one time an
    event. Each of four such logs gives a twin, whose wait is a D-GGMM process. It estimates
    the mean cycle time at another demand from 12 runs. Beside it is the twin with
    `learn_waits=False`. The truth is the mean of 20 logs of the SimPy model.
    """
    logs = [read_log(processes.desk(seed)) for seed in range(11, 12 if quick else 15)]
    timed = [cpu_timed(lambda log=log: quietly(discover, log)) for log in logs]
    learned = [twin for twin, _ in timed]
    plain = [quietly(discover, log, learn_waits=False) for log in logs]
    yield Figure(
        "Twins that have a learned wait",
        f"{sum(bool(twin.learned_waits) for twin in learned)} of {len(logs)}, "
        f"in {np.median([seconds for _, seconds in timed]):.0f} s each",
    )
    for load in (0.9,) if quick else (0.5, 0.9, 1.1):
        truth, texts = true_mean(processes.desk, 2 if quick else 20, rate=3 * load), []
        for twins in (learned, plain):
            changed = [twin.replace(demand=3 * load / twin.arrivals) for twin in twins]
            means = SIM.estimate(changed, "cycle_time", n=2 if quick else 12, seed=1)
            errors = means.value / truth - 1
            held = ((means.low <= truth) & (truth <= means.high)).sum()
            texts.append(
                f"{errors.min():+.0%} to {errors.max():+.0%}; {held} intervals hold"
            )
        yield Figure(
            f"Errors at a load of {load} ({truth:.3g} h)",
            texts[0],
            beside=f"plain delays: {texts[1]}",
        )


@benchmark("What-ifs beyond what a log shows")
def unlogged_limits(quick):
    """A queue of 1 to 30 servers at a load of 0.3 to 0.85 writes a log of 1,500 arrivals
    and departures, with no start of service. Its twin estimates the mean stay at other
    demands from 20 runs. The truth is the mean of 12 further logs. In the last row,
    callers give up after a mean wait as long as a call, and the log has their starts.
    """

    def truth(load, servers, **options):
        seeds = range(100, 102 if quick else 112)
        rows = pd.concat(
            processes.visits(load, servers, seed=s, **options) for s in seeds
        )
        return (rows["left"] - rows["arrived"]).mean() / pd.Timedelta(hours=1)

    queues = [(1, 0.3), (1, 0.7), (3, 0.4), (3, 0.8), (10, 0.5), (10, 0.75), (30, 0.85)]
    found = {
        "0.6 times the demand": [],
        "1.1 times the demand": [],
        "a load of 1.1": [],
    }
    for seed, (servers, load) in enumerate(queues[: 1 if quick else None]):
        table = processes.visits(load, servers, seed=seed)
        twin = quietly(discover, table[["visit_id", "arrived", "left"]])
        for rows, demand in zip(found.values(), (0.6, 1.1, 1.1 / load), strict=True):
            mean = SIM.estimate(twin.replace(demand=demand), "cycle_time", n=20, seed=1)
            holds = mean.low <= truth(load * demand, servers) <= mean.high
            rows.append([holds, np.isinf(mean.high)])
    for what, rows in found.items():
        held, unbounded = np.sum(rows, axis=0)
        yield Figure(
            f"Intervals that hold the truth at {what}",
            f"{held} of {len(rows)}; {unbounded} are open above",
        )
    twin, errors = quietly(discover, processes.visits(0.85, 4, patience=1)), []
    for size in (2, 3, 5, 6):
        changed = twin.replace({"pools.agent.size": size})
        mean = SIM.estimate(changed, "cycle_time", n=20, seed=1).value
        errors.append(mean / truth(3.4 / size, size, patience=1) - 1)
    yield Figure(
        "Errors with 2 to 6 agents for 4, where callers give up",
        f"{min(errors):+.0%} to {max(errors):+.0%}",
    )


@benchmark("The intervals of a discovered twin")
def coverage(quick):
    """Each SimPy model writes 25 logs of 600 cases. The twin of each gives a 95% interval
    for the mean cycle time, from 30 runs. The truth is the mean of 60 further logs. The
    desk's log hides its queue, and is too short to learn it. In the laboratory two tests
    run side by side and are slow in the same cases, which a twin cannot follow.
    """
    names = "clinic", "office", "emergency", "shop", "desk", "laboratory"
    held = []
    for name in names[: 1 if quick else None]:
        process, count = getattr(processes, name), 2 if quick else 25
        truth = true_mean(process, 2 if quick else 60, cases=600)
        twins = [quietly(discover, process(seed, cases=600)) for seed in range(count)]
        means = SIM.estimate(twins, "cycle_time", n=30, seed=1)
        held.append((means.low <= truth) & (truth <= means.high))
        yield Figure(
            f"{name.capitalize()}: intervals that hold the truth",
            f"{held[-1].sum()} of {count}",
            beside=f"median error {np.median(means.value) / truth - 1:+.0%}, "
            f"half-width {np.median(means.high - means.low) / 2 / truth:.0%}",
        )
    share = np.mean(held)
    yield Figure("All intervals", f"{share:.1%}", "≥ 93%", bool(share >= 0.93))
