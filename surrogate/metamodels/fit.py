"""``surrogate.fit``: choose the metamodel that suits the samples, and train it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from desim.core.errors import Unsupported
from desim.core.samples import Samples
from desim.substitution.passages import Passages
from surrogate.encoding.pilots import shared_pilots
from surrogate.metamodels.combined import Combined
from surrogate.metamodels.data.dataset import chosen_outputs
from surrogate.metamodels.ggmm import GGMM
from surrogate.metamodels.gmm import GMM


@shared_pilots()
def fit(
    samples: Samples | Passages,
    *,
    outputs: Sequence[str] | None = None,
    structure: str = "auto",
    controls: Sequence[str] = (),
    epochs: int | None = None,
    seed: int | None = None,
    device: str = "cpu",
) -> Any:
    """Train a surrogate that answers for every output of the sampled models.

    Scalar outputs get a ``GGMM``, paths a ``DGGMM``, and averaged data a ``GMM`` of
    the means. Some designs are held out for the intervals and the ``report``.
    ``Passages`` of a part get a ``StandIn``, as from ``StandIn.fit``.

    Args:
        samples: Runs of many models, made with ``common=False``.
        outputs: The outputs to learn; by default all.
        structure: ``"fixed"`` takes the parameters as features, so that a prediction
            runs nothing. ``"varying"`` takes each model's graph. ``"auto"`` chooses by
            whether the models share one topology.
        controls: Outputs that do not depend on the design, such as the number of
            arrivals. They take noise out of the labels.
        epochs: Passes of each network over the data; by default it suits the data.
        seed: Makes the fit repeatable.
        device: Where torch trains, such as ``"cuda"``. Answers come from the CPU.
    """
    if isinstance(samples, Passages):
        from surrogate.standin.standin import StandIn

        if outputs is not None or structure != "auto" or controls:
            raise Unsupported(
                "outputs, structure and controls are options for Samples; "
                "leave them out to learn from Passages"
            )
        return StandIn.fit(samples, seed=seed, epochs=epochs, device=device)
    names = chosen_outputs(samples, outputs)
    options: dict[str, Any] = {
        "structure": structure,
        "epochs": epochs,
        "seed": seed,
        "device": device,
    }
    if samples.averaged > 1:
        return GMM.fit(samples, names, controls=controls, **options)
    paths = [name for name in names if samples.table(name).ndim == 3]
    parts: list[Any] = []
    if scalars := [name for name in names if name not in paths]:
        parts.append(GGMM.fit(samples, outputs=scalars, controls=controls, **options))
    if paths:
        from surrogate.metamodels.dggmm import DGGMM

        parts.append(DGGMM.fit(samples, outputs=paths, **options))
    return parts[0] if len(parts) == 1 else Combined.of(*parts)
