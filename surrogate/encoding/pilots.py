"""The runs that a fit makes beside its training data, kept so that none is repeated."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from typing import Any

from desim.core.graph import Graph
from desim.core.io.progress import progress
from desim.core.model import Model, is_traced
from desim.core.streams import derive_seed
from desim.running.identity import Probe, probe

MAX_KEPT = 5_000


class PilotRuns:
    """The graphs of the traced models that were last asked about, and probes."""

    def __init__(self) -> None:
        self._kept: dict[Model, Graph] = {}
        self._probes: dict[Model, Probe] = {}

    def graph(self, model: Model) -> Graph:
        """A model's graph."""
        if not is_traced(model):
            return _checked_graph(model)
        if model not in self._kept:
            self._kept[model] = _checked_graph(model)
            if len(self._kept) > MAX_KEPT:
                del self._kept[next(iter(self._kept))]
        return self._kept[model]

    def graphs(self, models: Sequence[Model]) -> list[Graph]:
        """Each model's graph, with a progress bar."""
        graphs = []
        with progress("Extracting graphs", len(models)) as advance:
            for model in models:
                graphs.append(self.graph(model))
                advance()
        return graphs

    def probe(self, model: Model) -> Probe:
        """One recorded run of a model, by which to tell later that it has changed."""
        if model not in self._probes:
            self._probes[model] = probe(model, derive_seed(0, "probe", model))
        return self._probes[model]

    def __reduce__(self) -> tuple[Any, ...]:
        return PilotRuns, ()  # the models may not be picklable


_shared: contextvars.ContextVar[PilotRuns | None] = contextvars.ContextVar(
    "pilots", default=None
)


def current_runs() -> PilotRuns:
    """The runs of the enclosing ``shared_pilots`` block, or else none yet."""
    return _shared.get() or PilotRuns()


@contextlib.contextmanager
def shared_pilots() -> Iterator[None]:
    """Let all the encoders that a block makes share their pilot runs.

    They are shared no longer than that, because a model's code may be edited.
    """
    token = _shared.set(current_runs())
    try:
        yield
    finally:
        _shared.reset(token)


def _checked_graph(model: Model) -> Graph:
    graph = model.as_graph()
    if not isinstance(graph, Graph):
        raise TypeError(f"as_graph() of {model!r} must return a desim.Graph")
    return graph
