# %% [markdown]
# # How long must the model warm up?
#
# A plant that never stops has no natural start, but its simulation begins empty, and
# the first parts wait too little. To learn the long-run wait, drop that stretch and
# run long enough after it. One machine at a load of 0.9 is a good test, because theory
# gives the answer: 8.1.

# %%
import os

import simpy

import desim
from desim import analysis, plots

QUICK = bool(os.environ.get("DESIM_QUICK"))
LOAD = 0.7 if QUICK else 0.9


class Machine(desim.Model):
    parts: int = 300 if QUICK else 2000

    def run(self, env, streams):
        machine, waits = simpy.Resource(env), []

        def part():
            came = env.now
            with machine.request() as turn:
                yield turn
                waits.append(env.now - came)
                yield env.timeout(streams["work"].exponential(LOAD))

        def source():
            for _ in range(self.parts):
                yield env.timeout(streams["arrivals"].exponential(1))
                env.process(part())

        env.process(source())
        env.run()
        return {"waits": waits}


truth = analysis.mmc(arrival_rate=1, service_rate=1 / LOAD, servers=1).wait

# %% [markdown]
# ## Find the warm-up
#
# One run is too noisy to show it. Welch's plot averages many, part by part, and
# smooths the result. The dashed line is the cut that the MSER-5 rule picks.

# %%
sim = desim.Simulator()
waits = sim.sample(Machine(), 150 if QUICK else 300, seed=1)["waits"]
cut = analysis.warm_up(waits)
plots.welch(waits, label="wait").axhline(truth, color="black", linewidth=0.8)

# %% [markdown]
# ## Many runs, each without its start
#
# The mean of each run is one independent value. The start pulls the estimate down, and
# more replications would only narrow the interval around the wrong number.

# %%
print(f"theory: {truth:.2f}")
stretches = {"before the cut": waits[:, :cut], "all": waits, "after": waits[:, cut:]}
for name, stretch in stretches.items():
    print(f"{name}:", analysis.interval(stretch.mean(axis=1)))

# %% [markdown]
# ## Or one long run
#
# This pays for the warm-up once. But a part that waits long is followed by others that
# do, so the run holds much less information than its length suggests.

# %%
long_run = Machine(parts=15_000 if QUICK else 300_000)
path = sim.sample(long_run, 1, seed=2)["waits"][0, cut:]
worth = analysis.effective_sample_size(path)
print(f"{len(path):,} waits are worth {worth:,.0f} independent ones")
plots.correlogram(path, lags=1000)

# %% [markdown]
# `batch_means` cuts the run into batches that are long enough to be nearly
# independent. It warns if the run is too short for that, as `interval` does if you
# hand it the raw waits.

# %%
print(analysis.batch_means(path))
plots.batches(path, label="wait").axhline(truth, color="black", linewidth=0.8)
