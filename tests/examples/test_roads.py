"""The toll model's widenings, lists of links, node files and picture."""

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_bighype as bh
from baselines import roads
from models import road_map, tolls
from models.files.nodes import node_file_of, read_nodes
from models.files.text import FileError
from models.files.tntp import Link, Network, read_network


def test_a_budget_goes_to_the_links_in_closed_form():
    """Two links in a row take 2 + 1 / (1 + a) + 4 / (1 + b) for one trip: 1 + b = 2 (1 + a)."""
    network = Network([Link(1, 2, 1, 1, 1, 1), Link(2, 3, 1, 1, 4, 1)])
    m = tolls.build(network, {(1, 3): 1}, [], widened=[(1, 2), (2, 3)], max_widening=9, budget=4)
    pyo.assert_optimal_termination(pyo.SolverFactory("bighype").solve(m))
    assert [x.value for x in m.widening.values()] == approx([1, 3], abs=1e-3)


def test_the_script_reads_a_list_of_links_from_a_file(tmp_path, capsys):
    (listed := tmp_path / "links.txt").write_text("# the shortcut\n2-3,\n")
    tolls.main(["--tolled", f"@{listed}"])
    assert "109550.0, and 124000.0 without" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--widen", "4-1"], "no link 4-1 to widen"),
        (["--widen", "2-3"], "no congestion"),
        (["--tolled", "2:3"], "'2:3' is not a link"),
        (["--tolled", "@missing.txt"], "cannot be read"),
        (["--budget", "5"], "needs --widen"),
        (["--widen", "1-2", "--budget", "-5"], "at least 0"),
    ],
)
def test_the_script_refuses(arguments, message, capsys):
    with pytest.raises(SystemExit) as stop:
        tolls.main(arguments)
    assert message in f"{stop.value} {capsys.readouterr().err}"


@pytest.mark.parametrize(
    "text",
    [
        "Node\tX\tY\t;\n1\t-96.5\t43.25\t;\n2\t0\t1\t;\n",
        "node,lat,lon\n1,43.25,-96.5\n2,1,0\n",
        "~ a town\n1;-96,5;43,25\n\n2;0;1\n",
    ],
)
def test_node_files(text, tmp_path):
    (path := tmp_path / "Town_Nodes.tntp").write_text(text)
    assert read_nodes(path) == {1: (-96.5, 43.25), 2: (0, 1)}
    assert node_file_of(tmp_path / "town_net.tntp") == path
    assert node_file_of(tmp_path / "city_net.tntp") is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("node x y\n", "holds no nodes"),
        ("1 0 0\n2 0\n", "line 2: '2 0' is not a node"),
        ("1 0 east\n", "'east' is not a coordinate"),
        ("1 0 0\n1 0 1\n", "second position"),
        (tolls.NETWORK.read_text(), "too many columns"),
    ],
)
def test_bad_node_files(text, message, tmp_path):
    (path := tmp_path / "town_node.tntp").write_text(text)
    with pytest.raises(FileError, match=message):
        read_nodes(path)


def test_the_picture_shows_flows_and_tolls_where_the_nodes_are(tmp_path):
    pytest.importorskip("matplotlib")
    network, at = read_network(tolls.NETWORK), read_nodes(node_file_of(tolls.NETWORK))
    ax = road_map.draw(network, [1150, 850, 300, 850, 1150], {2: (11.5, 0)}, at).axes[0]
    links, marks = ax.collections
    assert links.get_linewidths()[2] < links.get_linewidths()[1] < links.get_linewidths()[0]
    assert marks.get_offsets().tolist() == [approx([2, 0], abs=0.3)]
    assert "11.5" in [text.get_text() for text in ax.texts]
    with pytest.raises(ValueError, match="no position for node 4"):
        road_map.draw(network, [0] * 5, {}, {node: at[node] for node in (1, 2, 3)})
    tolls.main(["--widen", "1-2", "--budget", "5000", "--picture", str(tmp_path / "map.png")])
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


def test_without_a_node_file_a_chain_is_laid_out_in_order():
    at = road_map.layout(Network([Link(k, k + 1, 1, 1, 1, 4) for k in range(1, 6)]))
    along = [at[node][0] for node in range(1, 7)]
    assert along in (sorted(along), sorted(along, reverse=True))
    assert abs(along[-1] - along[0]) > 3


def test_the_city_is_seeded_and_congested():
    network, trips, positions = roads.city()
    assert (len(network.links), len(positions)) == (960, 256)
    assert roads.city()[1] == trips != roads.city(seed=1)[1]
    bh.equilibrium(m := roads.build(80))
    links = roads.city(80)[0].links
    assert max(pyo.value(m.volume[k]) / link.capacity for k, link in enumerate(links)) > 1
