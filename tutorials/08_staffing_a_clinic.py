# %% [markdown]
# # How should we staff the clinic?
#
# Patients register, see a doctor, and half of them go on to a nurse. The manager wants
# the cheapest staff with which the mean stay is under 45 minutes on 8 days in 10.

# %%
import os

import numpy as np
import simpy

import desim
from desim import plots

QUICK = bool(os.environ.get("DESIM_QUICK"))


class Clinic(desim.Model):
    clerks: int = 1
    doctors: int = 3
    nurses: int = 2

    def run(self, env, streams):
        staff = [
            simpy.Resource(env, n) for n in (self.clerks, self.doctors, self.nurses)
        ]
        stays = []

        def patient(due, minutes):
            yield env.timeout(due)
            for resource, needed in zip(staff, minutes, strict=True):
                if needed:
                    with resource.request() as turn:
                        yield turn
                        yield env.timeout(needed)
            stays.append(env.now - due)

        # Drawing a patient's needs on arrival gives every staffing the same patients.
        for due in (
            streams["arrivals"].exponential(4, size=20 if QUICK else 80).cumsum()
        ):
            minutes = streams["needs"].gamma(3, np.array([4, 16, 18]) / 3)
            minutes[2] *= streams["referral"].random() < 0.5
            env.process(patient(due, minutes))
        env.run()
        return {"stay": np.mean(stays)}


# %% [markdown]
# ## The question, as a space, a cost and a constraint
#
# The building has ten rooms for doctors and nurses. `where` rules out what cannot be
# done, and a constraint states what must be achieved.

# %%
space = desim.Space(
    Clinic,
    clerks=desim.Integer(1, 4),
    doctors=desim.Integer(2, 8),
    nurses=desim.Integer(1, 6),
    where=lambda p: p["doctors"] + p["nurses"] <= 10,
)


def wages(p):
    return 200 * p["clerks"] + 900 * p["doctors"] + 400 * p["nurses"]


good_days = desim.Probability("stay", below=45) >= 0.8
budget = 300 if QUICK else 3000
cheapest = desim.minimize(
    None, space, cost=wages, constraints=[good_days], budget=budget, seed=0
)
cheapest

# %% [markdown]
# The share of good days above comes from runs that the search never saw. The search
# picks whatever looks best, so its own figures flatter. `feasible` is true only if the
# whole interval is above 0.8, and the search keeps a margin for that.
#
# ## What does more money buy?

# %%
plots.frontier(cheapest)

# %% [markdown]
# Most of the grey points rest on a few runs each. The search pools them in a local
# model, and spends the rest of its budget on the designs near the dashed line.
#
# ## Or put a price on waiting
#
# Say that one minute off the mean stay is worth 80 a day. Then there is no constraint:
# we minimise the stay plus the wages, in minutes.


# %%
def in_minutes(p):
    return wages(p) / 80


searches = {
    method: desim.minimize(
        "stay", space, cost=in_minutes, method=method, budget=budget // 3, seed=0
    )
    for method in ("auto", "compass")
}
searches["auto"]

# %%
plots.progress(searches)

# %% [markdown]
# ## Is it really the best of the close ones?
#
# A search promises nothing. Among a few designs, the KN procedure does: it picks the
# best with probability 0.95, if that one leads by at least `delta` minutes.

# %%
found = searches["auto"]
close = desim.Space(
    found.model,
    doctors=desim.Integer(found.params["doctors"] - 1, found.params["doctors"] + 1),
    nurses=desim.Choice([3, 4]),
    where=space.where,
)
desim.minimize(
    "stay",
    close,
    cost=lambda p: in_minutes(found.params | p),
    method=desim.optimize.KN(delta=3 if QUICK else 1),
    budget=10_000 if not QUICK else 600,
    seed=0,
)
