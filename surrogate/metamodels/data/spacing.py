"""How designs are spaced: which are near-duplicates, and what lies between them."""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph
from torch import Tensor

from desim.core.types import Integers
from surrogate.encoding.batch import Batch

MAX_COPIES = 50  # of one design
CHANCE = 0.01  # that designs drawn at random count as near-duplicates
MAX_RATIO = 0.3  # of a near-duplicate's distance to that of the next design
PROBES = 500


def duplicate_clusters(batch: Batch) -> Integers:
    """A number for each design, which it shares with its near-duplicates alone.

    Those are its nearest neighbours, if all other designs are much further away. The
    error at a design whose near-duplicate was learned says nothing of new designs.

    >>> from surrogate.encoding.domain import OutOfRange
    >>> x = torch.tensor([*range(20), 3.001, 7.0])[:, None].double()
    >>> duplicate_clusters(Batch.flat(x, OutOfRange()))[-3:].tolist()
    [19, 3, 7]
    """
    points, m = summaries(batch), len(batch)
    copies = min(MAX_COPIES, max(m // 10, 1))
    # Among random points in d dimensions, a ratio under r has the probability r ** d.
    ratio = min(CHANCE ** (1 / max(int(_is_graded(points).sum()), 1)), MAX_RATIO)
    pairs = []
    for rows in torch.arange(m).split(256):
        distances, nearest = torch.cdist(points[rows], points).topk(
            copies + 2, largest=False
        )
        distances += 1e-6  # above the rounding errors of cdist
        before_gap = distances[:, :-1] < ratio * distances[:, 1:]
        i, k = (before_gap.flip(1).cumsum(1).flip(1) > 0).nonzero().T
        pairs.append(torch.stack([rows[i], nearest[i, k]]))
    ends = torch.cat(pairs, dim=1).numpy()
    links = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (m, m))
    return csgraph.connected_components(links, directed=False)[1].astype(np.int64)


def points_between(points: Tensor, rng: np.random.Generator) -> Tensor:
    """Some designs, with each feature moved half way to a neighbouring value of it.

    On a grid these are the centres of cells; random designs hardly move. A feature
    with two values, such as a flag, stays.
    """
    moved = points.numpy()[rng.integers(len(points), size=PROBES)]
    for j in _is_graded(points).nonzero()[:, 0].tolist():
        levels = np.unique(points[:, j])
        gap = levels.searchsorted(moved[:, j]) - rng.integers(2, size=PROBES)
        gap = gap.clip(0, len(levels) - 2)
        moved[:, j] = (levels[gap] + levels[gap + 1]) / 2
    return torch.from_numpy(moved)


def _is_graded(points: Tensor) -> Tensor:
    """Whether each feature has more than two values."""
    return ((points > points.amin(0)) & (points < points.amax(0))).any(0)


def summaries(batch: Batch) -> Tensor:
    """A row for each design: its own features, and the sums of its nodes' and edges'."""
    edge_owners = torch.repeat_interleave(batch.sizes[:, 1])
    sums = [
        part.new_zeros(len(batch), part.shape[1]).index_add_(0, owners, part)
        for part, owners in ((batch.nodes, batch.owners), (batch.edges, edge_owners))
    ]
    return torch.cat([batch.whole, *sums, batch.sizes], dim=1)
