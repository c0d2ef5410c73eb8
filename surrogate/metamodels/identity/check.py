"""Whether a model has changed: by repeating recorded runs, and by its code's digests."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from desim.core.errors import DesimWarning, SimulationError, warn
from desim.core.estimation.estimate import Estimate, with_rows
from desim.core.estimation.statistics import Statistic
from desim.core.model import Model, innermost
from desim.core.samples import Samples
from desim.running.definitions import Definitions
from desim.running.dependencies import code_of
from desim.running.identity import (
    Probe,
    UsedInputs,
    changed,
    definitions_of,
    edited_code,
)
from desim.running.versions import changes_to
from surrogate.encoding.parameters import Design, family_of, flat_params
from surrogate.encoding.pilots import current_runs
from surrogate.metamodels.identity.agreement import (
    DESIGNS,
    Estimates,
    disagreement,
    fresh_runs,
    widened_for_edits,
)
from surrogate.metamodels.identity.designs import Rebuilder, describe, objects_in

MAX_PROBES = 4
MAX_SEARCH = 24  # further runs, to find the files that only some designs read
CANDIDATES = 100  # designs among which those are chosen
EXAMPLES = 8  # models at hand, from whose objects a recorded design is rebuilt


class ProbedDesign(NamedTuple):
    """One run of a training design, with what ``_kind`` and ``describe`` say of that."""

    kind: str
    design: dict[str, Any]
    probe: Probe


class UncheckedWarning(DesimWarning):
    """A surrogate cannot be sure that the model at hand is the one that it learned."""


@dataclasses.dataclass
class _Verdict:
    """For one model class: the runs yet to be repeated, and any change found.

    It stands for the functions that were ``seen`` in parameters, and for as long as
    the ``definitions`` that they reach, and the runs' ``inputs``, are current. A file
    of format 1 is judged by ``fresh`` runs, and again once a call has ``offered`` more
    designs to spread them over.
    """

    waiting: list[ProbedDesign]
    change: str | None = None
    seen: set[Any] = dataclasses.field(default_factory=set)
    definitions: list[Definitions] = dataclasses.field(default_factory=list)
    fresh: Samples | None = None
    offered: int = 0
    inputs: UsedInputs = dataclasses.field(default_factory=UsedInputs)
    state: set[str] = dataclasses.field(default_factory=set)  # what runs change

    def is_current(self) -> bool:
        same_code = all(each.changed_names() <= self.state for each in self.definitions)
        return same_code and self.inputs.are_current()


class CodeCheck:
    """Recorded runs of a surrogate's model, and the digests of its code.

    ``runs`` is None for a file of format 1, which has neither. Fresh runs are then
    compared with the surrogate's ``estimates``.
    """

    def __init__(
        self,
        runs: Sequence[ProbedDesign] | None = (),
        digests: Iterable[tuple[str, str]] = (),
        estimates: Estimates | None = None,
    ) -> None:
        self.estimates = estimates
        self.runs = None if runs is None else list(runs)
        self.digests = set(digests)
        self._verdicts: dict[Hashable, _Verdict] = {}

    @classmethod
    def record(cls, models: Sequence[Model]) -> CodeCheck:
        """Run a few of the training designs that differ most."""
        own = [m for m in models[:CANDIDATES] if _holds_user_code(m)]
        if not (runs := list(_probed(_varied(own, MAX_PROBES)))):
            return cls()
        definitions = definitions_of(*own)
        read = [set(run.probe.inputs.files) for run in runs]
        if any(each != read[0].union(definitions.named_files()) for each in read):
            # Other designs may read other files. Keep a run of each that does.
            known = set().union(*read)
            for run in _probed(_varied(own, MAX_SEARCH)):
                if not run.probe.inputs.files.keys() <= known:
                    known.update(run.probe.inputs.files)
                    runs.append(run)
        state = {name for run in runs for name in run.probe.state}
        check = cls(runs, (d for d in definitions.digests() if d[0] not in state))
        verdict = _Verdict([], None, _functions(own), [definitions], state=state)
        for run in runs:
            verdict.inputs.update(run.probe.inputs)
        check._verdicts = {_code(model): verdict for model in models}
        return check

    def changes(self, models: Sequence[Model]) -> dict[int, str]:
        """For the positions of the models whose code has changed, what differs."""
        found: dict[int, str] = {}
        for code, rows in _by_code(models if self.runs != [] else ()).items():
            own = [models[i] for i in rows]
            if self.runs is None:
                change = self._disagreement(code, own)
            else:
                change = self._change(code, own[:EXAMPLES])
            if change:
                found |= dict.fromkeys(
                    rows, f"the model has changed since training: {change}"
                )
        return found

    def _change(self, code: Hashable, models: Sequence[Model]) -> str | None:
        """What differs in some models of one class. The answer is kept."""
        verdict = self._verdicts.get(code)
        if verdict is None or not verdict.is_current():
            runs = [run for run in self.runs or () if run.kind == _kind(models[0])]
            state = {name for run in runs for name in run.probe.state}
            verdict = self._verdicts[code] = _Verdict(runs, state=state)
        if verdict.waiting:
            _repeat(verdict, models)
        if not (functions := _functions(models)) <= verdict.seen:
            verdict.seen |= functions
            verdict.definitions.append(definitions_of(*models))
            now = verdict.definitions[-1].digests()
            verdict.change = verdict.change or edited_code(self.digests, now)
        return verdict.change

    def _disagreement(self, code: Hashable, models: Sequence[Model]) -> str | None:
        """The same for a file of format 1, by fresh runs."""
        is_users = _holds_user_code(models[0])
        has_changed = changes_to([type(innermost(models[0])).__name__])
        if self.estimates is None or not (is_users or has_changed):
            return None
        verdict = self._verdicts.get(code)
        offered = min(len(models), DESIGNS)
        if (
            verdict is None
            or not verdict.is_current()
            or (offered > verdict.offered and not verdict.change)
        ):
            definitions = definitions_of(models[0])
            if (fresh := fresh_runs(self.estimates, models)) is None:
                return None
            change = disagreement(self.estimates, fresh)
            verdict = _Verdict([], change, set(), [definitions], fresh, offered)
            verdict.state = definitions.changed_names()
            self._verdicts[code] = verdict
            if is_users and not change:
                warn(
                    "this surrogate was saved in format 1, which records nothing of the "
                    f"model's code. Fresh runs of {family_of(models[0])} agree with it, "
                    "and its intervals allow for an edit too small for them to show. "
                    "To narrow them, call calibrate() or fit again",
                    UncheckedWarning,
                )
        return verdict.change

    def widened(
        self, models: Sequence[Model], statistic: Statistic, estimate: Estimate
    ) -> Estimate:
        """The estimate for models that ``changes`` has passed, allowing for a missed edit."""
        if self.runs is not None or self.estimates is None:
            return estimate
        for code, rows in _by_code(models).items():
            verdict = self._verdicts.get(code)
            if verdict and verdict.fresh is not None and not verdict.change:
                own = widened_for_edits(
                    estimate[rows], statistic, self.estimates, verdict.fresh
                )
                estimate = with_rows(estimate, rows, own)
        return estimate

    def require_unchanged(self, models: Sequence[Model]) -> None:
        """Refuse models whose code has changed."""
        for i, change in self.changes(models).items():
            raise ValueError(
                f"the surrogate cannot answer for {family_of(models[i])}, because "
                f"{change}. Train it again, or simulate"
            )

    def to_dict(self) -> dict[str, Any]:
        """JSON data for ``from_dict``."""
        if self.runs is None:
            return {}
        probes = [
            {"kind": kind, "design": design, "probe": probe.to_dict()}
            for kind, design, probe in self.runs
        ]
        return {"probes": probes, "definitions": sorted(self.digests)}

    @classmethod
    def from_dict(
        cls, data: Mapping[str, Any], estimates: Estimates | None = None
    ) -> CodeCheck:
        """The check that ``to_dict`` described."""
        if "probes" not in data:
            return cls(None, estimates=estimates)
        runs = [
            ProbedDesign(run["kind"], run["design"], Probe.from_dict(run["probe"]))
            for run in data["probes"]
        ]
        return cls(runs, map(tuple, data.get("definitions", ())))

    def __reduce__(self) -> tuple[Any, ...]:
        # The verdicts are about this process's classes.
        return CodeCheck, (self.runs, self.digests), {"estimates": self.estimates}


def _by_code(models: Sequence[Model]) -> dict[Hashable, list[int]]:
    """The positions of the models that run the same code."""
    positions = collections.defaultdict(list)
    for i, model in enumerate(models):
        positions[_code(model)].append(i)
    return dict(positions)


def _repeat(verdict: _Verdict, models: Sequence[Model]) -> None:
    """Repeat those of the waiting runs whose designs can be built from these models."""
    rebuilder = Rebuilder(models)
    for run in list(verdict.waiting):
        if (model := rebuilder.model(run.design)) is None:
            continue
        if difference := changed(model, run.probe, verdict.inputs):
            verdict.change, verdict.waiting = difference, []
            return
        verdict.waiting.remove(run)


def _functions(models: Sequence[Model]) -> set[Any]:
    """The classes and functions in some models. Closures of one function count once."""
    return {getattr(each, "__code__", each) for m in models for each in code_of(m)}


def _probed(models: Iterable[Model]) -> Iterator[ProbedDesign]:
    """A run of each model that does not fail."""
    for model in models:
        with contextlib.suppress(SimulationError):
            probe = current_runs().probe(model)
            yield ProbedDesign(_kind(model), describe(model), probe)


def _varied(models: Sequence[Model], most: int) -> list[Model]:
    """Designs that between them have each option, and numbers from low to high."""
    rows = flat_params(models)
    values = collections.defaultdict(list)
    for row in rows:
        for name, value in row.items():
            values[name].append(value)
    parts = most // 2  # of each range
    cuts = {k: np.linspace(min(v), max(v), parts + 1)[1:-1] for k, v in values.items()}
    traits = [
        {_kind(model), *((k, cuts[k].searchsorted(value)) for k, value in row.items())}
        for model, row in zip(models, rows, strict=True)
    ]
    chosen: list[Model] = []
    while len(chosen) < most and any(traits):
        best = max(range(len(traits)), key=lambda i: len(traits[i]))
        chosen.append(models[best])
        traits = [own - traits[best] for own in traits]
    return chosen


def _holds_user_code(model: Model) -> bool:
    """Whether a model can change, other than with a release of desim."""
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
