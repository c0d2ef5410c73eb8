"""The D-GGMM of a part, in torch: a graph network, a CVAE and an LSTM.

The graph network embeds the part's graph. The CVAE's latent variable is drawn once for a
run, from a prior that the embedding sets. Both shift the layers of the decoder, an LSTM
that steps at each arrival and departure and gives the time to the next departure. A
second, small network chooses who leaves. See Cen and Haas (2022).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Normal
from torch.nn import functional as f

from surrogate.encoding.batch import Batch
from surrogate.encoding.columns import Columns
from surrogate.encoding.trunk import Trunk
from surrogate.standin.generative import occupancy as o
from surrogate.standin.generative.residuals import SUMMARY
from surrogate.standin.generative.step import (
    CHOOSER,
    LATENT,
    MEMORY,
    OUTPUTS,
    PARTS,
    SHIFTS,
    WIDTH,
)
from surrogate.standin.generative.structure import PARTS as GRAPH_PARTS
from surrogate.standin.generative.structure import Structure, encode

EMBEDDING, GAIN = 16, 0.1  # a small gain slows the learning of what few graphs show
INSTANT, BRIEF = 1e-7, 1e-3  # shares of the horizon: no gap at all; the least resolved


def batch_of(structures: Sequence[Structure], columns: Mapping[str, Columns]) -> Batch:
    """Graphs as the graph network takes them."""
    whole, nodes, edges = map(torch.from_numpy, encode(structures, columns)[0])
    sizes = np.array([(len(each.nodes), len(each.edges)) for each in structures])
    firsts = (np.cumsum(sizes[:, 0]) - sizes[:, 0]).repeat(sizes[:, 1])
    links = np.array([link for each in structures for link in each.links], np.int64)
    links = (links.reshape(-1, 2) + firsts[:, None]).T.copy()
    nodes = f.pad(nodes, (0, 1), value=1.0)  # a graph may have no feature that varies
    return Batch(whole, nodes, edges, torch.from_numpy(links), torch.from_numpy(sizes))


class GraphNetwork(nn.Module):
    """Graphs to the shifts of the decoder's layers, and to the latent's prior."""

    centre: Tensor

    def __init__(self, columns: Mapping[str, Columns]) -> None:
        super().__init__()
        whole, nodes, edges = (len(columns[part].features) for part in GRAPH_PARTS)
        self.trunk = Trunk((whole, nodes + 1, edges), members=1, width=EMBEDDING)
        self.read = nn.Linear(EMBEDDING + whole, sum(SHIFTS) + 2 * LATENT, bias=False)
        self.register_buffer("centre", torch.zeros(EMBEDDING + whole))
        nn.init.zeros_(self.read.weight)

    def forward(self, graphs: Batch, reference: int = 0) -> Tensor:
        """Of shape (m, sum(SHIFTS) + 2 * LATENT): the prior's mean and log sd last.

        Embeddings are measured from the mean of the first ``reference`` graphs, or from
        the last such mean. Otherwise training spends them on what all graphs share.
        """
        embedding = self.trunk(graphs)[0]
        embedding = torch.cat([embedding, graphs.whole.to(embedding)], dim=1)
        centre = embedding[:reference].mean(dim=0) if reference else self.centre
        self.centre = centre.detach()
        return self.read(GAIN * (embedding - centre))


class ProcessNetwork(nn.Module):
    """All the networks. ``inputs`` counts those of an event, ``columns`` of a class."""

    def __init__(self, graph: GraphNetwork, inputs: int, columns: int) -> None:
        super().__init__()
        self.graph = graph
        self.encoder = nn.Linear(SUMMARY, 2 * LATENT)
        self.from_latent = nn.Linear(LATENT, sum(SHIFTS), bias=False)
        self.first = nn.Linear(inputs, WIDTH)
        self.lstm = nn.LSTM(WIDTH, MEMORY, batch_first=True)
        self.hidden = nn.Linear(WIDTH + MEMORY, WIDTH)
        self.last = nn.Linear(WIDTH, OUTPUTS)
        self.chooser = nn.Linear(o.SHARED_INPUTS + o.OWN_INPUTS + columns, CHOOSER)
        self.score = nn.Linear(CHOOSER, 1, bias=False)
        with torch.no_grad():
            # The latent starts all but unused, so that it grows only where runs differ.
            self.from_latent.weight.zero_()
            self.encoder.weight.zero_()[:LATENT, :LATENT] = 0.3 * torch.eye(LATENT)
            self.encoder.bias.zero_()
            self.last.weight *= 0.1
            self.last.bias.zero_()[0] = -4
            self.last.bias[1 + PARTS : 1 + 2 * PARTS] = torch.linspace(-1, 0.7, PARTS)

    def condition(self, embedded: Tensor, summaries: Tensor) -> tuple[Tensor, Tensor]:
        """The shifts for some runs, with a draw of each one's latent, and its KL cost."""
        shifts, mean, log_sd = embedded.split([sum(SHIFTS), LATENT, LATENT], dim=1)
        posterior = self.posterior(summaries)
        drawn = posterior.rsample() if self.training else posterior.loc
        cost = torch.distributions.kl_divergence(posterior, Normal(0.0, 1.0)).sum(dim=1)
        return shifts + self.from_latent(mean + log_sd.exp() * drawn), cost

    def posterior(self, summaries: Tensor) -> Normal:
        """The encoder: each run's latent, in standard units of its graph's prior."""
        mean, narrowing = self.encoder(summaries).chunk(2, dim=1)
        return Normal(mean, (4 * narrowing.clamp(-1, 0.2)).exp(), validate_args=False)

    def spread_of_runs(self, summaries: Tensor) -> Tensor:
        """The mean and the Cholesky factor of all runs' posteriors together, stacked.

        The bound gives the prior little weight, so training leaves it too narrow.
        """
        posterior = self.posterior(summaries)
        apart = posterior.loc - posterior.loc.mean(dim=0)
        covariance = (
            apart.T @ apart / len(apart) + posterior.variance.mean(dim=0).diag()
        )
        return torch.vstack(
            [posterior.loc.mean(dim=0), torch.linalg.cholesky(covariance)]
        )

    def latent_cost(self, summaries: Tensor, events: int) -> Tensor:
        """The nats that it costs to use the latent variable at all.

        Without this Occam factor, its many weights would learn the noise of each run.
        """
        posterior, weights = self.posterior(summaries), self.from_latent.weight
        size = weights.square() * (posterior.loc.square() + posterior.variance).mean(0)
        return weights.numel() / 2 * torch.log1p(size.mean() * events / 25)

    def decode(
        self, inputs: Tensor, shifts: Tensor, memory: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The mixtures for windows (w, t, f), and the LSTM's state (2, w, m) after them."""
        first, hidden, last, _ = shifts[:, None].split(SHIFTS, dim=2)
        seen = f.silu(self.first(inputs) + first)
        recalled, after = self.lstm(seen, (memory[:1], memory[1:]))
        joined = torch.cat([seen, recalled], dim=2)
        return self.last(f.silu(self.hidden(joined) + hidden)) + last, torch.cat(after)

    def choose(self, candidates: Tensor, shifts: Tensor) -> Tensor:
        """The log weight of each candidate to leave: (w, c, k, f) to (w, c, k)."""
        shift = shifts[:, None, None, -CHOOSER:]
        return self.score(f.relu(self.chooser(candidates) + shift))[..., 0]


def gap_loss(mixtures: Tensor, gaps: Tensor, departs: Tensor) -> Tensor:
    """Minus the log likelihood of each gap, which is censored unless it ``departs``.

    A gap is zero, as within a batch, or else from a mixture of Weibull distributions.
    """
    # With the parts first, each operation runs over long rows.
    none, *rest = mixtures.movedim(-1, 0).contiguous().split([1, PARTS, PARTS, PARTS])
    log_weights, log_scales = rest[0].log_softmax(0), 7 * torch.tanh(rest[1] / 7)
    log_shapes = 1.2 + 2 * torch.tanh(rest[2] / 2 - 0.5)
    log_gaps = gaps.clamp(min=BRIEF).log()
    power = (log_shapes.exp() * (log_gaps - log_scales)).clamp(-30, 8)
    parts = log_weights - power.exp() + departs * (log_shapes + power - log_gaps)
    later = parts.logsumexp(0) - f.softplus(none[0])
    return -torch.where(departs & (gaps < INSTANT), f.logsigmoid(none[0]), later)
