"""The one training loop, and the one way to seed torch."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import itertools
import math
import statistics
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from desim.core.errors import Unsupported, whole_number
from desim.core.io.progress import progress
from desim.core.streams import derive_seed, resolve_seed
from surrogate.nn.soap import SOAP


def checked_device(device: str) -> torch.device:
    """The device to train on. Refuses one that is absent or lacks double precision."""
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f'device is {device!r}; pass "cpu" or "cuda"') from None
    if chosen.type not in ("cpu", "cuda"):
        raise Unsupported(
            f"device is {device!r}, but training needs double precision, and runs "
            'only on "cpu" or "cuda"'
        )
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise Unsupported(
            f"device is {device!r}, but torch finds {torch.cuda.device_count()} CUDA "
            'devices here; pass "cpu"'
        )
    return chosen


@contextlib.contextmanager
def seeded_torch(seed: int | None, device: str = "cpu") -> Iterator[None]:
    """Seed torch for a block and run it on one thread, then restore both.

    Only the generators of the CPU and of ``device`` are touched, so that work on the
    CPU initialises no GPU. These networks are too small to gain from threads, and one
    thread gives the same numbers on any number of cores.
    """
    chosen, own = checked_device(device), derive_seed(resolve_seed(seed), "torch")
    gpus = [chosen] if chosen.type == "cuda" else []
    with torch.random.fork_rng(gpus, device_type="cuda"), one_thread():
        torch.default_generator.manual_seed(own)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(own)
        yield


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Keep torch to one thread for a block."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Training:
    """How long and how fast to train.

    Attributes:
        epochs: Passes over the data. The rate warms up, then decays to zero.
        batch_size: Examples in a step.
        learning_rate: The peak rate of AdamW.
        weight_decay: AdamW's decay.
        betas: AdamW's moment coefficients.
        clip: The largest norm of a gradient.
        patience: Stop when this share of the epochs brings no better held-out loss.
        soap: Take SOAP's steps in place of AdamW's.
    """

    epochs: int
    batch_size: int = 64
    learning_rate: float = 3e-3
    weight_decay: float = 1e-2
    betas: tuple[float, float] = (0.9, 0.99)
    clip: float = 1.0
    patience: float = 0.5
    soap: bool = False

    def __post_init__(self) -> None:
        whole_number("epochs", self.epochs, least=1)

    def run(
        self,
        network: nn.Module,
        loss: Callable[[Tensor], Tensor],
        examples: int,
        *,
        held_out: Callable[[], Tensor | float] | None = None,
        label: str = "Training",
    ) -> int:
        """Train in place, inside ``seeded_torch``, and return the epochs run.

        ``loss`` takes a batch of positions in ``range(examples)``. With ``held_out``,
        the network ends with the last weights for which that was about at its lowest.
        """
        kind = SOAP if self.soap else functools.partial(torch.optim.AdamW, fused=True)
        weights = list(network.parameters())
        optimizer = kind(weights, betas=self.betas, weight_decay=self.weight_decay)
        batches = math.ceil(examples / self.batch_size)
        step, applied, best_epoch, best_state = 0, 0, 0, None
        scores: list[float] = []
        with progress(label, self.epochs) as advance:
            for epoch in range(1, self.epochs + 1):
                network.train()
                for batch in torch.randperm(examples).tensor_split(batches):
                    step += 1
                    optimizer.param_groups[0]["lr"] = self._rate(step, batches)
                    optimizer.zero_grad()
                    loss(batch).backward()
                    if self._clip(weights):  # one overflow must not ruin the weights
                        optimizer.step()
                        applied += 1
                network.eval()
                advance()
                if held_out is None:
                    continue
                with torch.no_grad():
                    score = float(held_out())
                scores += [score] if math.isfinite(score) else []
                if scores and score <= min(scores) + _jitter(scores):
                    best_epoch, best_state = epoch, copy.deepcopy(network.state_dict())
                elif epoch - best_epoch > self.patience * self.epochs:
                    break
        if applied < step / 2:
            raise ValueError("training diverged; look for extreme or infinite values")
        if best_state is not None:
            network.load_state_dict(best_state)
        return epoch

    def _clip(self, weights: list[nn.Parameter]) -> bool:
        """Shorten the gradient if it is too long, and say whether it is finite."""
        gradients = [each.grad for each in weights if each.grad is not None]
        norm = nn.utils.get_total_norm(gradients, foreach=True)
        if (length := float(norm)) > self.clip:
            nn.utils.clip_grads_with_norm_(weights, self.clip, norm, foreach=True)
        return math.isfinite(length)

    def _rate(self, step: int, batches: int) -> float:
        done = step / (self.epochs * batches + 1)
        decay = (1 + math.cos(math.pi * done)) / 2
        return self.learning_rate * min(1, done / 0.05) * decay


def _jitter(scores: list[float]) -> float:
    """How much a held-out loss moves by chance.

    An early epoch at a high rate can be lowest by chance, and is then the worse fit.
    """
    moves = [abs(b - a) for a, b in itertools.pairwise(scores)]
    return statistics.median(moves) if len(moves) > 4 else 0.0
