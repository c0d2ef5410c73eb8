"""The design problems of Cen and Haas (2022, 2023), against exact answers."""

from __future__ import annotations

import functools
import time
import types
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
from scipy import stats

import desim
from benchmarks.cases import search as cases
from benchmarks.cases.exact import exact_cdf, exact_mean
from benchmarks.cases.exact_warehouses import lane_mean, tour_mean
from benchmarks.cases.search import BETA, EDGES, Hybrid, network, search, trained
from benchmarks.harness import Figure, benchmark, cpu_timed
from desim.models import ActivityNetwork, LaneWarehouse
from desim.optimize import KN, OCBA, Rinott, budget

TIME = "retrieval_time"


def _gaps(what: str, gaps: Any, target: float, paper: str = "") -> Figure:
    measured = f"{np.mean(gaps):.3%} (worst {np.max(gaps):.3%})"
    return Figure(
        what, measured, f"≤ {target:.1%}", bool(np.mean(gaps) <= target), paper
    )


@benchmark("A design under a chance constraint")
def chance_constraint(quick: bool) -> Iterator[Figure]:
    """Section 3.4 of the 2022 paper, on 20 random networks of six activities. Each mean
    is one of five from 2 to 3. The cost is the harmonic mean of the rates, and the
    project must end by a deadline with probability 0.6. The deadline is one that means
    of 2.6 just meet. `minimize` runs at its defaults on one GGMM, trained on 2,000
    other networks with 100 runs each; with constraints, the defaults correct the
    surrogate's answer by simulation. The truth is the exact distribution of all the
    designs that cost less.
    """
    net, rng, count = trained("networks", quick).net, np.random.default_rng(34), 20
    rows = []
    for seed in range(1 if quick else count):
        model = ActivityNetwork.random(rng, nodes=6)
        deadline = cases.deadline_for(model)
        means = {f"means.{i}": desim.Choice(cases.LEVELS) for i in range(6)}
        best = search(
            None,
            desim.Space(model, means),
            net,
            cost=lambda p: 6 / sum(p.values()),
            constraints=[desim.Probability("makespan", below=deadline) >= 0.6],
            evaluations=300 if quick else None,
            seed=seed,
        )
        gap = best.estimate.value / cases.cheapest_in_time(model, deadline) - 1
        truly = exact_cdf(best.model, deadline) >= 0.6
        rows.append((gap, truly, best.feasible, best.evaluations, best.replications))
    gaps, truly, shown, queries, runs = np.array(rows).T
    yield _gaps("mean gap to the optimum", gaps, 0.01, "within 3%")
    met = bool(truly.sum() >= 19)
    yield Figure("truly feasible", f"{truly.sum():.0f} of {len(rows)}", "≥ 19", met)
    yield Figure(
        "shown feasible by the confirmation", f"{shown.sum():.0f} of {len(rows)}"
    )
    yield Figure(
        "spent on one", f"{queries.mean():,.0f} queries, {runs.mean():,.0f} runs"
    )


@benchmark("Work rates and edges of an activity network")
def activity_network(quick: bool) -> Iterator[Figure]:
    """The 2023 paper's cost: the mean makespan, plus 6 for each unit of work rate, plus
    a price for each edge that is removed. Its network of 8 activities and 17 edges is
    lost with its figure, so this is another of that size. The surrogate is a GGMM that
    never saw it. Gaps are of the exact cost to the exact optimum, over 5 seeds; for 2
    rates each seed fixes the other six at random. Edges and rates together are chosen
    on 5 activities and 8 edges at a price of 0.2, where every set of edges is listed.
    """
    net, seeds = trained("networks", quick).net, range(1 if quick else 5)

    def gap(n: int, evaluator: Any, method: str, seed: int) -> float:
        fixed = np.random.default_rng(seed).uniform(0.25, 1, 8 - n).tolist()
        space = desim.Space(
            lambda rates: network([*rates, *fixed]), rates=desim.Real(0.25, 1, size=n)
        )

        def cost(p: Any) -> float:
            return BETA * (p["rates"].sum() + sum(fixed))

        options = {"cost": cost, "method": method, "seed": seed, "confirm": False}
        best = search("makespan", space, evaluator, budget=100_000, **options)
        found = exact_mean(best.model) + cost(best.params)
        return found / cases.best_rates(n, EDGES, fixed) - 1

    for n in (2,) if quick else (2, 8):
        gaps = [gap(n, net, "gradient", seed) for seed in seeds]
        what = f"{n} rates, gradient descent on the surrogate"
        yield _gaps(what, gaps, 0.002, "0.42%" if n == 2 else "")
        gaps = [gap(n, desim.Simulator(workers=1), "auto", seed) for seed in seeds]
        yield _gaps(f"{n} rates, `auto` on 100,000 simulated runs", gaps, 0.002)

    edges = [(0, 1), (0, 2), (0, 4), (1, 2), (1, 3), (2, 3), (2, 4), (3, 4)]
    case = Hybrid(edges, 0.2)
    optimum = case.optimum()
    for method in ("hmcts",) if quick else ("hmcts", "auto"):
        options = {"cost": case.cost, "method": method, "confirm": False}
        options["evaluations"] = 100 if quick else 1000
        found = [
            search("makespan", case.space(), net, seed=s, **options) for s in seeds
        ]
        gaps = [
            (exact_mean(b.model) + case.cost(b.params)) / optimum - 1 for b in found
        ]
        yield _gaps(f"edges and rates, `{method}` with 1,000 queries", gaps, 0.01)


