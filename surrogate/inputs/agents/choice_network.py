"""The network by which an agent chooses, and how it is learned."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor, nn

from desim.core.io.report import Report
from surrogate.inputs.agents.experience import tabulate
from surrogate.inputs.observations import MAX_CLASSES, MIN_ROWS, Scale
from surrogate.nn.mlp import mlp
from surrogate.nn.numpy_forward import NumpyMLP
from surrogate.nn.training import Training, seeded_torch
from surrogate.storage import AnyArray, Arrays

_LAYERS = ("first", "second", "last")
_WIDTH, _BATCH, _UPDATES = 32, 256, 1500


@dataclasses.dataclass(frozen=True, eq=False)
class ChoiceNetwork:
    """From features to an output for each action, in numpy."""

    aim: str  # "minimize", "maximize" or "imitate"
    scale: Scale
    network: NumpyMLP

    def predict(self, features: AnyArray) -> AnyArray:
        """Each action's mean result, or its probability, along the last axis."""
        x = self.network(self.scale.standardize(features))
        return softmax(x, axis=-1) if self.aim == "imitate" else x

    def chances(self, features: AnyArray) -> AnyArray:
        """The probability that each action is taken, likewise."""
        found = self.predict(features)
        if self.aim == "imitate":
            return found
        best = found.argmax(-1) if self.aim == "maximize" else found.argmin(-1)
        return np.equal.outer(best, np.arange(found.shape[-1])).astype(float)

    def arrays(self) -> Arrays:
        """Each layer as an (inputs, outputs) matrix, with the bias as a last row."""
        layers = [*self.network.hidden, (self.network.output, self.network.bias)]
        return dict(zip(_LAYERS, map(np.vstack, layers), strict=True))

    @classmethod
    def restore(cls, aim: str, scale: Scale, arrays: Arrays) -> ChoiceNetwork:
        """The network that ``arrays`` described."""
        layers = [(arrays[name][:-1], arrays[name][-1]) for name in _LAYERS]
        return cls(aim, scale, NumpyMLP.of_layers(layers, relu=True))


def learn(
    situations: Any,
    actions: Any,
    results: AnyArray | None,
    aim: str,
    seed: int | None,
    epochs: int | None,
    device: str,
) -> dict[str, Any]:
    """The fields of an ``Agent``."""
    names, table = tabulate(situations)
    options, taken = _coded(actions)
    if len(taken) != len(table) or (
        results is not None and results.shape != taken.shape
    ):
        raise ValueError(
            f"there are {len(table)} situations; pass one action, and one result, "
            "for each"
        )
    if not names:
        raise ValueError("the situations are all alike, so there is nothing to learn")
    scale = Scale.of(table)
    with seeded_torch(seed, device):
        held = torch.randperm(len(table)).numpy() < len(table) // 5
        network = _train(scale.standardize(table), taken, results, held, epochs, device)
    choice = ChoiceNetwork(aim, scale, network)
    weights = choice.chances(table)
    return {
        "actions": options,
        "features": tuple(names),
        "shares": dict(zip(options, weights.mean(axis=0).tolist(), strict=True)),
        "report": _report(options, weights, taken, results, held),
        "_network": choice,
    }


def _coded(actions: Any) -> tuple[tuple[Any, ...], AnyArray]:
    """The distinct actions, and the position among them of each one taken."""
    taken = [a.item() if isinstance(a, np.generic) else a for a in actions]
    for action in taken:
        if not isinstance(action, str | int | float | None) or action != action:
            raise ValueError(
                f"an action is {action!r}; pass text, numbers, True, False or None"
            )
    options = sorted(set(taken), key=repr)
    if len(taken) < MIN_ROWS or not 2 <= len(options) <= MAX_CLASSES:
        raise ValueError(
            f"there are {len(taken)} decisions among {len(options)} actions; an agent "
            f"needs at least {MIN_ROWS}, among 2 to {MAX_CLASSES}"
        )
    position = {action: i for i, action in enumerate(options)}
    return tuple(options), np.array([position[action] for action in taken])


def _train(
    x: AnyArray,
    taken: AnyArray,
    results: AnyArray | None,
    held: AnyArray,
    epochs: int | None,
    device: str,
) -> NumpyMLP:
    """A network with an output for each action: its mean result, or its logit."""
    y = np.zeros(len(x)) if results is None else results
    centre, spread = y.mean(), y.std() or 1.0
    inputs, chosen = torch.tensor(x, device=device), torch.tensor(taken, device=device)
    targets = torch.tensor((y - centre) / spread, dtype=torch.float32, device=device)
    sizes = x.shape[1], _WIDTH, _WIDTH, int(taken.max()) + 1
    network = mlp(*sizes, activation=nn.ReLU).to(device)
    fitted, test = (torch.tensor(np.flatnonzero(rows)) for rows in (~held, held))

    def loss(rows: Tensor) -> Tensor:
        outputs = network(inputs[rows])
        if results is None:
            return nn.functional.cross_entropy(outputs, chosen[rows])
        predicted = outputs.gather(1, chosen[rows, None])[:, 0]
        return (predicted - targets[rows]).square().mean()

    if epochs is None:
        epochs = int(np.clip(_UPDATES * _BATCH // len(fitted), 3, 150))
    Training(
        epochs=epochs, batch_size=_BATCH, learning_rate=1e-2, weight_decay=0.1
    ).run(
        network,
        lambda batch: loss(fitted[batch]),
        len(fitted),
        held_out=lambda: loss(test),
        label="Training the agent",
    )
    return NumpyMLP.of_torch(network).rescaled(spread, centre)


def _report(
    options: Sequence[Any],
    weights: AnyArray,
    taken: AnyArray,
    results: AnyArray | None,
    held: AnyArray,
) -> Report:
    weights, taken = weights[held], taken[held]
    shares = np.bincount(taken, minlength=len(options)) / len(taken)
    rows = [
        {"action": str(action), "share in the data": share, "share by the agent": own}
        for action, share, own in zip(
            options, shares.tolist(), weights.mean(axis=0).tolist(), strict=True
        )
    ]
    agrees = weights.argmax(axis=1) == taken
    notes = []
    if results is None:
        notes.append(
            f"Its likeliest action is the observed one in {agrees.mean():.1%} of the "
            f"decisions; always guessing the commonest gives {shares.max():.1%}."
        )
    elif agrees.any():
        mean = np.average(results[held][agrees], weights=1 / shares[taken][agrees])
        notes.append(
            f"The mean result was {results[held].mean():.4g}, and {mean:.4g} where the "
            "action was the agent's. If everyone follows the agent the situations "
            "change, so confirm by simulation."
        )
    return Report(f"Agent on {len(taken):,} held-out decisions", rows, notes)
