"""Pieces of small SimPy models whose answers can be worked out by hand."""

import random

import simpy


def use(env, resource, duration, *, at=0, **options):
    if at:
        yield env.timeout(at)
    with resource.request(**options) as turn:
        yield turn
        yield env.timeout(duration)


def every(env, gap, count, make):
    """Start ``make()`` at gap, 2 gap and so on."""

    def arrivals():
        for _ in range(count):
            yield env.timeout(gap)
            env.process(make())

    env.process(arrivals())


def feed(env, store, count, make=object, gap=1):
    def producer():
        for _ in range(count):
            yield store.put(make())
            yield env.timeout(gap)

    env.process(producer())


def serve(env, inbox, duration, outbox=None, pack=lambda item: item):
    def server():
        while True:
            item = yield inbox.get()
            yield env.timeout(duration)
            if outbox is not None:
                yield outbox.put(pack(item))

    env.process(server())


def flows(trace):
    return {f"{a}>{b}": edge["flow"] for (a, b), edge in trace.graph.edges.items()}


def row(trace, station, *columns):
    return trace.stations.loc[station, list(columns)].tolist()


def single_server(until, seed=1, service=0.5, servers=1):
    """M/M/c with arrivals at rate 1."""
    env, rng = simpy.Environment(), random.Random(seed)
    desk = simpy.Resource(env, servers)

    def arrivals():
        while True:
            yield env.timeout(rng.expovariate(1))
            env.process(use(env, desk, rng.expovariate(1 / service)))

    env.process(arrivals())
    env.run(until=until)
    return rng.random()