def _best_known_placement(starts: int) -> float:
    """Steepest descent on the exact mean, by swaps of two bins and of two lanes."""
    rng = np.random.default_rng(0)
    mean = functools.cache(lambda items: lane_mean(LaneWarehouse(placement=items)))
    swaps = [([a], [b]) for a in range(16) for b in range(a)]
    lanes = np.arange(16).reshape(4, 4).tolist()
    swaps += [(lanes[a], lanes[b]) for a in range(4) for b in range(a)]

    def swapped(items: tuple[int, ...], a: list[int], b: list[int]) -> tuple[int, ...]:
        new = np.array(items)
        new[a + b] = new[b + a]
        return tuple(new.tolist())

    found = []
    for _ in range(starts):
        last, items = None, tuple(rng.permutation(16).tolist())
        while items != last:
            last = items
            items = min([last, *(swapped(last, *s) for s in swaps)], key=mean)
        found.append(mean(items))
    return min(found)


@benchmark("Placing items in a warehouse")
def placement(quick: bool) -> Iterator[Figure]:
    """Section 3.2 of the 2022 paper, on `LaneWarehouse`. The GMM is trained on 1,000
    placements with 100 runs each: half at random, and half with the groups in lanes of
    their own but for a few swaps. Gaps are of the exact mean, over 5 seeds, to the best
    of 10 steepest descents on that exact mean and of all the answers here. The move by
    which `auto` exchanges two stretches of a permutation was developed on this
    warehouse, with other seeds.
    """
    net, seeds = trained("lanes", quick).net, range(1 if quick else 5)
    size = 100 if quick else 5000
    ways = {
        "local search on the GMM, 5,000 queries": (net, "local", None),
        "`auto` on the GMM, 5,000 queries": (net, "auto", None),
        "`auto` on 100,000 simulated runs": (
            desim.Simulator(workers=1),
            "auto",
            20 * size,
        ),
    }
    means = {}
    for what, (evaluator, method, runs) in ways.items():
        options = {
            "method": method,
            "budget": runs,
            "evaluations": size,
            "confirm": False,
        }
        found = [
            search(TIME, cases.placements(), evaluator, seed=s, **options)
            for s in seeds
        ]
        means[what] = np.array([lane_mean(best.model) for best in found])
    least = min(_best_known_placement(1 if quick else 10), *map(min, means.values()))
    for what, values in means.items():
        yield _gaps(what, values / least - 1, 0.003, "0.49%" if "local" in what else "")


@benchmark("H-MCTS against random search and annealing")
def tree_search(quick: bool) -> Iterator[Figure]:
    """Each method has half a processor second on the same surrogate, for each of 20 seeds.
    The figures are the exact cost of the answers, with standard errors. The warehouse
    is `TourWarehouse` at 4 for each lane, on a GMM from 1,000 random designs. The
    network has 8 activities, at 1 for each edge removed. To beat a rival is to be lower
    by Welch's one-sided test at 5%. The tree's rule for where to branch was developed
    on this warehouse, with other seeds; annealing has no such rule.
    """
    hybrid, seeds = Hybrid(EDGES, 1.0), range(2 if quick else 20)
    problems: dict[str, Any] = {
        "warehouse": (
            TIME,
            cases.layouts(),
            "tours",
            lambda p: 4 * len(p["lanes"]),
            tour_mean,
        ),
        "network": ("makespan", hybrid.space(), "networks", hybrid.cost, exact_mean),
    }
    clock = types.SimpleNamespace(perf_counter=time.process_time)
    for name, (output, space, family, cost, truth) in problems.items():
        net, values = trained(family, quick).net, {}
        options = {"cost": cost, "time_limit": 0.1 if quick else 0.5, "confirm": False}
        search(
            output, space, net, cost=cost, method="hmcts", evaluations=50, confirm=False
        )
        for method in ("hmcts", "random", "annealing"):
            with mock.patch.object(budget, "time", clock):
                found = [
                    search(output, space, net, method=method, seed=s, **options)
                    for s in seeds
                ]
            values[method] = np.array([truth(b.model) + cost(b.params) for b in found])
        ours = values.pop("hmcts")
        for rival, theirs in values.items():
            test = stats.ttest_ind(ours, theirs, equal_var=False, alternative="less")
            paper = "; the paper's beats it" if rival == "random" else ""
            yield Figure(
                f"{name}: H-MCTS against {rival}",
                f"{ours.mean():.3f} ± {stats.sem(ours):.3f}",
                "beats it",
                bool(test.pvalue < 0.05),
                f"{theirs.mean():.3f} ± {stats.sem(theirs):.3f}{paper}",
            )


