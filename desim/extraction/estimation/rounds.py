"""Entities that go round for ever, such as trucks or breaks, as closed populations."""

from __future__ import annotations

import dataclasses

import numpy as np

from desim.extraction.estimation.steps import DELAY, ENTRY, VISIT, WHOLE, StepTable


def cut_rounds(table: StepTable) -> StepTable:
    """Let those who never leave do so after each round, and come back as new entries.

    A round begins as their first did. If a delay came before that one, the delay before
    each round becomes the time of its entry.
    """
    for source in np.unique(table.activity[table.is_kind(ENTRY)]):
        table = _cut(table, int(source))
    return table


def _cut(table: StepTable, source: int) -> StepTable:
    is_entry = table.is_kind(ENTRY)
    entity, entries = np.cumsum(is_entry) - 1, table.activity == source
    own = entries[is_entry][entity]
    is_last = np.append(is_entry[1:], True)
    sizes = np.bincount(table.run[entries], minlength=table.run.max() + 1)
    has_left = own & is_last & (table.status == WHOLE)
    if table.began[entries].any() or has_left.any() or np.ptp(sizes):
        return table
    visits = np.flatnonzero(own & table.is_kind(VISIT))
    firsts = visits[np.diff(entity[visits], prepend=-1) > 0]
    begins = own & np.isin(table.activity, table.activity[firsts])
    if begins.sum() == len(firsts):
        return table
    is_free = np.array([a.kind == DELAY and not a.held for a in table.activities])
    delays = own & is_free[table.activity] & is_free[table.activity[firsts - 1]].any()
    is_before = np.roll(begins, -1)
    is_away = delays & np.isin(table.activity, table.activity[delays & is_before])
    is_away &= is_before | is_last
    # Each round gets one entry: its delay, or else a copy of its first row.
    copies = np.where(entries, 0, 1 + (begins & ~np.roll(is_away, 1)))
    rows = np.repeat(np.arange(len(own)), copies)
    cut, is_copy = table.select(rows), np.diff(rows, append=-1) == 0
    cut.activity[is_copy | is_away[rows]] = source
    cut.status[is_copy], cut.duration[is_copy] = WHOLE, 0.0
    populations = {**table.populations, table.activities[source]: int(sizes[0])}
    return dataclasses.replace(cut, populations=populations)
