"""Repeating a few recorded runs, to see whether a model's code has changed."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from desim.core.errors import SimulationError
from desim.core.model import Model, innermost
from desim.running.identity import Probe, changed
from surrogate.encoding.parameters import Design, family_of, flat_params
from surrogate.encoding.pilots import current_runs
from surrogate.metamodels.identity.designs import Rebuilder, describe, objects_in

MAX_PROBES = 4
CANDIDATES = 100  # designs among which those are chosen
EXAMPLES = 8  # models at hand, from whose objects a recorded design is rebuilt


class ProbedDesign(NamedTuple):
    """One run of a training design, with what ``_kind`` and ``describe`` say of that."""

    kind: str
    design: dict[str, Any]
    probe: Probe


@dataclasses.dataclass
class _Verdict:
    """For one model class: the runs yet to be repeated, and any change found."""

    waiting: list[ProbedDesign]
    change: str | None = None


class CodeCheck:
    """Recorded runs of a surrogate's model. Each is repeated once for a model class."""

    def __init__(self, runs: Sequence[ProbedDesign] = ()) -> None:
        self.runs = list(runs)
        self._verdicts: dict[Hashable, _Verdict] = {}

    @classmethod
    def record(cls, models: Sequence[Model]) -> CodeCheck:
        """Run a few of the training designs that differ most."""
        check = cls()
        for model in _varied([m for m in models[:CANDIDATES] if _holds_user_code(m)]):
            with contextlib.suppress(SimulationError):
                probe = current_runs().probe(model)
                check.runs.append(ProbedDesign(_kind(model), describe(model), probe))
        if check.runs:
            check._verdicts = {_code(model): _Verdict([]) for model in models}
        return check

    def changes(self, models: Sequence[Model]) -> dict[int, str]:
        """For the positions of the models whose code has changed, what differs."""
        positions = collections.defaultdict(list)
        for i, model in enumerate(models if self.runs else ()):
            positions[_code(model)].append(i)
        found: dict[int, str] = {}
        for code, rows in positions.items():
            if code not in self._verdicts:
                kind = _kind(models[rows[0]])
                self._verdicts[code] = _Verdict(
                    [r for r in self.runs if r.kind == kind]
                )
            verdict = self._verdicts[code]
            if verdict.waiting:
                _repeat(verdict, [models[i] for i in rows[:EXAMPLES]])
            if verdict.change:
                found |= dict.fromkeys(rows, verdict.change)
        return found

    def require_unchanged(self, models: Sequence[Model]) -> None:
        """Refuse models whose code has changed."""
        for i, change in self.changes(models).items():
            raise ValueError(
                f"the surrogate cannot answer for {family_of(models[i])}, because "
                f"{change}. Train it again, or simulate"
            )

    def to_list(self) -> list[dict[str, Any]]:
        """JSON data for ``from_list``."""
        return [
            {"kind": kind, "design": design, "probe": probe.to_dict()}
            for kind, design, probe in self.runs
        ]

    @classmethod
    def from_list(cls, data: Sequence[dict[str, Any]]) -> CodeCheck:
        """The check that ``to_list`` described."""
        return cls(
            [
                ProbedDesign(r["kind"], r["design"], Probe.from_dict(r["probe"]))
                for r in data
            ]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return CodeCheck, (self.runs,)  # the verdicts are about this process's classes


def _repeat(verdict: _Verdict, models: Sequence[Model]) -> None:
    """Repeat those of the waiting runs whose designs can be built from these models."""
    rebuilder = Rebuilder(models)
    for run in list(verdict.waiting):
        if (model := rebuilder.model(run.design)) is None:
            continue
        if difference := changed(model, run.probe):
            verdict.change = f"the model has changed since training: {difference}"
            verdict.waiting = []
            return
        verdict.waiting.remove(run)


def _varied(models: Sequence[Model]) -> list[Model]:
    """Designs that between them have each option, and low and high values of numbers."""
    rows = flat_params(models)
    values = collections.defaultdict(list)
    for row in rows:
        for name, value in row.items():
            values[name].append(value)
    middle = {name: (min(own) + max(own)) / 2 for name, own in values.items()}
    traits = [
        {_kind(model), *((name, value > middle[name]) for name, value in row.items())}
        for model, row in zip(models, rows, strict=True)
    ]
    chosen: list[Model] = []
    while len(chosen) < MAX_PROBES and any(traits):
        best = max(range(len(traits)), key=lambda i: len(traits[i]))
        chosen.append(models[best])
        traits = [own - traits[best] for own in traits]
    return chosen


def _holds_user_code(model: Model) -> bool:
    """A built-in model changes only with desim, whose releases keep saved answers."""
    if isinstance(model, Design):
        return False
    if not type(innermost(model)).__module__.startswith("desim.models."):
        return True
    homes = (str(getattr(each, "__module__", "desim.")) for each in objects_in(model))
    return not all(home.startswith("desim.") for home in homes)


def _kind(model: Model) -> str:
    """A model's name, and what it is wrapped in. A run says nothing of other kinds."""
    return f"{type(model).__name__} of {family_of(model)}"


def _code(model: Model) -> tuple[Any, ...]:
    """What is shared by the models that run the same code, in this process.

    That is their class, and the function or the text of a script that they wrap.
    """
    inner = innermost(model)
    wrapped = [
        getattr(value, "__code__", value if isinstance(value, str) else type(value))
        for name, value in vars(inner).items()
        if name.startswith("_") and (callable(value) or isinstance(value, str))
    ]
    return _kind(model), type(inner), *wrapped
