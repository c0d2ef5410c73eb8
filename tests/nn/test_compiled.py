import numpy as np
import pytest
import torch
from scipy import stats

from surrogate.nn.recurrent import windows
from surrogate.nn.recurrent.coding import Coding, PathSampler
from surrogate.nn.recurrent.compiled import export
from surrogate.nn.recurrent.network import SequenceNetwork, _log_likelihood
from surrogate.nn.recurrent.scores import EDGE, NormalScores
from surrogate.nn.training import seeded_torch

NORMAL = NormalScores(np.array([-EDGE, EDGE]), np.array([-EDGE, EDGE]))
CODING = Coding(columns=(NORMAL,), frequencies=(0.1,), horizon=30, oldest=30)


@pytest.fixture(scope="module")
def network():
    with seeded_torch(0), torch.no_grad():
        network = SequenceNetwork(CODING.inputs + 1, 2, 3, 24, 32)
        network.last.weight *= 8
        network.latent *= 10
    return network


def test_the_compiled_step_equals_torch(network):
    rng, steps = np.random.default_rng(0), np.array([50])
    noise, local = rng.standard_normal((50, 3)), rng.standard_normal((50, 1))
    sampler = PathSampler(CODING, export(network), np.array([[0.5, -1]]))
    path = sampler.generate(noise, steps, local)

    inputs = CODING.describe(path, steps, np.zeros(1))
    known = torch.tensor(np.c_[inputs, local, np.tile([0.5, -1], (50, 1))]).float()
    with torch.no_grad():
        context = network.first(torch.cat([network.lstm(known)[0], known], 1))
        context += torch.tensor(noise[:, :1]).float() * network.latent
        logit, mean, sd = network.decode(context, known)
    k = (logit.softmax(0).cumsum(0).numpy() < stats.norm.sf(noise[:, 1])).sum(axis=0)
    expected = (mean.numpy() + sd.numpy() * noise[:, 2])[k, np.arange(50)]
    assert len(set(k)) == 3
    np.testing.assert_allclose(path[:, 0], expected, atol=1e-3)


def test_reading_a_path_leaves_the_state_that_generating_it_did(network):
    noise, local = np.random.default_rng(1).standard_normal((20, 3)), np.ones((20, 1))
    maker, reader = (
        PathSampler(CODING, export(network), np.zeros((1, 2))) for _ in "ab"
    )
    reader.read(maker.generate(noise, 20, local), 20, local)
    np.testing.assert_allclose(reader.cells, maker.cells, atol=1e-5)


def test_inputs_of_the_wrong_size_never_reach_the_compiled_step(network):
    sampler = PathSampler(CODING, export(network), np.zeros((1, 2)))
    with pytest.raises(ValueError, match="do not match"):
        sampler.generate(np.zeros((5, 3)), 6, np.ones((5, 1)))


def test_the_likelihood_of_a_point_an_atom_and_a_class():
    logit = torch.tensor([[0.25], [0.75]]).log().expand(2, 3)
    mean, sd = torch.tensor([[[0.0], [1.0]], [[1.0], [2.0]]]).expand(2, 2, 3)
    low, high = torch.tensor([0.5, -1.0, 1.0]), torch.tensor([0.5, 2.0, 1.0])
    found = _log_likelihood(logit, mean, sd, low, high, torch.tensor([0, 0, 2])).exp()
    parts, weights = stats.norm([0, 1], [1, 2]), np.array([0.25, 0.75])
    expected = [
        weights @ parts.pdf(0.5),
        weights @ (parts.cdf(2) - parts.cdf(-1)),
        0.75,
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("restarts", [False, True])
def test_windows_count_each_row_once(restarts):
    rng, lengths = np.random.default_rng(0), np.array([3, 200, 1, 131])
    rows = rng.standard_normal((lengths.sum(), 1))
    cut = windows.cut(CODING, rows, lengths, rng, restarts=restarts)
    counted = cut.steps.low[cut.steps.counted]
    np.testing.assert_allclose(counted, np.tile(rows[:, 0], 1 + restarts), atol=1e-6)


def test_long_data_is_thinned_and_each_window_keeps_its_own_past(monkeypatch):
    monkeypatch.setattr(windows, "MAX_STEPS", 5000)
    rng = np.random.default_rng(0)
    cut = windows.cut(CODING, rng.standard_normal((40_000, 1)), np.full(20, 2000), rng)
    assert 3000 < cut.steps.counted.sum() < 9000
    before, low = cut.steps.inputs[:, 1:, 0], cut.steps.low[:, :-1]
    inner = cut.steps.counted[:, 1:]
    np.testing.assert_allclose(before[inner], low[inner], atol=1e-6)
