"""Work that was done, and whose rows are too faulty to use."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd

from desim.core.types import Integers

_MOST = 0.02


def are_many(count: float, among: float) -> bool:
    """Whether so many rows change a load by more than the noise of their number."""
    return bool(count > max(_MOST * among, 2 * among**0.5))


@dataclasses.dataclass(frozen=True)
class LostRows:
    """What a log lacks, as shares of what it has, so that they hold for its parts too.

    Attributes:
        cases: The cases that have no usable row.
        events: For an activity, its faulty rows in the other cases, or in no case.
        starts: The activities of which some events have no start.
    """

    cases: float = 0.0
    events: Mapping[str, float] = dataclasses.field(default_factory=dict)
    starts: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls, faulty: pd.DataFrame, events: pd.DataFrame, starts: frozenset[str]
    ) -> Self:
        """From the rows that were left out, and the events that were kept.

        A row with no time that names no resource is work that was not done.
        """
        faulty = faulty[faulty[["start", "end", "resource"]].notna().any(axis=1)]
        if faulty.empty:
            return cls(starts=starts)
        case, kept = faulty["case"].astype(object), events["case"].unique()
        is_lost = case.notna() & ~case.isin(kept)
        counts = faulty["activity"].astype(object)[~is_lost].value_counts()
        shares = (counts / events["activity"].value_counts()).dropna()
        return cls(case[is_lost].nunique() / len(kept), shares.to_dict(), starts)

    def joined(self, other: LostRows, weight: float) -> LostRows:
        """Those of two logs together, of which the other has the share ``weight``."""
        events = {
            name: (1 - weight) * self.events.get(name, 0.0)
            + weight * other.events.get(name, 0.0)
            for name in {**self.events, **other.events}
        }
        cases = (1 - weight) * self.cases + weight * other.cases
        return LostRows(cases, events, self.starts | other.starts)

    def check(self, activity: Integers, names: Sequence[str], cases: int) -> None:
        """Refuse a twin of a log that lacks many. ``activity`` codes its events."""
        shares = {"cases": (self.cases, cases)}
        for name, count in zip(names, np.bincount(activity), strict=True):
            shares[f"rows of {name!r}"] = self.events.get(name, 0.0), count
        for what, (share, kept) in shares.items():
            if are_many(share * kept, (1 + share) * kept):
                raise ValueError(
                    f"{share / (1 + share):.0%} of the {what} were left out as faulty "
                    "(see log.report), so a twin would have too little work. Mend them; "
                    "or drop them from the file, if that work was not done"
                )
