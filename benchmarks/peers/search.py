"""SimOpt's problems and treat-sim, and the ways that each rival searches them."""

from __future__ import annotations

import copy
import functools
import logging
import os
import types
import warnings
from typing import Any

import numpy as np

import desim
from desim.core.streams import integer_seed

os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # SimOpt's own, faster generator

STAFFING = "treat-sim"
SOLVERS = ("ASTRODF", "NELDMD", "STRONG", "SPSA", "RNDSRCH")
STAFF = ("n_triage", "n_reg", "n_exam", "n_trauma", "n_cubicles_1", "n_cubicles_2")


class Staffing:
    """treat-sim as a SimOpt problem: minutes in the centre, plus 4 for each post."""

    name, dim, minmax = STAFFING, 6, (-1,)
    n_objectives, n_stochastic_constraints, gradient_available = 1, 0, False
    lower_bounds, upper_bounds = (1,) * 6, (6,) * 6

    def __init__(self) -> None:
        self.factors: dict[str, Any] = {"initial_solution": (1, 1, 3, 2, 1, 1)}
        self.model = types.SimpleNamespace(n_rngs=1)
        self.variable_type = types.SimpleNamespace(name="DISCRETE")

    def vector_to_factor_dict(self, x: tuple[int, ...]) -> dict[str, int]:
        return dict(zip(STAFF, map(int, x), strict=True))

    def check_deterministic_constraints(self, x: tuple[int, ...]) -> bool:
        return True

    def get_random_solution(self, rng: Any) -> tuple[int, ...]:
        return tuple(rng.randint(1, 6) for _ in STAFF)

    def simulate(self, solution: Any, num_macroreps: int = 1) -> None:
        from simopt.problem import Objective, RepResult

        (rng,) = solution.rng_list
        for _ in range(num_macroreps):
            minutes = _minutes(tuple(solution.x), int(rng.random() * 2**31))
            total = Objective(minutes, deterministic=4.0 * sum(solution.x))
            solution.add_replicate_result(RepResult([total]))
            rng.advance_subsubstream()


@functools.cache
def _minutes(staff: tuple[int, ...], seed: int) -> float:
    from treat_sim import model

    scenario = model.Scenario(**dict(zip(STAFF, map(int, staff), strict=True)))
    day = model.single_run(scenario, random_no_set=seed).iloc[0]
    trauma = np.nan_to_num(day["08_total_time(trauma)"])
    return 0.88 * day["05_total_time(non-trauma)"] + 0.12 * trauma


@functools.cache
def problem_named(name: str) -> Any:
    from simopt.directory import problem_directory

    return Staffing() if name == STAFFING else problem_directory[name]()


def runs(name: str, x: Any, stream: int, n: int, first: int = 0) -> np.ndarray:
    """``n`` replications of the objective, signed so that less is better."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution

    problem = problem_named(name)
    solution = Solution(tuple(x), problem)
    rngs = [
        MRG32k3a(s_ss_sss_index=[stream, i, first]) for i in range(problem.model.n_rngs)
    ]
    solution.attach_rngs(rngs, copy=False)
    problem.simulate(solution, n)
    return -problem.minmax[0] * np.ravel(solution.objectives)


@functools.cache
def box(name: str) -> tuple[np.ndarray, np.ndarray, bool]:
    """Finite bounds, from the problem's own sampler where it has none; and if whole."""
    from mrg32k3a.mrg32k3a import MRG32k3a

    problem, rng = problem_named(name), MRG32k3a()
    drawn = [problem.get_random_solution(rng) for _ in range(400)]
    ends, first = np.quantile(drawn, [0.025, 0.975], axis=0), problem.factors
    low, high = np.array([problem.lower_bounds, problem.upper_bounds], dtype=float)
    low = np.where(np.isinf(low), np.minimum(ends[0], first["initial_solution"]), low)
    high = np.where(
        np.isinf(high), np.maximum(ends[1], first["initial_solution"]), high
    )
    whole = problem.variable_type.name == "DISCRETE"
    return (np.floor(low), np.ceil(high), True) if whole else (low, high, False)


def rivals(name: str) -> list[str]:
    """The solvers that take this problem. All but random search need real numbers."""
    return [*(SOLVERS[-1:] if box(name)[2] else SOLVERS), "TPE"]


def solve(name: str, solver: str, budget: int, seed: int) -> tuple[float, ...]:
    """The design that a solver recommends."""
    logging.disable(logging.WARNING)  # SimOpt's solvers log every near-zero divisor
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if solver in SOLVERS:
                return _simopt(name, solver, budget, seed)
            return (_tpe if solver == "TPE" else _auto)(name, budget, seed)
    finally:
        logging.disable(logging.NOTSET)


def _simopt(name: str, solver: str, budget: int, seed: int) -> tuple[float, ...]:
    from simopt.directory import solver_directory
    from simopt.experiment.run_solver import _run_mrep

    problem = copy.deepcopy(problem_named(name))
    problem.factors["budget"] = budget
    steps, _ = _run_mrep(solver_directory[solver](), problem, seed)
    return tuple(steps["solution"].iloc[-1])


def _tpe(name: str, budget: int, seed: int) -> tuple[float, ...]:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    problem, (low, high, whole) = problem_named(name), box(name)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    first = problem.factors["initial_solution"]
    study.enqueue_trial({str(i): value for i, value in enumerate(first)})
    n, spent = min(10, budget // 40), 0
    while spent + n <= budget:
        trial = study.ask()
        x = [
            trial.suggest_int(str(i), int(a), int(b))
            if whole
            else trial.suggest_float(str(i), a, b)
            for i, (a, b) in enumerate(zip(low, high, strict=True))
        ]
        if _allowed(name, x):
            study.tell(trial, runs(name, x, seed + 3, n).mean())
            spent += n
        else:  # costs no runs
            study.tell(trial, np.inf)
    return tuple(study.best_params[str(i)] for i in range(problem.dim))


class Simulated(desim.Model):
    """One replication of a SimOpt problem."""

    name: str
    x: tuple[float, ...]

    def run(self, env: Any, streams: desim.Streams) -> dict[str, float]:
        stream = 100 + integer_seed(desim.Streams(streams.seed)) % 1000
        value = runs(self.name, self.x, stream, 1, streams.replication)[0]
        return {"value": value - _known_cost(self.name, self.x)}


def _auto(name: str, budget: int, seed: int) -> tuple[float, ...]:
    low, high, whole = box(name)
    boxed = name == STAFFING or problem_named(name).constraint_type.name == "BOX"
    space = desim.Space(
        lambda x: Simulated(name=name, x=x.tolist()),
        x=(desim.Integer if whole else desim.Real)(low, high),
        where=None if boxed else lambda p: _allowed(name, p["x"]),
    )
    best = desim.minimize(
        "value",
        space,
        desim.Simulator(workers=1),
        cost=(lambda p: _known_cost(name, p["x"])) if name == STAFFING else None,
        start={"x": problem_named(name).factors["initial_solution"]},
        budget=budget,
        confirm=False,
        seed=seed,
    )
    return tuple(best.params["x"].tolist())


def _known_cost(name: str, x: Any) -> float:
    return 4.0 * sum(x) if name == STAFFING else 0.0


def _allowed(name: str, x: Any) -> bool:
    return bool(problem_named(name).check_deterministic_constraints(tuple(x)))
