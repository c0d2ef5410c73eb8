# %% [markdown]
# # Which dependencies are worth buying our way out of?
#
# Six activities make a product. Each can be sped up, at a price. An activity can also
# stop waiting for another if we buy that one's parts from a vendor, which removes an
# edge of the network. So the decision is a structure and six real numbers together.

# %%
import os

import numpy as np

import desim
import surrogate
from desim import plots
from desim.models import ActivityNetwork

QUICK = bool(os.environ.get("DESIM_QUICK"))

EDGES = [(0, 2), (0, 3), (0, 4), (1, 2), (1, 3), (1, 4), (2, 5), (3, 5), (4, 5)]


def product(edges, rates):
    return ActivityNetwork(means=(1 / np.array(rates)).tolist(), edges=edges)


product(EDGES, [0.4] * 6).as_graph().draw()

# %% [markdown]
# ## A space of graphs
#
# `Subset` chooses the edges that stay. Every activity but the last must still feed
# another.

# %%
space = desim.Space(
    product,
    edges=desim.Subset(EDGES),
    rates=desim.Real(0.25, 0.6, size=6),
    where=lambda p: len({tail for tail, _ in p["edges"]}) == 5,
)


def cost(p):
    return 0.15 * (len(EDGES) - len(p["edges"])) + 6 * p["rates"].sum()


# %% [markdown]
# ## One surrogate for all of them
#
# A graph network reads the structure, so it answers for networks that it has never
# seen. We train it on random ones of 3 to 10 activities, which will also serve the next
# product, and on some from the space. Training data needs independent runs: `common=False`.

# %%
simulator = desim.Simulator()
rng = np.random.default_rng(0)
models = [ActivityNetwork.random(rng) for _ in range(200 if QUICK else 800)]
models += space.sample(100 if QUICK else 200, seed=0)
samples = simulator.sample(models, 1000, seed=0, common=False)
net = surrogate.GMM.fit(samples, "makespan", epochs=2 if QUICK else None, seed=0)
net.report

# %% [markdown]
# ## Search
#
# H-MCTS grows a tree over the edges, and tunes the rates at its leaves by gradients
# through the surrogate. We give two simpler methods as many queries.

# %%
searches = {
    method: desim.minimize(
        "makespan",
        space,
        net,
        cost=cost,
        method=method,
        evaluations=100 if QUICK else 1000,
        seed=0,
    )
    for method in ("hmcts", "annealing", "random")
}
plots.progress(searches)

# %% [markdown]
# The lines are the surrogate's word. The points at their ends are fresh simulations of
# each answer: if a point lies far from its line, the search has found an error of the
# surrogate and not a good design.

# %%
best = searches["hmcts"]
print("predicted:", best.predicted)
print("simulated:", best.estimate)
print("buy in:   ", [edge for edge in EDGES if edge not in best.params["edges"]])
print("rates:    ", best.params["rates"].round(2))
best.model.as_graph().draw()

# %% [markdown]
# ## Did we need the surrogate?
#
# Not for this model, which is compiled and runs in under a microsecond: the same call
# with `simulator` in place of `net` does as well. A surrogate pays when the model is
# slow SimPy code, or when one network serves many searches.

# %%
if not QUICK:
    print(desim.minimize("makespan", space, simulator, cost=cost, seed=0))
