"""How often a claim is false where runs are skewed, all zero, missing or cut off."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import stats

import desim
from benchmarks.harness import Figure, benchmark
from desim import analysis
from desim.core.estimation.statistics import bounds_of
from desim.models import QueueingNetwork, Station

SIM = desim.Simulator(workers=1)
POPULATIONS = {
    "gamma, shape 0.1": stats.gamma(0.1),
    "Weibull, shape 0.35": stats.weibull_min(0.35),
    "log-logistic, shape 2.2": stats.fisk(2.2),
    "inverse Gaussian, mean 10": stats.invgauss(10),
    "negative binomial, 79% zeros": stats.nbinom(0.1, 0.1),
    "Student's t, 3 degrees": stats.t(3),
}


def _covered(what: str, held: Any, beside: str, quick: bool) -> Figure:
    share = float(np.mean(held))
    return Figure(
        what, f"{share:.1%}", "≥ 93%", None if quick else share >= 0.93, beside
    )


def _of_table(
    what: str, statistic: Any, table: np.ndarray, truth: float, quick: bool
) -> Figure:
    found = statistic.of(desim.Samples([desim.Model()] * len(table), {"x": table}))
    _, low, high = bounds_of(statistic, table)
    plain = np.mean((low <= truth) & (truth <= high))
    bounded = np.isfinite(high - low) & (low < high)
    width = np.median(2 * found.half_width[bounded] / (high - low)[bounded])
    beside = f"unstretched {plain:.1%}; {width:.1f} times its width"
    return _covered(what, (found.low <= truth) & (truth <= found.high), beside, quick)


def _desk(service: Any, servers: int = 1, gap: float = 1, **station: Any) -> Any:
    return QueueingNetwork(
        stations={"desk": Station(service, servers=servers, **station)},
        arrivals={"desk": desim.Exponential(mean=gap)},
        horizon=480,
    )


def _runs(network: QueueingNetwork, output: str, trials: int, n: int) -> np.ndarray:
    runs = SIM.sample(network, trials * n, seed=0)[output]
    return runs.reshape(trials, n, *runs.shape[1:])


@benchmark("Coverage for skewed outputs")
def skewed(quick: bool) -> Iterator[Figure]:
    """The default 95% interval, in 2,000 seeded trials a row (500 for the paths of a
    queue), so chance moves a figure by 0.5 points (1 point). The stretch for skew was
    fitted to none of these distributions or queues. A queue's truth is from all its
    trials together. Beside each figure is the interval without the stretch, and the
    median ratio of their widths.
    """
    trials, rng, mean = 30 if quick else 2000, np.random.default_rng(0), desim.Mean("x")
    for name, population in POPULATIONS.items():
        for shape, runs in (
            ((30,), "30 runs"),
            ((100,), "100 runs"),
            ((30, 5), "30 paths of 5"),
        ):
            table = population.rvs((trials, *shape), random_state=rng).astype(float)
            yield _of_table(f"{name}, {runs}", mean, table, population.mean(), quick)
    wild = _desk(desim.Lognormal(mean=0.6, sd=2.4))
    roomy = _desk(desim.Gamma(mean=6, sd=6), servers=8, waiting_room=14)
    for what, network, output in (
        ("mean wait, M/G/1 with a service cv of 4", wild, "desk.wait"),
        ("customers lost, M/M/8/22 at 0.75", roomy, "lost"),
    ):
        for n in (30, 100):
            table = _runs(network, output, trials, n)
            yield _of_table(f"{what}, {n} runs", mean, table, table.mean(), quick)
    paths = wild.replace(paths="desk.waits", path_length=100)
    table = _runs(paths, "desk.waits", trials // 4, 100)
    for statistic, truth in (
        (mean, table.mean()),
        (desim.Quantile("x", 0.9), np.quantile(table, 0.9)),
        (desim.Probability("x", above=30), np.mean(table > 30)),
    ):
        what = f"{statistic}, where x is 100 paths of that M/G/1's waits"
        yield _of_table(what, statistic, table, truth, quick)


class Plant(desim.Model):
    """A loss of ``size`` has the chance ``chance / spares``. Long waits may go missing."""

    spares: int = 1
    chance: float = 0.0
    size: float = 0.0
    longest: float = np.inf

    def run(self, env: Any, streams: Any) -> dict[str, float]:
        u = streams["u"].random()
        wait = -np.log1p(-u) * 10 / self.spares
        return {
            "loss": self.size * (u < self.chance / self.spares),
            "wait": wait if wait < self.longest else np.nan,
        }


def _searches(space: desim.Space, constraint: Any, trials: int) -> list[Any]:
    (name,) = space.variables
    options: Any = {
        "cost": lambda p: p[name],
        "constraints": constraint,
        "budget": 2000,
    }
    with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
        return [
            desim.minimize(None, space, SIM, seed=s, **options) for s in range(trials)
        ]


def _wait_of_all(network: QueueingNetwork) -> float:
    """The mean wait of a day's patients, by the recursion of Kiefer and Wolfowitz."""
    rng, days = np.random.default_rng(0), 50_000
    came = rng.exponential(5, (200, days)).cumsum(axis=0)
    free, waits = np.zeros((days, network.stations["desk"].servers)), []
    for time in came:
        free.sort(axis=1)
        waits.append(np.maximum(free[:, 0] - time, 0))
        free[:, 0] = time + waits[-1] + rng.exponential(20, days)
    return float(np.average(waits, axis=0, weights=came < 480).mean())


