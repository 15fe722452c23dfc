import dataclasses

import networkx
import pytest

from p2pstore.code.parameters import Parameters
from p2pstore.errors import InvalidError
from p2pstore.lab.topology import load_topology


def graph_of(spec):
    return networkx.Graph(load_topology(spec).cooperation.neighbors)


def links_of(spec):
    pairs = sorted(sorted(int(name[1:]) for name in link) for link in graph_of(spec).edges)
    return " ".join(f"{a}-{b}" for a, b in pairs)


@pytest.mark.parametrize(
    ("spec", "peers", "links"),
    [
        ("complete:1", 1, ""),
        ("complete:4", 4, "1-2 1-3 1-4 2-3 2-4 3-4"),
        ("ring:1", 1, ""),
        ("ring:2", 2, "1-2"),
        ("ring:5", 5, "1-2 1-5 2-3 3-4 4-5"),
        ("ring:6:2", 6, "1-2 1-3 1-5 1-6 2-3 2-4 2-6 3-4 3-5 4-5 4-6 5-6"),
        ("ring:4:999999999", 4, "1-2 1-3 1-4 2-3 2-4 3-4"),
        ("grid:3x2", 6, "1-2 1-4 2-3 2-5 3-6 4-5 5-6"),
        (" Grid:1X3 ", 3, "1-2 2-3"),
        (
            "paper12",
            12,
            "1-2 2-3 2-5 3-4 4-5 4-6 5-6 5-8 6-7 7-8 7-9 7-11 8-9 9-10 10-11 10-12 11-12",
        ),
    ],
)
def test_each_form_has_its_peers_in_order_and_its_links(spec, peers, links):
    expected = [(f"p{number + 1}", Parameters(8, 4, 2)) for number in range(peers)]
    assert list(load_topology(spec).cooperation.peers.items()) == expected
    assert links_of(spec) == links


@pytest.mark.parametrize("n", [2, 3, 4, 5, 8, 9, 15])
def test_random_graphs_are_connected_and_as_regular_as_parity_allows(n):
    for degree in range(n):
        graph = graph_of(f"random:{n}:{degree}")
        assert sorted(d for _, d in graph.degree) == [degree] * (n - 1) + [degree + n * degree % 2]
        assert degree < 2 or networkx.is_connected(graph)


def test_a_random_form_always_gives_the_same_graph():
    assert links_of("random:8:3") == "1-3 1-5 1-6 2-4 2-5 2-6 3-6 3-8 4-7 4-8 5-7 7-8"


def test_random_graphs_have_short_paths_unlike_rings():
    assert networkx.diameter(graph_of("random:200:4")) <= 8


def test_arguments_set_the_parameters_of_every_peer():
    peers = load_topology("ring:3", k=4, delta=0).cooperation.peers
    assert set(peers.values()) == {Parameters(4, 4, 0)}


def test_a_topology_is_frozen():
    topology = load_topology("ring:3")
    with pytest.raises(dataclasses.FrozenInstanceError):
        topology.latency_ms = {}


def test_the_largest_network_is_accepted():
    assert len(load_topology("grid:100x100").cooperation.peers) == 10_000


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("", "topology is empty"),
        ("complete:0", "^complete:0: N is 0: it must be at least 1"),
        ("complete:-3", "complete:N, for example complete:5"),
        ("ring", "for example ring:8:2"),
        ("ring:x", "^ring:x: write this form as"),
        ("ring:5:0", "D is 0"),
        ("grid:0x4", "W is 0"),
        ("grid:4", "grid:WxH"),
        ("random:4:4", "at most 3"),
        ("rnig:5", "did you mean 'ring'"),
        ("complete:124", "field exhausted at p1"),
        ("complete:5000", "12,497,500 links are above the limit of 200,000"),
        ("ring:10001", "10,001 peers are above the limit of 10,000"),
        ("grid:999999x999999", "above the limit"),
        ("random:9999:9000", "above the limit"),
        pytest.param("ring:" + "9" * 5000, "far above the limit", id="5000 digits"),
        pytest.param("x" * 5000, "no such file", id="long name"),
        ("a\0b", "no such file"),
    ],
)
def test_a_bad_form_is_refused_briefly_with_the_fix(spec, message):
    with pytest.raises(InvalidError, match=message) as caught:
        load_topology(spec)
    assert len(str(caught.value)) < 400
