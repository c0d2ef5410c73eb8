"""The replications that are asked for, and the results that come back."""

from __future__ import annotations

import dataclasses
import inspect
from typing import Any, NamedTuple

from desim.core.model import Model
from desim.running.seed_calls import SeedCall


class Job(NamedTuple):
    """Replications ``start`` to ``start + n - 1`` of the model at ``position``.

    The last four fields serve checks: whether to record the files and environment
    variables that the runs read, and the seeds that they set; whether to end by
    repeating the first run of this process; and see ``slow_clock``.
    """

    position: int
    model: Model
    seed: int
    start: int
    n: int
    compiled: bool
    watch_inputs: bool = False
    watch_seeds: bool = False
    then_repeat: bool = False
    clock_delay: float = 0.0

    def part(self, skip: int, n: int) -> Job:
        """The ``n`` replications after the first ``skip``."""
        return self._replace(start=self.start + skip, n=n)


@dataclasses.dataclass(slots=True)
class Block:
    """A job's results. An output is an array of numbers, or a list of paths.

    ``files`` and ``variables`` have the digest of each file and environment variable
    that its batch read, if those were watched. ``rewrites_files`` says whether it read
    a file that it also wrote. ``seeds`` are those that its runs set, if watched.
    """

    position: int
    start: int
    n: int
    outputs: dict[str, Any]
    errors: dict[int, str] = dataclasses.field(default_factory=dict)
    files: dict[str, str] = dataclasses.field(default_factory=dict)
    variables: dict[str, str] = dataclasses.field(default_factory=dict)
    rewrites_files: bool = False
    seeds: set[SeedCall] = dataclasses.field(default_factory=set)

    def run(self, index: int) -> dict[str, Any]:
        """The outputs of one of its runs."""
        return {k: v[index] for k, v in self.outputs.items() if v[index] is not None}

    def part(self, skip: int, n: int) -> Block:
        """The ``n`` replications after the first ``skip``."""
        start = self.start + skip
        return dataclasses.replace(
            self,
            start=start,
            n=n,
            outputs={k: values[skip : skip + n] for k, values in self.outputs.items()},
            errors={r: e for r, e in self.errors.items() if start <= r < start + n},
        )


class Repeat(NamedTuple):
    """A run that was made again after others: what differed, and the seeds that it set."""

    position: int
    replication: int
    differing: list[str]
    seeds: set[SeedCall]


@dataclasses.dataclass
class BatchResult:
    """What a batch gave before it ended, and the error that ended it early, if any.

    ``failed`` is the position of the model that raised, and the replication.
    """

    blocks: list[Block] = dataclasses.field(default_factory=list)
    seconds: float = 0.0
    error: BaseException | None = None
    failed: tuple[int, int] = (0, 0)
    repeat: Repeat | None = None


def why_simpy(model: Model) -> str | None:
    """Why a model must run on SimPy, or None if its compiled form can run."""
    if reason := model._why_not_compiled():
        return reason
    # A subclass may behave unlike the compiled form that it inherits.
    kind = type(model)
    owner = next(base for base in kind.__mro__ if "_run_compiled" in vars(base))
    for subclass in kind.__mro__[: kind.__mro__.index(owner)]:
        for name in vars(subclass):
            harmless = name == "as_graph" or name.startswith("__")
            if not harmless and inspect.isfunction(getattr(owner, name, None)):
                return f"{kind.__name__} overrides {name}()"
    return None


def error_text(error: BaseException) -> str:
    """An exception's class and message."""
    return f"{type(error).__name__}: {error}".removesuffix(": ")
