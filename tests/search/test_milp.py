import itertools
import math
import time

import numpy as np
import pytest
import torch
from scipy import optimize
from torch import nn

import desim
import surrogate
from desim.models import ActivityNetwork
from desim.optimize.space.space import coded
from surrogate.nn.training import seeded_torch
from surrogate.search.milp.program import Program


class Plant(desim.Model):
    crew: int = 1
    mode: str = "a"
    lanes: tuple = ()
    order: tuple = (0, 1, 2)
    speed: float = 1.0

    def run(self, env, streams):
        load = 30 / self.crew**2 / self.speed + 2 * (self.mode == "b") + self.order[0]
        taken = load / (1 + len(self.lanes)) + 0.1 * streams["time"].normal()
        return {"time": taken, "scrap": self.crew + self.speed}


DISCRETE = {
    "crew": desim.Integer(1, 5),
    "mode": desim.Choice(["a", "b", "c"]),
    "lanes": desim.Subset(list("wxyz")),
    "order": desim.Permutation(range(3)),
}


def random_network(space, seed, hidden=8):
    width = coded(space).features(coded(space).low[None]).shape[1]
    with seeded_torch(seed):
        layers = [nn.Linear(width, hidden), nn.ReLU(), nn.Linear(hidden, hidden)]
        network = nn.Sequential(*layers, nn.ReLU(), nn.Linear(hidden, 1)).double()
        for weights in network.parameters():
            nn.init.normal_(weights)
    return network


def by_torch(network, space, designs):
    return network(torch.tensor(coded(space).features(designs))).detach().numpy()[:, 0]


def solve(space, net, search=desim.minimize, method=None, **options):
    method = method or surrogate.MILP()
    return search("time", space, net, method=method, confirm=False, seed=0, **options)


