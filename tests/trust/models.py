import simpy

import desim


class Desk(desim.Model):
    """Its mean cost is known, and designs that share random numbers share their noise."""

    a: float = 1.0
    b: float = 1.0
    c: float = 1.0
    tax: float = 1.0

    def run(self, env, streams):
        return {"cost": self.mean * streams["luck"].gamma(16, 1 / 16)}

    @property
    def mean(self):
        return self.tax * (2 + self.a * self.b + 1 / self.c)


SPACE = desim.Space(Desk, dict.fromkeys("abc", desim.Real(1, 3)))


class Ward(desim.Model):
    """Three stations in a row, each of which takes a job a minute."""

    porters: int = 3
    nurses: int = 3
    doctors: int = 3
    minutes: float = 0.9

    def run(self, env, streams):
        door = simpy.Resource(env, self.porters)
        scan = simpy.Resource(env, self.nurses)
        room = simpy.Resource(env, self.doctors)
        stays = []

        def patient():
            arrived = env.now
            for i, (station, mean) in enumerate(
                [(door, 0.9), (scan, 0.9), (room, self.minutes)]
            ):
                with station.request() as turn:
                    yield turn
                    yield env.timeout(streams[i].exponential(mean))
            stays.append(env.now - arrived)

        def arrivals():
            while True:
                yield env.timeout(streams["arrivals"].exponential(1))
                env.process(patient())

        env.process(arrivals())
        env.run(until=100)
        return {"stay": sum(stays) / len(stays)}
