"""The copula by which a GGMM from a file of format 1 ties its outputs together."""

from __future__ import annotations

import numpy as np
from scipy import special

from surrogate.nn.numpy_forward import NumpyMLP
from surrogate.storage import AnyArray, Arrays


def copula_scores(copula: Arrays, noise: AnyArray, levels: AnyArray) -> AnyArray:
    """The normal scores of n runs, (n, outputs), from standard normal noise.

    An MLP decodes the noise, and its results are mapped to exact normal scores by
    their quantiles at reference points. ``levels`` is (1, outputs).
    """
    rank, reference = copula["decoder.line"].shape[1], copula["reference"]
    decoder = NumpyMLP.of_layers(
        [
            (copula[f"decoder.{name}.weight"].T, copula[f"decoder.{name}.bias"])
            for name in ("inner", "outer")
        ]
    )

    def decoded(normals: AnyArray) -> AnyArray:
        z = normals[:, :rank]
        mean, log_sd = np.split(decoder(np.c_[z, levels.repeat(len(z), axis=0)]), 2, 1)
        sd = np.exp((copula["decoder.log_sd"] + log_sd).clip(-4.5, 1.0))
        return z @ copula["decoder.line"].T + mean + sd * normals[:, rank:]

    scores = np.array([-50, *np.linspace(-2.5, 2.5, 15), 50])
    knots = np.quantile(decoded(reference), special.ndtr(scores[1:-1]), axis=0)
    reach = 47.5 * (knots[-1] - knots[0]) / 5
    knots = np.vstack([knots[0] - reach, knots, knots[-1] + reach])
    columns = zip(decoded(noise).T, knots.T, strict=True)
    return np.stack([np.interp(x, own, scores) for x, own in columns], axis=1)
