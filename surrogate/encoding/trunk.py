"""The network that turns encoded models into vectors."""

from __future__ import annotations

from torch import Tensor, nn

from surrogate.encoding.batch import Batch
from surrogate.nn.mlp import EnsembleLinear, Residual


class Trunk(nn.Module):
    """A batch to embeddings of shape (members, m, width).

    ``widths`` is an encoder's. Graphs get message passing, and parameters a plain
    network.
    """

    def __init__(
        self, widths: tuple[int, int, int], *, members: int, width: int
    ) -> None:
        super().__init__()
        self.on_graphs = widths[1] > 0
        self.body: nn.Module
        if self.on_graphs:
            # torch-geometric takes seconds to import, and only graphs need it.
            from surrogate.nn.graph import GraphBody

            self.body = GraphBody(members, width, widths)
        else:
            self.body = EnsembleLinear(members, widths[0], width)
        depth = 1 if self.on_graphs else 3
        self.top = nn.Sequential(*(Residual(members, width) for _ in range(depth)))

    def forward(self, batch: Batch) -> Tensor:
        batch = batch.to(next(self.parameters()).device)
        return self.top(self.body(batch if self.on_graphs else batch.whole))
