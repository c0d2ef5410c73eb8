import numpy as np
import pytest

import desim
from desim import analysis
from tests.analysis.models import Listed, Noisy


def test_it_stops_near_the_size_that_theory_gives():
    sim = desim.Simulator()
    found = analysis.run_until(Noisy(), "x", sim, relative=0.02, seed=1)
    assert found.reached is True
    assert found.half_width <= 0.02 * found.value
    assert found.n == sim.simulated == pytest.approx((1.96 * 2 / 0.2) ** 2, rel=0.25)
    assert found == sim.estimate(Noisy(), "x", n=found.n, seed=1)
    whole = sim.sample(Noisy(), found.n, seed=1)
    np.testing.assert_array_equal(found.samples["path"], whole["path"])
    np.testing.assert_array_equal(found.samples.lengths["path"], whole.lengths["path"])


def test_each_model_stops_at_its_own_time_and_all_statistics_must_be_precise():
    models, sim = [Noisy(sd=0.5), Noisy(sd=3), Noisy(sd=1.5)], desim.Simulator()
    statistics = ["path", desim.Quantile("x", 0.9)]
    mean, tail = analysis.run_until(models, statistics, sim, absolute=0.6, seed=2)
    assert tail.n[0] < tail.n[2] < tail.n[1]
    assert tail.n.sum() == sim.simulated
    assert max(*mean.half_width, *tail.half_width) <= 0.6
    assert mean[2].reached
    assert mean[2].samples.counts == [mean.n[2]]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_negative_mean_does_not_pass_for_precise(sign):
    model = Listed(values=[sign * v for v in (1, 100, 3, 250, 7, 40, 2, 300)])
    sim = desim.Simulator()
    with pytest.warns(analysis.PrecisionWarning, match="8 runs were not enough"):
        found = analysis.run_until(model, "x", sim, relative=0.1, budget=8)
    assert (found.reached, found.n, sim.simulated) == (False, 8, 8)


def test_early_zeros_of_a_rare_event_do_not_stop_it():
    model = Listed(values=[0] * 99 + [1])
    found = analysis.run_until(model, "x", desim.Simulator(), absolute=0.01)
    assert found.low < 0.01 < found.high
    constant = analysis.run_until(Listed(values=[5]), "x", desim.Simulator())
    assert (constant.value, constant.half_width, constant.n) == (5, 0, 300)


def test_zeros_alone_never_reach_a_relative_precision():
    sim = desim.Simulator(workers=1)
    with pytest.warns(analysis.PrecisionWarning, match="every run gave 0"):
        found = analysis.run_until(Listed(values=[0]), "x", sim)
    # No event so rare could be measured to 5% within the budget, so it gives up.
    assert (found.reached, found.n) == (False, 300)
    rare = Listed(values=[0] * 319 + [1] * 80)
    found = analysis.run_until(rare, "x", sim, relative=0.5, budget=5000)
    assert found.reached and found.value > 0


def test_failed_runs_are_reported_once():
    sim = desim.Simulator(on_error="record")
    with pytest.warns(desim.MissingValuesWarning) as caught:
        found = analysis.run_until(Listed(values=["?", 9, 10, 11]), "x", sim)
    assert len(caught) == 1
    assert found.missing == len(found.samples.failures) > 0
    with pytest.warns(desim.DesimWarning):
        assert not analysis.run_until(Listed(values=["?"]), "x", sim).reached
    assert sim.simulated < 1000


def test_mistakes_cost_few_runs():
    sim = desim.Simulator()
    with pytest.raises(KeyError, match="did you mean 'path'"):
        analysis.run_until(Noisy(), "paht", sim)
    with pytest.raises(ValueError, match="share, like"):
        analysis.run_until(Noisy(), "x", sim, relative=5)
    with pytest.raises(TypeError, match="Simulator"):
        analysis.run_until(Noisy(), "x", 0.05)
    assert sim.simulated == 30


def test_an_output_may_be_absent_from_the_first_run():
    class Late(desim.Model):
        def run(self, env, streams):
            return {"late": streams["x"].normal(10)} if streams.replication else {}

    with pytest.warns(desim.MissingValuesWarning):
        found = analysis.run_until(Late(), "late", desim.Simulator(), seed=1)
    assert (found.reached, found.missing) == (True, 1)