@benchmark("When a surrogate pays for itself")
def break_even(quick: bool) -> Iterator[Figure]:
    """The processor time for the data and the training of a graph surrogate, and for
    one query in a batch of 200. Beside it is the time to simulate one design until the
    standard error equals the surrogate's mean error on those designs. The surrogate
    breaks even after as many queries as it takes for the difference to repay the
    training.
    """
    rng = np.random.default_rng(1)
    families: dict[str, Any] = {
        "networks": (
            [ActivityNetwork.random(rng) for _ in range(200)],
            "makespan",
            exact_mean,
        ),
        "lanes": (cases.placements().sample(200, seed=1), TIME, lane_mean),
        "tours": (cases.layouts().sample(200, seed=1), TIME, tour_mean),
    }
    for family, (models, output, truth) in families.items():
        fitted = trained(family, quick)
        with cases.unwarned():
            found, seconds = cpu_timed(
                functools.partial(fitted.net.estimate, models, output)
            )
        exact = np.array([truth(model) for model in models[:40]])
        error = np.mean(np.abs(found.value[:40] / exact - 1))
        query = seconds / len(models)
        paid = []
        for engine, n in (("simpy", 20 if output == "makespan" else 2), ("auto", 1000)):
            sample = functools.partial(
                desim.Simulator(1, engine=engine).sample, models[:5]
            )
            sample(1)
            runs, seconds = cpu_timed(functools.partial(sample, n, seed=0))
            paid.append(seconds / (5 * n))
        needed = np.mean(runs[output].var(axis=1) / exact[:5] ** 2) / error**2
        for engine, each in zip(("SimPy", "compiled"), paid, strict=True):
            saving = needed * each - query
            queries = (
                f"after {fitted.seconds / saving:,.0f} queries"
                if saving > 0
                else "never"
            )
            yield Figure(
                f"{family}, against {engine}",
                f"{fitted.seconds:.0f} s and {1e3 * query:.2f} ms a query: {queries}",
                beside=f"{1e3 * needed * each:,.1f} ms a design, to {error:.2%}",
            )


class _Slippage:
    """Normal outputs of variance 1: design 3 has mean 0, and the rest have mean 0.5."""

    capabilities, simulated, simulates = frozenset({"sample"}), 0, True
    estimate = None

    def __init__(self) -> None:
        self._rng = np.random.default_rng(0)

    def sample(self, models: Any, n: int, **options: Any) -> desim.Samples:
        means = np.array([[0.5 * (model.number != 3)] for model in models])
        return desim.Samples(
            models, {"y": self._rng.normal(means, 1, (len(models), n))}
        )


class _System(desim.Model):
    number: int


@benchmark("Ranking and selection")
def selection(quick: bool) -> Iterator[Figure]:
    """The least favourable case: 5 designs with independent normal outputs of variance
    1, of which the best leads all the others by exactly delta, 0.5. The nominal
    probability of a correct selection is 0.95, and there are 2,000 trials. OCBA
    promises nothing, and is given about as many runs as KN takes.
    """
    space = desim.Space(_System, number=desim.Integer(1, 5))
    trials = 20 if quick else 2000
    methods = {Rinott(delta=0.5): 5000, KN(delta=0.5): 5000, OCBA(): 210}
    for method, runs in methods.items():
        options = {"method": method, "budget": runs, "confirm": False, "seed": 0}
        evaluator, right, spent = _Slippage(), 0, 0
        for _ in range(trials):
            best = desim.minimize("y", space, evaluator, **options)
            right += best.params["number"] == 3
            spent += best.replications - best.estimate.n
        promised = not isinstance(method, OCBA)
        yield Figure(
            type(method).__name__,
            f"{right / trials:.3f}, with {spent / trials:.0f} runs",
            "≥ 0.95" if promised else "",
            right / trials >= 0.95 if promised else None,
        )
