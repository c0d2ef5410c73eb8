"""The searches that rest on a network: MILP and NTK-UCB."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import desim
import surrogate
from benchmarks.cases.exact import exact_mean
from benchmarks.harness import Figure, benchmark, cpu_timed
from desim.models import ActivityNetwork
from desim.optimize.methods.evolution import evolve
from desim.optimize.problem.objective import Scores
from desim.optimize.space.space import coded

Cost = Callable[[Any], float]


def project(
    activities: int, links: int, crew: Any, seed: int
) -> tuple[desim.Space, Cost]:
    """Crews speed activities up, and a link between two of them can be bought off."""
    rng = np.random.default_rng(seed)
    pairs = list(itertools.combinations(range(activities), 2))
    optional = [pairs[i] for i in sorted(rng.choice(len(pairs), links, replace=False))]
    work = rng.uniform(2, 6, activities)
    space = desim.Space(
        lambda edges, crew: ActivityNetwork(means=work / crew, edges=edges),
        edges=desim.Subset(optional),
        crew=crew(1, 3, size=activities),
    )
    return space, lambda p: 0.4 * (links - len(p["edges"])) + 0.6 * p["crew"].sum()


def true_value(space: desim.Space, cost: Cost, params: Any) -> float:
    return exact_mean(space.build(params)) + cost(params)


@benchmark("Exact optimisation of a ReLU surrogate")
def milp(quick: bool) -> Iterator[Figure]:
    """Projects with optional links and a crew of 1 to 3 for each activity; the objective
    is the mean makespan plus a linear cost. A `PiecewiseLinear` is trained on simulations
    and then solved. On five small projects, brute force asks it about all 5,184 designs.
    The large one has ten activities and twenty links. Its designs are scored by their
    exact mean, beside `auto` on the simulator with the runs that trained the network.
    """
    simulator, agreed = desim.Simulator(workers=1), []
    solve = functools.partial(desim.minimize, "makespan", confirm=False, seed=0)
    for seed in range(1 if quick else 5):
        space, cost = project(4, 6, desim.Integer, seed)
        net = surrogate.PiecewiseLinear.fit(
            "makespan",
            space,
            simulator,
            designs=100 if quick else 400,
            n=200,
            seed=seed,
        )
        best = solve(space, net, cost=cost, method=surrogate.MILP())
        rows = coded(space)
        every = [rows.params(design) for design in rows.every(10**4)]
        values = net.estimate([space.build(p) for p in every], "makespan").value
        values += [cost(p) for p in every]
        same = best.params == every[values.argmin()]
        agreed.append(
            same and math.isclose(best.notes["bound"], values.min(), rel_tol=1e-5)
        )
    yield Figure(
        "optimum and bound equal brute force",
        f"{sum(agreed)} of {len(agreed)}",
        "all",
        all(agreed),
    )

    space, cost = project(10, 20, desim.Integer, 0)
    designs = 100 if quick else 6_000
    net = surrogate.PiecewiseLinear.fit(
        "makespan", space, simulator, designs=designs, n=100, seed=0
    )
    method = surrogate.MILP(time_limit=3 if quick else 600)
    best, seconds = cpu_timed(lambda: solve(space, net, cost=cost, method=method))
    gap = best.notes["gap"]
    yield Figure(
        f"proven gap among {space.count:.1e} designs",
        f"{gap:.1%}, in {seconds:.1f} s",
        "0",
        gap == 0,
    )
    peer = solve(space, simulator, cost=cost, budget=100 * designs)
    yield Figure(
        "exact objective of that design",
        f"{true_value(space, cost, best.params):.2f} (predicted {best.estimate.value:.2f})",
        beside=f"`auto` on the simulator {true_value(space, cost, peer.params):.2f}",
    )


def by_optuna(space: desim.Space, cost: Cost, budget: int, n: int, seed: int) -> Any:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    simulator, designs, rows = desim.Simulator(workers=1), [], coded(space)

    def objective(trial: Any) -> float:
        design = np.empty(rows.width)
        for j, (low, high) in enumerate(zip(rows.low, rows.high, strict=True)):
            if not rows.ordered[j]:
                design[j] = trial.suggest_categorical(str(j), [0, 1])
            elif rows.discrete[j]:
                design[j] = trial.suggest_int(str(j), int(low), int(high))
            else:
                design[j] = trial.suggest_float(str(j), low, high)
        designs.append(design)
        found = simulator.estimate(rows.model(design), "makespan", n=n, seed=seed)
        return found.value + cost(rows.params(design))

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(objective, n_trials=budget // n)
    return rows.params(designs[study.best_trial.number])


@benchmark("NTK-UCB against other searches", needs=["optuna"])
def ntk(quick: bool) -> Iterator[Figure]:
    """Projects of six activities and ten optional links, with crews that are
    whole numbers or real ones. Each search has 10,000 runs; Optuna's TPE spends them on
    100 designs with common random numbers. Regret is the excess of a design's exact
    objective over the best that any search, or a long one on the exact mean, has found.
    It is the mean of five projects, with its standard error.
    """
    for name, crew in {"whole": desim.Integer, "real": desim.Real}.items():
        regrets = []
        for seed in range(1, 2 if quick else 6):
            space, cost = project(6, 10, crew, seed)
            budget = 400 if quick else 10_000
            methods = {
                "NTK-UCB": surrogate.NTKUCB(designs=20)
                if quick
                else surrogate.NTKUCB(),
                "random search": "random",
                "`auto`": "auto",
            }
            found = {
                label: desim.minimize(
                    "makespan",
                    space,
                    desim.Simulator(workers=1),
                    cost=cost,
                    method=method,
                    budget=budget,
                    confirm=False,
                    seed=seed,
                ).params
                for label, method in methods.items()
            }
            found["Optuna"] = by_optuna(space, cost, budget, 100, seed)
            values = np.array(
                [true_value(space, cost, each) for each in found.values()]
            )
            least = polished(space, cost, list(found.values()), 2 if quick else 40)
            regrets.append(values / least - 1)
        errors = np.std(regrets, axis=0) / math.sqrt(max(len(regrets) - 1, 1))
        cells = [
            f"{m:.1%} ± {e:.1%}"
            for m, e in zip(np.mean(regrets, axis=0), errors, strict=True)
        ]
        others = ", ".join(
            f"{k} {cell}" for k, cell in list(zip(found, cells, strict=True))[1:]
        )
        yield Figure(f"regret of NTK-UCB, {name} crews", cells[0], beside=others)


def polished(
    space: desim.Space, cost: Cost, starts: list[Any], generations: int
) -> float:
    """The least exact objective that evolution reaches from some designs."""
    rows = coded(space)

    def score(designs: Any) -> Scores:
        values = np.array([true_value(space, cost, rows.params(d)) for d in designs])
        none = np.empty((len(values), 0))
        return Scores(values, 0 * values, none, none, none)

    designs = np.array([rows.design(each) for each in starts])
    rng = np.random.default_rng(0)
    _, scores = evolve(
        rows, score, designs, rng, size=16, patience=10, generations=generations
    )
    return float(scores.value[0])
