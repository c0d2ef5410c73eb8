"""Fronts, against those of formulas."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

import desim
from desim import Mean, Probability, Variance
from desim.optimize import NothingFeasibleWarning
from desim.optimize.front.hypervolume import Hypervolume, non_dominated
from desim.plots import frontier
from desim.plots.canvas import new_axes
from tests.optimize import cases

EVERY = [
    {"tills": k, "speed": s} for k, s in itertools.product(range(1, 9), (0.5, 1, 2, 3))
]


def point(params):
    return cases.cost(params), cases.mean_wait(cases.Shop(**params))


def unbeaten(points):
    return sorted(
        {
            p
            for p in points
            if not any(q != p and min(np.subtract(p, q)) >= 0 for q in points)
        }
    )


def area(points, corner):
    """The exact area that points of two dimensions dominate."""
    x, y = np.array([p for p in unbeaten(points) if min(np.subtract(corner, p)) > 0]).T
    return np.diff([*x, corner[0]]) @ (corner[1] - y)


def search(evaluator, space=cases.WHOLE, **options):
    options = {"cost": cases.cost, "simulator": cases.Quick(), "seed": 0} | options
    return desim.pareto(["wait"], space, evaluator, **options)


@pytest.fixture(scope="module")
def limited():
    return search(cases.Quick(), constraints=[cases.IN_TIME], budget=30_000)


def test_dominance_and_the_choice_by_volume():
    points = np.random.default_rng(0).integers(6, size=(60, 3)).astype(float)
    found = points[non_dominated(points)]
    assert list(map(tuple, found)) == unbeaten(list(map(tuple, points)))
    corner = np.array([[0, 1], [0.01, 0.99], [0.2, 0.2], [1, 0]])
    assert set(Hypervolume(corner, corner).pick(corner, 3)) == {0, 2, 3}


@pytest.mark.parametrize("evaluator", [cases.Quick, cases.Formula])
def test_the_whole_front_of_a_small_space(evaluator):
    front = search(evaluator(), budget=3000)
    assert [point(each) for each in front.params] == unbeaten(list(map(point, EVERY)))
    assert front.confirmed and front.replications <= 3000
    table, truth = front.designs, [cases.mean_wait(each) for each in front.models]
    assert list(table) == [
        "tills",
        "speed",
        "cost",
        "wait",
        "wait low",
        "wait high",
        "n",
    ]
    assert (abs(table["wait"] - truth) < table["wait high"] - table["wait low"]).all()


@pytest.mark.parametrize("evaluator", [cases.Quick, cases.Formula])
def test_a_front_among_real_numbers(evaluator):
    front = search(evaluator(), cases.REAL, budget=200, evaluations=600)
    speeds = np.linspace(0.5, 3, 100)  # the best have twice as many tills
    best = [point({"tills": 2 * s, "speed": s}) for s in speeds]
    best += [point({"tills": k, "speed": 3}) for k in np.linspace(6, 8, 20)]
    found = [point(each) for each in front.params]
    assert area(found, (15, 35)) > 0.98 * area(best, (15, 35))
    assert front.replications <= 200 and front.evaluations <= 600


def test_a_front_of_subsets():
    gains, prices = np.random.default_rng(0).uniform(1, 9, (2, 21))

    class Kit(desim.Model):
        items: tuple = ()

    def both(items):
        return prices[list(items)].sum(), -gains[list(items)].sum()

    front = desim.pareto(
        "wait",
        desim.Space(Kit, items=desim.Subset(range(21))),
        cases.Quick(lambda model, u: -both(model.items)[1] + u),
        cost=lambda p: both(p["items"])[0],
        maximize="wait",
        budget=2500,
        seed=0,
    )
    greedy = np.argsort(prices / gains)
    best, corner = [both(greedy[:k]) for k in range(22)], (prices.sum() + 1, 1)
    found = [both(each["items"]) for each in front.params]
    assert area(found, corner) > 0.98 * area(best, corner)


def test_three_objectives_with_one_to_raise():
    quick = Probability("wait", below=1)
    front = desim.pareto(
        [quick, Variance("wait") / 2],
        cases.WHOLE,
        cases.Quick(),
        cost=cases.cost,
        maximize=[quick],
        budget=20_000,
        seed=0,
    )
    assert front.objectives == ["cost", "P(wait < 1)", "variance of wait / 2"]
    assert [point(each) for each in front.params] == unbeaten(list(map(point, EVERY)))
    ax = frontier(front, ax=new_axes(on_screen=False))
    assert ax.figure.axes[1].get_ylabel() == "variance of wait / 2"


def test_only_designs_that_are_shown_feasible_are_on_the_front(limited):
    allowed = [p for p in map(point, EVERY) if p[1] < cases.LONGEST_WAIT]
    assert [point(each) for each in limited.params] == unbeaten(allowed)
    assert (limited.designs["P(wait < 3) low"] >= 0.8).all()


def test_the_plot_marks_infeasible_designs_and_joins_the_others(limited):
    ax = frontier(limited, ax=new_axes(on_screen=False))
    (line,) = (each for each in ax.lines if each.get_label() == "frontier")
    assert (
        line.get_xydata().tolist() == limited.designs[["cost", "wait"]].values.tolist()
    )
    (broken,) = (each for each in ax.collections if "break" in each.get_label())
    assert broken.get_offsets()[:, 1].min() > 0.8 * cases.LONGEST_WAIT


def test_a_front_is_plain_data_a_workbook_and_a_page(limited, tmp_path):
    assert json.loads(json.dumps(limited.to_dict()))["designs"][0]["cost"] == 9
    limited.save(tmp_path / "front.xlsx")
    written = pd.read_excel(tmp_path / "front.xlsx")
    pd.testing.assert_frame_equal(written, limited.designs, check_dtype=False)
    limited.save_page(tmp_path / "front.html")
    page = (tmp_path / "front.html").read_text("utf-8")
    assert "<svg" in page and page.count("<tr>") >= 1 + len(limited.designs)


@pytest.mark.parametrize("bias", [0.6, 1.5])
def test_simulation_corrects_a_surrogate_that_misplaces_a_bound(bias):
    front = search(
        cases.Formula(bias=bias), constraints=Mean("wait") <= 2.4, budget=8000
    )
    allowed = [p for p in map(point, EVERY) if p[1] < 2.4]
    assert [point(each) for each in front.params] == unbeaten(allowed)


def test_the_estimates_come_from_runs_that_the_search_never_saw():
    simulator = cases.Quick()
    front = search(simulator, simulator=None, budget=2500)
    *searching, (models, seed, n) = simulator.calls
    assert seed not in {call[1] for call in searching}
    assert set(front.models) <= set(models) and (front.designs["n"] == n).all()
    assert simulator.simulated == front.replications


def test_without_confirmation_a_surrogate_simulates_nothing():
    front = search(cases.Formula(), confirm=False, size=4)
    assert front.replications == 0 and not front.confirmed and len(front.designs) == 4
    assert front.designs["wait"].tolist() == [point(each)[1] for each in front.params]


@pytest.mark.parametrize("evaluator", [cases.Quick, cases.Formula])
def test_nothing_feasible_is_named(evaluator, tmp_path):
    said = r"nearest is tills = 8, speed = 3, for which mean of wait <= 0.1 is broken"
    with pytest.warns(NothingFeasibleWarning, match=said):
        front = search(evaluator(), constraints=[Mean("wait") <= 0.1], budget=4000)
    assert not front.feasible and front.designs.empty and front.models == []
    assert "No design was shown to be feasible" in repr(front)


def test_a_design_is_not_on_the_front_by_the_runs_that_survive():
    def draw(model, u):  # with few tills, the long waits are lost
        waits = -cases.mean_wait(model) * np.log(u)
        return np.where((model.tills < 3) & (u < 0.4), np.nan, waits)

    front = search(cases.Quick(draw), budget=4000)
    assert front.designs["tills"].min() == 3 and np.isfinite(front.designs).all(
        axis=None
    )


@pytest.mark.parametrize("evaluator", [cases.Quick, cases.Formula])
@pytest.mark.parametrize("limits", [(), [cases.IN_TIME]])
@pytest.mark.filterwarnings("ignore::desim.optimize.NothingFeasibleWarning")
def test_the_least_budget_is_kept(evaluator, limits):
    front = search(evaluator(), constraints=limits, budget=20, evaluations=20)
    assert front.replications <= 20 and (limits or len(front.designs))


def test_ctrl_c_returns_the_front_so_far():
    def draw(model, u):
        if simulator.simulated > 1000:
            raise KeyboardInterrupt
        return cases.mean_wait(model) + 0 * u

    simulator = cases.Quick(draw)
    front = search(simulator, budget=3000)
    assert front.interrupted and not front.confirmed
    assert [point(each) for each in front.params] == unbeaten(list(map(point, EVERY)))


@pytest.mark.parametrize(
    ("objectives", "options", "said"),
    [
        (["wait"], {}, "two or three objectives"),
        (["a", "b", "c"], {"cost": cases.cost}, "this has 4"),
        (["wait", "wait"], {}, "given twice"),
        (["wait", "made"], {"maximize": ["mode"]}, "did you mean 'mean of made'"),
        (["wait", "wiat"], {}, "did you mean 'wait'"),
        (["wait"], {"cost": cases.cost, "size": 1}, "at least 2"),
    ],
)
def test_mistakes_are_named(objectives, options, said):
    with pytest.raises(ValueError, match=said):
        desim.pareto(objectives, cases.WHOLE, cases.Quick(), **options)
