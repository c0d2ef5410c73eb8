"""Writing a script and its modules to a folder, and running it."""

import textwrap

import desim

SIM = desim.Simulator(workers=1)

# Four cars come at once and take 2 each, so one bay has the waits 0, 2, 4 and 6.
WASH = """
import simpy

def wash(bays):
    env, waits = simpy.Environment(), []
    bay = simpy.Resource(env, bays)
    def car():
        with bay.request() as turn:
            yield turn
            waits.append(env.now)
            yield env.timeout(2)
    for _ in range(4):
        env.process(car())
    env.run()
    mean_wait = sum(waits) / 4
    return mean_wait
"""


def write(folder, main, **modules):
    """The path of ``main.py``. A module named ``a__b`` is ``a/b.py``."""
    for name, text in ({"main": main} | modules).items():
        path = folder / f"{name.replace('__', '/')}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text))
    return folder / "main.py"


def once(model):
    """The outputs of one replication, as plain numbers and lists."""
    samples = SIM.sample(model, 1, seed=1)
    return {name: samples[name][0].tolist() for name in samples.outputs}
