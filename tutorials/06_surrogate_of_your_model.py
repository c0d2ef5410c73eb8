# %% [markdown]
# # How do I explore a SimPy model that is too slow to run everywhere?
#
# Simulate a few hundred designs once, and train a surrogate on them. It then answers
# for any design in that range at once, with an interval for its own error.
#
# The model below is plain SimPy, as you might have it already. It knows nothing of
# desim.

# %%
import os
import random
import statistics

import simpy

import desim
import surrogate
from desim import analysis, plots

QUICK = bool(os.environ.get("DESIM_QUICK"))


def packing_line(pickers=3, packers=2, pick_time=4.0, pack_time=3.0):
    env = simpy.Environment()
    picking, packing = simpy.Resource(env, pickers), simpy.Resource(env, packers)
    lead_times = []

    def order():
        placed = env.now
        for station, mean in ((picking, pick_time), (packing, pack_time)):
            with station.request() as turn:
                yield turn
                yield env.timeout(random.expovariate(1 / mean))
        lead_times.append(env.now - placed)

    def orders():
        for _ in range(30 if QUICK else 150):
            yield env.timeout(random.expovariate(1 / 2))
            env.process(order())

    env.process(orders())
    env.run()
    return {"lead_time": statistics.mean(lead_times)}


# %% [markdown]
# ## Say what may vary, and simulate
#
# `wrap` makes a model of the function, and seeds `random` for each replication. Many
# designs with few runs each teach more than the reverse. Pass `common=False`: noise
# that all designs share would not average out.

# %%
line = desim.wrap(packing_line)
space = desim.Space(
    line,
    pickers=desim.Integer(3, 6),
    packers=desim.Integer(2, 4),
    pick_time=desim.Real(3, 5),
    pack_time=desim.Real(2, 3.6),
)
sim = desim.Simulator()
designs = space.sample(120 if QUICK else 400, seed=0)
samples = sim.sample(designs, 5 if QUICK else 20, seed=0, common=False)
plots.design(designs, "pick_time", "pack_time")

# %% [markdown]
# ## Train, and check
#
# The report gives the error on designs that were held out, beside the noise of the
# simulation itself. Then we test it ourselves, on new designs with more runs.

# %%
options = {"epochs": 10, "structure": "fixed"} if QUICK else {}
net = surrogate.fit(samples, seed=0, **options)
print(net.report)

# %%
inside = {"pick_time": desim.Real(3.1, 4.9), "pack_time": desim.Real(2.1, 3.5)}
inner = desim.Space(line, space.variables | inside)
fresh = inner.sample(5 if QUICK else 20, seed=1)
plots.predicted_against_simulated(
    net.estimate(fresh, "lead_time"),
    sim.estimate(fresh, "lead_time", n=20 if QUICK else 100, seed=1, common=False),
    label="lead time",
)

# %% [markdown]
# ## Explore
#
# The surrogate takes the same calls as the simulator. Which variables matter? Sobol's
# indices need thousands of designs, which now cost nothing.

# %%
points = 64 if QUICK else 2048
plots.sensitivity(
    analysis.sobol_indices(inner, "lead_time", net, points=points, seed=0)
)

# %%
times = [2.1 + 0.1 * step for step in range(15)]
grid = analysis.factorial(line.replace(pickers=4), packers=[2, 3], pack_time=times)
lead_time = net.estimate(grid, "lead_time")
plots.response(grid, lead_time, "pack_time", by="packers", label="lead time")

# %% [markdown]
# ## Confirm
#
# Before you act on a design, simulate it. Outside the ranges that it was trained on,
# the surrogate warns, and its interval no longer holds.

# %%
chosen = line.replace(pickers=4, packers=3)
print("surrogate: ", net.estimate(chosen, "lead_time"))
print("simulation:", sim.estimate(chosen, "lead_time", n=20 if QUICK else 200, seed=2))
