"""Estimate the ends and starts that were never written down. Running work has no end."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from desim.core.types import Array

Codes = NDArray[np.intp]
Mask = NDArray[np.bool_]

_FEWEST = 20  # finished events, to show what is usual
_FAR_OLDER = 2  # times the longest finished event


def estimated_ends(
    codes: tuple[Codes, Codes, Codes], start: Array, end: Array, now: float, over: Mask
) -> Array:
    """The ends, with an estimate for each infinite one that cannot be running.

    ``codes`` are the events' case, activity and resource, in order of case and start.
    ``over`` marks events that are known to be over. An estimate is the length of the
    finished event of that activity which had most nearly as much room.
    """
    case, activity, resource = codes
    done, result = np.isfinite(end), end.copy()
    if done.all():
        return result
    # Events that name nobody share the staff of their activity.
    staff = np.where(resource >= 0, resource, -1 - activity)
    room, moved_on, loads = _room(staff, start, end)
    is_last = np.append(case[1:] != case[:-1], True)
    following = np.where(is_last, np.inf, np.roll(start, -1))
    for code in np.unique(activity[~done]):
        known = np.flatnonzero((activity == code) & done)
        rows = np.flatnonzero((activity == code) & ~done)
        lengths = end[known] - start[known]
        if not lengths.any():
            continue
        overtaken = len(known) - np.searchsorted(np.sort(start[known]), start[rows])
        is_old = now - start[rows] > _FAR_OLDER * lengths.max()
        rows = rows[(is_old & (overtaken >= _FEWEST)) | moved_on[rows] | over[rows]]
        limit = room
        if (following[known] < end[known]).mean() < 0.1:  # not done beside other steps
            limit = np.minimum(room, following - start)
        order = np.argsort(limit[known], kind="stable")
        low, high = (
            np.searchsorted(limit[known][order], limit[rows], side)
            for side in ("left", "right")
        )
        # Those with the same room take turns.
        like = (low + np.arange(len(rows)) % np.maximum(high - low, 1)).clip(
            max=len(known) - 1
        )
        length = np.minimum(lengths[order[like]], limit[rows])
        result[rows] = np.minimum(np.round(start[rows] + length, 8), now)
    is_estimate = result != end
    for rows, most in loads:
        if is_estimate[rows].any():
            result[rows] = _trimmed(start[rows], result[rows], is_estimate[rows], most)
    return result


def estimated_starts(
    codes: tuple[Codes, Codes, Codes], start: Array, end: Array, lacking: Mask
) -> Array:
    """The starts, with an estimate for those ``lacking``: an end, with time reversed."""
    case, activity, resource = codes
    known = np.bincount(activity, end > start)
    lacking = lacking & (known >= _FEWEST)[activity]
    if not lacking.any():
        return start
    back = case[::-1], activity[::-1], resource[::-1]
    ends = np.where(lacking, np.inf, -start)[::-1]
    found = -estimated_ends(back, -end[::-1], ends, -start.min(), lacking[::-1])[::-1]
    before = np.where(
        np.append(False, case[1:] == case[:-1]), np.roll(start, 1), -np.inf
    )
    return np.where(lacking, np.maximum(found, before), start)


def _room(
    staff: Codes, start: Array, end: Array
) -> tuple[Array, Mask, list[tuple[Codes, int]]]:
    """The hours until each event's staff were fully at other work, and if that ends it.

    It does for someone who is never seen to do two things at once. Also returns the
    events of each of the staff in order, with the most that they do at once.
    """
    room, moved_on = np.full(len(start), np.inf), np.zeros(len(start), bool)
    lasting, loads = np.flatnonzero(end > start), []
    for at in pd.Series(lasting).groupby(staff[lasting]).indices.values():
        rows = lasting[at][np.argsort(start[lasting[at]], kind="stable")]
        begins, done = start[rows], np.isfinite(end[rows])
        ends = np.where(done, end[rows], begins + 1e-7)
        busy = busy_at_starts(begins, ends)
        most = int(np.quantile(busy, 0.99, method="higher"))
        full = np.append(begins[busy >= most], np.inf)
        room[rows] = full[np.searchsorted(full, ends)] - begins
        is_single = staff[rows[0]] >= 0 and busy.max() == 1 and done.sum() >= _FEWEST
        moved_on[rows] = is_single & np.isfinite(room[rows])
        loads.append((rows, most))
    return room, moved_on, loads


def _trimmed(start: Array, end: Array, is_estimate: Mask, most: int) -> Array:
    """End the oldest estimates wherever more than ``most`` events would run at once."""
    end, rows = end.copy(), np.flatnonzero(is_estimate)
    excess = busy_at_starts(start, end) - most
    for at in np.flatnonzero(excess > 0):
        running = rows[(start[rows] < start[at]) & (end[rows] > start[at])]
        for row in running[: max(excess[at], 0)]:
            excess[slice(*np.searchsorted(start, [start[at], end[row]]))] -= 1
            end[row] = start[at]
    return end


def busy_at_starts(start: Array, end: Array) -> Codes:
    """How many events run at each of their starts, which are in order."""
    ended = np.searchsorted(np.sort(end), start, "right")
    return np.searchsorted(start, start, "right") - ended
