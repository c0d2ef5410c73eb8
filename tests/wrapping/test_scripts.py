import pickle
import random
import sys
import textwrap

import numpy as np
import pytest

import desim

SCRIPT = """
import random
import simpy

SERVERS, HOURS = 1, 5
END = HOURS * 60
TIMES = {"service": 0.5}
served = 0
waits = []

class g:
    rate: float = 1.0

def customer(env, desk):
    global served
    with desk.request() as turn:
        yield turn
        yield env.timeout(TIMES["service"])
    served += 1

def arrivals(env, desk):
    while True:
        yield env.timeout(draw() / g.rate)
        env.process(customer(env, desk))

if __name__ == "__main__":
    SEEDING
    env = simpy.Environment()
    desk = simpy.Resource(env, SERVERS)
    env.process(arrivals(env, desk))
    env.run(until=END)
    print("served", served)
"""
SEEDINGS = [
    "random.seed(42); draw = lambda: random.expovariate(1)",
    "rng = random.Random(42); draw = lambda: rng.expovariate(1)",
    "import numpy as np; np.random.seed(42); draw = np.random.exponential",
    "from numpy.random import default_rng; draw = default_rng(seed=42).exponential",
    "import numpy as np; draw = np.random.default_rng().exponential",
    "import numpy as np; SEED = 42; draw = np.random.RandomState(SEED).exponential",
]
sim = desim.Simulator(workers=1)


def script(folder, seeding=SEEDINGS[0]):
    (folder / "shop.py").write_text(SCRIPT.replace("SEEDING", seeding))
    return folder / "shop.py"


def test_constants_are_parameters_and_variables_are_not(tmp_path):
    model = desim.wrap(script(tmp_path), {"g.rate": 2}, SERVERS=3)
    expected = {"SERVERS": 3, "HOURS": 5, "TIMES": {"service": 0.5}, "g.rate": 2}
    assert model.params == expected
    assert pickle.loads(pickle.dumps(model)) == model != model.replace(HOURS=1)
    with pytest.raises(ValueError, match="did you mean 'SERVERS'"):
        model.replace(SERVER=2)
    with pytest.raises(ValueError, match="changes 'served'"):
        model.replace(served=2)


def test_a_script_that_only_prints_has_the_waits_of_an_md1_queue(tmp_path, capsys):
    model = desim.wrap(
        script(tmp_path), {"TIMES.service": 0.25, "g.rate": 2, "HOURS": 2}
    )
    wait, busy, arrivals = sim.estimate(
        model, ["desk.wait", "desk.utilization", "arrivals"], n=20, seed=1, level=0.999
    )
    assert wait.low < 0.5 * 0.25 / (2 * 0.5) < wait.high
    assert busy.low < 0.5 < busy.high
    assert arrivals.low < 240 < arrivals.high  # END follows HOURS
    assert capsys.readouterr().out == ""
    assert model.as_graph().nodes["desk"]["service"] == pytest.approx(0.25)


@pytest.mark.parametrize("seeding", SEEDINGS)
def test_a_script_that_seeds_itself_still_varies_and_repeats(tmp_path, seeding):
    model = desim.wrap(script(tmp_path, seeding), END=30)
    before = random.seed, np.random.default_rng, random.getstate(), list(sys.path)
    first, again = (sim.sample(model, 3, seed=1)["desk.utilization"] for _ in range(2))
    assert len(set(first)) == 3 and first.tolist() == again.tolist()
    assert (random.seed, np.random.default_rng, random.getstate(), sys.path) == before


def test_a_module_beside_the_script_starts_afresh(tmp_path):
    (tmp_path / "tally_beside.py").write_text("runs = []")
    text = """
        import simpy, sys, tally_beside
        tally_beside.runs.append(1)
        env = simpy.Environment()
        desk = simpy.Resource(env, len(tally_beside.runs))
        desk.request()
        env.run(until=1)
        sys.exit(0)
    """
    (tmp_path / "main.py").write_text(textwrap.dedent(text))
    samples = sim.sample(desim.wrap(tmp_path / "main.py"), 2)
    assert samples["desk.utilization"].tolist() == [1, 1]


def test_a_missing_script_and_one_without_stations_are_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="no script"):
        desim.wrap(tmp_path / "absent.py")
    (tmp_path / "empty.py").write_text("import simpy; simpy.Environment().run(1)")
    with pytest.raises(desim.SimulationError, match="no Resource"):
        sim.sample(desim.wrap(tmp_path / "empty.py"), 1)


@pytest.mark.parametrize(
    "generator", ["RandomState(42)", "RandomState()", "Generator(PCG64(seed=1))"]
)
def test_a_script_that_seeds_one_of_numpys_classes_still_varies(generator, tmp_path):
    (tmp_path / "once.py").write_text(
        "import simpy\n"
        "from numpy.random import PCG64, Generator, RandomState\n"
        "env = simpy.Environment()\n"
        "till = simpy.Resource(env)\n"
        "turn = till.request()\n"
        f"env.run({generator}.random())\n"
        "till.release(turn)\n"
    )
    model, simulator = desim.wrap(tmp_path / "once.py"), desim.Simulator(workers=1)
    first, again = (simulator.sample(model, 5, seed=1)["till.hold"] for _ in range(2))
    assert len(set(first)) == 5
    assert first.tolist() == again.tolist()
