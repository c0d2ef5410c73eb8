from unittest import mock

import pytest
import torch

import desim
import surrogate
from surrogate.nn.training import seeded_torch
from tests.trust.models import SPACE


def test_seeding_for_the_cpu_touches_no_gpu():
    with (
        mock.patch("torch.cuda.device_count", lambda: 2),
        mock.patch("torch.cuda.get_rng_state") as read,
        mock.patch("torch.cuda.manual_seed_all") as seeded,
        seeded_torch(0),
    ):
        first = torch.rand(3)
    assert not read.called
    assert not seeded.called
    with seeded_torch(0):
        assert torch.rand(3).equal(first)


@pytest.mark.parametrize(
    ("device", "error", "message"),
    [
        ("mps", desim.Unsupported, "double precision"),
        ("cuda:99", desim.Unsupported, "CUDA devices"),
        ("gpu", ValueError, '"cpu" or "cuda"'),
    ],
)
def test_an_unusable_device_is_refused_before_any_run(device, error, message):
    simulator = desim.Simulator()
    with pytest.raises(error, match=message):
        surrogate.learn(SPACE, simulator, budget=200, device=device)
    with pytest.raises(error, match=message):
        surrogate.PiecewiseLinear.fit("cost", SPACE, simulator, device=device)
    with pytest.raises(error, match=message):
        surrogate.Policy.fit("cost", SPACE, simulator, observed=["a"], device=device)
    assert simulator.simulated == 0
