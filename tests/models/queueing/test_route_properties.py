"""What must hold on any network with routes, tried on random ones with every feature."""

import collections
import math

import numpy as np
import pandas as pd
import pytest

import desim
from desim.models import (
    AnyOf,
    Batching,
    Breakdowns,
    Customer,
    Delay,
    Gaps,
    Parallel,
    Population,
    QueueingNetwork,
    Release,
    Seize,
    ShortestQueue,
    Station,
    Step,
)

pytestmark = pytest.mark.filterwarnings("ignore::desim.models.queueing.OverloadWarning")


def untidy_network(seed, random):
    """With ``random=False`` every time is a small whole number, so ties abound."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    def time(low, high):
        mean = int(rng.integers(low, high + 1))
        return desim.Gamma(mean=mean + 0.1, sd=mean / 2 + 0.1) if random else mean

    def station(**options):
        shifts = dict(zip((0, 4, 9), rng.permutation(4), strict=False))
        options.setdefault("servers", pick(1, 2, 3, desim.Schedule(shifts, period=13)))
        third = "random" if random and "batch" not in options else "fifo"
        options.setdefault("discipline", pick("fifo", third, "lifo"))
        return Station(time(0, 4), **options)

    def outages(interrupts):
        def one():
            spells = {"up": time(4, 12), "repair": time(0, 4), "first": pick(None, 2)}
            return Breakdowns(each=True, interrupts=interrupts and pick(0, 1), **spells)

        return pick(None, one(), [one(), one()])

    def extras():
        return {"setup": pick(None, time(0, 2)), "turnaround": pick(None, time(0, 2))}

    batches = Batching(3, least=pick(1, 2, 3), wait=pick(None, 4))
    either = AnyOf("nurse", "aide", in_order=not random)
    stations = {
        "bed": station(breakdowns=outages(False), **extras()),
        "nurse": station(closing=pick("finish", "pause"), **extras()),
        "aide": station(breakdowns=outages(True)),
        "scan": station(staff=pick("aide", either, ["bed", "nurse"]), **extras()),
        "oven": station(batch=batches, breakdowns=outages(True), **extras()),
        "mill": station(
            breakdowns=pick(outages(True), Breakdowns(up=time(5, 9), repair=2)),
            discipline=pick("fifo", "fewest setups"),
            **extras(),
        ),
        "desk": station(
            preemption=pick(None, "resume"), closing=pick("finish", "pause")
        ),
        "gate": station(waiting_room=pick(0, 1), when_full="block", **extras()),
        "door": station(waiting_room=1, balking=pick(None, 1)),
    }

    def steps(depth):
        found = []
        for _ in range(rng.integers(1, 5 - depth)):
            options = {
                "service": pick(None, time(0, 3)),
                "priority": pick(None, 0, 2),
                "family": pick(None, "red", "blue"),
                "share": pick(1, 0.6) if random else 1,
            }
            impatient = options | {
                "patience": None if depth else pick(None, time(0, 5))
            }
            choices = [
                [
                    Step(
                        pick("nurse", "aide", "oven", "mill", "desk", either),
                        **impatient,
                    )
                ],
                [Step(pick("scan", "oven", "mill"), **options)],
                [Seize("bed", **impatient)],
                [Release("bed")],
                [Delay(time(0, 3))],
                [Step(pick("mill", "desk")), Step("gate")],
                [Step(ShortestQueue("mill", "desk") if random else "desk")],
                [Step("mill" if depth else "door")],
                [Step(ShortestQueue("mill", "desk", count="sent", in_order=True))],
                [Step("mill") if depth else Step("door", otherwise="desk")],
                [Step(either, otherwise=None if depth else "oven", **impatient)],
            ]
            fork = depth < 2 and rng.random() < 0.2
            found += (
                [Parallel(steps(depth + 1), steps(depth + 1))]
                if fork
                else pick(*choices)
            )
        return found

    return QueueingNetwork(
        stations=stations,
        arrivals={
            "one": {"x": Gaps(time(4, 9), first=0, until=pick(40, math.inf))},
            "two": {"y": Population(3, away=time(1, 9)), "x": rng.integers(0, 60, 5)},
        },
        routes={"one": steps(0), "two": steps(0), "three": [Seize("bed"), *steps(0)]},
        priorities={"x": pick(0, 1), "y": 1},
        initial={"three": [Customer(kind="y", waited=2, remaining=3)]},
        horizon=60,
        warm_up=pick(0, 10),
    )


def sampled(network, engine, n=1):
    simulator = desim.Simulator(workers=1, engine=engine, on_error="record")
    return simulator.sample(network, n, seed=1)


def test_without_chance_the_engines_give_the_same_events(seeds=range(80)):
    endings = collections.Counter()
    for seed in seeds:
        network = untidy_network(seed, random=False)
        fast, slow = sampled(network, "auto"), sampled(network, "simpy")
        assert [f.error for f in fast.failures] == [f.error for f in slow.failures], (
            seed
        )
        endings["deadlock" if fast.failures else "done"] += 1
        if fast.failures:
            assert "deadlock" in fast.failures[0].error
            continue
        for name in slow.outputs:
            error = abs(fast[name][0] - slow[name][0])
            assert error < 1e-9 or np.isnan([fast[name], slow[name]]).all(), (
                seed,
                name,
            )
        logs = (
            network.event_log(seed=1, engine=engine) for engine in ("auto", "simpy")
        )
        pd.testing.assert_frame_equal(*logs, obj=f"seed {seed}")
    assert endings["done"] > endings["deadlock"] > 0


def test_with_chance_the_engines_agree_in_distribution(seeds=range(8)):
    compared = 0
    for seed in seeds:
        network = untidy_network(seed, random=True)
        if sampled(network, "auto", 30).failures:
            continue
        fast, slow = sampled(network, "auto", 1_000), sampled(network, "simpy", 25)
        compared += 1
        for name in ("occupancy", "finished", "nurse.served", "mill.utilization"):
            error = 4.5 * np.nanstd(fast[name]) * math.sqrt(1 / 25 + 1 / 1_000)
            expected = pytest.approx(np.nanmean(fast[name]), abs=error + 0.01)
            assert np.nanmean(slow[name]) == expected, (seed, name)
    assert compared >= 3


def test_littles_law_holds_and_the_graph_is_finite(seeds=range(25)):
    for seed in seeds:
        network = untidy_network(seed, random=True).replace(paths="sojourns")
        graph, found = network.as_graph(), sampled(network, "auto")
        parts = [
            graph.attributes,
            graph.scales,
            *graph.nodes.values(),
            *graph.edges.values(),
        ]
        assert np.isfinite(
            [v for p in parts for k, v in p.items() if k != "kind"]
        ).all()
        if found.failures:
            continue
        people, start = network.customers(seed=1), network.warm_up
        inside = people.left.fillna(60).clip(start) - people.entered.clip(start)
        assert found["occupancy"][0] * (60 - start) == pytest.approx(inside.sum())
        assert found["waiting"] + found["in_service"] == people.left.isna().sum()
        assert found["sojourn"][0] == pytest.approx(found["sojourns"][0].mean())
