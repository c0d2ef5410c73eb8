"""Noticing that entities pass from one process to the next out of a trace's sight.

They may go through a list, a dict, an attribute or a signal. The next process then looks
like a new arrival, so stays and arrivals cannot be told. But whatever the way, the two
processes have the same job: an object that no other entity of the first function has.
"""

from __future__ import annotations

import collections
import enum
import itertools
from collections.abc import Iterable
from types import FrameType
from typing import TYPE_CHECKING, Any, NamedTuple

from simpy import Event
from simpy.resources.base import BaseResource

from desim.core.introspection.user_code import is_users_class
from desim.tracing.recording.processes import arguments_of, code_of
from desim.tracing.recording.reachable import shared_lists

if TYPE_CHECKING:
    from simpy import Process

CHECKED = 3  # the first entities of each function, against the deposits
WATCHED_ITEMS = 200  # of all functions together
MOST_FIELDS = 8  # of a tuple that may carry a job

Objects = dict[int, Any]  # by their ids


class _Watched(NamedTuple):
    """An entity's frame and arguments, the lists near it, and all that it has had."""

    frame: FrameType | None
    arguments: list[Any]
    lists: list[Any]
    had: Objects


class _Deposit(NamedTuple):
    """An argument that an entity left in a list when it ended. It may be a mere number."""

    jobs: Any
    job: Any
    earlier: set[Any]  # the functions whose entities had begun before


class Handovers:
    """Watches the first entities of each function.

    Attributes:
        watched: The processes of those that have yet to end.
    """

    def __init__(self) -> None:
        self.watched: dict[Process, _Watched] = {}
        self.items_to_watch = WATCHED_ITEMS
        # By function, what each entity had when it began, and what it ever had.
        self._came_with = collections.defaultdict[Any, list[Objects]](list)
        self._had = collections.defaultdict[Any, list[Objects]](list)
        self._lists: dict[Any, list[Any]] = {}
        self._deposits: list[_Deposit] = []
        self._has_collected = False

    @property
    def found(self) -> bool:
        """Whether entities of one function have come with the jobs of another's."""
        had = {code: _unshared(each) for code, each in self._had.items()}
        came = {code: set().union(*each) for code, each in self._came_with.items()}
        return self._has_collected or any(
            len(had[first] & came[second]) > 1
            for first, second in itertools.permutations(had, 2)
        )

    def began(self, process: Process, count: int) -> None:
        """A process has become a new entity, the ``count``-th of its function."""
        code = code_of(process)
        if count <= CHECKED:
            self._has_collected |= any(
                code not in earlier and not any(job is each for each in jobs)
                for jobs, job, earlier in self._deposits
            )
        frame = getattr(process._generator, "gi_frame", None)
        if code not in self._lists:
            self._lists[code] = list(shared_lists(frame)) if frame else []
        had = self._note(code, frame.f_locals.values() if frame else ())
        arguments = arguments_of(process)
        self.watched[process] = _Watched(frame, arguments, self._lists[code], had)

    def made(self, item: Any, process: Process | None) -> None:
        """An item that seems new has been put in a store. It may have been in one before."""
        self.items_to_watch -= 1
        self._note(code_of(process), [item])

    def ended(self, process: Process) -> None:
        """A watched process has ended."""
        frame, arguments, lists, had = self.watched.pop(process)
        had |= _jobs_among(frame.f_locals.values() if frame else ())
        for jobs in filter(None, lists):
            job = jobs[-1]
            fields = job if type(job) is tuple else (job,)
            if any(a is b for a, b in itertools.product(arguments, fields)):
                self._deposits.append(_Deposit(jobs, job, set(self._lists)))

    def _note(self, code: Any, values: Iterable[Any]) -> Objects:
        jobs = _jobs_among(values)
        self._came_with[code].append(jobs)
        self._had[code].append(dict(jobs))
        return self._had[code][-1]


def _jobs_among(values: Iterable[Any]) -> Objects:
    """The values, and the fields of tuples, that may stand for one entity."""
    found: list[Any] = []
    for value in values:
        found += value[:MOST_FIELDS] if isinstance(value, tuple) else [value]
    return {id(value): value for value in found if _may_be_job(value)}


def _may_be_job(value: Any) -> bool:
    if type(value) in (dict, Event):
        return True
    if not is_users_class(type(value)) or isinstance(value, enum.Enum | BaseResource):
        return False
    fields = getattr(value, "__dict__", {}).values()
    return not any(isinstance(field, BaseResource) for field in fields)  # a machine


def _unshared(entities: list[Objects]) -> set[int]:
    """The objects that only one of several entities has."""
    counts = collections.Counter(key for objects in entities for key in objects)
    return {key for key, count in counts.items() if count == 1 < len(entities)}
