import json
import sys
import types

import pytest

from desim.cli.app import main

MODELS = """
import random
import simpy
import desim

print("loading")

class Shop(desim.Model):
    tills: int = 1
    rate: float = 16.0
    hours: int = 8

    def __post_init__(self):
        if self.tills < 1:
            raise ValueError("a shop needs a till")

    def run(self, env, streams):
        print("running")
        return {"wait": self.rate / self.tills * streams["wait"].uniform(0.9, 1.1)}

def line(stages=1):
    env = simpy.Environment()
    machines = [simpy.Resource(env) for _ in range(stages)]

    def job():
        for machine in machines:
            with machine.request() as turn:
                yield turn
                yield env.timeout(random.random())

    for _ in range(3):
        env.process(job())
    env.run()

def broken():
    return {"x": 1 / 0}
"""
SCRIPT = """
import simpy

WASHES = 1
CARS = 3

def car(env, wash):
    with wash.request() as turn:
        yield turn
        print("washing")
        yield env.timeout(2)

env = simpy.Environment()
bays = {"wash": simpy.Resource(env, WASHES)}
for _ in range(CARS):
    env.process(car(env, *bays.values()))
env.run(until=8)
"""


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    (folder / "shop.py").write_text(MODELS)
    (folder / "wash.py").write_text(SCRIPT)
    return folder


@pytest.fixture
def command(folder, capfd, monkeypatch):
    """Run ``desim`` with these words, in the folder of the models."""
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line, *more):
        capfd.readouterr()
        status = main([*line.split(), *map(str, more)])
        out, err = capfd.readouterr()
        data = json.loads(out) if "--json" in line and not status else None
        return types.SimpleNamespace(status=status, out=out, err=err, data=data)

    return run
