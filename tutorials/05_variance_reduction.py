# %% [markdown]
# # Can I get a narrower interval from the same runs?
#
# Four times the runs halve an interval. Two methods often do as well at no cost:
# common random numbers for a difference, and control variates for a single mean. Our
# model is a loading dock that serves 40 lorries a day.

# %%
import os

import numpy as np
import simpy

import desim
from desim import analysis, plots

QUICK = bool(os.environ.get("DESIM_QUICK"))


class Dock(desim.Model):
    gap: float = 15.0  # mean minutes between lorries
    unload: float = 14.0

    def run(self, env, streams):
        dock, stays = simpy.Resource(env), []
        gaps = streams["arrivals"].exponential(self.gap, size=40)
        work = streams["unloading"].gamma(3, self.unload / 3, size=40)

        def lorry(due, minutes):
            yield env.timeout(due)
            with dock.request() as turn:
                yield turn
                yield env.timeout(minutes)
            stays.append(env.now - due)

        for due, minutes in zip(gaps.cumsum(), work, strict=True):
            env.process(lorry(due, minutes))
        env.run()
        return {"stay": np.mean(stays), "gap": gaps.mean(), "work": work.mean()}


sim, n = desim.Simulator(), 150 if QUICK else 400

# %% [markdown]
# ## Common random numbers
#
# What does a forklift save that takes a minute off each unloading? By default both
# scenarios get the same lorries. `common=False` shows what that is worth.

# %%
scenarios = {"now": Dock(), "forklift": Dock(unload=13)}
savings = {}
for common in (False, True):
    result = analysis.compare(scenarios, "stay", sim, n=n, seed=1, common=common)
    savings[common] = result.difference("now", "forklift")
    print(f"common={common}:", savings[common])

gain = (savings[False].half_width / savings[True].half_width) ** 2
print(f"Independent runs would need {gain:.0f} times as many replications.")

# %% [markdown]
# It works when the same number serves the same purpose in both scenarios. Give each
# source of chance its own stream, and draw an entity's times when it arrives: if they
# are drawn when its service starts, a change in the order of service shuffles them.
#
# ## Control variates
#
# We know the true mean gap between lorries: we chose it. If the gaps in our runs were
# shorter than that, the stays were too long by a related amount, which a regression can
# take out.

# %%
runs = sim.sample(Dock(), n, seed=2)
ax = plots.control_variate(runs["stay"], runs["gap"], 15, label="mean stay, minutes")
ax.set_xlabel("the day's mean gap, minutes")

# %% [markdown]
# Several controls can work together.

# %%
plain = analysis.interval(runs["stay"])
both = analysis.control_variates(runs["stay"], [runs["gap"], runs["work"]], [15, 14])
print("plain:     ", plain)
print("controlled:", both, f"- worth {both.gain:.1f} times the runs")

# %% [markdown]
# A control's mean must be known exactly, not estimated from these runs. Beware of a
# mean over only those who *finished* before the end of a run: it favours short jobs,
# so it is not the mean of the distribution. If the data contradicts the mean that you
# state, `control_variates` warns.
