import concurrent.futures
import pickle
import random
import sys
import textwrap

import numpy as np
import pytest
import simpy

import desim
from tests.tracing.shops import single_server, use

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


def test_observing_keeps_the_models_own_outputs_and_numbers_in_any_thread():
    plain = desim.wrap(single_server, until=100)
    observed = desim.observe(plain, warm_up=10).replace(servers=2)
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        threaded = desim.Simulator(executor=pool).sample(observed, 6, seed=1)
    alone = sim.sample(observed, 6, seed=1)
    assert alone["value"].tolist() == sim.sample(plain, 6, seed=1)["value"].tolist()
    assert alone["desk.queue"].tolist() == threaded["desk.queue"].tolist()
    assert observed.params["servers"] == 2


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


def overloaded(until=60):
    """Three arrive for each two that can be seen, and the latest is seen first."""
    env = simpy.Environment()
    desk = simpy.PriorityResource(env, 2)
    arrivals = np.cumsum(np.random.exponential(1, 200))
    for at in arrivals[arrivals < 60]:
        env.process(use(env, desk, random.expovariate(1 / 3), at=at, priority=-at))
    env.run(until)


def test_the_wait_of_an_understaffed_station_is_that_of_running_until_all_have_left():
    model = desim.observe(desim.wrap(overloaded))
    cut, drained = (sim.sample(model.replace(until=u), 40, seed=1) for u in (60, None))
    error = cut["desk.wait"] - drained["desk.wait"]
    assert abs(error.mean()) < 3 * error.std() / 40**0.5
    assert drained["desk.wait"] == pytest.approx(drained["desk.wait_of_started"])
    assert cut["desk.wait_of_started"].mean() < 0.4 * drained["desk.wait"].mean()


def test_the_wait_counts_those_who_give_up():
    def shop():
        env = simpy.Environment()
        desk = simpy.Resource(env)

        def impatient():
            with desk.request() as turn:
                yield turn | env.timeout(3)

        env.process(use(env, desk, 5))
        env.process(impatient())
        env.run()

    run = sim.sample(desim.observe(desim.wrap(shop)), 1)
    assert (run["desk.wait"], run["desk.wait_of_started"]) == (1.5, 0)
