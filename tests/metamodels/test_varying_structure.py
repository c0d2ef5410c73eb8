import numpy as np
import pytest

import desim
import surrogate
from benchmarks.cases.exact import exact_moments
from benchmarks.surrogates.metamodels import random_networks, read_networks
from benchmarks.surrogates.own_models import random_lines
from desim.models import ActivityNetwork
from surrogate.encoding.encoders import GraphEncoder
from tests.metamodels.models import Tree, trees
from tests.models.test_activity import relabelled

UNSEEN = random_networks(60, 1)
MEANS, VARIANCES = np.transpose([exact_moments(network) for network in UNSEEN])

quietly = pytest.mark.filterwarnings("ignore::surrogate.ExtrapolationWarning")


def error(found, truth):
    return np.mean(np.abs(found / truth - 1))


@pytest.fixture(scope="module")
def samples():
    return desim.Simulator().sample(random_networks(300, 0), 200, seed=0, common=False)


@pytest.fixture(scope="module")
def net(samples):
    return surrogate.fit(samples, seed=0, epochs=25)


class Bare(ActivityNetwork):
    """Its graph holds no formula, so only message passing can find the long paths."""

    def as_graph(self):
        total = sum(self.means)
        nodes = {i: {"share": mean / total} for i, mean in enumerate(self.means)}
        return desim.Graph(nodes, self.edges, scales={"makespan": total})


def bare(networks):
    return [Bare(means=each.means, edges=each.edges) for each in networks]


def error_without_edges(networks, truth):
    """The least error of a formula in the means alone, fitted to the truth itself."""
    x = np.log([[np.e, len(n.means), sum(n.means), max(n.means)] for n in networks])
    return error(np.exp(x @ np.linalg.lstsq(x, np.log(truth))[0]), truth)


@quietly
def test_unseen_networks_with_no_formula_in_their_graphs(samples):
    runs = desim.Samples(bare(samples.models), {"makespan": samples["makespan"]})
    net = surrogate.fit(runs, seed=0, epochs=40)
    statistics = ["makespan", desim.Variance("makespan")]
    for found, truth in zip(
        net.estimate(bare(UNSEEN), statistics), (MEANS, VARIANCES), strict=True
    ):
        assert error(found.value, truth) < 0.6 * error_without_edges(UNSEEN, truth)


@quietly
def test_the_variance_beats_the_graphs_formula_and_intervals_cover(net):
    """200 runs of one network estimate the mean and variance to about 2.7% and 12%."""
    mean, variance = net.estimate(UNSEEN, ["makespan", desim.Variance("makespan")])
    graphs = [network.as_graph() for network in UNSEEN]
    formula = np.square([g.scales["makespan"] * g.attributes["spread"] for g in graphs])
    assert net.structure == "varying"
    assert error(mean.value, MEANS) < 0.015
    assert error(variance.value, VARIANCES) < 0.75 * error(formula, VARIANCES)
    assert np.mean((mean.low <= MEANS) & (mean.high >= MEANS)) >= 0.9


@quietly
def test_labels_units_and_company_change_nothing(net):
    network = UNSEEN[0]
    shuffled = relabelled(
        network, np.random.default_rng(0).permutation(len(network.means))
    )
    slower = network.replace(means=[60 * mean for mean in network.means])
    odd = [ActivityNetwork(means=[2, 3, 1]), ActivityNetwork(means=[2.0])]
    found = net.estimate([network, shuffled, slower, *odd], "makespan").value
    assert found[1:3] == pytest.approx([found[0], 60 * found[0]], rel=1e-5)
    assert found[3:] == pytest.approx(
        [net.estimate(each, "makespan").value for each in odd]
    )
    assert found[3:] == pytest.approx(
        [exact_moments(each)[0] for each in odd], rel=0.06
    )


def test_a_larger_graph_warns(net):
    with pytest.warns(surrogate.ExtrapolationWarning, match="number of nodes is 12"):
        net.estimate(random_networks(1, 0, 12), "makespan")


def test_autograd_matches_differences(net):
    def moved(model, j, step):
        return model.replace({f"means.{j}": model.means[j] + step})

    models = UNSEEN[:4]
    nudged = [[moved(model, j, 1e-5) for j in range(3)] for model in models]
    _, slopes = net.gradient(models, "makespan", nudged=nudged, steps=1e-5)
    for j in range(3):
        up, down = (
            net.estimate([moved(m, j, s) for m in models], "makespan").value
            for s in (1e-2, -1e-2)
        )
        assert slopes[:, j] == pytest.approx((up - down) / 2e-2, abs=0.01)


def test_saving_keeps_no_name_of_torch_geometric(net, tmp_path):
    net.save(tmp_path / "net.desim")
    loaded = surrogate.load(tmp_path / "net.desim")
    assert loaded.estimate(UNSEEN[:4], "makespan") == net.estimate(
        UNSEEN[:4], "makespan"
    )
    assert b"aggr" not in (tmp_path / "net.desim").read_bytes()


@quietly
def test_kinds_of_node_and_several_outputs():
    models, unseen = trees(200, 0), [*trees(40, 1), Tree(weights=[1.5])]
    outputs = {
        "total": [m.total for m in models],
        "links": [len(m.links) for m in models],
    }
    net = surrogate.GMM.fit(
        desim.Samples(models, outputs), list(outputs), seed=0, epochs=50
    )
    assert error(net.estimate(unseen, "total").value, [m.total for m in unseen]) < 0.06
    assert (
        np.abs(
            net.estimate(unseen, "links").value - [len(m.links) for m in unseen]
        ).mean()
        < 0.3
    )


def test_list_parameters_land_on_the_traced_stations():
    encoder, _ = GraphEncoder.fit(random_lines(4, (2, 5), 0), {"lead_time": True})
    columns = encoder.columns["nodes"].names
    assert {"resource.parameter machines", "resource.parameter minutes"} <= set(columns)
    assert not any("wait" in name or "utilization" in name for name in columns)


@quietly
def test_the_authors_data(public_data):
    (train, labels), (test, precise) = read_networks("train"), read_networks("test")
    test, precise = bare(test[:300]), precise[:300]
    samples = desim.Samples(bare(train[:600]), {"makespan": labels[:600]}, averaged=100)
    found = surrogate.fit(samples, seed=0, epochs=15).estimate(test, "makespan")
    assert error(found.value, precise) < 0.5 * error_without_edges(test, precise)


@quietly
def test_a_design_without_a_station_has_none_of_its_outputs(tmp_path):
    models = trees(60, 2)
    outputs = {
        "3.size": [abs(m.weights[3]) if len(m.weights) > 3 else np.nan for m in models],
        "4.bonus": [m.total for m in models],  # a name like a station's, by chance
    }
    with pytest.warns(desim.MissingValuesWarning):
        net = surrogate.fit(
            desim.Samples(models, outputs), outputs=list(outputs), seed=0, epochs=2
        )
    net.save(tmp_path / "net.desim")
    net = surrogate.load(tmp_path / "net.desim")
    pair = [next(m for m in models if len(m.weights) == k) for k in (2, 5)]
    for evaluator in (net, surrogate.Guarded(net, net)):
        with pytest.warns(desim.MissingValuesWarning, match="no such station"):
            size, bonus = evaluator.estimate(pair, list(outputs), level=0.5)
        assert np.isnan(size.value).tolist() == [True, False]
        assert np.isfinite(bonus.value).all()
    with pytest.warns(desim.MissingValuesWarning, match="no such station"):
        drawn = net.sample(pair, 3, seed=0)
    assert np.isnan(drawn["3.size"]).tolist() == [[True] * 3, [False] * 3]
