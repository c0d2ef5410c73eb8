import json
import math
import random

import numpy as np
import pytest
import safetensors.numpy
import torch
from scipy import stats

import desim
import surrogate
from tests.metamodels.models import Shop, runs_of, shops

UNSEEN = shops(60, 1)
WAITS = np.array([shop.wait for shop in UNSEEN])


def error(found, truth):
    return np.mean(np.abs(found / truth - 1))


@pytest.mark.parametrize(
    ("statistic", "truth", "tolerance"),
    [
        # 40 runs of one design estimate these to about 6%, 22%, 8%, 14% and 17%.
        (desim.Mean("wait"), WAITS, 0.03),
        (desim.Variance("wait"), WAITS**2 / 4, 0.11),
        (desim.Quantile("wait", 0.9), stats.gamma.ppf(0.9, 4, scale=WAITS / 4), 0.04),
        (desim.Probability("lost", below=1), np.exp(-WAITS / 4), 0.08),
        (desim.Mean("delay"), 0.6e-6 * WAITS, 0.09),
        (desim.Mean("debt"), -WAITS, 0.07),
        (desim.Mean("share"), WAITS / (WAITS + 2), 0.03),
        (desim.Probability("delay", above=0), 0.6, 0.06),
    ],
    ids=str,
)
def test_it_beats_the_runs_that_it_learned_from(shop_net, statistic, truth, tolerance):
    found = shop_net.estimate(UNSEEN, statistic)
    assert error(found.value, truth) < tolerance
    assert np.mean((found.low <= truth) & (truth <= found.high)) >= 0.9


def test_samples_keep_each_support(shop_net):
    samples = shop_net.sample(UNSEEN[:5], 2_000, seed=0)
    assert (samples["wait"] > 0).all()
    assert (samples["debt"] < 0).all()
    assert (samples["lost"] % 1 == 0).all()
    assert samples["lost"].min() == samples["delay"].min() == 0
    assert ((samples["share"] >= 0) & (samples["share"] <= 1)).all()
    assert (samples["open"] == 8).all()
    assert (np.ptp(samples["bill"], axis=1) == 0).all()
    assert error(samples["bill"][:, 0], 2.5 * WAITS[:5]) < 0.01


def test_samples_agree_with_estimates_and_move_together(shop_net):
    samples = shop_net.sample(UNSEEN[0], 20_000, seed=0)
    for name in ("wait", "profit", "lost", "share", "delay"):
        drawn = desim.Mean(name).of(samples, level=0.9999)
        assert drawn.low <= shop_net.estimate(UNSEEN[0], name).value <= drawn.high
    assert np.corrcoef(samples["wait"], samples["profit"])[0, 1] < -0.9
    assert abs(np.corrcoef(samples["wait"], samples["share"])[0, 1]) < 0.1


def test_samples_do_not_depend_on_batching(shop_net):
    together = shop_net.sample(UNSEEN[:3], 20, seed=5, common=False)["wait"]
    alone = shop_net.sample(UNSEEN[2], 5, seed=5, start=15, common=False)["wait"]
    np.testing.assert_allclose(alone, together[2, 15:], rtol=1e-4)


def test_the_gradient_matches_the_closed_form(shop_net):
    models = [shop.replace(speed=1.5) for shop in UNSEEN[:10]]
    nudged = [[shop.replace(speed=1.5001)] for shop in models]
    for statistic in ("wait", desim.Quantile("wait", 0.9)):
        value, slope = shop_net.gradient(models, statistic, nudged=nudged, steps=1e-4)
        assert error(slope[:, 0], -value / 1.5) < 0.15


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"tills": 6}, "tills is 6, and training saw 1 to 5"),
        ({"hours": 9}, "hours is 9, but it was always 8"),
        ({"rule": "random"}, "never saw rule=random"),
        ({"mix": (0.5,)}, "lacks mix.1"),
    ],
)
def test_it_warns_outside_its_range(shop_net, changes, reason):
    with pytest.warns(surrogate.ExtrapolationWarning, match=reason):
        found = shop_net.estimate(UNSEEN[0].replace(changes), "wait")
    assert math.isinf(found.half_width)


def test_it_answers_without_the_models_code(shop_net):
    row = {name: value for name, value in UNSEEN[0].params.items() if name != "hours"}
    assert shop_net.estimate(shop_net.models([row]), "wait") == shop_net.estimate(
        UNSEEN[:1], "wait"
    )
    with pytest.raises(ValueError, match="did you mean 'tills'"):
        shop_net.estimate(shop_net.models([{**row, "till": 1}]), "wait")
    with pytest.raises(ValueError, match="is missing"):
        shop_net.estimate(shop_net.models([{"tills": 1}]), "wait")


def test_a_saved_surrogate_gives_the_same_answers(shop_net, tmp_path):
    shop_net.save(tmp_path / "shop.desim")
    loaded, tail = surrogate.load(tmp_path / "shop.desim"), desim.Quantile("wait", 0.7)
    assert loaded.estimate(UNSEEN, tail) == shop_net.estimate(UNSEEN, tail)
    drawn = [
        net.sample(UNSEEN[0], 5, seed=1)["lost"].tolist() for net in (loaded, shop_net)
    ]
    assert drawn[0] == drawn[1]
    assert repr(loaded.report) == repr(shop_net.report)


