# %% [markdown]
# # From a script to the best of many layouts
#
# We have a SimPy script of a walk-in clinic, and questions that it has no constants for.
# Should the two desks share a queue? Would a fast track help, or a nurse who prepares
# patients for the doctor? We will answer them without editing the script.

# %%
import os
import tempfile
from pathlib import Path

import desim
import surrogate
from desim.models import Station

QUICK = bool(os.environ.get("DESIM_QUICK"))

script = Path(tempfile.mkdtemp()) / "clinic.py"
script.write_text("""
import random, simpy

env = simpy.Environment()
north, south = simpy.Resource(env), simpy.Resource(env)
triage, doctor = simpy.Resource(env), simpy.Resource(env, 3)

def visit(station, minutes):
    with station.request() as turn:
        yield turn
        yield env.timeout(minutes)

def patient():
    yield from visit(random.choice([north, south]), random.expovariate(1 / 8))
    yield from visit(triage, random.uniform(2, 5))
    yield from visit(doctor, random.gammavariate(4, 3.5))

def arrivals():
    while True:
        yield env.timeout(random.expovariate(1 / 5))
        env.process(patient())

env.process(arrivals())
env.run(until=600)
""")

# %% [markdown]
# ## Extract
#
# `extract` traces the script, builds a compiled network, and checks it against fresh
# runs at several capacities. It raises an error if the two disagree.

# %%
simulator = desim.Simulator()
network = desim.extract(script, n=8 if QUICK else None, seed=0)
network.report

# %%
print(network.to_python())

# %% [markdown]
# ## Edit
#
# Each edit returns a new network, so a function of a few choices describes many layouts.
# A fast track takes a share of the patients from triage. A nurse who prepares each
# patient cuts the doctor's time by a quarter.


# %%
def layout(one_queue, fast_share, nurses, doctors):
    design = network.replace({"stations.doctor.servers": doctors})
    if nurses:
        nurse = Station(desim.Uniform(low=3, high=6), servers=nurses)
        design = design.insert("nurse", nurse, before="doctor")
        design = design.replace(
            {"stations.doctor.service": desim.Gamma(mean=10.5, sd=5)}
        )
    if fast_share:
        fast = Station(desim.Exponential(mean=12))
        design = design.replace(stations={**design.stations, "fast track": fast})
        design = design.reroute("triage", {"fast track": fast_share})
    return design.pool(["north", "south"], name="desks") if one_queue else design


space = desim.Space(
    layout,
    one_queue=desim.Choice([False, True]),
    fast_share=desim.Choice([0, 0.1, 0.15, 0.2, 0.25, 0.3]),
    nurses=desim.Integer(0, 2),
    doctors=desim.Integer(3, 6),
)
layout(True, 0.2, 1, 3).as_graph().draw()


def cost(p):
    """The staff of a layout, priced in minutes of a patient's stay."""
    return 6 * p["doctors"] + 2.5 * p["nurses"] + 3 * bool(p["fast_share"])


# %% [markdown]
# ## One surrogate for all the structures
#
# The layouts differ in their stations and routes, so the GGMM reads each one's graph. It
# learns from about half of them, and answers for any statistic of the stay.

# %%
designs = space.sample(30 if QUICK else 80, seed=0)
samples = simulator.sample(designs, 20 if QUICK else 400, seed=0, common=False)
net = surrogate.GGMM.fit(samples, outputs=["stay"], epochs=2 if QUICK else None, seed=0)
net.report

# %% [markdown]
# ## Search, and confirm
#
# `minimize` searches on the surrogate, and then simulates its answer afresh.

# %%
best = desim.minimize(
    "stay", space, net, cost=cost, evaluations=20 if QUICK else None, seed=0
)
print(best.params)
print("predicted:", best.predicted)
print("simulated:", best.estimate)
best.model.as_graph().draw()

# %% [markdown]
# Last, we set it beside today's clinic. These intervals include the error of the inputs
# that were estimated from traces, so more replications would hardly narrow them. A larger
# `n` in `extract` would.

# %%
layouts = {"today": network, "best": best.model}
desim.analysis.compare(layouts, "stay", simulator, baseline="today", n=1000, seed=1)
