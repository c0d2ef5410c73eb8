"""Small models for the tests of running."""

import os
import signal
from pathlib import Path

import numpy as np
import simpy

import desim


class Desk(desim.Model):
    servers: int = 1
    service: float = 0.8

    def run(self, env, streams):
        desk, waits, arrivals = simpy.Resource(env, self.servers), [], []

        def customer():
            came = env.now
            with desk.request() as turn:
                yield turn
                waits.append(env.now - came)
                yield env.timeout(streams["service"].exponential(self.service))

        def source():
            while True:
                yield env.timeout(streams["arrivals"].exponential(1))
                arrivals.append(env.now)
                env.process(customer())

        env.process(source())
        env.run(until=8)
        return {"total": sum(waits), "waits": waits, "arrivals": arrivals}


class Draw(desim.Model):
    scale: float = 1.0

    def run(self, env, streams):
        return {"x": self.scale * streams["x"].random()}


class Failing(desim.Model):
    at: tuple = (3,)
    error: type = ZeroDivisionError

    def deep_inside(self):
        raise self.error("no patients")

    def run(self, env, streams):
        if streams.replication in self.at:
            self.deep_inside()
        return {"x": streams["x"].random()}


class Killer(desim.Model):
    """Kills its worker in replication 7: once if it has a marker file, else always."""

    parent: int
    marker: str = ""

    def run(self, env, streams):
        first = not (self.marker and Path(self.marker).exists())
        if streams.replication == 7 and first and os.getpid() != self.parent:
            if self.marker:
                Path(self.marker).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return {"x": streams["x"].random()}


def draws(seed, n, start=0):
    """What Draw() gives, from the streams alone."""
    return [desim.Streams(seed, r)["x"].random() for r in range(start, start + n)]


def assert_same(a, b):
    assert a.outputs == b.outputs
    for name in a.outputs:
        np.testing.assert_array_equal(a[name], b[name])
    for name in a.lengths:
        np.testing.assert_array_equal(a.lengths[name], b.lengths[name])
