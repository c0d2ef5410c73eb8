# %% [markdown]
# # Will the backlog clear this week?
#
# A permit office keeps a log of who did what, and when. We build a twin from that log,
# check it, forecast from today's backlog, and find the step that has become slower.

# %%
import os

import pandas as pd

import desim
from desim.twin import Activity, Pool, Twin, discover, read_log

QUICK = bool(os.environ.get("DESIM_QUICK"))
CASES, RUNS = (600, 10) if QUICK else (1500, 200)

# %% [markdown]
# ## The log
#
# With a log of your own, skip this cell. Here a model stands for the real office, so
# that we can see whether discovery finds the truth. Two reviews run side by side, one of
# them after some hours in the post, and one application in five is sent back.


# %%
def takes(hours):
    return desim.Gamma(mean=hours, sd=hours / 2)


office = Twin(
    arrivals=desim.Schedule(
        {24 * day + hour: rate for day in range(5) for hour, rate in ((9, 2), (17, 0))},
        period=168,
    ),
    activities={
        "register": Activity(service=takes(0.3), pools="clerk"),
        "plans": Activity(service=takes(1.05), pools="engineer"),
        "zoning": Activity(service=takes(0.2), pools="clerk", delay=takes(3)),
        "decide": Activity(service=takes(0.25), pools="head"),
    },
    first={"register": 1},
    routing={
        "register": {"reviews": 1},
        "reviews": {"decide": 1},
        "decide": {"register": 0.2},
    },
    parallel={"reviews": [{"plans": 1}, {"zoning": 1}]},
    pools={
        "clerk": Pool(size=2, hours="Mon-Fri 9-17"),
        "engineer": Pool(size=3, hours="Mon-Fri 9-17", overtime=False),
        "head": Pool(size=1, hours="Mon-Fri 10-17"),
    },
    cases=CASES,
)
table = office.event_log(seed=1).events
table.head()

# %% [markdown]
# ## Discover, from the earlier cases only
#
# `read_log` takes a path just as well. Read its report: it says which columns it chose
# and which rows it left out.

# %%
log = read_log(table)
earlier, later = log.split(0.7)
twin = discover(earlier)
print(log, twin, sep="\n\n")
twin.as_graph().draw()

# %% [markdown]
# The staff, their hours, the parallel reviews and the delay are all there. Only `zoning`
# has a delay: the long waits for `plans` are explained by busy engineers.
#
# ## Check it on the later cases
#
# Cases in one log share their queues, so one log's mean is a noisy figure. The range
# shows how much whole logs of this size vary.

# %%
print(twin.validate(later, n=5 if QUICK else 20, seed=1))

# %% [markdown]
# ## Forecast from a busy morning
#
# The state says who is where. A forecast from an empty office would miss all of that.

# %%
mornings = pd.bdate_range(later.began, later.ended)[:-7] + pd.Timedelta(hours=11)
cases = log.cases
now = max(mornings, key=lambda t: ((cases["start"] < t) & (cases["end"] > t)).sum())
state = twin.state_at(log, now)
print(state)

as_is = twin.forecast(state, horizon=168, n=RUNS, seed=1)
helped = twin.replace({"pools.engineer.size": 4}).forecast(
    state, horizon=168, n=RUNS, seed=1
)
times = as_is.in_system.index
happened = [((cases["start"] <= t) & (cases["end"] > t)).sum() for t in times]

ax = as_is.plot()
helped.plot(ax=ax)
ax.plot(times, happened, "k.")
ax.legend(ax.lines, ["three engineers", "four engineers", "what happened"])
print("Mean cycle time:", as_is.cycle_time, "or, with help,", helped.cycle_time)

# %% [markdown]
# ## Has anything changed?
#
# Some weeks on, a new form makes registration take 25% longer. The drift report names
# the step. It tests service times and not waits, which a fault elsewhere would raise.

# %%
changed = office.replace({"activities.register.factor": 1.25, "cases": 300})
print(twin.drift(changed.event_log(seed=2)))

# %% [markdown]
# `desim twin log.csv` does most of this in one command, and writes it as a page.
