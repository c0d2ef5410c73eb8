# %% [markdown]
# # Can I trust this surrogate?
#
# A surrogate always gives a number. Before staking a decision on it, ask four things:
# how wide is its interval, does that hold up on fresh runs, is my design in its range,
# and does its answer have a sensible cause?

# %%
import os

import desim
import surrogate
from desim.models import QueueingNetwork, Station

QUICK = bool(os.environ.get("DESIM_QUICK"))


def clinic(triage=0.6, scan=0.6, doctor=0.6):
    hours = {"triage": triage, "scan": scan, "doctor": doctor}
    return QueueingNetwork(
        stations={
            name: Station(service=desim.Exponential(mean=mean))
            for name, mean in hours.items()
        },
        arrivals={"triage": desim.Exponential(mean=1)},
        routing={"triage": {"scan": 1}, "scan": {"doctor": 1}},
        horizon=300,
        warm_up=50,
    )


space = desim.Space(
    clinic, dict.fromkeys(["triage", "scan", "doctor"], desim.Real(0.3, 0.8))
)
sim = desim.Simulator()
net = surrogate.learn(
    space, sim, budget=400 if QUICK else 1500, outputs=["sojourn"], seed=0
)
net.report

# %% [markdown]
# The error is about the same as the noise, so these labels cannot tell how good the
# surrogate is, and its intervals stay on the safe side. A few precisely simulated
# designs can tell.

# %%
precise = sim.sample(
    space.sample(40 if QUICK else 100, seed=1), 300, seed=1, common=False
)
net = net.calibrate(precise)
net.report

# %% [markdown]
# ## Does it hold up on fresh runs?
#
# Points should lie on the diagonal of the first and last panels, and on or above it in
# the middle one.

# %%
check = surrogate.validate(net, sim, space.sample(30, seed=2), n=400, seed=2)
check.plot()
check

# %% [markdown]
# ## Is my design in its range?
#
# A scan of 0.95 hours is slower than any that it saw. `Guarded` simulates that design
# and leaves the other to the surrogate: see `n`.

# %%
designs = [clinic(scan=0.75), clinic(scan=0.95)]
print(net.doubts(designs))
surrogate.Guarded(net, sim).estimate(designs, "sojourn", seed=3)

# %% [markdown]
# ## Does the answer have a sensible cause?
#
# Against a balanced clinic, the slow scan should take nearly all the blame.

# %%
why = surrogate.explain(
    clinic(triage=0.5, scan=0.78, doctor=0.62),
    "sojourn",
    net,
    baseline=clinic(),
    by="node",
)
why.draw()
why

# %% [markdown]
# Coverage is an average over designs. An optimiser seeks out the places where a
# surrogate is too hopeful, so keep the confirmation that `desim.minimize` ends with.
