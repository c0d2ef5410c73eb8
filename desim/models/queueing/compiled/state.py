"""The records that hold a running network, and the lists that link customers."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from desim.compiled import random
from desim.compiled.jit import inlined, outlined

Record = Any  # passed by reference, but copied if a helper returns it

NONE = -1  # no distribution, no target: the way out
# Why the kernel returns. READ asks Python to read the log, and CHECK to seek a deadlock.
RUNNING, DONE, READ, CHECK, NO_TIMERS, NO_CUSTOMERS, NO_LOG, TOO_MANY = range(8)
# A replication: before its horizon, after it, and once a deadlock has been sought.
NOT_BEGUN, MEASURING, EMPTYING, STUCK = range(4)
FREE, QUEUED, SERVING, HOLDING, MOVING = range(5)  # what a customer is doing
# What a record is. A COPY waits in one queue of an AnyOf, and a HOLDER keeps a server.
WHOLE, BRANCH, COPY, HOLDER, TURNAROUND = range(5)
# A source. STEADY is gaps with no batch or limit, and RETURNS a population.
STEADY, GAPS, RATES, TIMES, RETURNS = range(5)
VISITS, STAYS = 1, 2  # what is logged: all, or only each customer's last row
RESUME, RESTART = 1, 2


_FORMATS = {
    "real": "f8",
    "count": "i8",
    "bits": "u8",
    "index": "i4",
    "short": "i2",
    "small": "i1",
}


def _record(**groups: str) -> Any:
    """A record, from the names of its fields of each format. The widest come first."""
    kinds = [(groups.get(group, ""), kind) for group, kind in _FORMATS.items()]
    fields = [(name, kind) for names, kind in kinds for name in names.split()]
    names, formats = zip(*fields, strict=True)
    needed = np.dtype(fields).itemsize  # rounded up, so that a shift or two finds one
    size = min(1 << (needed - 1).bit_length(), -(-needed // 64) * 64)
    return np.dtype({"names": names, "formats": formats, "itemsize": size}, align=True)


# The run holds the address of every other array, and in `n_...` its length. `routed`
# says that the plan is not plain, and `simple` that it is, with no special station.
ARRAYS = (
    "stations steps kinds options sources placed customers tree owners numbers servers "
    "clocks log"
)
RUN = _record(
    real="now stop horizon warm_up first_entry last_time",
    count="status replication stage logging logged events_left next_number next_entity "
    "first_customer next_customer free_customer free_timer routed simple present most_present "
    "n_levels " + " ".join(f"{name} n_{name}" for name in ARRAYS.split()),
)
# `special` marks a station with shifts, breakdowns, pre-emption, blocking or random order,
# or that is extended, so that the others pay one test for them all. `jobs` and `outside`
# head lists of customers: those in service, and those blocked on their way here. `line`
# heads the first of the queues, one for each priority; `levels` has a bit for each in use.
STATION = _record(
    real="waiting occupied working since queue_area occupied_area room on_shift "
    "blocked blocked_area stalled_area overtime_area down_area period reopens "
    "interrupted broken_share sent",
    count="tickets levels cycle",
    bits="name up_rng repair_rng tie_rng turnaround_rng",
    index="line jobs outside up repair first_shift shift end_shift turnaround "
    "first_server end_server first_cause causes load_timer",
    small="special extended blocks lifo preemption down calling pauses batches "
    "saves_setups random_order",
)
SERVER = _record(
    real="idle_since", index="station setting timer clocks", small="busy down overdue"
)
# A task of the plan. `route` and `otherwise` begin its options; `balking` and `members` are
# spans of numbers. `tally` is the row of the results that it counts for, and `staffs`
# another that its wait counts for. The `next_...` values are drawn one use ahead: the
# processor then works on them in the background, and no event waits for a draw.
STEP = _record(
    real="next_work wait started served rejected balked reneged diverted batch_wait",
    bits="name service_rng route_rng patience_rng balking_rng tie_rng setup_rng",
    index="next_option service route patience balking end_balking station kind tally "
    "otherwise staffs setup setting family batch_size batch_least members end_members",
    small="action level in_order",
)
KIND = _record(real="at_start arrived finished sojourn followed inside")
# A choice takes the first option whose `bound` is above a uniform number. With
# `members` it is a shortest queue, whose tasks are the numbers from `target` on.
OPTION = _record(
    real="bound", index="target members", small="busy working in_turn in_order"
)
SOURCE = _record(
    real="next_gap period in_batch sent limit until",
    count="cycle",
    bits="name gap_rng batch_rng kind_rng tie_rng",
    index="next_option timing gap first_gap batch first position end "
    "mix route timer begun",
)
# `held` begins the list of the servers that are held, and `sibling` that of the copies.
# `pending` counts the branches that have not ended.
CUSTOMER = _record(
    real="entered requested started ended due work",
    count="number ticket entity",
    index="next previous station step target timer parent held sibling server pending "
    "source",
    short="kind",
    small="level doing role keeps_server seen",
)
PLACED = _record(real="age waited work", index="task parent serving")
MATCH = _record(count="time order")
_COLUMNS = "entity kind station entered requested started ended left outcome task"
ROW = np.dtype([(name, "f8") for name in _COLUMNS.split()])  # as in ``logs``
OWNER = _record(index="who")


def _accessor(array: str, dtype: Any) -> Any:
    """Make ``at(run, index)``, which gives a reference to an item of one of the arrays.

    numba would pass seven words for each array in every call. Code that passes the
    run alone compiles several times faster. Nothing checks the index.
    """
    item, offset = numba.from_dtype(dtype), RUN.fields[array][1]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        run, index = arguments
        pointer = context.get_value_type(item)
        field = builder.gep(run, [index.type(0), index.type(offset)])
        start = builder.load(builder.bitcast(field, pointer.as_pointer()))
        return builder.gep(start, [index], inbounds=True)

    return intrinsic(lambda context, run, index: (item(run, numba.int64), generate))


station_at = _accessor("stations", STATION)
step_at = _accessor("steps", STEP)
kind_at = _accessor("kinds", KIND)
option_at = _accessor("options", OPTION)
source_at = _accessor("sources", SOURCE)
placed_at = _accessor("placed", PLACED)
customer_at = _accessor("customers", CUSTOMER)
match_at = _accessor("tree", MATCH)
owner_at = _accessor("owners", OWNER)
number_at = _accessor("numbers", _record(real="value"))
server_at = _accessor("servers", SERVER)
clock_at = _accessor("clocks", _record(real="value"))
row_at = _accessor("log", ROW)


@intrinsic
def _floats(typing_context: Any, address: Any) -> Any:
    pointer = numba.types.CPointer(numba.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(address), generate


@inlined
def draw(run: Record, distribution: int, rng: np.uint64) -> random.Draw:
    """Draw from one of the distributions with which the run's numbers begin."""
    return random.draw(_floats(run.numbers), distribution, rng)


@outlined
def drawn(run: Record, distribution: int, rng: np.uint64) -> random.Draw:
    """As ``draw``, for where a call costs less than compiling another copy."""
    return draw(run, distribution, rng)


@inlined
def integer_at(run: Record, index: int) -> int:
    """One of the run's numbers that is an index."""
    return int(number_at(run, index).value)


@inlined
def insert_after(run: Record, place: int, who: int) -> None:
    """Link a customer into a list. A list is a ring through a record that heads it."""
    following = customer_at(run, place).next
    customer_at(run, who).previous, customer_at(run, who).next = place, following
    customer_at(run, place).next = customer_at(run, following).previous = who


@inlined
def unlink(run: Record, who: int) -> None:
    """Take a customer out of their list."""
    before, following = customer_at(run, who).previous, customer_at(run, who).next
    customer_at(run, before).next = following
    customer_at(run, following).previous = before


@inlined
def halt(run: Record, status: int) -> None:
    """End the run after this event, as an array has proved too small."""
    if run.status == RUNNING:
        run.status, run.stop = status, -1.0
