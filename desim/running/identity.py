"""Detecting whether a model has changed, by repeating a recorded replication.

A probe is one recorded replication. The model is the same if that replication gives
the same outputs, the files that it reads have the same content, and no function or
constant that the model can reach has been edited, whether that run uses it or not.
"""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from desim.core.errors import SimulationError, whole_number
from desim.core.model import Model, innermost
from desim.running.definitions import Definitions, edited
from desim.running.dependencies import code_of
from desim.running.repeats import differing, quietly
from desim.running.tasks import Job, why_simpy
from desim.running.used_files import file_digest
from desim.running.used_variables import variable_digest
from desim.running.workers.dispatch import Dispatch, Timing, run_again

CLOCK_DELAY = 1.0  # seconds
_SET_ORDER = (
    " (if you have edited nothing, it may loop over a set of strings, whose order "
    "differs in each process: loop over sorted(...), or set PYTHONHASHSEED)"
)

Files = tuple[tuple[str, str], ...]


@dataclasses.dataclass
class UsedInputs:
    """The digests of the files, by path, and environment variables that runs here read."""

    files: dict[str, str] = dataclasses.field(default_factory=dict)
    variables: dict[str, str] = dataclasses.field(default_factory=dict)

    def update(self, other: UsedInputs) -> None:
        """Add those of other runs."""
        self.files |= other.files
        self.variables |= other.variables

    def are_current(self) -> bool:
        """Whether all of them are as they were."""
        files = (file_digest(path) == old for path, old in self.files.items())
        variables = (variable_digest(k) == old for k, old in self.variables.items())
        return all(files) and all(variables)


