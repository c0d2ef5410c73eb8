"""The same networks in cimba, whose C engine needs a process of its own.

It reads ``[width, onward stations, means, horizon]`` lists as JSON, one a line, and
answers each with its station visits in a processor second.
"""

import json
import sys
import time

import cimba as cb


class Plain(cb.Model):
    """A server that takes customers from a store, as cimba's own examples do."""

    mean: cb.Param[float] = 1.0
    fed: cb.Param[float] = 0.0
    queue: cb.Store[int]
    following: cb.Ref["Plain"] | None = None
    visits: cb.Output[float]

    @cb.on_start
    def start(self):
        self.visits = 0.0

    @cb.process
    def source(self):
        while self.fed > 0:
            cb.hold(cb.random.exponential(1.0))
            self.queue.put(0)

    @cb.process
    def server(self):
        while True:
            kind = self.queue.get()
            cb.hold(cb.random.exponential(self.mean))
            self.visits += 1.0
            if self.following is not None:
                self.following.queue.put(kind)


class Ranked(cb.Model):
    """The same with three classes, priorities and two ways on."""

    mean: cb.Param[float] = 1.0
    step: cb.Param[float] = 0.0
    fed: cb.Param[float] = 0.0
    queue: cb.PriorityStore[int]
    following: cb.Ref["Ranked"] | None = None
    other: cb.Ref["Ranked"] | None = None
    visits: cb.Output[float]

    @cb.on_start
    def start(self):
        self.visits = 0.0

    @cb.process
    def source(self):
        while self.fed > 0:
            cb.hold(cb.random.exponential(1.0))
            kind = cb.random.dice(0, 2)
            self.queue.put(kind, -kind)

    @cb.process
    def server(self):
        while True:
            kind = self.queue.get()
            cb.hold(cb.random.exponential(self.mean + self.step * kind))
            self.visits += 1.0
            onward = self.following if cb.random.bernoulli(0.5) else self.other
            if onward is not None:
                onward.queue.put(kind, -kind)


class Line(cb.Model):
    stations: list[Plain]


class Network(cb.Model):
    stations: list[Ranked]


def speed(width, onward, means, horizon):
    """Station visits in a processor second, after a first run has compiled it."""
    ranked = len(means) > 1
    model = Network() if ranked else Line()
    model.stations = stations = [Ranked() if ranked else Plain() for _ in onward]
    for index, (station, targets) in enumerate(zip(stations, onward, strict=True)):
        station.mean, station.fed = means[0], float(index < width)
        if targets:
            station.following = stations[targets[0]]
        if targets and ranked:
            station.other = stations[targets[1]]
        if ranked:
            station.step = means[1] - means[0]
    for duration in (10, horizon):
        window = cb.Window(warmup=0, duration=duration)
        experiment = cb.Experiment(model, replications=1, window=window, seed=1)
        began = time.process_time()
        results = experiment.run(workers=1)
        seconds = time.process_time() - began
    return sum(float(results[s].visits.values.sum()) for s in stations) / seconds


if __name__ == "__main__":
    for line in sys.stdin:
        print(speed(*json.loads(line)), flush=True)
