"""A space in two parts: the conditions that are observed, and the decision."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from desim.core.errors import unknown_name
from desim.core.types import Array
from desim.optimize.space.coding import CodedSpace
from desim.optimize.space.params import Where
from desim.optimize.space.variables import Variable
from surrogate.policies.local_search import Allows

Check = Callable[[Array], bool]  # whether a whole design is allowed


class Split:
    """A *case* is a design of ``conditions``; with a decision it makes a whole one."""

    def __init__(
        self, variables: Mapping[str, Variable], observed: str | Sequence[str]
    ) -> None:
        names = [observed] if isinstance(observed, str) else list(observed)
        for name in names:
            if name not in variables:
                raise unknown_name("observed variable", name, variables)
        chosen = {k: v for k, v in variables.items() if k not in names}
        if not names:
            raise ValueError("nothing is observed; for one decision use desim.minimize")
        if not chosen:
            raise ValueError("every variable is observed, so none is left to decide")
        self.whole = CodedSpace(variables)
        self.conditions = CodedSpace({name: variables[name] for name in names})
        self.decisions = CodedSpace(chosen)
        self.check: Check | None = None
        columns = np.arange(self.whole.width)
        self._seen, self._chosen = (
            np.concatenate([columns[self.whole.columns[name]] for name in part])
            for part in (self.conditions.variables, chosen)
        )
        self._order = np.argsort(np.append(self._seen, self._chosen))

    def restrict(self, where: Where | None) -> None:
        """Allow only the designs that pass a test of their variables."""
        if where is None:
            self.check = None
        else:
            self.check = lambda design: bool(where(self.whole.params(design)))

    def join(self, case: Array, decision: Array) -> Array:
        """The whole design."""
        return np.concatenate([case, decision])[self._order]

    def part(self, designs: Array) -> tuple[Array, Array]:
        """The cases and the decisions of whole designs."""
        return designs[:, self._seen], designs[:, self._chosen]

    def allows(self, cases: Array) -> Allows | None:
        """The test of a decision in each of some cases, or None if all pass."""
        check = self.check
        if check is None:
            return None
        return lambda i, decision: check(self.join(cases[i], decision))
