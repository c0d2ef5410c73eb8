"""SOAP: Adam in the eigenbasis of each weight matrix's gradients."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_REFRESH = 20  # steps between two computations of the eigenbases


class SOAP(torch.optim.Optimizer):
    """The optimiser of Vyas et al. (2024), with AdamW's arguments.

    A step costs a little more than Adam's. A small network needs far fewer of them to
    learn what only a few of its examples show.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        *,
        betas: tuple[float, float],
        weight_decay: float,
        lr: float = 1e-3,
    ) -> None:
        super().__init__(params, {"lr": lr, "betas": betas, "decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        """Move every weight that has a gradient."""
        for group in self.param_groups:
            for weights in group["params"]:
                if weights.grad is not None and weights.numel():
                    move = _direction(
                        self.state[weights], weights.grad, *group["betas"]
                    )
                    weights.mul_(1 - group["lr"] * group["decay"])
                    weights.sub_(move.view_as(weights), alpha=group["lr"])


def _direction(
    state: dict[str, Any], grad: Tensor, first: float, second: float
) -> Tensor:
    """Adam's step for one tensor, rotated if its last two axes form a matrix."""
    is_matrix = grad.ndim > 1 and min(grad.shape[-2:]) > 1
    grad = grad.squeeze(0) if grad.ndim > 2 else grad
    if not state:
        state.update(
            steps=0, mean=torch.zeros_like(grad), square=torch.zeros_like(grad)
        )
        if is_matrix:
            state["products"] = [grad @ grad.mT, grad.mT @ grad]
            state["bases"] = [_eigenbasis(each) for each in state["products"]]
            return torch.zeros_like(grad)  # a basis must not come from its own gradient
    state["steps"] += 1
    steps, mean, turned = state["steps"], state["mean"].lerp_(grad, 1 - first), grad
    if is_matrix:
        left, right = state["bases"]
        turned, mean = left.mT @ grad @ right, left.mT @ mean @ right
    square = state["square"].lerp_(turned * turned, 1 - second)
    size = (1 - second**steps) ** 0.5 / (1 - first**steps)
    move = mean / square.sqrt().add_(1e-8) * size
    if not is_matrix:
        return move
    state["products"][0].lerp_(grad @ grad.mT, 1 - second)
    state["products"][1].lerp_(grad.mT @ grad, 1 - second)
    if steps % _REFRESH == 0 or steps in (2, 5, 10):
        state["bases"] = new = [_eigenbasis(each) for each in state["products"]]
        # The second moments follow their directions into the new bases.
        state["square"] = (new[0].mT @ left) ** 2 @ square @ (right.mT @ new[1]) ** 2
    return left @ move @ right.mT


def _eigenbasis(product: Tensor) -> Tensor:
    return torch.linalg.eigh(product.double())[1].to(product.dtype)
