"""A stand-in's one timer, and its turn among SimPy's events at the same instant.

SimPy ends simultaneous timeouts in the order that they began. Where times are whole
numbers, that order decides whether a delivery comes before a sale, or a departure before
a monitor's look. One timer stands for many delays, so it comes first at its instant, and
may then step back behind each event that would have come before the delay that ends.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from typing import Any

from simpy.events import NORMAL, Timeout

Contact = tuple[float, int]  # a time, and the id that an event made then would have had
FIRST = -1


class Timer(Timeout):
    """A timeout that ends right after the event with the id ``behind``."""

    def __init__(
        self, env: Any, due: float, wake: Callable[[Any], None], behind: float = FIRST
    ) -> None:
        now = env._now
        due = due if due > now else now
        self.env, self.callbacks, self._ok, self._value = env, [wake], True, None
        self._delay = due - now
        heapq.heappush(env._queue, (due, NORMAL, behind + 0.5, self))

    def __lt__(self, other: object) -> bool:
        return False  # two timers may have one place


def next_tied(env: Any, wake: Callable[[Any], None]) -> tuple[int, Any] | None:
    """The id and the event that come next at this instant, but for stand-ins' timers."""
    queue = env._queue
    while queue and queue[0][0] == env._now:
        _, _, number, event = queue[0]
        if type(event) is not Timer:
            return number, event
        if event.callbacks != [wake]:
            break
        heapq.heappop(queue)  # an earlier timer of this stand-in, which it would ignore
    return None


def comes_first(number: int, event: Any, began: float, contact: Contact | None) -> bool:
    """Whether an event that is due now was made before a delay that ``began`` earlier.

    ``contact`` is when the delay's entity was last heard of. One that began later than
    that began on a release or at the end of another delay, and so late in its instant.
    """
    made = event.env._now - (event._delay if isinstance(event, Timeout) else 0)
    if not math.isclose(made, began, rel_tol=1e-12):
        return bool(made < began)
    return contact is None or contact[0] != began or number < contact[1]