@pytest.mark.parametrize(
    ("seed", "cost", "where"),
    [
        (0, None, None),
        (1, lambda p: 2 * p["crew"] + len(p["lanes"]), lambda p: len(p["lanes"]) < 2),
        (2, lambda p: 9 / p["crew"] + 3 * (p["mode"] == "b"), lambda p: p["crew"] != 5),
        (3, None, lambda p: p["crew"] * len(p["lanes"]) == 4 or p["mode"] == "c"),
        (4, None, lambda p: p["order"][0] == 2 and "x" not in p["lanes"]),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_proven_optimum_equals_brute_force(seed, cost, where, sign):
    space = desim.Space(Plant, DISCRETE, where=where)
    network, designs = random_network(space, seed), coded(space).every(10_000)
    values = sign * by_torch(network, space, designs)
    values += [cost(coded(space).params(d)) if cost else 0 for d in designs]
    net = surrogate.PiecewiseLinear.from_torch("time", space, network)
    best = solve(space, net, desim.minimize if sign > 0 else desim.maximize, cost=cost)
    assert best.params == coded(space).params(designs[values.argmin()])
    assert sign * best.notes["bound"] == pytest.approx(values.min(), abs=1e-4)
    assert (best.notes["status"], best.notes["gap"]) == ("optimal", 0)


def test_a_torch_network_gets_the_documented_inputs():
    space = desim.Space(Plant, DISCRETE, speed=desim.Choice([1, 2, 10]))
    network = random_network(space, 0)
    net = surrogate.PiecewiseLinear.from_torch("time", space, network)
    model = Plant(crew=2, mode="b", lanes=("x", "z"), order=(2, 0, 1), speed=2)
    inputs = [0.25, *(0, 1, 0), *(0, 1, 0, 1), *(0.5, 1, 0), 0.5]
    truth = network(torch.tensor(inputs).double()).item()
    assert net.estimate(model, "time").value == pytest.approx(truth)


def test_whole_and_real_numbers_under_a_product_rule():
    space = desim.Space(
        Plant,
        crew=desim.Integer(1, 5),
        speed=desim.Real(1, 4),
        where=lambda p: p["crew"] * p["speed"] <= 7,
    )
    network = random_network(space, 5)
    net = surrogate.PiecewiseLinear.from_torch("time", space, network)
    best = solve(space, net, cost=lambda p: -30 * p["speed"] - 50 * p["crew"])
    grid = np.array(
        [(c, s) for c in range(1, 6) for s in np.linspace(1, min(4, 7 / c), 2001)]
    )
    values = by_torch(network, space, grid) - grid @ [50, 30]
    assert best.params["crew"] * best.params["speed"] <= 7
    assert best.estimate.value == pytest.approx(values.min(), abs=1e-3)
    assert best.notes["gap"] == 0


def test_a_rule_that_cannot_be_read_is_met_by_cuts():
    def network_of(where):
        space = desim.Space(Plant, crew=desim.Integer(1, 10**4), where=where)
        line = nn.Linear(1, 1)
        nn.init.ones_(line.weight), nn.init.zeros_(line.bias)
        return space, surrogate.PiecewiseLinear.from_torch("time", space, line)

    best = solve(*network_of(lambda p: str(p["crew"]).endswith("7")))
    assert (best.params["crew"], best.notes["gap"]) == (7, 0)


def test_a_curved_rule_on_real_numbers_leaves_an_honest_gap():
    space = desim.Space(
        Plant, speed=desim.Real(0, 3), where=lambda p: math.sin(p["speed"]) > 0.5
    )
    line = nn.Linear(1, 1)
    nn.init.ones_(line.weight), nn.init.ones_(line.bias)
    best = solve(space, surrogate.PiecewiseLinear.from_torch("time", space, line))
    assert best.params["speed"] == pytest.approx(math.pi / 6, abs=0.01)
    assert best.notes["gap"] > 0.1
    assert "not linear" in best.notes["status"]


def test_a_time_limit_leaves_a_valid_bound():
    space = desim.Space(Plant, lanes=desim.Subset(range(40)))
    network = random_network(space, 0, hidden=40)
    net = surrogate.PiecewiseLinear.from_torch("time", space, network)
    best = solve(space, net, method=surrogate.MILP(time_limit=0.01))
    assert best.notes["status"].startswith("out of time")
    assert best.notes["bound"] < best.estimate.value
    assert best.notes["gap"] > 0


def test_tightening_uses_the_rows_and_stays_valid():
    program = Program()
    x = program.add([0, 0], [1, 1])
    program.require(x.mapped([1, 1]), high=1)
    row = x.mapped([2, 3], -1)
    assert np.ravel(program.box(row)) == pytest.approx([-1, 4])
    assert np.ravel(program.tightened(row)) == pytest.approx([-1, 2], abs=2e-4)


@pytest.fixture(scope="module")
def trained():
    space = desim.Space(Plant, DISCRETE)
    simulator = desim.Simulator(workers=1)
    net = surrogate.PiecewiseLinear.fit(
        ["time", "scrap"], space, simulator, designs=150, n=2, seed=0
    )
    return space, net


def wages(p):
    return 0.5 * p["crew"] + 0.3 * len(p["lanes"])


def test_a_trained_network_with_a_constraint_equals_brute_force(trained):
    space, net = trained
    designs = coded(space).every(10_000)
    time, scrap = net.estimate(
        [coded(space).model(d) for d in designs], ["time", "scrap"]
    )
    values = time.value + [wages(coded(space).params(d)) for d in designs]
    best = solve(space, net, cost=wages, constraints=[desim.Mean("scrap") <= 3.5])
    assert best.params["crew"] == 2
    assert best.notes["bound"] == pytest.approx(
        values[scrap.high <= 3.5].min(), abs=1e-4
    )
    assert best.estimate.value == pytest.approx(best.notes["bound"], abs=1e-4)


def test_its_intervals_cover_and_it_survives_saving(trained, tmp_path):
    space, net = trained
    models = space.sample(300, seed=9)
    truth = desim.Simulator(workers=1).estimate(models, "time", n=4, seed=1).value
    found = net.estimate(models, "time")
    assert np.mean((found.low <= truth) & (truth <= found.high)) > 0.85
    net.save(tmp_path / "n.desim")
    assert surrogate.load(tmp_path / "n.desim").estimate(models, "time") == found


def test_the_answer_is_confirmed_and_says_whose_optimum_it_is(trained):
    best = desim.minimize("time", *trained, cost=wages, method=surrogate.MILP(), seed=0)
    assert best.confirmed
    assert "surrogate" in repr(best)


def test_a_cost_that_is_not_separable_is_learned_and_said_to_be(trained):
    best = solve(*trained, cost=lambda p: 0.2 * p["crew"] * len(p["lanes"]))
    assert "not separable" in best.notes["status"]


def test_clear_errors(trained):
    space, net = trained
    with pytest.raises(ValueError, match=r"infeasible.*scrap <= 0\.5.*nearest"):
        solve(space, net, constraints=[desim.Mean("scrap") <= 0.5])
    with pytest.raises(desim.Unsupported, match="layer Tanh"):
        surrogate.PiecewiseLinear.from_torch("time", space, nn.Sequential(nn.Tanh()))
    with pytest.raises(desim.Unsupported, match="not variance of time"):
        net.estimate(Plant(), desim.Variance("time"))
    with pytest.raises(desim.Unsupported, match="at most 30 items"):
        solve(desim.Space(Plant, order=desim.Permutation(range(31))), net)
    for strange in (Plant(crew=9), Plant(speed=2)):
        with pytest.warns(surrogate.ExtrapolationWarning):
            net.estimate(strange, "time")


def test_any_surrogate_can_be_solved_with_optional_edges():
    pairs = list(itertools.combinations(range(4), 2))
    space = desim.Space(
        lambda edges: ActivityNetwork(means=[1, 4, 2, 3], edges=edges),
        edges=desim.Subset(pairs),
    )
    samples = desim.Simulator(workers=1).sample(
        space.sample(64, seed=0), 500, seed=0, common=False
    )
    gmm = surrogate.GMM.fit(samples, "makespan", epochs=10, seed=0)
    best = desim.minimize(
        "makespan",
        space,
        gmm,
        cost=lambda p: -len(p["edges"]),
        method=surrogate.MILP(),
        seed=0,
    )
    every = coded(space).every(100)
    values = gmm.estimate(
        [coded(space).model(d) for d in every], "makespan"
    ).value - every.sum(axis=1)
    assert best.predicted.value == pytest.approx(values.min(), abs=1e-4)
    assert "differs from the evaluator" in best.notes["match"]


def test_the_simulator_can_be_solved_within_its_budget():
    space = desim.Space(Plant, crew=desim.Integer(1, 8), speed=desim.Real(1, 2))
    simulator = desim.Simulator(workers=1)
    best = desim.minimize(
        "time",
        space,
        simulator,
        cost=lambda p: p["crew"] - p["speed"],
        method=surrogate.MILP(designs=100),
        budget=1_000,
        seed=0,
    )
    assert simulator.simulated <= 1_000
    assert best.params == {"crew": 3, "speed": pytest.approx(2, abs=0.1)}


def test_a_loaded_network_needs_its_space_if_the_variables_are_not_fields(tmp_path):
    space = desim.Space(lambda n: Plant(crew=n), n=desim.Integer(1, 5))
    net = surrogate.PiecewiseLinear.from_torch("time", space, random_network(space, 0))
    net.save(tmp_path / "n.desim")
    loaded, models = surrogate.load(tmp_path / "n.desim"), space.sample(5, seed=0)
    with pytest.raises(ValueError, match="same Space object"):
        loaded.estimate(models, "time")
    loaded.space = space
    assert loaded.estimate(models, "time") == net.estimate(models, "time")


def test_every_call_of_the_solver_is_within_the_time_limit(monkeypatch):
    """By a clock on which each call takes a tenth of a second."""
    calls, real = [], optimize.milp

    def milp(*args, options, **more):
        calls.append(options["time_limit"])
        return real(*args, options={"time_limit": 0.01}, **more)

    monkeypatch.setattr(optimize, "milp", milp)
    monkeypatch.setattr(time, "monotonic", lambda: len(calls) / 10)
    space = desim.Space(Plant, DISCRETE)
    net = surrogate.PiecewiseLinear.from_torch(
        "time", space, random_network(space, 0, 32)
    )
    solve(space, net, method=surrogate.MILP(time_limit=1))
    assert 2 <= len(calls) <= 10
    assert all(k / 10 + limit <= 1 + 1e-9 for k, limit in enumerate(calls))


@pytest.mark.parametrize("scale", [1e-6, 1e4, 1e17])
def test_the_bound_is_true_whatever_the_size_of_the_weights(scale):
    space = desim.Space(Plant, DISCRETE)
    for seed in range(3):
        network = random_network(space, seed)
        for weights in network.parameters():
            weights.data *= scale
        values = by_torch(network, space, coded(space).every(10_000))
        net = surrogate.PiecewiseLinear.from_torch("time", space, network)
        notes = solve(space, net).notes
        assert notes["status"].startswith("optimal")
        assert abs(notes["bound"] - values.min()) < 1e-3 * values.std()


@pytest.mark.parametrize("fault", ["rejected", "infeasible", "too high"])
def test_a_solver_error_is_not_taken_for_a_proof(fault, monkeypatch):
    real = optimize.milp

    def milp(costs, *, constraints, integrality=None, **more):
        if integrality is not None and fault != "too high":
            # HiGHS rejects coefficients above 1e15.
            row = np.full(len(costs), 1e17 if fault == "rejected" else 0.0)
            constraints = [*constraints, optimize.LinearConstraint(row, 1, 1)]
        found = real(costs, constraints=constraints, integrality=integrality, **more)
        if integrality is not None and fault == "too high":
            found.mip_dual_bound += 5
        return found

    monkeypatch.setattr(optimize, "milp", milp)
    space = desim.Space(Plant, DISCRETE)
    network = random_network(space, 0)
    best = solve(space, surrogate.PiecewiseLinear.from_torch("time", space, network))
    assert best.notes["status"].startswith("the solver failed")
    assert (best.notes["bound"], best.notes["gap"]) == (-math.inf, math.inf)
