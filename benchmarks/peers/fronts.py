"""How Optuna's NSGA-II and BoTorch search a case. Each returns the designs it chooses."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from benchmarks.cases.fronts import Case, unbeaten

BATCHES = 6  # of BoTorch, after its first


def nsga2(case: Case, budget: int, n: int, seed: int) -> list[dict[str, int]]:
    """``n`` runs a trial, on the same random numbers. A design is paid for once."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    k, known = len(case.objectives), {}

    def objective(trial: Any) -> list[float]:
        design = {name: trial.suggest_int(name, *e) for name, e in case.ranges.items()}
        key = tuple(design.values())
        if key not in known:
            known[key] = case.means(design, n, seed)
        if len(known) == budget // n:
            trial.study.stop()
        excess = np.array(known[key][k:]) - list(case.bounds.values())
        trial.set_user_attr("excess", excess.tolist())
        return known[key][:k] + ([case.cost(design)] if case.cost else [])

    with warnings.catch_warnings(action="ignore"):
        sampler = optuna.samplers.NSGAIISampler(
            population_size=20,
            seed=seed,
            constraints_func=lambda trial: trial.user_attrs["excess"],
        )
    directions = ["minimize"] * (k + bool(case.cost))
    study = optuna.create_study(directions=directions, sampler=sampler)
    study.optimize(objective, n_trials=3 * budget // n)
    return [trial.params for trial in study.best_trials]


def botorch(case: Case, budget: int, n: int, seed: int) -> list[dict[str, int]]:
    """qLogNEHVI among all the designs. It answers with its posterior mean's front."""
    import torch

    torch.manual_seed(seed)
    rng, trials = np.random.default_rng(seed), budget // n
    low, high = np.array(list(case.ranges.values())).T
    unit = (np.array([list(d.values()) for d in case.designs]) - low) / (high - low)
    every, batch = torch.tensor(unit), 3 * trials // (4 * BATCHES)
    rows = rng.choice(len(unit), trials - BATCHES * batch, replace=False).tolist()
    means: list[list[float]] = []
    with warnings.catch_warnings(action="ignore"):
        while True:
            means += [case.means(case.designs[i], n, seed) for i in rows[len(means) :]]
            model = _model(case, every, rows, -torch.tensor(means))
            with torch.no_grad():
                points = -model.posterior(every[:, None]).mean[:, 0].numpy()
            k = points.shape[1] - len(case.bounds)
            feasible = (points[:, k:] <= list(case.bounds.values())).all(axis=1)
            front = unbeaten(points[feasible if feasible.any() else slice(None), :k])
            if len(rows) == trials:
                break
            reference = front.max(axis=0) + 0.1 * np.ptp(front, axis=0)
            rows += _next_batch(case, model, every, rows, -reference, batch, rng)
    on_front = (points[:, None, :k] == front).all(axis=2).any(axis=1)
    return [case.designs[i] for i in np.flatnonzero(on_front & feasible)]


def _model(case: Case, every: Any, rows: list[int], y: Any) -> Any:
    """A Gaussian process of each output, and the cost as it is known."""
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import GenericDeterministicModel, ModelList, SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    models = [SingleTaskGP(every[rows], column[:, None]) for column in y.double().T]
    for model in models:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    if case.cost:
        low, high = torch.tensor(list(case.ranges.values())).T

        def saving(x: Any) -> Any:
            columns = (low + x * (high - low)).unbind(-1)
            return -case.cost(dict(zip(case.ranges, columns, strict=True)))[..., None]

        models.insert(len(case.objectives), GenericDeterministicModel(saving))
    return ModelList(*models)


def _next_batch(
    case: Case,
    model: Any,
    every: Any,
    rows: list[int],
    reference: np.ndarray,
    size: int,
    rng: np.random.Generator,
) -> list[int]:
    """The designs of greatest acquisition, each given those before it."""
    import torch
    from botorch.acquisition.multi_objective import logei, objective
    from botorch.sampling import ListSampler, SobolQMCNormalSampler
    from botorch.sampling.index_sampler import IndexSampler

    k, picked = len(reference), []
    limits = [
        lambda y, j=j, bound=bound: -y[..., k + j] - bound
        for j, bound in enumerate(case.bounds.values())
    ]
    samplers = [SobolQMCNormalSampler(torch.Size([16])) for _ in model.models]
    if case.cost:  # its model is deterministic
        samplers[len(case.objectives)] = IndexSampler(torch.Size([16]))
    acquisition = logei.qLogNoisyExpectedHypervolumeImprovement(
        model,
        reference.tolist(),
        every[rows],
        sampler=ListSampler(*samplers),
        objective=objective.IdentityMCMultiOutputObjective(list(range(k))),
        constraints=limits or None,
        prune_baseline=True,
        cache_root=False,
    )
    choices = rng.permutation(np.setdiff1d(np.arange(len(every)), rows))
    for _ in range(size):
        with torch.no_grad():
            parts = every[choices, None].split(256)
            values = torch.cat([acquisition(part) for part in parts])
        best, *others = choices[values.argsort(descending=True).numpy()]
        # The later picks of a batch come from the hundred that did best.
        picked, choices = [*picked, int(best)], np.array(others[:100])
        acquisition.set_X_pending(every[picked])
    return picked
