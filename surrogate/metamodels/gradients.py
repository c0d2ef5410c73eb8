"""Autograd through a metamodel, chained with the derivative of its features."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from desim.core.model import Model
from desim.core.types import Array
from surrogate.encoding.batch import Batch


def chained_gradient(
    encode: Callable[[Sequence[Model]], Batch],
    forecast: Callable[[Batch], Tensor],
    read: Callable[[Array], Array],
    models: Sequence[Model],
    nudged: Sequence[Sequence[Model]],
    steps: Array,
) -> tuple[Array, Array]:
    """Values (m,) and gradients (m, d), from one backward pass for all variables."""
    m, d = len(models), len(nudged[0])
    steps = np.broadcast_to(steps, (m, d))
    batch = encode(models)
    batch.out_of_range.warn(models, "the gradient is only a guess")
    with torch.enable_grad():
        inputs = [x.requires_grad_() for x in batch.inputs]
        rows = forecast(batch)
    value, by_column = _read_with_slopes(read, rows.detach().numpy())
    slopes = torch.autograd.grad(
        rows, inputs, torch.from_numpy(by_column), materialize_grads=True
    )
    everyone = torch.arange(m)
    owners = [everyone, batch.owners, everyone.repeat_interleave(batch.sizes[:, 1])]
    owners += [everyone] * len(batch.scales)
    change = torch.zeros(m, d, dtype=torch.float64)
    with torch.no_grad():
        for j in range(d):
            moved = encode([row[j] for row in nudged])
            if not (moved.sizes.equal(batch.sizes) and moved.links.equal(batch.links)):
                # The nudge changed a graph's edges, so no feature has a derivative.
                change[:, j] = torch.from_numpy(read(forecast(moved).numpy()) - value)
                continue
            for old, new, slope, owner in zip(
                inputs, moved.inputs, slopes, owners, strict=True
            ):
                each = (new - old) * slope
                change[:, j].index_add_(
                    0, owner, each.sum(1) if each.ndim > 1 else each
                )
    return value, np.divide(
        change.numpy(), steps, out=np.zeros((m, d)), where=steps != 0
    )


def _read_with_slopes(
    read: Callable[[Array], Array], rows: Array
) -> tuple[Array, Array]:
    """A statistic is a cheap closed form of a few columns, so differences will do."""
    m, columns = rows.shape
    step = 1e-5 * (np.abs(rows) + 1e-2)
    moves = np.eye(columns)[:, None, :] * step
    values = read(
        np.concatenate([rows[None], rows + moves, rows - moves]).reshape(-1, columns)
    )
    up, down = values[m:].reshape(2, columns, m)
    return values[:m], np.ascontiguousarray((up - down).T / (2 * step))
