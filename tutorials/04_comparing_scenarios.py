# %% [markdown]
# # Which of these scenarios is really better?
#
# A help desk can hire one more agent, train its agents to be a little faster, or
# answer short calls first. We want to know which changes shorten the wait, by how
# much, and which differences are only noise.

# %%
import os

import numpy as np
import simpy

import desim
from desim import analysis, plots

QUICK = bool(os.environ.get("DESIM_QUICK"))


class HelpDesk(desim.Model):
    agents: int = 3
    talk: float = 6.0  # minutes
    short_first: bool = False

    def run(self, env, streams):
        agents, waits = simpy.PriorityResource(env, self.agents), []

        def call(due, minutes):
            yield env.timeout(due)
            with agents.request(minutes if self.short_first else 0) as turn:
                yield turn
                waits.append(env.now - due)
                yield env.timeout(minutes)

        for due in (
            streams["calls"].exponential(2.1, size=50 if QUICK else 150).cumsum()
        ):
            env.process(call(due, streams["talk"].gamma(2, self.talk / 2)))
        env.run()
        return {"wait": np.mean(waits), "longest": max(waits)}


scenarios = {
    "today": HelpDesk(),
    "hire": HelpDesk(agents=4),
    "train": HelpDesk(talk=5.4),
    "short first": HelpDesk(short_first=True),
}

# %% [markdown]
# ## Compare the differences
#
# `compare` gives every scenario the same calls, so a busy day is busy in all of them
# and cancels from their differences. It also allows for their number: with six
# separate 95% intervals, one would be wrong far more often than one time in twenty.
# These hold *together*.

# %%
sim = desim.Simulator()
waits = analysis.compare(scenarios, "wait", sim, n=150 if QUICK else 300, seed=1)
print(waits)
print("not beaten by any other:", waits.best())
plots.comparison(waits)

# %% [markdown]
# "Unclear" does not mean equal. Read the interval: if all of it is too small to
# matter, choose by cost; if not, run more.
#
# ## Look at more than the mean
#
# Short calls go first at the expense of long ones. With `baseline`, each scenario is
# set against one other only.

# %%
someone_stuck = desim.Probability("longest", above=45)
stuck = analysis.compare(scenarios, someone_stuck, sim, baseline="today", n=50, seed=1)
print(stuck)

# %% [markdown]
# ## Changes in combination
#
# A factorial design runs every combination. The lines are not parallel: training gains
# much with three agents and little with five.

# %%
grid = analysis.factorial(HelpDesk(), agents=[3, 4, 5], talk=[5.4, 6.0])
means = sim.estimate(grid, "wait", n=150 if QUICK else 200, seed=1)
plots.response(grid, means, "agents", by="talk", label="mean wait, minutes")