def _constrained() -> Iterator[tuple[str, desim.Space, Any, Callable[[Any], float]]]:
    def loss(plant: Plant) -> float:
        return plant.size * plant.chance / plant.spares

    spares = {"spares": desim.Integer(1, 12)}
    for chance in (0.02, 0.003):
        space = desim.Space(Plant(chance=chance, size=10 / chance), spares)
        what = f"a loss in 1 run of {1 / chance:.0f} or fewer"
        yield what, space, desim.Mean("loss") <= 1, loss
    space = desim.Space(Plant(longest=12), spares)
    yield (
        "the worst runs give NaN",
        space,
        desim.Mean("wait") <= 4.5,
        lambda m: 10 / m.spares,
    )
    clinic = _desk(desim.Exponential(mean=20), servers=6, gap=5, discipline="lifo")
    servers = {"stations.desk.servers": desim.Integer(1, 6)}
    what = "an understaffed last-come, first-served desk"
    yield (
        what,
        desim.Space(clinic, servers),
        desim.Mean("desk.wait") <= 45,
        _wait_of_all,
    )


@benchmark("Feasibility that is truly shown")
def feasibility(quick: bool) -> Iterator[Figure]:
    """`minimize` seeks the cheapest design under one bound, with 2,000 runs and 200
    seeds a row. A row gives how often the constraint's 95% interval holds the true value
    of the chosen design. The last row has designs that never lose a customer, and must
    be able to prove it.
    """
    trials = 3 if quick else 200
    for what, space, constraint, truth_of in _constrained():
        found = _searches(space, constraint, trials)
        truths = {model: truth_of(model) for model in {best.model for best in found}}
        ends = [(best.constraints[0], truths[best.model]) for best in found]
        false = np.mean(
            [b.feasible and truths[b.model] > constraint.bound for b in found]
        )
        shown = np.mean([best.feasible for best in found])
        beside = f"called feasible {shown:.1%}, falsely {false:.1%}"
        yield _covered(what, [e.low <= t <= e.high for e, t in ends], beside, quick)
    ward = _desk(desim.Uniform(low=5, high=7), waiting_room=0)
    ward = ward.replace(
        arrivals={"desk": desim.Uniform(low=0.8, high=1.2)}, horizon=100
    )
    space = desim.Space(ward, {"stations.desk.servers": desim.Integer(1, 12)})
    found = _searches(space, desim.Mean("lost") <= 0.05, trials)
    shown = float(np.mean([best.feasible for best in found]))
    met = None if quick else shown >= 0.93
    yield Figure(
        "a roomy ward is shown to lose next to nobody", f"{shown:.1%}", "≥ 93%", met
    )


class Product(desim.Model):
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0
    noise: float = 1.0

    def run(self, env: Any, streams: Any) -> dict[str, float]:
        error = streams["noise"].normal(0, self.noise)
        return {"y": 2 * self.a + self.b + 2 * self.a * self.c + error}


@benchmark("Sobol indices through a surrogate")
def sobol(quick: bool) -> Iterator[Figure]:
    """The function is 2a + b + 2ac on [-1, 1], with normal noise. A GMM learns it from
    150 designs of 10 runs, 15 times a row, and each fit gives three first-order and three
    total indices. A row gives how many of those intervals hold the function's own index.
    """
    import surrogate

    truth = np.array([[12, 3, 0], [16, 3, 4]]) / 19
    for noise in (0.3, 2.0):
        space = desim.Space(
            Product(noise=noise), dict.fromkeys("abc", desim.Real(-1, 1))
        )
        held, widths = [], []
        for seed in range(1 if quick else 15):
            runs = SIM.sample(space.sample(150, seed=seed), 10, seed=seed, common=False)
            net = surrogate.GMM.fit(runs, "y", structure="fixed", seed=seed)
            with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
                found = analysis.sobol_indices(space, "y", net, seed=seed)
            for index, exact in zip((found.first, found.total), truth, strict=True):
                held += list((index.low <= exact) & (exact <= index.high))
                widths += list(index.high - index.low)
        beside = f"mean width {np.mean(widths):.2f}"
        yield _covered(
            f"noise with a standard deviation of {noise:g}", held, beside, quick
        )
