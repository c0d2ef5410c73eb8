"""A conditional variational autoencoder of several numbers, with a mixture decoder."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import LowRankMultivariateNormal, Normal

from surrogate.nn.mixture import Mixture, raw_size
from surrogate.nn.mlp import mlp

NODES = 3  # of the Gauss-Hermite rule over the latent variable, in each regime
_HIDDEN = 32


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The sizes of a ``ConditionalVAE``.

    Attributes:
        outputs: The numbers in an observation.
        rank: The factors of their correlation matrix.
        regimes: The parts of the prior. With none there is no latent variable, and
            the decoder stands alone.
        components: The normals in each of the decoder's mixtures.
    """

    outputs: int
    rank: int
    regimes: int
    components: int

    @property
    def noises(self) -> int:
        """How many standard normals generate one observation."""
        return self.rank + self.outputs + (2 if self.regimes else 0)


class Condition(NamedTuple):
    """What is given for m cases."""

    embedding: Tensor  # (m, width)
    own: Tensor  # (m, outputs): a number that concerns that output above all


class Observations(NamedTuple):
    """n observations of m cases, each (m, n, outputs). A value may be an interval."""

    lower: Tensor
    upper: Tensor
    known: Tensor  # False where the value is missing


class ConditionalVAE(nn.Module):
    """The joint distribution of some standardised numbers, given a condition.

    The latent variable is a regime and a standard normal number, which makes the
    prior a Gaussian mixture; the condition sets the regimes' probabilities. The
    decoder gives each output a mixture of normals, and ties what is left of the
    outputs by a Gaussian copula. That leaves each output's own distribution an
    integral in one dimension, which a few nodes give without sampling.

    See Sohn, Lee and Yan (2015) for the conditional VAE.
    """

    start: Tensor
    factors: Tensor

    def __init__(self, width: int, sizes: Sizes) -> None:
        super().__init__()
        self.sizes = sizes
        k, parts = sizes.outputs, max(sizes.regimes, 1)
        raw = raw_size(sizes.components)
        self.base = mlp(width, k * raw, gain=0.05)
        self.own = nn.Parameter(torch.zeros(k, raw))
        self.register_buffer("factors", torch.zeros(k, sizes.rank))
        self.more_factors = nn.Parameter(torch.zeros(parts, k, sizes.rank))
        self.gains = mlp(width, parts * k, gain=0.0)
        if sizes.regimes:
            self.prior = mlp(width, parts, gain=0.1)
            self.encoder = mlp(k + width, _HIDDEN, 2 * parts, gain=0.1)
            self.context = nn.Linear(width, _HIDDEN)
            self.inputs = nn.Parameter(torch.randn(parts + 1, _HIDDEN) * 0.7)
            self.response = mlp(_HIDDEN, k * raw, gain=0.05)
            self.direct = nn.Parameter(torch.zeros(parts + 1, k, raw))
            self.register_buffer("start", torch.zeros(parts + 1, k, raw))

    @torch.no_grad()
    def start_from(self, scores: Tensor) -> None:
        """Begin at the principal components of the outputs' normal scores, (n, k).

        A latent variable that starts out telling nothing tends to stay so.
        """
        k, rank, regimes = self.sizes.outputs, self.sizes.rank, self.sizes.regimes
        covariance = (scores.T @ scores / len(scores)).double() + 1e-3 * torch.eye(k)
        if regimes:
            variances, axes = torch.linalg.eigh(covariance)
            first = axes[:, -1] * variances[-1].sqrt()
            places = torch.tensor([*np.linspace(-0.7, 0.7, regimes), 0.3])
            self.start[..., 0] = places[:, None] * first
            self.start[:-1, :, 1] = (1 - 0.4 * first**2).clamp(min=0.3).log() / 2 - 0.1
            covariance -= 0.4 * first.outer(first)
        if rank:  # a step of factor analysis, in which each output has its own noise
            units = (2 * covariance.inverse().diagonal()).sqrt()
            variances, axes = torch.linalg.eigh(covariance * units.outer(units))
            sizes = (variances[-rank:] - 1).clamp(min=0.01).sqrt()
            self.factors[:] = axes[:, -rank:] * sizes

    def marginals(self, given: Condition, nodes: int = NODES) -> Mixture:
        """Each output's own distribution as one mixture, (m, outputs)."""
        points, weights = np.polynomial.hermite_e.hermegauss(
            nodes if self.sizes.regimes else 1
        )
        log_prior = self._log_prior(given)
        z = log_prior.new_tensor(points)[None, :, None]
        shares = log_prior.new_tensor(weights / weights.sum()).log()[:, None]
        log_weights, means, sds = self._decode(given, z)
        log_weights = log_weights + (shares + log_prior[:, None])[..., None]
        parts = (log_weights, means, sds)
        return Mixture(*(part.permute(0, 2, 3, 1, 4).flatten(0, 2) for part in parts))

    def bound(
        self, given: Condition, seen: Observations, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The evidence lower bound of each observation, and the nats in its latent.

        The regimes are summed over, and the encoder proposes a number for each.
        ``noise`` is standard normal, (m, n, 1 + outputs). Both results are (m, n).
        """
        log_prior = self._log_prior(given)[:, None]
        z, log_ratio = log_prior.new_zeros(1, 1, 1), log_prior.new_zeros(())
        if self.sizes.regimes:
            middle = (seen.lower.clamp(-3, 3) + seen.upper.clamp(-3, 3)) / 2
            embedding = given.embedding[:, None].expand(-1, middle.shape[1], -1)
            mean, log_sd = self.encoder(torch.cat([middle, embedding], 2)).chunk(2, 2)
            z = mean + log_sd.exp() * noise[..., :1]
            log_ratio = (z**2 - noise[..., :1] ** 2) / 2 - log_sd
        within = torch.special.ndtr(noise[:, :, None, 1:])
        fit = self._fit(given, z, seen, within)
        each = log_prior + fit - log_ratio
        total = each.logsumexp(-1)
        posterior = (each - total[..., None]).detach()
        nats = (posterior.exp() * (posterior - log_prior + log_ratio)).sum(-1)
        return total, nats

    def log_density(self, given: Condition, seen: Observations, nodes: int) -> Tensor:
        """The log density of each observation, (m, n), by quadrature over the latent."""
        points, weights = np.polynomial.hermite_e.hermegauss(
            nodes if self.sizes.regimes else 1
        )
        log_prior, each = self._log_prior(given)[:, None], []
        for point, share in zip(points, np.log(weights / weights.sum()), strict=True):
            z = log_prior.new_full((1, 1, 1), point)
            each.append(share + log_prior + self._fit(given, z, seen, 0.5))
        return torch.cat(each, dim=2).logsumexp(2)

    def generate(self, given: Condition, noise: Tensor) -> tuple[Tensor, Tensor]:
        """For one case, n draws from standard normals of shape (n, ``sizes.noises``).

        A draw is the row of a mixture for each output, (n, outputs, columns), and the
        normal score at which to read it, (n, outputs).
        """
        rank, k, draws = self.sizes.rank, self.sizes.outputs, torch.arange(len(noise))
        z, regime = noise.new_zeros(1, len(noise), 1), torch.zeros_like(draws)
        if self.sizes.regimes:
            upto = self._log_prior(given)[0].exp().cumsum(0)[:-1]
            regime = torch.searchsorted(upto, torch.special.ndtr(noise[:, -1]))
            z = noise[None, :, -2:-1]
        factors = self._factors(given)[0]
        shared = (factors @ noise[:, :rank].T)[regime, :, draws]
        sds = (1 + factors.square().sum(-1)).sqrt()[regime]
        scores = (shared + noise[:, rank : rank + k]) / sds
        return self._decode(given, z).rows()[0, draws, regime], scores

    def _fit(
        self, given: Condition, z: Tensor, seen: Observations, within: Tensor | float
    ) -> Tensor:
        """The decoder's log density, (m, n, regimes).

        The copula reads a value that is an interval at the share ``within`` of it.
        """
        mixtures = self._decode(given, z)
        lower, upper, known = (part[:, :, None] for part in seen)
        has_intervals = bool((upper > lower).any())
        fit = mixtures.log_likelihood(lower, upper if has_intervals else None)
        fit = (fit * known).sum(-1)
        if self.sizes.rank:
            shares = mixtures.cdf(lower)
            if has_intervals:  # a random point within each keeps this a lower bound
                shares = shares.lerp(mixtures.cdf(upper), within)
            scores = torch.special.ndtri(shares.clamp(1e-5, 1 - 1e-5))
            fit = fit + _log_copula(scores, self._factors(given)[:, None], known)
        return fit

    def _log_prior(self, given: Condition) -> Tensor:
        """The log probability of each regime, (m, regimes)."""
        if not self.sizes.regimes:
            return given.own.new_zeros(len(given.own), 1)
        return self.prior(given.embedding).log_softmax(-1)

    def _decode(self, given: Condition, z: Tensor) -> Mixture:
        """NumpyMixtures (m, n, regimes, outputs), at z of shape (m, n, regimes)."""
        raw = self.base(given.embedding).unflatten(1, self.own.shape)
        raw = (raw + self.own * given.own[..., None])[:, None, None]
        if not self.sizes.regimes:
            return Mixture.of(raw.expand(-1, z.shape[1], -1, -1, -1))
        hidden = self.context(given.embedding)[:, None, None] + self.inputs[:-1]
        hidden = nn.functional.silu(hidden + z[..., None] * self.inputs[-1])
        direct = self.start + self.direct
        raw = raw + direct[:-1] + z[..., None, None] * direct[-1]
        return Mixture.of(raw + self.response(hidden).unflatten(3, self.own.shape))

    def _factors(self, given: Condition) -> Tensor:
        """The copula's factors over its noise, (m, regimes, outputs, rank)."""
        gains = 1 + self.gains(given.embedding).unflatten(1, (-1, self.sizes.outputs))
        return (self.factors + self.more_factors) * gains[..., None]


def _log_copula(scores: Tensor, factors: Tensor, known: Tensor) -> Tensor:
    """The log density of a Gaussian copula, over the outputs that are known."""
    if (known == known[:, :1]).all():  # then one matrix serves all of a case's rows
        known = known[:, :1]
    factors = factors * known[..., None]
    noise = 1 / (1 + factors.square().sum(-1))
    joint = LowRankMultivariateNormal(
        torch.zeros_like(noise),
        factors * noise.sqrt()[..., None],
        noise,
        validate_args=False,
    )
    return joint.log_prob(scores) - Normal(0.0, 1.0).log_prob(scores).sum(-1)
