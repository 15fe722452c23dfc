import itertools
import random

import pytest

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.parameters import Parameters
from p2pstore.code.reference import ReferenceCode
from p2pstore.errors import InvalidError

PAPER12 = "1-2 2-3 2-5 3-4 4-5 4-6 5-6 5-8 6-7 7-8 7-9 7-11 8-9 9-10 10-11 10-12 11-12"


@pytest.fixture
def paper12():
    # Peer i has delta i, so that a sum of deltas shows who helped.
    peers = {str(i): Parameters(4, 20, i) for i in range(1, 13)}
    return Cooperation(peers, [link.split("-") for link in PAPER12.split()])


def complete(size):
    peers = {str(i): Parameters() for i in range(size)}
    return Cooperation(peers, itertools.combinations(peers, 2))


def test_v2_has_the_neighborhood_and_hierarchy_of_the_papers_example(paper12):
    assert paper12.neighbors["2"] == ("1", "3", "5")
    assert paper12.second_neighbors("2") == {"4", "6", "8"}
    assert paper12.hierarchy("2") == (20 - 2, 20 + 1 + 3 + 5)


@pytest.mark.parametrize(
    ("sets", "helpers"),
    [(["", "6", "8", "68"], [1]), (["4", "46", "48"], [1, 3]), (["468"], [1, 3, 5])],
)
def test_v2_has_the_tolerances_of_the_papers_example(paper12, sets, helpers):
    for W in sets:
        assert paper12.tolerance("2", set(W)) == 20 + sum(helpers)


def test_a_neighbor_is_never_a_second_neighbor(paper12):
    assert paper12.second_neighbors("12") == {"7", "9"}


def test_a_default_site_needs_four_neighbors_to_survive_its_loss():
    assert not complete(4).survives_site_loss("0")
    assert complete(5).survives_site_loss("0")


def test_overhead_is_all_shards_over_all_blocks():
    assert Cooperation({"a": Parameters(), "b": Parameters(2, 4, 1)}, []).overhead == 18 / 10


def test_a_repeated_link_counts_once():
    pair = Cooperation(complete(2).peers, [("0", "1"), ("1", "0"), ("0", "1")])
    assert pair.neighbors == {"0": ("1",), "1": ("0",)}


def test_cross_columns_follow_the_berths_that_peers_take_in_order():
    peers = {"a": Parameters(), "b": Parameters(4, 4, 3), "c": Parameters(4, 2, 1)}
    columns = Cooperation(peers, [("c", "a"), ("a", "b")]).cross_columns("a")
    assert columns == {"b": bytes([132, 133, 134]), "c": bytes([130])}  # b needs berths 2 and 3.


@pytest.mark.parametrize(
    ("link", "reason"),
    [(("0", "0"), "linked to itself"), (("0", "x"), "names x"), (("x", "0"), "names x")],
)
def test_a_bad_link_is_refused_with_the_reason(link, reason):
    with pytest.raises(InvalidError, match=reason):
        Cooperation(complete(2).peers, [link])


def test_a_peer_may_use_the_whole_field_and_no_more():
    full = Cooperation({"a": Parameters(248, 4, 2), "b": Parameters()}, [("a", "b")])
    assert sorted(full.cross_columns("a")["b"]) == [254, 255]
    with pytest.raises(InvalidError, match="field exhausted at a"):
        Cooperation({"a": Parameters(249, 4, 2), "b": Parameters()}, [("a", "b")])


@pytest.fixture(params=range(8))
def rng(request):
    return random.Random(request.param)


@pytest.fixture
def graph(rng):
    """Connected, with mixed parameters. Every k is at least every delta."""
    names = "abcdef"[: rng.randint(3, 6)]
    peers = {}
    for name in names:
        r = rng.randint(2, 3)
        peers[name] = Parameters(rng.randint(4, 7), r, rng.randint(0, r))
    tree = [(names[i], rng.choice(names[:i])) for i in range(1, len(names))]
    return Cooperation(peers, [*tree, rng.sample(names, 2)])


def damage(rng, graph, peer, count, decodable):
    """`count` erasures at peer, as many as they can mend alone at `decodable`, all elsewhere."""
    erased = {name: range(own.n) for name, own in graph.peers.items()}
    for name in sorted(decodable):
        erased[name] = rng.sample(erased[name], graph.hierarchy(name)[0])
    erased[peer] = rng.sample(erased[peer], min(count, len(erased[peer])))
    return erased


def test_a_peer_alone_mends_d0_erasures_and_not_one_more(rng, graph):
    code = ReferenceCode(graph)
    for peer in graph.peers:
        d0, _ = graph.hierarchy(peer)
        erased = damage(rng, graph, peer, d0, ())
        assert code.recoverable(peer, erased)
        assert code.recoverable(peer, {**erased, peer: range(d0)})
        assert not code.recoverable(peer, {**erased, peer: range(d0 + 1)})


def test_a_peer_with_help_mends_d1_erasures_and_not_one_more(rng, graph):
    code = ReferenceCode(graph)
    for peer, own in graph.peers.items():
        _, d1 = graph.hierarchy(peer)
        helpers = {*graph.neighbors[peer], *graph.second_neighbors(peer)}
        assert code.recoverable(peer, damage(rng, graph, peer, d1, helpers))
        assert code.recoverable(peer, {peer: range(own.n)}) == graph.survives_site_loss(peer)
        if d1 < own.n:
            assert not code.recoverable(peer, {peer: range(d1 + 1)})


def test_a_peer_mends_lambda_erasures_when_its_neighbors_and_w_can_decode(rng, graph):
    code = ReferenceCode(graph)
    for peer in graph.peers:
        far = sorted(graph.second_neighbors(peer))
        assert graph.tolerance(peer, far) == graph.hierarchy(peer)[1]
        for size in range(len(far) + 1):
            for W in itertools.combinations(far, size):
                count = graph.tolerance(peer, W)
                erased = damage(rng, graph, peer, count, {*graph.neighbors[peer], *W})
                assert code.recoverable(peer, erased), (peer, W, erased)
