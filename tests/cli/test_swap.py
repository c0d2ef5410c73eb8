import pytest

import desim

FERRY = """
import random, simpy
env, stays = simpy.Environment(), []
ramp = simpy.Resource(env)

def cross():
    with ramp.request() as turn:
        yield turn
        yield env.timeout(2)

def car():
    came = env.now
    yield from cross()
    stays.append(env.now - came)

def road():
    for _ in range(60):
        env.process(car())
        yield env.timeout(random.uniform(1, 5))

env.process(road())
env.run()
mean_stay = sum(stays) / 60
"""


def test_swap_lists_the_parts(command):
    (row,) = command("swap wash.py --json").data["parts"]
    assert (row["part"], row["passages"], row["visits"]) == ("car", 3, 1)
    assert "best_gain" in command("swap wash.py").out
    assert "name the part" in command("swap wash.py --out x.desim").err


@pytest.mark.filterwarnings("default::desim.DesimWarning")  # the command prints them
def test_swap_saves_a_stand_in_that_serves_the_script(command, tmp_path):
    surrogate = pytest.importorskip("surrogate")
    script, saved = tmp_path / "ferry.py", tmp_path / "cross.desim"
    script.write_text(FERRY)
    found = command(
        "swap --json -n 3 --seed 1 -o mean_stay --out", saved, script, "cross"
    )
    assert (found.data["method"], found.data["passages"]) == ("replay", 180)
    model = desim.wrap(script)
    fast = desim.substitute(
        model, "cross", surrogate.load(saved), outputs=["mean_stay"]
    )
    real, swapped = desim.Simulator(1).estimate([model, fast], "mean_stay", n=8, seed=1)
    assert real.low < swapped.value < real.high
