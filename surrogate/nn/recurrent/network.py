"""The conditional VAE with an LSTM, as it is trained."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from surrogate.nn.mixture import Mixture
from surrogate.nn.mlp import mlp

MIN_SD = 0.003  # of a component, in scores; it stops a collapse onto tied values
PARTS = 5  # of a component: logit, mean, log sd, and weights of two earlier scores


class WindowBatch(NamedTuple):
    """Windows of steps. The first axis is the window and the second the step."""

    inputs: Tensor  # what is known before the step, on a third axis
    low: Tensor  # the value's least score, or its class
    high: Tensor  # its greatest score
    classes: Tensor  # how many classes its column has; 0 for a number
    counted: Tensor  # False for padding, and for steps that only warm the LSTM up


class SequenceNetwork(nn.Module):
    """The distribution of the next value, given the past and a condition.

    The encoder and decoder of Cen and Haas (2022) here share one LSTM, and each
    step's latent variable enters after it. The state thus depends on observed values
    alone, so a path can be continued from any history. The decoder is a Gaussian
    mixture over the value's normal score, whose means lean on the latest scores; for
    a column of classes, the mixture's weights are the softmax.

    Without ``step_latent`` it is the decoder alone, for a latent variable that covers
    a whole path and is part of the condition.
    """

    latent: Tensor

    def __init__(
        self,
        inputs: int,
        conditions: int,
        components: int,
        memory: int,
        width: int,
        *,
        step_latent: bool = True,
    ) -> None:
        super().__init__()
        self.sizes = [inputs, conditions, components, memory, width]
        self.lstm = nn.LSTM(inputs + conditions, memory, batch_first=True)
        self.first = nn.Linear(memory + inputs + conditions, width)
        self.encoder = mlp(width + 1, 8, 2) if step_latent else None
        if step_latent:
            self.latent = nn.Parameter(0.05 * torch.randn(width))
        else:
            self.register_buffer("latent", torch.zeros(width))
        self.second = nn.Linear(width, width)
        self.last = nn.Linear(width, PARTS * components)
        with torch.no_grad():  # start near the standard normal, which is the marginal
            self.last.weight *= 0.1
            self.last.bias.zero_()
            bias = self.last.bias.view(PARTS, components)
            bias[1] = torch.linspace(-0.7, 0.7, components + 2)[1:-1]
            bias[2] = -0.05

    def loss(self, batch: WindowBatch, condition: Tensor) -> Tensor:
        """The negative evidence lower bound of each counted step, in nats.

        ``condition`` has one row for each window. In evaluation the latent noise is
        the same at every call, so that two epochs can be compared.
        """
        steps = batch.inputs.shape[1]
        known = torch.cat([batch.inputs, condition[:, None].expand(-1, steps, -1)], 2)
        at = batch.counted.flatten().nonzero()[:, 0]
        known = torch.cat([self.lstm(known)[0], known], 2).flatten(0, 1)
        context = self.first(known.index_select(0, at))
        inputs, low, high, classes = (part.flatten(0, 1)[at] for part in batch[:4])
        if self.encoder is None:
            return -_log_likelihood(*self.decode(context, inputs), low, high, classes)
        seen = (low.clamp(-3, 3) + high.clamp(-3, 3))[:, None] / 2
        mean, log_sd = self.encoder(torch.cat([context, seen], 1)).T * 0.3
        fixed = None if self.training else torch.Generator(at.device).manual_seed(0)
        noise = torch.randn(len(at), generator=fixed, device=at.device)
        context = torch.addr(context, mean + log_sd.exp() * noise, self.latent)
        mixture = self.decode(context, inputs)
        divergence = (mean**2 + (2 * log_sd).exp() - 1) / 2 - log_sd
        return divergence - _log_likelihood(*mixture, low, high, classes)

    def decode(self, context: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mixture's logits, means and sds, each of shape (components, steps)."""
        hidden = silu(context)
        hidden = hidden + silu(self.second(hidden))
        # Components go first, because torch reduces a short last axis slowly.
        out = torch.addmm(self.last.bias[:, None], self.last.weight, hidden.T)
        logit, mean, log_sd, latest, same = out.view(PARTS, -1, len(hidden))
        mean = mean + latest * inputs[:, 0] + same * inputs[:, 1]
        return logit, mean, log_sd.clamp(max=2).exp() + MIN_SD


def _log_likelihood(
    logit: Tensor, mean: Tensor, sd: Tensor, low: Tensor, high: Tensor, classes: Tensor
) -> Tensor:
    """A density for a plain value, and a probability for an atom or a class."""
    if not classes.any():
        mixture = Mixture(logit.log_softmax(0), mean, sd)
        return mixture.log_likelihood(low, high if (high > low).any() else None)
    is_class = classes > 0
    index = torch.arange(len(logit), device=logit.device)[:, None]
    log_weights = logit.masked_fill(is_class & (index >= classes), -1e4).log_softmax(0)
    of_class = log_weights.gather(0, low.where(is_class, 0.0).long()[None])[0]
    of_number = Mixture(log_weights, mean, sd).log_likelihood(low, high)
    return torch.where(is_class, of_class, of_number)
