"""A batch of encoded models, as tensors."""

from __future__ import annotations

import dataclasses
import functools

import torch
from torch import Tensor

from surrogate.encoding.domain import OutOfRange

CHUNK = 512  # models in one pass through a network


@dataclasses.dataclass(frozen=True)
class Batch:
    """m encoded models. With a fixed structure there are no nodes and no edges.

    Attributes:
        whole: Features of each model as a whole, (m, f).
        nodes: Features of all nodes, model after model, (N, f).
        edges: Features of all edges, model after model, (E, f).
        links: Each edge's tail and head, as rows of ``nodes``, (2, E).
        sizes: Each model's numbers of nodes and edges, (m, 2).
        scales: For some outputs, what they are roughly proportional to, (m,).
        out_of_range: The models that are outside the training range.
    """

    whole: Tensor
    nodes: Tensor
    edges: Tensor
    links: Tensor
    sizes: Tensor
    scales: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    out_of_range: OutOfRange = dataclasses.field(default_factory=OutOfRange)

    @classmethod
    def flat(cls, whole: Tensor, out_of_range: OutOfRange) -> Batch:
        """A batch without graphs."""
        nothing, links = whole.new_zeros(0, 0), torch.zeros(2, 0, dtype=torch.long)
        sizes = links.new_zeros(len(whole), 2)
        return cls(whole, nothing, nothing, links, sizes, {}, out_of_range)

    @functools.cached_property
    def owners(self) -> Tensor:
        """The model that each node belongs to, (N,)."""
        return torch.repeat_interleave(self.sizes[:, 0])

    @property
    def inputs(self) -> list[Tensor]:
        """The tensors that an answer depends on smoothly."""
        return [self.whole, self.nodes, self.edges, *self.scales.values()]

    def scale(self, output: str) -> Tensor:
        """An output's scale, (m,): 1 where the graphs give none."""
        return self.scales.get(output, self.whole.new_ones(len(self)))

    def select(self, positions: Tensor) -> Batch:
        """Some of the models, without the check of their range."""
        positions = positions.to(self.sizes.device)
        sizes = self.sizes[positions]
        starts = self.sizes.cumsum(0) - self.sizes
        moved = starts[positions] - (sizes.cumsum(0) - sizes)
        shift = [moved.repeat_interleave(sizes[:, k], dim=0) for k in (0, 1)]
        nodes, edges = (
            torch.arange(len(shift[k]), device=sizes.device) + shift[k][:, k]
            for k in (0, 1)
        )
        return Batch(
            self.whole[positions],
            self.nodes[nodes],
            self.edges[edges],
            self.links[:, edges] - shift[1][:, 0],
            sizes,
            {name: scale[positions] for name, scale in self.scales.items()},
        )

    def chunks(self) -> list[Batch]:
        """The models in parts that are small enough for one pass."""
        if len(self) <= CHUNK:
            return [self]
        return [self.select(rows) for rows in torch.arange(len(self)).split(CHUNK)]

    def to(self, device: str | torch.device) -> Batch:
        """The same batch on a device, in the networks' single precision."""
        whole, nodes, edges = (x.to(device, torch.float32) for x in self.inputs[:3])
        scales = {name: x.to(device, torch.float32) for name, x in self.scales.items()}
        return Batch(
            whole, nodes, edges, self.links.to(device), self.sizes.to(device), scales
        )

    def __len__(self) -> int:
        return len(self.whole)
