"""Noticing that entities pass from one process to the next through a list or an attribute.

The next process then looks like a new arrival, so stays and arrivals cannot be told.
"""

from __future__ import annotations

import collections
import enum
import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

from simpy import PriorityItem

from desim.core.introspection.user_code import is_users_class
from desim.tracing.recording.processes import arguments_of, code_of
from desim.tracing.recording.reachable import shared_lists

if TYPE_CHECKING:
    from simpy import Process

WATCHED, CHECKED = 16, 3  # the first entities of each function
WATCHED_ITEMS = 200


class _Deposit(NamedTuple):
    """Something of its own that an entity left in a list when it ended."""

    jobs: Any
    job: Any
    earlier: set[Any]  # the functions whose entities had begun before


class Handovers:
    """Watches the first entities of each function.

    Attributes:
        found: Whether one ended in a list, and was gone from it once entities of another
            function began to appear; or an item was put as new by a second function.
        watched: The arguments of those that have yet to end, and the lists near them.
    """

    def __init__(self) -> None:
        self.found = False
        self.watched: dict[Process, tuple[list[Any], list[Any]]] = {}
        self._begun = collections.Counter[Any]()
        self._lists: dict[Any, list[Any]] = {}
        self._deposits: list[_Deposit] = []
        self.items_to_watch = WATCHED_ITEMS
        self._items: dict[
            int, tuple[Any, Any]
        ] = {}  # each with the function that put it

    def began(self, process: Process) -> None:
        """A process has become a new entity."""
        code = code_of(process)
        count = self._begun[code] = self._begun[code] + 1
        if count > WATCHED or self.found:
            return
        if count <= CHECKED:
            self.found = any(
                code not in earlier and not any(job is each for each in jobs)
                for jobs, job, earlier in self._deposits
            )
        if code not in self._lists:
            frame = getattr(process._generator, "gi_frame", None)
            self._lists[code] = list(shared_lists(frame)) if frame else []
        self.watched[process] = arguments_of(process), self._lists[code]

    def made(self, item: Any, process: Process | None) -> None:
        """An item that seems new has been put in a store. It may have been in one before."""
        self.items_to_watch -= 1
        job = item.item if isinstance(item, PriorityItem) else item
        if is_users_class(type(job)) and not isinstance(job, enum.Enum):
            _, maker = self._items.setdefault(id(job), (job, code_of(process)))
            self.found |= maker is not code_of(process)

    def ended(self, process: Process) -> None:
        """A watched process has ended."""
        own, lists = self.watched.pop(process)
        for jobs in filter(None, lists):
            job = jobs[-1]
            fields = job if type(job) is tuple else (job,)
            if any(a is b for a, b in itertools.product(own, fields)):
                self._deposits.append(_Deposit(jobs, job, set(self._begun)))
