"""The graph network: two-way message passing, then pooling."""

from __future__ import annotations

import warnings
from typing import Protocol

import torch
from torch import Tensor, nn

from surrogate.nn.mlp import EnsembleLinear

with warnings.catch_warnings():  # it imports parts of torch that are deprecated
    warnings.simplefilter("ignore")
    from torch_geometric.nn import MessagePassing
    from torch_geometric.utils import scatter

ROUNDS = 3


class GraphBatch(Protocol):
    """m graphs side by side, with N nodes and E edges in all.

    Attributes:
        whole, nodes, edges: Features, with m, N and E rows.
        links: Each edge's tail and head, as rows of ``nodes``, (2, E).
        sizes: Each graph's numbers of nodes and edges, (m, 2).
        owners: The graph that each node belongs to, (N,).
    """

    @property
    def whole(self) -> Tensor: ...
    @property
    def nodes(self) -> Tensor: ...
    @property
    def edges(self) -> Tensor: ...
    @property
    def links(self) -> Tensor: ...
    @property
    def sizes(self) -> Tensor: ...
    @property
    def owners(self) -> Tensor: ...
    def __len__(self) -> int: ...


class MessageRound(MessagePassing):
    """One round of messages to each node from its neighbours and its whole graph.

    Saved files fix the layers' names: ``speak`` makes the messages, ``gate`` scales
    them by the edge, ``overview`` maps the graph's mean, and ``listen`` updates a node.
    """

    def __init__(self, members: int, width: int, edge_features: int) -> None:
        super().__init__(aggr="sum", node_dim=0)
        self.speak = EnsembleLinear(members, width, 3 * width, gain=0.6)
        self.overview = EnsembleLinear(members, width, width, gain=0.3)
        self.listen = EnsembleLinear(members, width, width, gain=0.3)
        self.gate = EnsembleLinear(members, edge_features, 2 * width, gain=0.3)

    def forward(self, h: Tensor, batch: GraphBatch, routes: Tensor) -> Tensor:
        """Update h, of shape (members, nodes, width)."""
        members, n, width = h.shape
        messages = self.speak(h)
        gate = None
        if batch.edges.shape[1]:
            gate = 1 + self.gate(batch.edges).reshape(-1, width)
        size = (3 * members * n, members * n)
        received = self.propagate(
            routes, messages=(messages.reshape(-1, width), None), gate=gate, size=size
        )
        overview = self.overview(_mean(h, batch)).index_select(1, batch.owners)
        total = messages[..., 2 * width :] + received.view_as(h) + overview
        return h + self.listen(nn.functional.silu(total))

    def message(self, messages_j: Tensor, gate: Tensor | None) -> Tensor:
        return messages_j if gate is None else messages_j * gate

    def _set_jittable_templates(self, raise_on_error: bool = False) -> None:
        """TorchScript is not used, and its templates leave a file in each process."""


class GraphBody(nn.Module):
    """A batch of graphs to one vector each: (members, m, width).

    Pooling by log-sum-exp makes the logarithm of a sum over nodes, or of a
    bottleneck, a linear function. That carries over to larger graphs.
    """

    def __init__(self, members: int, width: int, widths: tuple[int, int, int]) -> None:
        super().__init__()
        whole, nodes, edges = widths
        self.embed = EnsembleLinear(members, nodes + whole + 2, width)
        self.rounds = nn.ModuleList(
            MessageRound(members, width, edges) for _ in range(ROUNDS)
        )
        self.read = EnsembleLinear(members, 2 * width + whole, width, gain=0.5)

    def forward(self, batch: GraphBatch) -> Tensor:
        n = len(batch.nodes)
        degrees = torch.stack(
            [ends.bincount(minlength=n) for ends in batch.links], dim=1
        )
        h = self.embed(
            torch.cat([batch.nodes, batch.whole[batch.owners], degrees.log1p()], 1)
        )
        routes = _routes(batch.links, len(h), n)
        for each in self.rounds:
            h = each(h, batch, routes)
        soft_max = _sum(h.clamp(-30, 30).exp(), batch).clamp(min=1e-20).log()
        whole = batch.whole.expand(len(h), -1, -1)
        return self.read(torch.cat([_mean(h, batch), soft_max, whole], dim=2))


def _routes(links: Tensor, members: int, n: int) -> Tensor:
    """Each message's source and target, with a copy of the graphs for each member.

    Node i's message downstream is row 3i of the messages, and upstream row 3i + 1.
    """
    copies = links[:, None, :] + n * torch.arange(members, device=links.device)[:, None]
    tails, heads = copies
    sources = torch.stack([3 * tails, 3 * heads + 1], dim=2)
    return torch.stack(
        [sources.flatten(), torch.stack([heads, tails], dim=2).flatten()]
    )


def _sum(h: Tensor, batch: GraphBatch) -> Tensor:
    members, _, width = h.shape
    owners = batch.owners + len(batch) * torch.arange(members, device=h.device)[:, None]
    totals = scatter(
        h.reshape(-1, width), owners.flatten(), dim_size=members * len(batch)
    )
    return totals.view(members, len(batch), width)


def _mean(h: Tensor, batch: GraphBatch) -> Tensor:
    return _sum(h, batch) / batch.sizes[:, :1].clamp(min=1)
