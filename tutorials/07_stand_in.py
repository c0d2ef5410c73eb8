# %% [markdown]
# # How many packers does the plant need?
#
# The answer depends on a long production line, which takes nearly all of the model's
# running time. We replace the line with a stand-in, check it, search with the fast
# model, and confirm the result on the original.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import simpy

import desim
import surrogate

QUICK = bool(os.environ.get("DESIM_QUICK"))
STAGES, SHIFT, RUNS = (6, 200, 3) if QUICK else (30, 1000, 8)


class Plant(desim.Model):
    packers: int = 3
    gap: float = 1.0

    def produce(self, env, streams, machines):
        for machine in machines:
            with machine.request() as turn:
                yield turn
                yield env.timeout(streams["work"].gamma(2, 0.35 * machine.capacity))
        return "scrap" if streams["test"].random() < 0.1 else "pass"

    def run(self, env, streams):
        machines = [simpy.Resource(env, 1 + stage % 2) for stage in range(STAGES)]
        packers, waits, lead_times = simpy.Resource(env, self.packers), [], []

        def order():
            placed = env.now
            if (yield from self.produce(env, streams, machines)) == "scrap":
                return
            made = env.now
            with packers.request() as turn:
                yield turn
                waits.append(env.now - made)
                yield env.timeout(streams["packing"].exponential(2.5))
            lead_times.append(env.now - placed)

        def arrive():
            while True:
                yield env.timeout(streams["orders"].exponential(self.gap))
                env.process(order())

        env.process(arrive())
        env.run(until=SHIFT)
        return {"lead_time": np.mean(lead_times), "packing_wait": np.mean(waits)}


# %% [markdown]
# ## Record the line and swap it
#
# `produce` is a generator function, so it is a seam as it stands. Recording at two
# loads lets the stand-in vouch for busier days too.

# %%
passages = desim.record(Plant(), Plant.produce, n=RUNS, seed=1, loads=[1, 1.25])
stand_in = surrogate.StandIn.fit(passages, seed=0)
fast = desim.substitute(Plant(), Plant.produce, stand_in)
print(passages, stand_in, sep="\n")

# %% [markdown]
# ## Can the rest of the model tell?
#
# Both models run afresh at three arrival rates. Read each error against its noise, and
# look at the wait for packing: that station is real, and feels how evenly orders leave
# the line.

# %%
report = stand_in.compare(loads=[0.6, 1, 1.2], n=RUNS, seed=2)
print(report)
report.plot()
plt.show()

# %% [markdown]
# ## Search with the fast model
#
# A packer costs as much as half a unit of lead time. The number of packers never
# varied in the records, but the line does not use it, so there is no warning.

# %%
simulator = desim.Simulator()
counts = np.arange(3, 8)
designs = [fast.replace(packers=int(count)) for count in counts]
lead_time = simulator.estimate(designs, "lead_time", n=5 * RUNS, seed=3)
total = lead_time.value + 0.5 * counts
best = int(counts[total.argmin()])

_, ax = plt.subplots(layout="constrained")
ax.plot(counts, total, "o-")
ax.set(xlabel="packers", ylabel="lead time + cost of packers", xticks=counts)
plt.show()

# %% [markdown]
# ## Confirm on the original
#
# A stand-in carries the noise of its records, so the last word goes to the real model.

# %%
print(f"{best} packers")
for name, model in [("stand-in", fast), ("original", Plant())]:
    chosen = model.replace(packers=best)
    print(name, simulator.estimate(chosen, "lead_time", n=2 * RUNS, seed=4))
