"""A twin's routing: the shares from step to step. A parallel block is one step."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from desim.core.errors import unknown_name
from desim.core.traffic import solve_traffic
from desim.inputs.distributions import amount

if TYPE_CHECKING:
    from desim.twin.model import Twin

Shares = Mapping[str, float]
MAX_NESTING = 20


@dataclasses.dataclass(frozen=True)
class Routes:
    """A twin's ``first``, ``routing`` and ``parallel``, and what follows from them."""

    first: Shares
    routing: Mapping[str, Shares]
    parallel: Mapping[str, Sequence[Shares]]

    @classmethod
    def of(cls, twin: Twin) -> Routes:
        """The routes of a twin."""
        return cls(twin.first, twin.routing, twin.parallel)

    def after(self, step: str) -> Shares:
        """The shares of the steps that follow one. The rest leave."""
        return self.routing.get(step, {})

    def origins(self) -> dict[Any, Shares]:
        """The shares that follow each step, each (block, branch), and None, the start."""
        found: dict[Any, Shares] = {None: self.first, **self.routing}
        for block, branches in self.parallel.items():
            found |= {(block, at): shares for at, shares in enumerate(branches)}
        return found

    def reach(self, shares: Shares) -> list[str]:
        """The steps on the level that begins with ``shares``, not those in blocks."""
        found = [step for step in shares if shares[step] > 0]
        seen = set(found)
        for step in found:
            new = [s for s, p in self.after(step).items() if p > 0 and s not in seen]
            found += new
            seen.update(new)
        return found

    @functools.cached_property
    def contents(self) -> dict[str, frozenset[str]]:
        """The activities within each parallel block, however deep."""
        return {block: self._within(block, 0) for block in self.parallel}

    def activities_of(self, step: str) -> frozenset[str]:
        """The activities of a block, or the activity itself."""
        return self.contents.get(step, frozenset([step]))

    def visits(self, shares: Shares | None = None) -> dict[str, float]:
        """The mean number of times that a case takes each step."""
        shares = self.first if shares is None else shares
        steps = self.reach(shares)
        moves = [[self.after(a).get(b, 0.0) for b in steps] for a in steps]
        counts = solve_traffic([shares.get(step, 0.0) for step in steps], moves)
        visits = dict(zip(steps, map(float, counts), strict=True))
        for block in [step for step in steps if step in self.parallel]:
            for branch in self.parallel[block]:
                for step, count in self.visits(branch).items():
                    visits[step] = visits.get(step, 0.0) + visits[block] * count
        return visits

    def check(self, activities: Collection[str]) -> None:
        """Refuse unknown steps, shares above 1, and loops that no case can leave."""
        if both := [name for name in self.parallel if name in activities]:
            raise ValueError(f"{both[0]!r} names an activity and a parallel block")
        known = dict.fromkeys([*activities, *self.parallel])
        entries = [("first", self.first)]
        entries += [(b, s) for b, branches in self.parallel.items() for s in branches]
        for owner, shares in [*entries, *self.routing.items()]:
            if not isinstance(shares, Mapping):
                raise TypeError(f"{owner!r} needs steps mapped to shares: {{'b': 0.7}}")
            for step, share in shares.items():
                if step not in known:
                    raise unknown_name("step", step, known)
                amount(f"the share from {owner!r} to {step!r}", share)
            if sum(shares.values()) > 1 + 1e-6:
                total = sum(shares.values())
                raise ValueError(f"the shares of {owner!r} add up to {total:g}, over 1")
        for step in self.routing.keys() - known.keys():
            raise unknown_name("step", step, known)
        if leaving(self.first):
            raise ValueError("the shares of 'first' must add up to 1")
        for _, shares in entries:
            self._check_exits(self.reach(shares))
        _ = self.contents

    def _check_exits(self, steps: list[str]) -> None:
        stuck = [step for step in steps if not leaving(self.after(step))]
        while stuck:
            inside = set(stuck)
            still = [
                step
                for step in stuck
                if all(to in inside or not p for to, p in self.after(step).items())
            ]
            if len(still) == len(stuck):
                raise ValueError(
                    f"a case that reaches {stuck[0]!r} never leaves; lower a share "
                    "in its loop, so that the rest leave"
                )
            stuck = still

    def _within(self, step: str, depth: int) -> frozenset[str]:
        if step not in self.parallel:
            return frozenset([step])
        if depth > MAX_NESTING:
            raise ValueError(f"the parallel block {step!r} contains itself")
        steps = [s for branch in self.parallel[step] for s in self.reach(branch)]
        return frozenset().union(*(self._within(s, depth + 1) for s in steps))


def leaving(shares: Shares) -> float:
    """The share that goes nowhere; 0 if it is only a rounding error."""
    rest = 1 - sum(shares.values())
    return rest if rest > 1e-6 else 0.0
