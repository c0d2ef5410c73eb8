import functools
import pickle
import random
import warnings

import pytest
import simpy

import desim
from desim.core.model import is_traced
from desim.models import ActivityNetwork
from surrogate.encoding.encoders import ParameterEncoder
from surrogate.encoding.parameters import flatten
from surrogate.encoding.structure import fit_encoder
from surrogate.metamodels.data.dataset import chosen_outputs


@pytest.mark.parametrize(
    "make",
    [
        lambda mean: lambda: random.expovariate(1 / mean),
        lambda mean: lambda m=mean: random.expovariate(1 / m),
        lambda mean: eval(f"lambda: random.expovariate({mean})"),
        lambda mean: functools.partial(random.gauss, mean, sigma=1),
        lambda mean: desim.Exponential(mean=mean).sample,
    ],
)
def test_functions_of_one_name_are_told_apart_by_their_numbers(make):
    models = [desim.wrap(lambda draw: 0, draw=make(m)) for m in (1.0, 2.0, 3.0, 50.0)]
    encoder = ParameterEncoder.fit(models[:3])
    batch = encoder.encode(models[:3])
    assert batch.whole.flatten().tolist() == pytest.approx([-(1.5**0.5), 0, 1.5**0.5])
    assert "is 50" in encoder.encode(models[3:]).out_of_range.reasons[0]


def test_a_function_is_not_described_by_what_its_runs_change():
    rng, calls = random.Random(), []
    settings = {"a": lambda: calls.append(rng.random()), "b": rng.expovariate}
    before = flatten(settings)
    settings["a"]()
    assert flatten(settings) == before


def test_an_observed_model_is_traced_like_the_one_inside():
    calls = []

    def shop(rare):
        calls.append(rare)
        env = simpy.Environment()
        stations = [simpy.Resource(env), simpy.Resource(env)]

        def customer(route):
            for i in route:
                with stations[i].request() as turn:
                    yield turn
                    yield env.timeout(1)

        for k in range(500):
            env.process(customer([0] if k < rare else [0, 1]))
        env.run()

    models = [desim.observe(desim.wrap(shop, rare=k)) for k in range(100)]
    encoder, _ = fit_encoder(models, "auto", {})
    assert isinstance(encoder, ParameterEncoder)  # though one design lacks an edge
    assert len(set(calls)) < 10
    assert not is_traced(desim.observe(ActivityNetwork(means=[1], edges=[])))


def test_another_warm_up_is_out_of_range():
    def observed(servers, warm_up):
        return desim.observe(desim.wrap(lambda n: 0, n=servers), warm_up=warm_up)

    encoder = ParameterEncoder.fit([observed(n, 10) for n in (1, 2, 3)])
    reasons = encoder.encode([observed(2, 10), observed(2, 50)]).out_of_range.reasons
    assert list(reasons) == [1]
    assert "warm-up of 50" in reasons[1]


def test_a_design_is_piloted_once_however_often_it_is_asked_about():
    calls = []

    def model(size):
        calls.append(size)

    models = [desim.wrap(model, size=k) for k in range(3)]
    encoder, batch = fit_encoder(models, "varying", {})
    for _ in range(2):
        assert encoder.encode(models).whole.tolist() == batch.whole.tolist()
    assert calls == [0, 1, 2]
    assert pickle.loads(pickle.dumps(encoder)) == encoder  # without the local function


@pytest.mark.parametrize("kind", [desim.Subset, desim.Permutation])
def test_items_that_are_numbers_are_encoded_like_those_that_are_names(kind):
    def features(items):
        space = desim.Space(desim.wrap(lambda sites: 0, sites=()), sites=kind(items))
        encoder = ParameterEncoder.fit(space.sample(40, seed=0))
        return encoder.encode(space.sample(5, seed=1)).whole.tolist()

    assert features(range(6)) == features(list("abcdef"))


def test_a_vector_of_counts_is_no_list_of_items():
    space = desim.Space(
        desim.wrap(lambda staff: 0, staff=()), staff=desim.Integer(1, 9, size=2)
    )
    lists = [m.replace(staff=m.staff.tolist()) for m in space.sample(40, seed=0)]
    encoder = ParameterEncoder.fit([m for m in lists if len(set(m.staff)) == 2])
    assert encoder.parameters == ["staff.0", "staff.1"]


@pytest.mark.parametrize(
    "items", [list("hgfedcba"), range(8), [(k, k + 1) for k in range(8)]]
)
def test_a_subset_is_described_by_which_items_it_has(items):
    model = desim.wrap(lambda sites: 0, sites=())
    space = desim.Space(model, sites=desim.Subset(items))
    encoder = ParameterEncoder.fit(space.sample(40, seed=0))
    every = [model.replace(sites=tuple(items[k:])) for k in range(9)]
    batch = encoder.encode(every)
    assert not batch.out_of_range.reasons
    assert (batch.whole > 0).sum(dim=1).tolist() == list(range(8, -1, -1))
    turned = encoder.encode([model.replace(sites=tuple(items[::-1]))])
    assert "another order" in turned.out_of_range.reasons[0]


def test_lambdas_that_differ_in_a_small_number_get_different_features():
    draws = lambda rng: rng.uniform(0, 2), lambda rng: rng.uniform(0, 20)
    assert [flatten({"d": draw})["d.literals.1"] for draw in draws] == [2, 20]


def test_the_paths_of_a_trace_are_learned_only_if_they_are_asked_for():
    def shop():
        env = simpy.Environment()
        till = simpy.Resource(env)
        till.request()
        env.run(until=5)
        return {"takings": [1.0, 2.0]}

    samples = desim.Simulator(workers=1).sample([desim.observe(desim.wrap(shop))], 2)
    with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
        chosen = chosen_outputs(samples, None)
    assert {"takings", "till.utilization"} <= set(chosen)
    assert "till.queues" in samples.outputs and "till.queues" not in chosen
    assert chosen_outputs(samples, "till.queues") == ["till.queues"]