def test_damaged_and_foreign_files_are_refused(shop_net, tmp_path):
    path = tmp_path / "shop.desim"
    shop_net.save(path)
    whole, rng = path.read_bytes(), random.Random(0)
    header = int.from_bytes(whole[:8], "little")
    broken = [b"", whole[:100], whole[:-1], safetensors.numpy.save({"w": np.ones(1)})]
    for _ in range(100):
        at = rng.randrange(rng.choice([8, header - 8, len(whole)]))
        broken.append(
            whole[:at] + bytes([whole[at] ^ 1 << rng.randrange(8)]) + whole[at + 1 :]
        )
    for content in broken:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"shop\.desim (is|has)"):
            surrogate.load(path)
    path.write_bytes(safetensors.numpy.save({}, {"desim": json.dumps({"version": 99})}))
    with pytest.raises(ValueError, match="upgrade desim"):
        surrogate.load(path)


def test_a_fit_is_repeatable_and_leaves_global_generators_alone():
    samples = runs_of(shops(30, 2), 5, 2, ["wait"])
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    a, b, again = (surrogate.fit(samples, seed=s, epochs=2) for s in (1, 2, 1))
    tail, shop = desim.Variance("wait"), samples.models[0]
    assert (
        a.estimate(shop, tail) == again.estimate(shop, tail) != b.estimate(shop, tail)
    )
    assert torch.get_rng_state().equal(before[0])
    assert (np.random.get_state()[1] == before[1]).all()
    assert random.getstate() == before[2]


def test_single_skewed_runs_give_an_unbiased_mean():
    """The logarithm of one exponential run is 44% too low on average."""
    net = surrogate.GMM.fit(runs_of(shops(400, 3), 1, 3, ["debt"]), "debt", seed=0)
    ratio = np.mean(net.estimate(UNSEEN, "debt").value / -WAITS)
    assert ratio == pytest.approx(1, abs=3 / math.sqrt(400))


def test_a_control_takes_noise_out():
    models, rng = shops(80, 5), np.random.default_rng(5)
    luck = rng.normal(size=(80, 4))
    luck -= luck.mean()  # nothing can reveal the luck that all runs share
    waits = np.array([[m.wait] for m in models]) * (
        1 + 0.2 * luck + rng.normal(0, 0.02, (80, 4))
    )
    samples = desim.Samples(models, {"wait": waits, "arrivals": 100 + 10 * luck})
    plain, controlled = (
        surrogate.GMM.fit(samples, "wait", controls=names, seed=0)
        .estimate(UNSEEN, "wait")
        .value
        for names in ([], ["arrivals"])
    )
    assert error(controlled, WAITS) < error(plain, WAITS) / 2
    with pytest.raises(ValueError, match="depends on the design"):
        surrogate.GMM.fit(samples, "arrivals", controls=["wait"])


def test_a_gmm_answers_only_what_it_learned():
    late = desim.Probability("wait", above=3)
    net = surrogate.GMM.fit(runs_of(shops(100, 6), 50, 6, ["wait"]), late, seed=0)
    truth = stats.gamma.sf(3, 4, scale=WAITS / 4)
    assert (
        np.abs(net.estimate(UNSEEN, late).value - truth).mean() < 0.03
    )  # a label: 0.045
    with pytest.raises(desim.Unsupported, match="knows only"):
        net.estimate(UNSEEN, "wait")
    with pytest.raises(desim.Unsupported, match="sample"):
        net.sample(UNSEEN, 1)
    with pytest.raises(KeyError, match="did you mean 'wait'"):
        net.estimate(UNSEEN, "wiat")


def test_doubtful_training_data_is_named():
    samples = runs_of(shops(30, 7), 3, 7, ["wait"])
    with pytest.raises(ValueError, match="too few models to train on: 4"):
        surrogate.fit(samples.select(range(4)))
    with pytest.raises(ValueError, match="all the models are the same"):
        surrogate.fit(desim.Samples([Shop()] * 30, {"wait": samples["wait"]}))
    with pytest.warns(surrogate.CommonNumbersWarning, match="common=False"):
        surrogate.GMM.fit(
            desim.Samples(samples.models, dict(samples), common=True), "wait"
        )
    samples["wait"][0], samples["wait"][1, 0] = np.nan, np.inf
    with pytest.warns(desim.MissingValuesWarning, match="'wait' in 4"):
        net = surrogate.fit(samples, seed=0, epochs=2)
    assert np.isfinite(net.report["error"]).all()


@pytest.mark.parametrize("name", ["GMM", "GGMM", "DGGMM"])
def test_a_surrogate_is_made_by_fit(name):
    with pytest.raises(TypeError, match=f"use {name}.fit"):
        getattr(surrogate, name)()
