"""A surrogate's output as an open-loop process, a duration, or arrival gaps."""

import numpy as np
import pytest
import simpy

import desim
import surrogate
from desim.models import QueueingNetwork, Station
from tests.standin.models import Clinic, means


class Courier(desim.Model):
    """One trip's time, and a day's trips, which all share that day's traffic."""

    miles: float = 2.0

    def run(self, env, streams):
        rng = streams["trips"]
        trips = self.miles * rng.choice([0.5, 1.5]) * rng.gamma(25, 0.04, 12)
        return {"trip": self.miles * rng.gamma(4, 0.25), "trips": trips}


@pytest.fixture(scope="module")
def net():
    designs = desim.Space(Courier, miles=desim.Real(1, 4)).sample(30, seed=0)
    samples = desim.Simulator(workers=1).sample(designs, 30, seed=0, common=False)
    return surrogate.fit(samples, seed=0, epochs=15)


def test_a_ggmm_takes_the_place_of_a_part(net, tmp_path):
    process = net.as_process(Courier(miles=3), "trip")
    assert process.method == "delay"
    fast = desim.substitute(Clinic(hours=20), Clinic.treat, process).replace(
        hours=1000, gap=0.2
    )
    assert means(fast, 2)["stay"] == pytest.approx(3, rel=0.07)  # 4 standard errors
    errors = {row["measure"]: row for row in process.report.rows}
    assert errors["mean stay"]["original"] == pytest.approx(3, rel=0.15)
    process.save(tmp_path / "trip.desim")
    loaded = surrogate.load(tmp_path / "trip.desim")
    again = desim.substitute(Clinic(hours=20), Clinic.treat, loaded).replace(
        hours=1000, gap=0.2
    )
    assert means(again, 2) == means(fast, 2)
    with pytest.raises(ValueError, match="for another miles"):
        loaded.attach(simpy.Environment(), desim.Streams(0), Courier(miles=1))


class Round(desim.Model):
    """The mean of 2,000 trips, which a stand-in gives in one of its two ways."""

    process: surrogate.StandIn
    attached: bool

    def run(self, env, streams):
        if not self.attached:
            trips = self.process.stream(streams["trips"])
            return {"trip": np.mean([next(trips) for _ in range(2000)])}
        visit = self.process.attach(env, streams)

        def drive():
            for _ in range(2000):
                yield from visit()

        env.run(env.process(drive()))
        return {"trip": env.now / 2000}


@pytest.mark.parametrize("attached", [True, False])
def test_a_model_that_uses_it_is_no_surer_than_the_surrogate(net, attached):
    own = net.estimate(Courier(miles=3), "trip")
    model = Round(process=net.as_process(Courier(miles=3), "trip"), attached=attached)
    found = desim.Simulator(workers=1).estimate(model, "trip", n=30, seed=0)
    # The sd of 30 runs is known to 13%. They alone would give a sixth of this width.
    assert found.half_width == pytest.approx(own.half_width, rel=0.45)
    assert found.low < 3 < found.high


def test_a_path_feeds_a_network_in_its_own_order(net):
    process = net.as_process(Courier(), "trips")
    gaps = np.fromiter(process.stream(np.random.default_rng(0)), float, 6000)
    assert np.corrcoef(gaps[::12], gaps[1::12])[0, 1] > 0.5  # 0.83 in the model
    network = QueueingNetwork(
        stations={"door": Station(0.1)}, arrivals={"door": process}, horizon=20_000
    )
    assert means(network, 1)["throughput"] == pytest.approx(1 / 2, rel=0.12)


def test_the_output_must_be_named_and_be_a_duration(net):
    with pytest.raises(ValueError, match="say which output"):
        net.as_process(Courier())
    with pytest.raises(ValueError, match="did you mean 'trip"):
        net.as_process(Courier(), "trop")
    with pytest.raises(TypeError, match="as_process"):
        desim.substitute(Clinic(), Clinic.treat, net)
