from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import simpy
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.patches import FancyBboxPatch, PathPatch

import desim
from desim.plots import draw_graph, predicted_against_simulated, queue_lengths
from desim.plots.canvas import figure_svg, new_axes
from desim.plots.layers import layout
from desim.plots.page import Page
from tests.tracing.shops import use

NAMES = ["<script>x=1</script>", r"$5 \bad{ $6", "_a & b", "病院"]


@pytest.fixture(scope="module")
def traced():
    with desim.trace() as t:
        env = simpy.Environment()
        rooms = {name: simpy.Resource(env) for name in NAMES}
        for room in rooms.values():
            for _ in range(3):
                env.process(use(env, room, 2))
        env.run(until=8)
    return t


def axes():
    return new_axes(on_screen=False)


def texts(svg):
    return {text.strip() for text in ElementTree.fromstring(svg).itertext()}


@given(
    st.sets(st.tuples(st.integers(0, 7), st.integers(0, 7)), max_size=16), st.booleans()
)
def test_nodes_never_overlap_and_acyclic_edges_run_to_the_right(edges, acyclic):
    edges = {(a, b) for a, b in edges if a < b or not acyclic}
    places, _ = layout(desim.Graph(range(8), edges))
    for a, (column, height) in places.items():
        others = [h for b, (c, h) in places.items() if c == column and b != a]
        assert all(abs(height - other) > 0.99 for other in others)
    for a, b in edges:
        assert (
            places[a][0] < places[b][0]
            if acyclic
            else a == b or places[a][0] != places[b][0]
        )


def test_width_is_flow_and_colour_is_utilization():
    nodes = {"a": {"utilization": 0.1}, "b": {"utilization": 0.9}}
    graph = desim.Graph(nodes, {("a", "b"): {"flow": 90}, ("b", "a"): {"flow": 10}})
    patches = draw_graph(graph, ax=axes()).patches
    heavy, light = (p.get_linewidth() for p in patches if isinstance(p, PathPatch))
    idle, busy = (
        sum(p.get_facecolor()) for p in patches if isinstance(p, FancyBboxPatch)
    )
    assert heavy > 3 * light and idle > busy


def test_given_values_colour_the_nodes():
    graph = desim.Graph("ab", [("a", "b"), ("b", "b")])
    ax = draw_graph(graph, values={"a": -2, "b": 2}, label="$", ax=axes())
    a, b = (p.get_facecolor() for p in ax.patches if isinstance(p, FancyBboxPatch))
    assert a[2] > a[0] and b[0] > b[2]  # blue, then red
    with pytest.raises(ValueError, match="unknown node"):
        draw_graph(graph, values={"c": 1})


def test_names_stay_text(traced):
    assert set(NAMES) <= texts(traced.graph._repr_svg_())
    assert set(NAMES) <= texts(figure_svg(queue_lengths(traced, ax=axes())))
    assert "<script" not in traced._repr_html_()


def test_empty_and_huge_graphs_and_a_wrong_suffix(tmp_path):
    assert desim.Graph([])._repr_svg_().startswith("<svg")
    assert "too large" in desim.Graph(range(501))._repr_svg_()
    with pytest.raises(ValueError, match="too large"):
        desim.Graph(range(501)).draw()
    with pytest.raises(ValueError, match="png"):
        desim.Graph("a").draw(tmp_path / "a.doc")


def test_queue_lengths(traced):
    (line,) = queue_lengths(traced, NAMES[0], ax=axes()).lines
    assert line.get_xydata().tolist() == [[0, 2], [2, 1], [4, 0], [8, 0]]


def test_predicted_against_simulated():
    predicted = desim.Estimate([1, 5, np.nan], [0, -np.inf, 0], [2, 6, 0])
    ax = predicted_against_simulated(predicted, [2, 4, 3], ax=axes())
    assert ax.get_title() == "RMSE 1 on 2 designs, 1 missing"
    assert ax.lines[0].get_xydata()[:2].tolist() == [[2, 1], [4, 5]]
    with pytest.raises(ValueError, match="same models"):
        predicted_against_simulated([1], [1, 2])


def test_a_page_escapes_all_that_it_is_given():
    text = "<b>"
    frame = pd.DataFrame({text: [text]}, index=pd.Index([text], name="i"))
    page = Page(text).heading(text).text(text).warning(text).facts({text: text})
    html = page.table(frame).html()
    assert "<b>" not in html and html.count("&lt;b&gt;") == 10
