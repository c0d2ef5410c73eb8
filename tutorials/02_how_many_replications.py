# %% [markdown]
# # How many replications do I need?
#
# No number suits every model. Decide how precise the answer must be, and run until it
# is. Here a repair shop with two mechanics gets 60 jobs, and we want their mean wait.

# %%
import os

import numpy as np
import simpy

import desim
from desim import analysis, plots

QUICK = bool(os.environ.get("DESIM_QUICK"))


class Shop(desim.Model):
    mechanics: int = 2

    def run(self, env, streams):
        mechanics, waits = simpy.Resource(env, self.mechanics), []

        def job(due, minutes):
            yield env.timeout(due)
            with mechanics.request() as turn:
                yield turn
                waits.append(env.now - due)
                yield env.timeout(minutes)

        for due in streams["arrivals"].exponential(8, size=60).cumsum():
            env.process(job(due, streams["repair"].gamma(4, 14 / 4)))
        env.run()
        return {"wait": np.mean(waits), "longest": max(waits)}


# %% [markdown]
# ## A customary ten
#
# Three analysts each make ten replications, with their own seeds. Their answers differ,
# and the intervals say by how much they may.

# %%
sim = desim.Simulator()
for seed in (1, 2, 3):
    print(sim.estimate(Shop(), "wait", n=10, seed=seed))

# %% [markdown]
# ## Run until it is precise
#
# `relative=0.05` asks for an interval of 5% either side. Half the width costs four
# times the runs. For an output that may be near zero, give `absolute=` in its units.

# %%
wait = analysis.run_until(Shop(), "wait", sim, relative=0.15 if QUICK else 0.05, seed=1)
print(wait, "reached:", wait.reached)
plots.convergence(wait.samples["wait"], label="mean wait, minutes")

# %% [markdown]
# The interval is about the *mean* of all days. Single days vary far more, and no
# number of replications changes that.

# %%
plots.histogram(wait.samples["wait"], wait, label="a day's mean wait, minutes")

# %% [markdown]
# Note the long tail. A few runs that happen to miss it give a mean that is too low,
# with an interval that looks tight. So `run_until` looks first after 30 runs, and the
# interval reaches further above the mean than below it.
#
# ## Rare events need more
#
# How often does some job wait over an hour and a quarter? An event that never happened in
# a few runs is not impossible, and the interval shows that.

# %%
very_late = desim.Probability("longest", above=75)
print(sim.estimate(Shop(), very_late, n=20, seed=1))
print(
    analysis.run_until(Shop(), very_late, sim, absolute=0.05 if QUICK else 0.01, seed=1)
)
