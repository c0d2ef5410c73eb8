# %% [markdown]
# # From the real figures to a page for the manager
#
# A vehicle test centre has a desk and some test lanes. Nobody has timed a test, but the
# tickets show how long drivers stay. How many clerks and lanes should it have next year,
# with a quarter more drivers? We fit the model to the tickets, weigh cost against the
# stay, check the choice against what we do not know, and hand the result over.

# %%
import os

import numpy as np
import simpy

import desim
import surrogate
from desim import analysis, plots

QUICK = bool(os.environ.get("DESIM_QUICK"))


class Centre(desim.Model):
    clerks: int = 1
    lanes: int = 4
    gap: float = 8.0  # the mean minutes between drivers
    test: float = 20.0  # the mean minutes of a test: a guess

    def run(self, env, streams):
        desk, lane = simpy.Resource(env, self.clerks), simpy.Resource(env, self.lanes)
        stays = []

        def driver(due, *minutes):
            yield env.timeout(due)
            for resource, needed in zip((desk, lane), minutes, strict=True):
                with resource.request() as turn:
                    yield turn
                    yield env.timeout(needed)
            stays.append(env.now - due)

        n = 12 if QUICK else 60
        dues = streams["arrivals"].exponential(self.gap, n).cumsum()
        forms = streams["forms"].gamma(2, 5 / 2, n)
        tests = streams["tests"].gamma(6, self.test / 6, n)
        for needs in zip(dues, forms, tests, strict=True):
            env.process(driver(*needs))
        env.run()
        return {"stay": np.mean(stays)}


sim = desim.Simulator()

# %% [markdown]
# ## 1. Fit it to reality
#
# Over the last months the mean stay was 38 minutes, with a standard error of 1.5. Which
# test times would give that?

# %%
unknown = desim.Space(Centre, test=desim.Real(15, 35))
posterior = surrogate.infer_parameters(
    unknown, {"stay": (38.0, 1.5)}, sim, budget=90 if QUICK else 600, seed=0
)
print(posterior)

# %% [markdown]
# The guess of 20 minutes is ruled out. Had no value fitted, a warning would say so, and
# the model itself would need mending.
#
# ## 2. Learn next year's centre, and test what was learned
#
# The manager will want to try other demands too, so the gap varies as well.

# %%
next_year = Centre(gap=6.4, test=round(posterior.estimate("test").value, 1))
staff = {"clerks": desim.Integer(1, 3), "lanes": desim.Integer(4, 8)}
gaps = desim.Choice([6, 6.4, 7, 8]) if QUICK else desim.Real(6, 8)
space = desim.Space(next_year, staff, gap=gaps)
net = surrogate.learn(
    space, sim, budget=150 if QUICK else 1_500, epochs=3 if QUICK else None, seed=0
)
designs = space.sample(3 if QUICK else 25, seed=1)
check = surrogate.validate(net, sim, designs, n=10 if QUICK else 300, seed=1)
print(check)

# %% [markdown]
# ## 3. Weigh the trade-off
#
# There is no one best design, but each one on the front is the cheapest way to get its
# stay. The surrogate finds them, and fresh runs give their figures.

# %%
front = desim.pareto(
    ["stay"],
    desim.Space(next_year, staff),
    net,
    cost=lambda p: 180 * p["clerks"] + 450 * p["lanes"],
    budget=60 if QUICK else 1_000,
    seed=0,
)
print(front)
plots.frontier(front)

# %% [markdown]
# ## 4. Does the choice survive what we do not know?
#
# The front took the test time for known. So compare the short list at every likely test
# time. Each interval now includes that doubt, and a clear verdict holds in spite of it.

# %%
likely = [m.replace(gap=6.4) for m in posterior.models(40 if QUICK else 200, seed=0)]
plans = {
    "as now": likely,
    "a clerk more": [m.replace(clerks=2) for m in likely],
    "a lane more": [m.replace(lanes=5) for m in likely],
}
choice = analysis.compare(plans, "stay", sim, n=4 if QUICK else 10, seed=2)
print(choice)

# %% [markdown]
# ## 5. Hand it over
#
# Each page is one file that opens in a browser, with no Python and no network.

# %%
net.save_page("what-if.html", space, model=next_year, title="Staffing the test centre")
front.save_page("front.html")
choice.save_page("short-list.html")
check.save_page("validation.html")
front.save("front.xlsx")
