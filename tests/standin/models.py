"""Ordinary SimPy models for the tests of stand-ins."""

import numpy as np
import simpy

import desim


def source(env, rng, gap, entity):
    while True:
        yield env.timeout(rng.exponential(gap))
        env.process(entity())


def erlang_stay(servers, service, gap):
    """The mean time in an M/M/c queue."""
    offered, blocked = service / gap, 1.0
    for count in range(1, servers + 1):
        blocked = offered * blocked / (count + offered * blocked)
    waits = blocked / (1 - offered / servers * (1 - blocked))
    return service + waits * service / (servers - offered)


class Clinic(desim.Model):
    """An M/M/c queue and then an M/M/1 queue, both in the part, and a desk after it."""

    doctors: int = 2
    consult: float = 1.2
    gap: float = 1.0
    clerks: int = 1
    hours: float = 1000.0

    def treat(self, env, streams, doctors, nurse):
        with doctors.request() as turn:
            yield turn
            yield env.timeout(streams["consult"].exponential(self.consult))
        with nurse.request() as turn:
            yield turn
            yield env.timeout(streams["nurse"].exponential(0.5))

    def run(self, env, streams):
        doctors, nurse = simpy.Resource(env, self.doctors), simpy.Resource(env)
        desk, stays = simpy.Resource(env, self.clerks), []

        def patient():
            arrived = env.now
            yield from self.treat(env, streams, doctors, nurse)
            stays.append(env.now - arrived)
            with desk.request() as turn:
                yield turn
                yield env.timeout(0.1)

        env.process(source(env, streams["arrivals"], self.gap, patient))
        env.run(until=self.hours)
        return {"stay": np.mean(stays), "served": len(stays)}

    @property
    def exact_stay(self):
        first = erlang_stay(self.doctors, self.consult, self.gap)
        return first + erlang_stay(1, 0.5, self.gap)
