"""Training the D-GGMM of a part, and exporting it for the compiled step."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from surrogate.encoding.columns import Columns
from surrogate.nn.recurrent.arithmetic import LANES
from surrogate.nn.training import Training, seeded_torch
from surrogate.standin.generative import occupancy as o
from surrogate.standin.generative.events import EventWindows
from surrogate.standin.generative.network import (
    GraphNetwork,
    ProcessNetwork,
    batch_of,
    gap_loss,
)
from surrogate.standin.generative.step import MEMORY, OUTPUTS
from surrogate.standin.generative.structure import Structure
from surrogate.standin.inputs import TrainingOptions
from surrogate.storage import Arrays, set_weights, weights_of

MOST_STEPS, MOST_EPOCHS = 4_000, 40
PLENTY = 4_000  # windows; with fewer, some are held out to tell when to stop
REFERENCE = 32  # graphs from whose mean the embeddings are measured
SHIFT = 0.6  # the prior's standard deviation of what a graph adds to a unit's bias
LEARNING_RATE, DECAY = 8e-3, 0.02


def train(
    windows: EventWindows,
    structures: Sequence[Structure],
    columns: Mapping[str, Columns],
    designs: Sequence[int],
    summaries: NDArray[np.float64],
    options: TrainingOptions,
) -> tuple[Arrays, float]:
    """Maximise the evidence lower bound. ``designs`` and ``summaries`` are by run.

    Returns the weights, and the nats that the latent variable carries in a run.
    """
    flat = windows.inputs.reshape(-1, windows.inputs.shape[-1])
    centre, spread = flat.mean(0, np.float64), flat.std(0, np.float64) + 0.05
    data = {k: torch.as_tensor(v).to(options.device) for k, v in vars(windows).items()}
    data["inputs"] = (data["inputs"] - torch.tensor(centre).to(data["gaps"])).div_(
        torch.tensor(spread).to(data["gaps"])
    )
    count, events, runs = len(windows.runs), len(flat), data["runs"]
    graphs = batch_of(structures, columns).to(options.device)
    reference = torch.arange(min(len(graphs), REFERENCE)).to(runs)
    design_of = torch.tensor(designs).to(runs)[runs]
    repeats = torch.tensor(np.bincount(designs)).to(runs)[design_of]
    summary_of, shares = torch.tensor(summaries).to(data["gaps"]), 1 / runs.bincount()
    # Each window starts from the state in which the one before it was last left.
    memory = data["gaps"].new_zeros(2, count + 1, MEMORY)
    follows = torch.cat([runs[1:] == runs[:-1], runs.new_zeros(1, dtype=torch.bool)])

    def loss(rows: Tensor) -> Tensor:
        rows = rows.to(runs)
        own = {name: values[rows] for name, values in data.items()}
        used, back = torch.cat([design_of[rows], reference]).unique(return_inverse=True)
        embedded = network.graph(graphs.select(used), len(reference))[back[: len(rows)]]
        shifts, cost = network.condition(embedded, summary_of[own["runs"]])
        mixtures, after = network.decode(own["inputs"], shifts, memory[:, rows])
        memory[:, rows + 1] = after.detach() * follows[rows, None]
        gaps = gap_loss(mixtures, own["gaps"], own["departs"]) * own["counted"]
        scores = network.choose(own["candidates"], shifts) + own["offsets"]
        choices = scores.log_softmax(2).gather(2, own["chosen"][..., None])
        cost = cost + embedded.square().sum(1) / (2 * SHIFT**2) / repeats[rows]
        total = gaps.sum() - choices.sum() + (cost * shares[own["runs"]]).sum()
        return total / gaps.numel() + network.latent_cost(summary_of, events) / events

    with seeded_torch(options.seed, options.device):
        classes = windows.candidates.shape[-1] - o.SHARED_INPUTS - o.OWN_INPUTS
        network = ProcessNetwork(GraphNetwork(columns), len(centre), classes)
        network.to(options.device)
        order = torch.randperm(count)
        held = 0 if count >= PLENTY else min(count // 6, 256)
        unseen, seen = order[:held], order[held:]
        size = int(np.clip(count // 40, 8, 128))
        epochs = min(MOST_EPOCHS, math.ceil(MOST_STEPS * size / count))
        training = Training(
            epochs=options.epochs or epochs,
            batch_size=size,
            learning_rate=LEARNING_RATE,
            weight_decay=DECAY,
        )
        training.run(
            network,
            lambda batch: loss(seen[batch]),
            len(seen),
            held_out=(lambda: loss(unseen)) if held else None,
        )
        if held:
            # An early stop leaves the rate of departures a little off, which queues magnify.
            slow = dataclasses.replace(
                training, epochs=3, learning_rate=LEARNING_RATE / 10
            )
            slow.run(network, loss, count)
        with torch.no_grad():
            embedded = network.graph(graphs, len(reference))
            costs = network.condition(embedded[list(designs)], summary_of)[1]
            prior = network.spread_of_runs(summary_of)
    weights = _exported(network.cpu(), centre, spread)
    weights["longest"] = np.array([2.0 ** max(_most_ticks(windows) - 1, 0)], np.float32)
    weights["prior"] = prior.cpu().numpy()
    weights["limits"] = np.array([flat.min(0), flat.max(0)])
    return weights | {"embedded": embedded.cpu().numpy()}, float(costs.mean())


def embed(
    structure: Structure, columns: Mapping[str, Columns], weights: Arrays
) -> NDArray[np.float32]:
    """What the graph network gives for a design that was not recorded."""
    with seeded_torch(0), torch.no_grad():
        network = GraphNetwork(columns)
        set_weights(network, weights, "graph.")
        return np.asarray(network(batch_of([structure], columns))[0].numpy())


def _most_ticks(windows: EventWindows) -> int:
    """The most ticks in a row. Each but the first doubles the horizon."""
    others = np.flatnonzero(windows.inputs[..., o.IS_TICK].ravel() == 0)
    return int(np.diff(others, append=windows.gaps.size).max() - 1)


def _exported(
    network: ProcessNetwork, centre: NDArray[np.float64], spread: NDArray[np.float64]
) -> Arrays:
    """The layers as the compiled step takes them, for inputs as they are."""
    own = weights_of(network)

    def layer(weight: NDArray[Any], bias: NDArray[Any]) -> NDArray[np.float32]:
        return np.vstack([weight.T, bias]).astype(np.float32)

    first = own["first.weight"] / spread
    gates = np.hstack([own["lstm.weight_ih_l0"], own["lstm.weight_hh_l0"]])
    shared, apart = np.split(own["chooser.weight"], [o.SHARED_INPUTS], axis=1)
    last = layer(own["last.weight"], own["last.bias"])
    return weights_of(network.graph, "graph.") | {
        "first": layer(first, own["first.bias"] - first @ centre),
        "gates": layer(gates, own["lstm.bias_ih_l0"] + own["lstm.bias_hh_l0"]),
        "hidden": layer(own["hidden.weight"], own["hidden.bias"]),
        "last": np.pad(last, [(0, 0), (0, LANES - OUTPUTS)]),
        "shared": layer(shared, own["chooser.bias"]),
        "own": layer(apart, 0 * own["chooser.bias"]),
        "score": own["score.weight"][0],
        "from_latent": own["from_latent.weight"],
    }
