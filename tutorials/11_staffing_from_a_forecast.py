# %% [markdown]
# # How many doctors does this morning's forecast call for?
#
# Each morning a clinic gets a forecast: how many patients an hour, and what share of
# them will need a long consultation. The roster must be settled at once. We simulate
# beforehand, over all the forecasts that can occur, and learn a *policy*.

# %%
import os
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import simpy

import desim
import surrogate

QUICK = bool(os.environ.get("DESIM_QUICK"))

# %% [markdown]
# ## The model
#
# The forecast and the decision are both ordinary parameters. A doctor's shift costs
# 600, and an hour of a patient's waiting counts as 40.


# %%
class Clinic(desim.Model):
    per_hour: float = 10.0
    long_share: float = 0.3
    doctors: int = 4

    def run(self, env, streams):
        doctors, waits = simpy.Resource(env, self.doctors), []

        def patient(minutes):
            came = env.now
            with doctors.request() as turn:
                yield turn
                waits.append(env.now - came)
                yield env.timeout(minutes)

        def door():
            while env.now < 480:
                is_long = streams["kind"].random() < self.long_share
                minutes = streams["consult"].gamma(4, (35 if is_long else 12) / 4)
                env.process(patient(minutes))
                yield env.timeout(streams["door"].exponential(60 / self.per_hour))

        env.process(door())
        env.run()
        return {"waiting": 40 * sum(waits) / 60}


def wages(p):
    return 600 * p["doctors"]


# %% [markdown]
# ## Learn the policy
#
# One space holds the range of the forecasts and of the roster. `observed` says which
# variables are given to us; the policy chooses the rest.

# %%
space = desim.Space(
    Clinic,
    per_hour=desim.Real(4, 20),
    long_share=desim.Real(0.1, 0.6),
    doctors=desim.Integer(1, 12),
)
policy = surrogate.Policy.fit(
    "waiting",
    space,
    observed=["per_hour", "long_share"],
    cost=wages,
    budget=500 if QUICK else 12_000,
    seed=0,
)
policy(per_hour=14.0, long_share=0.35)

# %% [markdown]
# ## Is it any good?
#
# The report simulates new forecasts. A negative regret is what the policy saves in a
# day: against the best roster that ignores the forecast, and against a small search
# made afresh for each forecast.

# %%
policy.report

# %% [markdown]
# ## The whole rule at a glance

# %%
rates, shares = np.meshgrid(np.linspace(4, 20, 60), np.linspace(0.1, 0.6, 30))
grid = policy.decide({"per_hour": rates.ravel(), "long_share": shares.ravel()})
doctors = grid["doctors"].to_numpy().reshape(rates.shape)

_, ax = plt.subplots()
colours = plt.get_cmap("viridis", np.ptp(doctors) + 1)
ends = {"vmin": doctors.min() - 0.5, "vmax": doctors.max() + 0.5}
plt.colorbar(
    ax.pcolormesh(rates, shares, doctors, cmap=colours, **ends), label="doctors"
)
ax.set(xlabel="patients an hour", ylabel="share of long consultations")

# %% [markdown]
# ## Check one morning the slow way
#
# Simulating every roster on the same days shows where the policy's answer falls.

# %%
today = {"per_hour": 14.0, "long_share": 0.35}
rosters = np.arange(4, 10)
models = [Clinic(doctors=int(n), **today) for n in rosters]
days = desim.Simulator().sample(models, 10 if QUICK else 200, seed=1)

_, ax = plt.subplots()
ax.plot(rosters, days["waiting"].mean(axis=1) + 600 * rosters, "o-")
ax.axvline(policy(today)["doctors"], color="C1", label="the policy's choice")
ax.set(xlabel="doctors", ylabel="wages and waiting, a day")
ax.legend()

# %% [markdown]
# ## Hand it over
#
# The saved file needs neither the model nor a simulation. On the command line,
# `desim predict roster.desim week.csv` does the same as this cell. A forecast outside
# the ranges above would give a warning.

# %%
week = pd.DataFrame(
    {
        "day": ["Mon", "Tue", "Wed", "Thu", "Fri"],
        "per_hour": [18, 12, 9, 11, 15],
        "long_share": [0.3, 0.25, 0.5, 0.3, 0.2],
    }
)
with tempfile.TemporaryDirectory() as folder:
    policy.save(Path(folder) / "roster.desim")
    roster = surrogate.load(Path(folder) / "roster.desim")
week.join(roster.decide(week))
