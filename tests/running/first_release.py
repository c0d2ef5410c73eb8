"""The models of ``saved/store-0.1.0``, which release 0.1.0 wrote by running this file.

Their code is part of their keys, so it must not change.
"""

import random
import sys

import numpy as np

import desim
from desim import Mean
from desim.models import ActivityNetwork, QueueingNetwork, Station


class Shop(desim.Model):
    prices: dict = {"bread": 2}  # noqa: RUF012
    opening: desim.Schedule = desim.Schedule({0: 1, 5: 2}, period=10)
    basket: desim.Lognormal = desim.Lognormal(mean=2, sd=1)

    def run(self, env, streams):
        came = self.opening.arrival_times(streams["arrivals"], until=20)
        baskets = self.basket.sample(streams["baskets"], len(came))
        return {Mean("sales").output: baskets.sum() * self.prices["bread"]}


class FixedSeed(desim.Model):
    def run(self, env, streams):
        return {"x": streams["x"].random() + np.random.default_rng(42).random()}


def seeded(seed, scale=2):
    return scale * np.random.default_rng(seed).random()


def half_fixed():
    np.random.seed(3)
    return np.random.random() + random.random()


STILL_RIGHT = [Shop(), desim.wrap(seeded), ActivityNetwork(means=[1, 2])]
NOW_REFUSED = [FixedSeed(), desim.wrap(half_fixed)]
NOW_DIFFERENT = QueueingNetwork(
    stations={"desk": Station(service=desim.Exponential(mean=0.9))},
    arrivals={"desk": desim.Exponential(mean=1)},
    horizon=20,
)

if __name__ == "__main__":
    for model in [*STILL_RIGHT, *NOW_REFUSED, NOW_DIFFERENT]:
        desim.Simulator(store=sys.argv[1], workers=1).sample(model, 6, seed=1)
