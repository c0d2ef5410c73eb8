# %% [markdown]
# # Where do the patients of my clinic wait?
#
# Patients come to a walk-in clinic about every five minutes. A nurse sees each one,
# and seven in ten go on to a doctor. We write this in SimPy, look at its graph, and
# find the queue that matters.

# %%
import os

import numpy as np
import simpy

import desim

QUICK = bool(os.environ.get("DESIM_QUICK"))

# %% [markdown]
# ## The model
#
# A model is a class. Its fields are its parameters, and `run` simulates one day and
# returns what it measured. Random numbers come from `streams`, under names that you
# choose. The doors close after eight hours, and the day ends when the last patient
# leaves, so nobody is left out of the mean.


# %%
class Clinic(desim.Model):
    nurses: int = 1
    doctors: int = 2
    consult: float = 12.0  # minutes

    def run(self, env, streams):
        nurse = simpy.Resource(env, self.nurses)
        doctor = simpy.Resource(env, self.doctors)
        stays = []

        def visit(staff, minutes):
            with staff.request() as turn:
                yield turn
                yield env.timeout(minutes)

        def patient():
            came = env.now
            triage = streams["triage"].exponential(3)
            consult = streams["consult"].gamma(4, self.consult / 4)
            needs_doctor = streams["route"].random() < 0.7
            yield from visit(nurse, triage)
            if needs_doctor:
                yield from visit(doctor, consult)
            stays.append(env.now - came)

        def door():
            while env.now < 480:
                env.process(patient())
                yield env.timeout(streams["arrivals"].exponential(5))

        env.process(door())
        env.run()
        return {"stay": np.mean(stays), "stays": stays}


# %% [markdown]
# ## Its graph
#
# `desim.trace` watches any SimPy code. The stations take their names from the
# variables that hold them. Check the picture against the clinic that you meant.

# %%
with desim.trace() as day:
    Clinic().run(simpy.Environment(), desim.Streams(seed=1))

day.graph.draw()
print(day.stations[["capacity", "served", "mean_wait", "utilization"]].round(2))

# %%
desim.plots.queue_lengths(day)

# %% [markdown]
# ## Many days
#
# One day is one throw of the dice. A `Simulator` runs many, and gives each answer with
# an interval. `desim.observe` adds the stations' statistics to a model's outputs.

# %%
sim, n = desim.Simulator(), 80 if QUICK else 200
names = ["stay", "nurse.wait", "doctor.wait"]
estimates = sim.estimate(desim.observe(Clinic()), names, n=n, seed=1)
for name, estimate in zip(names, estimates, strict=True):
    print(f"{name}: {estimate}")

# %% [markdown]
# The longer wait is for the doctors. Would a third one help?

# %%
staffing = [Clinic(doctors=doctors) for doctors in (2, 3, 4)]
stay = sim.estimate(staffing, "stay", n=n, seed=1)
desim.plots.response(staffing, stay, "doctors", label="mean stay, minutes")

# %% [markdown]
# ## A bad day, or an unlucky patient?
#
# `"stay"` is one number a day, so its 0.9 quantile describes *days*: on one day in ten
# the mean stay is longer. `"stays"` is a list with one number a patient, so its
# quantile describes *patients*. A promise to patients needs the second.

# %%
tails = [desim.Quantile("stay", 0.9), desim.Quantile("stays", 0.9)]
of_days, of_patients = sim.estimate(Clinic(), tails, n=n, seed=1)
print("days:    ", of_days)
print("patients:", of_patients)