@dataclasses.dataclass(frozen=True)
class Probe:
    """What one replication of a model gave, and which files it read.

    Attributes:
        seed: The seed of the run.
        replication: Its number.
        compiled: Whether the model's compiled form made it.
        outputs: Each output's value, or four sums of a path. They are text, which
            keeps NaN and infinity in any JSON.
        files: The name, without its folder, and the digest of each data file that
            the run opened and each module of the user's that it imported.
        definitions: The name and digest of each function and constant that the model
            can reach, but for its ``state``.
        state: The names of the variables that the run changed.
        inputs: What it read on this machine. It is not saved.
    """

    seed: int
    replication: int
    compiled: bool
    outputs: dict[str, str]
    files: Files
    definitions: Files = ()
    state: tuple[str, ...] = ()
    inputs: UsedInputs = dataclasses.field(
        default_factory=UsedInputs, compare=False, repr=False
    )

    def to_dict(self) -> dict[str, Any]:
        """The probe as JSON data."""
        return {k: v for k, v in dataclasses.asdict(self).items() if k != "inputs"}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Undo ``to_dict``."""
        return cls(
            seed=int(data["seed"]),
            replication=int(data["replication"]),
            compiled=bool(data["compiled"]),
            outputs=dict(data["outputs"]),
            files=tuple((name, digest) for name, digest in data["files"]),
            definitions=tuple(map(tuple, data.get("definitions", ()))),
            state=tuple(data.get("state", ())),
        )


def probe(model: Model, seed: int, replication: int = 0) -> Probe:
    """Run one replication and record it. Raises ``SimulationError`` if it fails.

    >>> import desim
    >>> def shop(seed, clerks=1):
    ...     return {"wait": np.random.default_rng(seed).random() / clerks}
    >>> recorded = probe(desim.wrap(shop), seed=1)
    >>> changed(desim.wrap(shop), recorded) is None
    True
    >>> changed(desim.wrap(shop, clerks=2), recorded)  # doctest: +ELLIPSIS
    "its output 'wait' is 0... in a run that gave 0... (if you have edited nothing, ...)"
    """
    seed = whole_number("seed", seed)
    replication = whole_number("replication", replication)
    return _record(Job(0, model, seed, replication, 1, why_simpy(model) is None))


def changed(model: Model, probe: Probe, inputs: UsedInputs | None = None) -> str | None:
    """Repeat a probe. Returns None, or a phrase that says what differs.

    These are no change: another folder, rounding in the last bits, a new output, a
    file that the run writes, and an output that never repeats, such as a timing.
    It costs one run, and up to four more if an output differs. What the run reads
    is added to ``inputs``.
    """
    compiled = probe.compiled and why_simpy(model) is None
    job = Job(0, model, probe.seed, probe.replication, 1, compiled)
    try:
        now = _record(job)
    except SimulationError as error:
        return f"a run that worked now fails ({error.__cause__!r})"
    if inputs is not None:
        inputs.update(now.inputs)
    if name := edited(probe.files, now.files):
        return f"the file {name!r} has been edited"
    if lost := [name for name in probe.outputs if name not in now.outputs]:
        return f"it no longer has the output {lost[0]!r}"
    before, after = _numbers(probe), _numbers(now)
    names = repeatable(
        job, [name for name in differing(before, after) if name in before]
    )
    if not names:
        return edited_code(probe.definitions, now.definitions)
    old, new = before[names[0]], after[names[0]]
    how = "takes another path in the same run"
    if len(old) == len(new) == 1:
        how = f"is {new[0]:.9g} in a run that gave {old[0]:.9g}"
    return f"its output {names[0]!r} {how}{'' if compiled else _SET_ORDER}"


def definitions_of(*models: Model) -> Definitions:
    """The code and constants of some models, without the values of their parameters."""
    scripts = [inner for inner in map(innermost, models) if inner._may_reseed()]
    code = {id(each): each for model in models for each in code_of(model)}
    return Definitions([*scripts, *code.values()])


def edited_code(
    before: Iterable[tuple[str, str]], now: Iterable[tuple[str, str]]
) -> str | None:
    """None, or a phrase that names what differs between two sets of digests."""
    name = edited(before, now)
    return name and f"{name} has been edited, which may matter in some runs"


def repeatable(job: Job, names: Iterable[str]) -> list[str]:
    """Those of some outputs that follow from the seed and from what earlier runs left."""
    kept = list(names)
    for delay in (0.0, CLOCK_DELAY):  # a rounded timing repeats, unless it is slowed
        if kept:
            noise = unrepeatable_outputs(job, delay)
            kept = [name for name in kept if name not in noise]
    return kept


def unrepeatable_outputs(job: Job, clock_delay: float = 0.0) -> set[str]:
    """The outputs in which a job's first run differs on two workers that start alike.

    Timings are such. Workers share their files, so a run that keeps its state in one
    shows nothing.
    """
    once = job._replace(n=1, watch_inputs=True)
    first, second = run_again([once, once._replace(clock_delay=clock_delay)], workers=2)
    if first.rewrites_files or first.errors or second.errors:
        return set()
    return set(differing(first.run(0), second.run(0)))


def _record(job: Job) -> Probe:
    blocks: list[Any] = []
    watched, definitions = job._replace(watch_inputs=True), definitions_of(job.model)
    before = definitions.digests()
    with quietly():
        Dispatch([watched], blocks.extend, Timing(), record_errors=False).run(1, None)
    (block,) = blocks
    outputs = {name: _summary(value) for name, value in block.run(0).items()}
    files = sorted((os.path.basename(p), digest) for p, digest in block.files.items())
    after = definitions.digests()
    state = sorted({name for name, _ in before ^ after})
    constant = sorted(pair for pair in after if pair[0] not in state)
    found = outputs, tuple(files), tuple(constant), tuple(state)
    inputs = UsedInputs(block.files, block.variables)
    return Probe(job.seed, job.start, job.compiled, *found, inputs)


def _summary(value: Any) -> str:
    if not np.ndim(value):
        return repr(float(value))
    # Each sign has its own sum, because cancellation would magnify rounding errors.
    weighted = np.asarray(value, dtype=float) * np.arange(1, len(value) + 1)
    finite = weighted[np.isfinite(weighted)]
    sums = len(value), len(finite), finite[finite > 0].sum(), finite[finite < 0].sum()
    return " ".join(repr(float(each)) for each in sums)


def _numbers(probe: Probe) -> dict[str, list[float]]:
    return {k: list(map(float, text.split())) for k, text in probe.outputs.items()}
