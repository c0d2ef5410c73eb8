"""The records that hold a running network, and the lists that link customers."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from desim.compiled import random
from desim.compiled.jit import inlined

Record = Any  # passed by reference, but copied if a helper returns it

NONE = -1  # no distribution, no target: the way out
# Why the kernel returns. READ asks Python to read the log, and CHECK to seek a deadlock.
RUNNING, DONE, READ, CHECK, NO_TIMERS, NO_CUSTOMERS, NO_LOG = range(7)
NOT_BEGUN, MEASURING, EMPTYING = range(3)  # a replication, before and after its horizon
FREE, QUEUED, SERVING, HOLDING, MOVING = range(5)  # what a customer is doing
STEADY, GAPS, RATES, TIMES = range(4)  # a source; STEADY is gaps with no batch or limit
RESUME, RESTART = 1, 2


def _record(*, real: str = "", count: str = "", bits: str = "", index: str = "") -> Any:
    kinds = ((real, "f8"), (count, "i8"), (bits, "u8"), (index, "i4"))
    fields = [(name, kind) for names, kind in kinds for name in names.split()]
    names, formats = zip(*fields, strict=True)
    size = 1 << (np.dtype(fields).itemsize - 1).bit_length()  # so a shift finds one
    return np.dtype({"names": names, "formats": formats, "itemsize": size}, align=True)


# The run holds the address of every other array, and in `n_...` its length.
ARRAYS = "stations steps kinds options sources placed customers tree owners numbers"
RUN = _record(
    real="now stop horizon warm_up first_entry",
    count="status replication stage logging logged events_left next_number "
    "first_customer next_customer free_customer free_timer log n_log "
    + " ".join(f"{name} n_{name}" for name in ARRAYS.split()),
)
# `special` marks a station with shifts, breakdowns, pre-emption or blocking, so that
# the others pay one test for them all. `jobs` and `outside` head lists of customers:
# those in service, and those blocked on their way here. `line` heads the first of the
# queues, one for each priority, and `levels` has a bit for each that is in use.
STATION = _record(
    real="waiting occupied working since queue_area occupied_area room on_shift "
    "blocked blocked_area stalled_area overtime_area down_area period",
    count="tickets levels cycle",
    bits="name up_rng repair_rng tie_rng",
    index="special blocks lifo preemption down calling line jobs outside up repair "
    "first_shift shift end_shift",
)
# One class at one station. `route` is the first of its options, `balking` a span of
# numbers. The `next_...` values are drawn one use ahead: the processor then works on
# them in the background, and the event list does not wait for a draw.
STEP = _record(
    real="next_work wait started served rejected balked reneged",
    bits="name service_rng route_rng patience_rng balking_rng",
    index="next_option service route patience balking end_balking",
)
KIND = _record(real="at_start arrived finished sojourn followed", index="level")
# A choice takes the first option whose `bound` is above a uniform number. With
# `members` it is a shortest queue, whose stations are the numbers from `target` on.
OPTION = _record(real="bound", index="target members")
SOURCE = _record(
    real="next_gap period in_batch sent limit",
    count="cycle",
    bits="name gap_rng batch_rng kind_rng tie_rng",
    index="next_option timing gap batch first position end mix route timer",
)
CUSTOMER = _record(
    real="entered requested started ended due work",
    count="number ticket",
    index="next previous kind level station step target timer doing",
)
PLACED = _record(real="age waited work", index="station kind")
MATCH = _record(count="time order")
_COLUMNS = "entity kind station entered requested started ended left outcome"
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
