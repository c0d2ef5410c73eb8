"""A supply chain in plain SimPy around a wafer fab. Times are in days."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import simpy

import desim
from benchmarks.cases.smt2020 import Fab
from desim.inputs import Arrivals
from desim.models import QueueingNetwork, Seize, Station

QUARTER = 91
WIP_COST, STOCK_COST, BACKLOG_COST = 1, 2, 18  # of a lot for a day

Orders = list[tuple[float, str]]  # when each comes, and its class


class SupplyChain(desim.Model):
    """Each order is filled from stock, or else waits, and has a lot made in its place.

    The release rule holds lots back while ``cap`` are in the fab.

    Attributes:
        fab: The real fab.
        plant: What makes the lots: anything with ``attach``. None is the fab's compiled
            engine.
        demand: The rate of orders in each quarter, as a share of the fab's own releases.
        first_stock, second_stock: Each product's base stock.
    """

    fab: Fab
    plant: Any = None
    demand: tuple[float, ...] = (1.0,)
    first_stock: int = 0
    second_stock: int = 0
    cap: float = math.inf
    horizon: float = 6 * QUARTER
    warm_up: float = 2 * QUARTER

    def run(self, env: simpy.Environment, streams: desim.Streams) -> dict[str, Any]:
        orders, products = self._orders(streams["orders"]), self.fab.products
        if self.plant is None:
            make = self._compiled(env, orders, streams)
        else:
            make = self.plant.attach(env, streams)
        cards = simpy.Resource(env, self.cap)  # type: ignore[arg-type]
        stocks = self.first_stock, self.second_stock
        on_hand = dict(zip(sorted({*products.values()}), stocks, strict=True))
        cycle_times, days = [], []

        def replenish(kind: str) -> Iterator[Any]:
            yield cards.request()
            released = env.now
            yield from make(kind)
            cards.release(cards.users[0])  # one card is as good as another
            on_hand[products[kind]] += 1
            if env.now > self.warm_up:
                cycle_times.append(env.now - released)

        def take_orders() -> Iterator[Any]:
            for time, kind in orders:
                yield env.timeout(time - env.now)
                on_hand[products[kind]] -= 1  # below zero, it is a backlog
                env.process(replenish(kind))

        def count_daily() -> Iterator[Any]:
            yield env.timeout(self.warm_up)
            while True:
                days.append((cards.count, *on_hand.values()))
                yield env.timeout(1)

        env.process(take_orders())
        env.process(count_daily())
        env.run(until=self.horizon)
        wip, *levels = np.array(days).T
        return {
            "cost": daily_cost(wip, np.array(levels)),
            "wip": wip,
            "first level": levels[0],
            "second level": levels[1],
            "cycle time": np.mean(cycle_times),
            "long cycle time": np.quantile(cycle_times, 0.95),
        }

    def _orders(self, rng: np.random.Generator) -> Orders:
        kinds, rates = zip(*self.fab.releases.items(), strict=True)
        by_quarter = {i * QUARTER: d * sum(rates) for i, d in enumerate(self.demand)}
        seasons = desim.Schedule(by_quarter, period=QUARTER * len(self.demand))
        times = Arrivals(seasons).arrival_times(rng, self.horizon)
        drawn = rng.choice(kinds, len(times), p=np.divide(rates, sum(rates)))
        return list(zip(times.tolist(), drawn.tolist(), strict=True))

    def _compiled(
        self, env: simpy.Environment, orders: Orders, streams: desim.Streams
    ) -> Callable[[str], Iterator[Any]]:
        """A network can state this release rule, so one run of it gives all the exits."""
        seed = int(streams["fab"].integers(1 << 32))
        exits = iter(self._capped(orders).customers(seed=seed)["left"].fillna(math.inf))

        def make(
            _: str,
        ) -> Iterator[Any]:  # lots are released in the order of their orders
            yield env.timeout(next(exits) - env.now)

        return make

    def _capped(self, orders: Orders) -> QueueingNetwork:
        network, arrivals, gates = self.fab.network, {}, {}
        for kind, product in self.fab.products.items():
            arrivals[f"order {kind}"] = {kind: [t for t, k in orders if k == kind]}
            gates[f"order {kind}"] = Seize("cards", priority=0, then=product)
        return network.replace(
            stations={**network.stations, "cards": Station(servers=self.cap)},
            arrivals=arrivals,
            routes={**network.routes, **gates},
            horizon=self.horizon,
            warm_up=0,
        )


def daily_cost(wip: Any, levels: Any) -> float:
    """The mean cost of daily counts: lots in the fab (t,), and stock levels (products, t)."""
    stock, backlog = levels.clip(0).sum(axis=0), (-levels).clip(0).sum(axis=0)
    return float(np.mean(WIP_COST * wip + STOCK_COST * stock + BACKLOG_COST * backlog))


def with_best_stocks(samples: Any) -> float:
    """The least cost that any stocks give in runs with none: a newsvendor's quantile."""
    levels = np.array([samples[f"{k} level"].ravel() for k in ("first", "second")])
    share = BACKLOG_COST / (BACKLOG_COST + STOCK_COST)
    stocks = np.quantile(-levels, share, axis=1, keepdims=True)
    return daily_cost(samples["wip"].ravel(), levels + stocks)
