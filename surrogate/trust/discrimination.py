"""Two-sample tests of simulated data against real data, by a trained network."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import mannwhitneyu
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, softplus

from desim.core.errors import fraction
from desim.core.estimation.estimate import Estimate
from desim.core.io.report import Report, Reported
from surrogate.inputs.wgan.training import LEAKY_RELU, train_adversaries
from surrogate.nn.mlp import mlp
from surrogate.nn.training import Training, seeded_torch
from surrogate.storage import AnyArray
from surrogate.trust.summaries import summarize

_BATCH = 256


@dataclasses.dataclass(frozen=True, repr=False)
class ClassifierTest(Reported):
    """The outcome of ``classifier_test``.

    Attributes:
        rejected: Whether the two samples differ, at the test's level.
        p_value: The chance of so good a classifier, were they alike.
        auc: How often a held-out real case scores above a simulated one; 0.5 is chance.
        report: The features that differ most.
    """

    rejected: bool
    p_value: float
    auc: float
    report: Report


@dataclasses.dataclass(frozen=True, repr=False)
class DiscriminatorTest(Reported):
    """The outcome of ``discriminator_test``.

    Attributes:
        valid: Whether the difference is shown to be within the tolerance.
        difference: The share of real cases that pass for real, less that of simulated
            ones, for the stricter network. Each end holds at the test's level.
        report: The shares, and the verdict in words.
    """

    valid: bool
    difference: Estimate
    report: Report


def classifier_test(
    real: Any,
    simulated: Any,
    *,
    window: int | None = None,
    level: float = 0.95,
    seed: int | None = None,
) -> ClassifierTest:
    """Test whether two samples come from one distribution (Lopez-Paz and Oquab 2017).

    A classifier learns from half of each sample. A rank test then asks whether it
    scores the other real half above the other simulated half. If the cases are
    independent, a true model is rejected with probability ``1 - level``.

    Args:
        real: Independent cases: values (n,), rows or paths (n, steps), paths with
            columns (n, steps, columns), or a list of paths of unequal lengths.
        simulated: The same from the model, in any number.
        window: Take each sample as one long series, and cut it into cases of this many
            steps. They should outlast the series' memory, and span whole cycles.
        level: The confidence level.
        seed: Makes the test repeatable.

    >>> rng = np.random.default_rng(0)
    >>> real, simulated = rng.gamma(4, 1, 400), rng.exponential(4, 400)
    >>> classifier_test(real, simulated, seed=0).rejected
    True
    """
    level = fraction("level", level)
    names, ours, theirs = summarize(real, simulated, window)
    with seeded_torch(seed):
        (real_fit, real_held), (made_fit, made_held) = _halves(ours), _halves(theirs)
        classifier = _classifier(real_fit, made_fit)
        with torch.no_grad():
            above, below = (classifier(x).numpy() for x in (real_held, made_held))
    test = mannwhitneyu(above, below, alternative="greater")
    p_value, auc = float(test.pvalue), float(test.statistic / len(above) / len(below))
    rejected = p_value < 1 - level
    shift = (theirs.mean(axis=0) - ours.mean(axis=0)).tolist()
    rows = [
        {"feature": names[j], "simulated less real, in sds": shift[j]}
        for j in np.argsort(-np.abs(shift))[:5]
    ]
    verdict = "tells them apart" if rejected else "finds no difference"
    note = f"The classifier {verdict}: p = {p_value:.3g}, AUC = {auc:.3f}."
    title = f"Classifier test: {len(ours):,} real and {len(theirs):,} simulated cases"
    return ClassifierTest(rejected, p_value, auc, Report(title, rows, [note]))


def discriminator_test(
    real: Any,
    simulated: Any,
    *,
    tolerance: float = 0.1,
    window: int | None = None,
    level: float = 0.95,
    seed: int | None = None,
) -> DiscriminatorTest:
    """Test whether a model is close enough to real data (Montevechi et al. 2022).

    A GAN learns from half of the real cases, and its discriminator judges the rest
    and the simulated ones. Having seen no simulated case, it can miss plain faults, so
    the classifier of ``classifier_test`` judges too. The model is valid if, for both,
    the shares that pass for real differ by less than ``tolerance``, by two one-sided
    tests. Too little data thus never validates a model: a tolerance of 0.1 needs about
    1,500 cases of each kind. The other arguments are those of ``classifier_test``.
    """
    tolerance, level = fraction("tolerance", tolerance), fraction("level", level)
    _, ours, theirs = summarize(real, simulated, window)
    with seeded_torch(seed):
        (real_fit, real_held), (made_fit, made_held) = _halves(ours), _halves(theirs)
        judges = {
            "GAN": _discriminator(real_fit),
            "classifier": _classifier(real_fit, made_fit),
        }
        with torch.no_grad():
            shares = [_passing(j(real_held), j(made_held)) for j in judges.values()]
    gap = 0.5 - max(shares, key=lambda share: abs(share - 0.5))
    error = math.sqrt(1 / len(real_held) + 1 / len(made_held)) / 2
    margin = float(ndtri(level)) * error
    valid = abs(gap) + margin < tolerance
    verdict = "is valid" if valid else "is not valid"
    # Either network could reject the model in either direction: four chances to err.
    if not valid and abs(gap) + ndtri((1 - level) / 4) * error < tolerance:
        verdict = "is shown neither valid nor invalid; more cases would decide"
    rows = [
        {"judge": name, "real": 0.5, "simulated": share}
        for name, share in zip(judges, shares, strict=True)
    ]
    note = (
        f"The larger difference is {gap:.3f} ± {margin:.3f}. At a tolerance of "
        f"{tolerance:g}, the model {verdict}."
    )
    report = Report("Discriminator test: the shares that pass for real", rows, [note])
    difference = Estimate(
        gap, gap - margin, gap + margin, len(made_held), 2 * level - 1
    )
    return DiscriminatorTest(valid, difference, report)


def _passing(real: Tensor, made: Tensor) -> float:
    """The share of simulated scores above the mark that half of the real ones pass.

    A network that passed all or none would validate anything. Ties pass in part.
    """
    mark = real.median()
    part = (len(real) / 2 - (real > mark).sum()) / (real == mark).sum()
    return float(((made > mark).sum() + part * (made == mark).sum()) / made.numel())


def _halves(features: AnyArray) -> tuple[Tensor, ...]:
    return torch.tensor(features)[torch.randperm(len(features))].tensor_split(2)


class _Classifier(nn.Module):
    """The difference of the means, which is hard to beat on few cases, plus a network."""

    def __init__(self, real: Tensor, made: Tensor) -> None:
        super().__init__()
        shift = real.mean(dim=0) - made.mean(dim=0)
        noise = math.sqrt(1 / len(real) + 1 / len(made))
        # Features whose shift may be chance get less weight, as they add noise.
        self.emphasis = 0.25 + 0.75 * torch.sigmoid(2 * (shift.abs() / noise - 2))
        self.shift = shift
        self.network = mlp(real.shape[1], 32, 32, 1, activation=LEAKY_RELU)

    def forward(self, x: Tensor) -> Tensor:
        x = x * self.emphasis
        return x @ (self.shift * self.emphasis) + self.network(x)[:, 0]


def _classifier(real: Tensor, made: Tensor) -> nn.Module:
    classifier = _Classifier(real, made)
    x = torch.cat([real, made])
    y = (torch.arange(len(x)) < len(real)).float()
    weights = torch.where(y > 0, 1 / len(real), 1 / len(made)) * len(x) / 2
    held, fitted = torch.randperm(len(x)).tensor_split([len(x) // 5])

    def loss(rows: Tensor) -> Tensor:
        return binary_cross_entropy_with_logits(
            classifier(x[rows]), y[rows], weights[rows]
        )

    epochs = int(np.clip(1000 * _BATCH // len(fitted), 2, 30))
    Training(epochs=epochs, batch_size=_BATCH, learning_rate=2e-2, patience=0.3).run(
        classifier,
        lambda batch: loss(fitted[batch]),
        len(fitted),
        held_out=lambda: loss(held),
        label="Training the classifier",
    )
    return classifier


def _discriminator(real: Tensor) -> nn.Module:
    """A GAN's critic, finished against its generator's output made wider.

    Against a good generator a critic learns nothing, and would pass any model. After
    the widening it knows where the real cases lie.
    """
    scores = real.double().numpy()
    batches = math.ceil(len(real) / _BATCH)
    generator, critic = train_adversaries(
        scores, scores, epochs=math.ceil(100 / batches), device="cpu"
    )

    def loss(batch: Tensor) -> Tensor:
        with torch.no_grad():
            made = generator(torch.randn(_BATCH, generator.noises))
        made = made + torch.randn_like(made) * torch.rand(_BATCH, 1)
        return softplus(-critic(real[batch])).mean() + softplus(critic(made)).mean()

    Training(epochs=math.ceil(150 / batches), batch_size=_BATCH).run(
        critic, loss, len(real), label="Training the discriminator"
    )
    return critic
