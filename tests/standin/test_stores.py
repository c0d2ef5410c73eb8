"""Parts that lie between two stores."""

import math
import types

import numpy as np
import pytest
import simpy

import desim
import surrogate
from tests.standin.models import (
    assert_alike,
    assert_same_runs,
    erlang_stay,
    means,
    swap,
)

LINE = desim.Part(enter="inbox", leave="done")


def line(gap=1.0, room=math.inf, scrap=0.0, rest=0.0, seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    inbox, done = simpy.Store(env), simpy.Store(env)
    between = simpy.Store(env, room)
    sent, finished = [], []

    def machine(source, target, mean):
        while True:
            item = yield source.get()
            item.started = env.now
            yield env.timeout(rng.exponential(mean))
            if target is between or rng.random() >= scrap:
                yield target.put(item)
            if rest:
                yield env.timeout(rest)

    def feed():
        while True:
            yield env.timeout(rng.exponential(gap))
            sent.append(types.SimpleNamespace(number=len(sent), born=env.now))
            yield inbox.put(sent[-1])

    def collect():
        while True:
            item = yield done.get()
            assert item is sent[item.number]
            finished.append((env.now - item.born, env.now - item.started))

    for source, target, mean in [(inbox, between, 0.5), *[(between, done, 1.0)] * 2]:
        env.process(machine(source, target, mean))
    env.process(feed())
    env.process(collect())
    env.run(until=800)
    stay, last = np.mean(finished, axis=0)
    return {"stay": stay, "last service": last, "throughput": len(finished) / 800}


def test_the_same_items_come_out_when_the_queues_say():
    found = means(swap(desim.wrap(line), LINE, 8), 20)
    exact = erlang_stay(1, 0.5, 1) + erlang_stay(2, 1, 1)
    assert found["stay"] == pytest.approx(exact, rel=0.06)
    assert found["last service"] == pytest.approx(1, rel=0.05)


def test_blocking_inside_the_part_limits_its_throughput():
    model = desim.wrap(line, room=1, gap=0.4)
    fast = swap(desim.wrap(line, room=1), LINE, 6)
    with pytest.warns(desim.DesimWarning, match="higher load"):
        found = means(fast.replace(gap=0.4), 4)["throughput"]
    # The items past the first machine are a birth and death chain on 0 to 4.
    weights = np.cumprod([1, 2 / 1, 2 / 2, 2 / 2, 2 / 2])
    exact = 2 * (1 - weights[-1] / weights.sum())
    assert means(model, 4)["throughput"] == pytest.approx(exact, rel=0.04)
    assert found == pytest.approx(exact, rel=0.05)


def test_scrap_and_rests_between_items():
    model = desim.wrap(line, scrap=0.25, rest=0.2)
    assert_alike(model, swap(model, LINE))


def test_a_line_is_compared_at_other_loads():
    passages = desim.record(desim.wrap(line), LINE, n=1, seed=1)
    report = surrogate.StandIn.fit(passages, seed=0).compare(loads=[0.5], n=2, seed=0)
    row = next(row for row in report.rows if row["measure"] == "throughput")
    assert [row["original"], row["stand-in"]] == pytest.approx([0.5, 0.5], rel=0.15)


def test_an_unknown_store_is_refused_with_the_known_ones():
    with pytest.raises(ValueError, match="did you mean 'inbox'"):
        desim.record(desim.wrap(line), desim.Part(enter="inbx", leave="done"), n=1)


def ovens(log=False):
    """Equal tokens, some there from the start, and a process for each."""
    env = simpy.Environment()
    inbox, done, oven = simpy.Store(env), simpy.Store(env), simpy.Resource(env, 2)
    baked = []

    def bake(token):
        with oven.request() as turn:
            yield turn
            yield env.timeout(3)
        baked.extend([token] * log)
        done.put(token)

    def dispatch():
        while True:
            env.process(bake((yield inbox.get())))

    for _ in range(100):
        inbox.put("loaf")
    env.process(dispatch())
    env.run(until=100)
    return {"done": len(done.items), "baked": len(baked)}


def test_tokens_and_a_dispatcher():
    assert means(swap(desim.wrap(ovens), LINE, 1), 1)["done"] == 2 * 33


def test_a_servers_own_records_are_kept():
    assert means(swap(desim.wrap(ovens, log=True), LINE, 1), 1)["baked"] == 2 * 33


def bounded_line(seed=0):
    env, rng = simpy.Environment(), np.random.default_rng(seed)
    raw, between, made = simpy.Store(env, 2), simpy.Store(env, 1), simpy.Store(env, 1)
    fed, sold, levels, done = [], [], [], [0, 0]

    def feed():
        while True:
            yield env.timeout(rng.exponential(1))
            yield raw.put(object())
            fed.append(env.now)

    def work(number, source, sink, time):
        while True:
            item = yield source.get()
            yield env.timeout(time)
            yield sink.put(item)
            done[number] += 1

    def sell(gaps):
        for gap in gaps:
            yield made.get()
            sold.append(env.now)
            levels.append(len(raw.items))
            yield env.timeout(gap)

    env.process(feed())
    env.process(work(0, raw, between, 0.83))
    env.process(work(1, between, made, 0.61))
    env.process(sell(rng.exponential(1.1, 200)))
    env.run(until=80)
    return {"fed": fed, "sold": sold, "levels": levels, "done": done}


def test_bounded_ends_block_the_source_and_the_line():
    model = desim.wrap(bounded_line)
    assert_same_runs(model, swap(model, desim.Part(enter="raw", leave="made"), 2))
