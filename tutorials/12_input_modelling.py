# %% [markdown]
# # Which input model should feed my simulation?
#
# A help desk has logged its service times. The usual step is to fit a distribution and
# draw from it. Here that comes close to the histogram and misjudges the waits. We see
# why, learn the process instead, and test both models on data that neither has seen.

# %%
import os
import warnings

import matplotlib.pyplot as plt
import numpy as np

import desim
import surrogate
from desim.inputs import fit_distribution
from desim.models import QueueingNetwork, Station

QUICK = bool(os.environ.get("DESIM_QUICK"))
rng = np.random.default_rng(1)

# %% [markdown]
# ## The data
#
# We make the log ourselves, so that the truth is known. The desk's software has slow
# spells of about 25 calls, in which a call takes 6 minutes on average and not 2.5.


# %%
class TrueService:
    def stream(self, rng):
        slow = rng.random() < 1 / 3
        while True:
            yield rng.gamma(3, (6 if slow else 2.5) / 3)
            slow ^= rng.random() < (0.04 if slow else 0.02)


log = np.fromiter(TrueService().stream(rng), float, 6000 if QUICK else 40_000)
earlier, later = np.split(log, [len(log) * 2 // 3])

_, ax = plt.subplots(figsize=(8, 2.5), layout="constrained")
ax.plot(earlier[:500], linewidth=0.7)
ax.set(xlabel="call", ylabel="minutes")

# %% [markdown]
# ## A named distribution
#
# `fit_distribution` ranks the families, and warns of what none of them can capture.

# %%
with warnings.catch_warnings():
    warnings.simplefilter("ignore", desim.DesimWarning)  # the report says it too
    fit = fit_distribution(earlier, families=["gamma", "lognormal"])
print(fit)
fit.plot()

# %% [markdown]
# ## A learned process
#
# NIM takes the same values, in the order in which they occurred. We tell it nothing of
# the spells. Its autocorrelation follows the data's, while independent draws have none.

# %%
nim = surrogate.NIM.fit(earlier, seed=0, epochs=12 if QUICK else None)
nim.report

# %%
series = {
    "later data": later,
    "fitted distribution": fit.best.sample(rng, len(log)),
    "NIM": nim.sample(rng, len(log)),
}
lags = range(1, 41)
_, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
for name, x in series.items():
    ax.plot(lags, [np.corrcoef(x[k:], x[:-k])[0, 1] for k in lags], label=name)
ax.set(xlabel="lag, in calls", ylabel="correlation")
ax.legend(frameon=False)

# %% [markdown]
# ## Can a classifier tell them from the later data?
#
# The test cuts each series into stretches of 100 calls. A classifier learns from half
# of them and is scored on the rest. It also says what gave a model away. With enough
# data any model is found out, so read the AUC too: 0.5 is a coin toss, and 1 is certain.

# %%
for name in ("fitted distribution", "NIM"):
    print(name, surrogate.classifier_test(later, series[name], window=100, seed=0))
    print()

# %% [markdown]
# ## Does it matter?
#
# Each model is a station's service time. Calls pile up during a slow spell, and
# independent draws have no spells, so they promise far shorter waits.

# %%
services = {"truth": TrueService(), "fitted distribution": fit.best, "NIM": nim}
desks = [
    QueueingNetwork(
        stations={"desk": Station(service=service)},
        arrivals={"desk": desim.Exponential(mean=5.5)},
        horizon=4000 if QUICK else 20_000,
        warm_up=500,
    )
    for service in services.values()
]
simulator = desim.Simulator(workers=1, engine="simpy")
waits = simulator.estimate(desks, "desk.wait", n=5 if QUICK else 20, seed=1)

_, ax = plt.subplots(figsize=(6, 2), layout="constrained")
reach = waits.value - waits.low, waits.high - waits.value
ax.barh(list(services), waits.value, xerr=reach, height=0.6)
ax.invert_yaxis()
ax.set(xlabel="mean wait in minutes, with its 95% interval")

# %% [markdown]
# ## What to take away
#
# Start with `fit_distribution`, or `fit_schedule` for arrivals. If it gives no warning,
# keep its answer: it is simpler and runs faster. If it warns of dependence, learn the
# process, and check it on later data. `nim.save("service.desim")` keeps the result.
