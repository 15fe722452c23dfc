"""The paper's twelve-node network, on twelve daemons, with (k, r, delta) = (4, 3, 1)."""

import pytest

from tests.support import content
from tests.support.processes import Network

SIZE = 200_000


@pytest.fixture(scope="module")
def twelve(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("paper12") / "net") as network:
        network.local("up", "--topology", "paper12", "--k", 4, "--r", 3, "--delta", 1)
        for name in network.names:
            network[name].put("bucket/key", content(name, SIZE))
        yield network


def test_each_peer_has_the_papers_neighbors_and_hierarchy(twelve):
    status = twelve.json("p2", "status")
    assert (status["name"], status["neighbors"]) == ("p2", ["p1", "p3", "p5"])
    assert [(p["name"], p["state"]) for p in status["peers"]] == [
        (n, "alive") for n in twelve.names
    ]
    tops = [twelve[name].status().hierarchy for name in twelve.names]
    assert tops == [(2, top) for top in (4, 6, 5, 6, 7, 6, 7, 6, 6, 6, 6, 5)]


@pytest.mark.parametrize(
    ("erasures", "method"),
    [
        ({"p2": 2}, "local"),
        ({"p2": 6}, "graph"),
        ({"p2": 7}, None),
        ({"p5": 7}, "graph"),
        ({"p2": 4, "p4": 4, "p8": 4, "p10": 4}, "graph"),
        ({"p2": 4, "p3": 3}, "joint"),
    ],
)
def test_each_erasure_pattern_has_its_outcome(twelve, tmp_path, long, erasures, method):
    with twelve.without_disks(erasures):
        for name in erasures:
            explained = twelve.json(name, "explain", "bucket/key")
            assert (explained["recoverable"], explained["method"]) == (method is not None, method)
        # In short, the damaged peers and two of the others.
        for name in twelve.names if long else [*erasures, "p1", "p11"]:
            if method or name not in erasures:
                assert twelve["p12"].get(f"{name}:bucket/key") == content(name, SIZE)
            else:
                done = twelve.run("p12", "get", f"{name}:bucket/key", tmp_path / "out", status=1)
                assert b"row 0 of p2 cannot be decoded" in done.stderr
                assert list(tmp_path.iterdir()) == []
