"""Small problems with known answers, and evaluators that need no training."""

import numpy as np

import desim


class Shop(desim.Model):
    """An exponential wait with mean 16 / (tills * speed)."""

    tills: float = 1
    speed: float = 1.0

    def run(self, env, streams):
        return {"wait": streams["wait"].exponential(mean_wait(self))}


def mean_wait(model):
    return 16 / (model.tills * model.speed)


def chance_in_time(model):
    return 1 - np.exp(-3 / mean_wait(model))


def cost(p):
    return p["tills"] + 2 * p["speed"]


def total(best):
    return mean_wait(best.model) + cost(best.params)


REAL = desim.Space(Shop, tills=desim.Real(1, 8), speed=desim.Real(0.5, 3))
WHOLE = desim.Space(Shop, tills=desim.Integer(1, 8), speed=desim.Choice([0.5, 1, 2, 3]))
MIXED = desim.Space(Shop, tills=desim.Integer(1, 8), speed=desim.Real(0.5, 3))
IN_TIME = desim.Probability("wait", below=3) >= 0.8

LEAST_REAL = 3 * 32 ** (1 / 3)  # three terms whose product is fixed
LEAST_WHOLE = 16 / 6 + 3 + 4  # 3 tills at speed 2
LONGEST_WAIT = 3 / np.log(5)
LEAST_REAL_IN_TIME = LONGEST_WAIT + 2 * np.sqrt(32 / LONGEST_WAIT)


class Formula:
    """A surrogate that knows the mean of an exponential output, times ``bias``."""

    capabilities = frozenset()
    simulated = 0

    def __init__(self, mean=mean_wait, bias=1.0):
        self.mean, self.bias, self.asked = mean, bias, 0

    def estimate(self, models, statistics, **options):
        self.asked += len(models)
        values = [self._values(models, statistic) for statistic in statistics]
        return [desim.Estimate(v, v - 1e-4, v + 1e-4) for v in values]

    def _values(self, models, statistic):
        means = self.bias * np.array([self.mean(model) for model in models], float)
        if isinstance(statistic, desim.Probability):
            return 1 - np.exp(-statistic.below / means)
        return means


class Smooth(Formula):
    capabilities = frozenset({"gradient"})

    def gradient(self, models, statistic, *, nudged, steps):
        self.asked += len(models)
        values = self._values(models, statistic)
        moved = np.array([self._values(each, statistic) for each in nudged])
        return values, (moved - values[:, None]) / steps


class Quick:
    """A simulator of ``draw(model, uniforms)`` that makes many runs at once."""

    capabilities = frozenset({"sample"})

    def __init__(self, draw=lambda model, u: -mean_wait(model) * np.log(u)):
        self.draw, self.simulated, self.calls = draw, 0, []

    def sample(self, models, n, *, seed=None, start=0, common=True):
        self.simulated += n * len(models)
        self.calls.append((list(models), seed, n))
        rows = []
        for model in models:
            bits = np.random.PCG64([seed, 0 if common else hash(model) % 2**60])
            rows.append(
                self.draw(model, np.random.Generator(bits.advance(start)).random(n))
            )
        return desim.Samples(models, {"wait": np.array(rows)}, start=start)

    def estimate(self, models, statistics, *, n=None, level=0.95, **options):
        samples = self.sample(models, n or 100, **options)
        return [statistic.of(samples, level=level) for statistic in statistics]
