"""A loaded surrogate goes on learning from the runs in its store."""

import pytest

import desim
import surrogate
from tests.trust.models import SPACE

ASKED = SPACE.sample(5, seed=9)


@pytest.mark.parametrize("method", ["grouped", "hilo"])
def test_an_update_after_loading_equals_one_before(method, tmp_path):
    store, path = tmp_path / "runs", tmp_path / "net.desim"
    simulator = desim.Simulator(workers=1, store=store)
    net = surrogate.learn(SPACE, simulator, budget=150, method=method, epochs=1, seed=0)
    net.save(path)
    more = simulator.sample(SPACE.sample(10, seed=1), 3, seed=1, common=False)
    files = set(store.iterdir())
    updated = surrogate.load(path).update(more, store=store)
    assert set(store.iterdir()) == files  # nothing was simulated
    assert updated.estimate(ASKED, "cost") == net.update(more).estimate(ASKED, "cost")


def test_it_goes_on_through_a_second_file_and_says_what_it_lacks(tmp_path):
    store, path = tmp_path / "runs", tmp_path / "net.desim"
    simulator, models = (
        desim.Simulator(workers=1, store=store),
        SPACE.sample(24, seed=0),
    )
    first, second, third = (
        simulator.sample(models, 2, seed=0, start=start, common=False)
        for start in (0, 2, 4)
    )
    surrogate.GMM.fit(first, "cost", seed=0).save(path)
    with pytest.raises(desim.Unsupported, match="pass store="):
        surrogate.load(path).update(second)
    with pytest.raises(FileNotFoundError, match="no stored runs"):
        surrogate.load(path).update(second, store=tmp_path / "typo")
    surrogate.load(path).update(second, store=store).save(path)
    found = surrogate.load(path).update(third, store=store)
    whole = simulator.sample(models, 6, seed=0, common=False)
    expected = surrogate.GMM.fit(whole, "cost", seed=0)
    assert found.estimate(ASKED, "cost") == expected.estimate(ASKED, "cost")
