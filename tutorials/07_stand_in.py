# %% [markdown]
# # How many machines and packers does a new plant need?
#
# The answer depends on a production line, which takes nearly all of the model's running
# time. We train a D-GGMM on lines of other lengths, drop it into the new plant, search
# with the fast model, and confirm the result on the original.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import simpy

import desim
import surrogate

QUICK = bool(os.environ.get("DESIM_QUICK"))
LENGTHS, SHIFT, RUNS = ((1, 3, 4), 250, 2) if QUICK else ((4, 6, 8, 12, 14), 2000, 8)


class Plant(desim.Model):
    stages: int = 2 if QUICK else 10
    machines: int = 3
    packers: int = 3

    def produce(self, env, streams, stations):
        for station in stations * 2:
            with station.request() as turn:
                yield turn
                yield env.timeout(streams["work"].gamma(2, 0.55))
        return "scrap" if streams["test"].random() < 0.1 else "pass"

    def run(self, env, streams):
        stations = [simpy.Resource(env, self.machines) for _ in range(self.stages)]
        packers, waits, lead_times = simpy.Resource(env, self.packers), [], []

        def order():
            placed = env.now
            if (yield from self.produce(env, streams, stations)) == "scrap":
                return
            made = env.now
            with packers.request() as turn:
                yield turn
                waits.append(env.now - made)
                yield env.timeout(streams["packing"].exponential(2.2))
            lead_times.append(env.now - placed)

        def arrive():
            while True:
                yield env.timeout(streams["orders"].exponential(1))
                env.process(order())

        env.process(arrive())
        env.run(until=SHIFT)
        return {"lead_time": np.mean(lead_times), "packing_wait": np.mean(waits)}


# %% [markdown]
# ## Trace other plants, and train
#
# `produce` is a generator function, so it can be recorded as it stands. The network must
# see how each line behaves when it is empty and when it is full, and `spells=True` drives
# it through both. None of these lines is as long as the new plant's.

# %%
plants = [Plant(stages=s, machines=m) for s in LENGTHS for m in (3, 4, 5)]
passages = desim.record(plants, Plant.produce, n=1, seed=1, spells=True)
process = surrogate.DGGMM.fit(passages, seed=0, epochs=12 if QUICK else None)
print(passages, process, sep="\n")

# %% [markdown]
# ## Can the rest of the new plant tell?
#
# A pilot run traces the new line's graph, which the network embeds. Both models then run
# afresh at two arrival rates. Read each error against its noise, and look at the wait for
# packing: that station is real, and feels how evenly orders leave the line.

# %%
fast = desim.substitute(Plant(), Plant.produce, process)
report = process.compare(Plant(), loads=[0.6, 1], n=RUNS, seed=2)
print(report)
report.plot()
plt.show()

# %% [markdown]
# ## Search with the fast model
#
# Each number of machines is another graph, and gets its own embedding. The packers lie
# outside the line, and stay real.

# %%
space = desim.Space(
    fast, machines=desim.Integer(3, 4), packers=desim.Integer(3, 4 if QUICK else 6)
)
best = desim.minimize(
    "lead_time",
    space,
    cost=lambda p: 2 * p["machines"] + 0.5 * p["packers"],
    budget=40 * RUNS,
    seed=3,
)
print(best)

# %% [markdown]
# ## Confirm on the original
#
# A stand-in carries the error of its training, so the last word goes to the real model.

# %%
simulator = desim.Simulator()
for name, model in [("stand-in", best.model), ("original", Plant(**best.params))]:
    print(name, simulator.estimate(model, "lead_time", n=2 * RUNS, seed=4))
