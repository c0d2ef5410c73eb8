import networkx
import pytest

import desim


def graph():
    return desim.Graph(
        {"in": {"kind": "source"}, "desk": {"kind": "resource", "capacity": 2}},
        {("in", "desk"): {"flow": 9}},
        {"horizon": 8.0},
        scales={"stay": 2.5},
        measured=["flow"],
    )


def test_networkx_round_trip():
    other = graph().to_networkx()
    assert other.edges["in", "desk"]["flow"] == 9
    assert desim.Graph.from_networkx(other) == graph()
    assert hash(desim.Graph.from_networkx(other)) == hash(graph())


def test_an_undirected_edge_goes_both_ways():
    assert set(desim.Graph.from_networkx(networkx.path_graph(2)).edges) == {
        (0, 1),
        (1, 0),
    }


def test_it_is_immutable():
    with pytest.raises(TypeError):
        graph().nodes["desk"]["capacity"] = 3
    with pytest.raises(AttributeError):
        graph().edges = {}


@pytest.mark.parametrize(
    ("nodes", "edges", "message"),
    [
        (["desk"], [("desk", "dsk")], "did you mean 'desk'"),
        (["a", "b"], [("a", "b"), ("a", "b")], "twice"),
        ({"a": {"rate": float("nan")}}, [], "'rate' of 'a' is NaN"),
        ({"a": {"rates": [1]}}, [], "number or text"),
    ],
)
def test_bad_graphs_are_refused(nodes, edges, message):
    with pytest.raises((ValueError, TypeError), match=message):
        desim.Graph(nodes, edges)
