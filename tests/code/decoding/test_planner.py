"""The decoder against the reference model: the same verdict as rank, and the right bytes."""

import random
from collections import Counter
from itertools import combinations, pairwise

import numpy as np
import pytest

from p2pstore.code.decoding.steps import MAX_DEPTH, MAX_STEPS
from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.parameters import Parameters
from p2pstore.code.reference import ReferenceCode
from p2pstore.lab.topology import load_topology
from tests.support.row import Row


def received_by(reader, step):
    """Blocks that reach `reader` from other peers."""
    direct = sum(c.width for c in step.children if step.cluster == reader != c.cluster)
    return direct + sum(received_by(reader, child) for child in step.children)


def random_row(rng):
    names = [f"p{i}" for i in range(rng.randint(2, 7))]
    peers = {}
    for name in names:
        r = rng.randint(1, 4)
        peers[name] = Parameters(rng.randint(1, 5), r, max(rng.randrange(r), rng.randint(0, r)))
    density, damage = rng.uniform(0.3, 1), rng.uniform(0.1, 0.5)
    links = [pair for pair in combinations(names, 2) if rng.random() < density]
    erased = {n: [i for i in range(p.n) if rng.random() < damage] for n, p in peers.items()}
    dead = [name for name in names[1:] if rng.random() < 0.12]
    empty = [name for name in names if rng.random() < 0.1]
    return Row(Cooperation(peers, links), erased, dead, empty)


def test_it_recovers_exactly_what_rank_allows_with_the_right_bytes():
    outcomes = Counter()
    for seed in range(250):
        rng = random.Random(seed)
        row = random_row(rng)
        code, peers = ReferenceCode(row.cooperation), row.cooperation.peers
        messages = {
            name: np.frombuffer(rng.randbytes(p.k * 6), np.uint8).reshape(p.k, 6)
            for name, p in peers.items()
            if name not in row.empty
        }
        shards = {name: np.asarray(c, np.uint8) for name, c in code.encode(messages).items()}
        for name, message in messages.items():
            first = rng.randrange(len(message))
            blocks = rng.choice([range(len(message)), range(first, first + 1)])
            reader = rng.choice(sorted(peers.keys() - row.dead))
            plan = row.plan(name, reader, blocks, flat=rng.random() < 0.1)
            possible = code.recoverable(name, row.erased, blocks=blocks, empty=row.empty)
            assert bool(plan) == possible, (seed, name)
            if plan:
                assert np.array_equal(row.run(plan.root, shards), message[list(blocks)]), seed
            outcomes[plan and plan.method] += 1
    assert min(outcomes[kind] for kind in ("local", "graph", "joint", None)) >= 30, outcomes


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
def test_the_twelve_node_patterns_take_the_expected_step(erasures, method):
    cooperation = load_topology("paper12", k=4, r=3, delta=1).cooperation
    row = Row(cooperation, {name: range(count) for name, count in erasures.items()})
    for name in erasures:
        plan = row.plan(name)
        assert (plan and plan.method) == method


def test_the_reader_of_a_lost_site_receives_no_more_than_was_lost():
    row = Row(load_topology("complete:5").cooperation, {}, dead=["p1"])
    root = row.plan("p1", reader="p2").root
    assert received_by("p2", root) == 8
    assert {step.width for step in root.walk() if step is not root} == {2}


def test_a_damaged_cluster_receives_no_more_than_it_lost():
    row = Row(load_topology("complete:5").cooperation, {"p1": range(6)})
    assert received_by("p1", row.plan("p1").root) == 4


def test_only_the_damaged_neighborhood_of_a_large_network_is_asked():
    row = Row(load_topology("ring:200:2").cooperation, {}, dead=["p100"])
    assert row.plan("p100", reader="p1").method == "graph"
    assert len(row.asked) == 9


def test_a_cycle_of_damaged_clusters_ends_in_a_joint_solve():
    cooperation = load_topology("ring:6").cooperation
    row = Row(cooperation, {"p1": range(3), "p2": range(3), "p3": range(3), "p5": range(3)})
    assert row.plan("p2").method == "joint"
    everywhere = Row(cooperation, dict.fromkeys(cooperation.peers, range(5)))
    assert everywhere.plan("p2") is None


def test_a_long_chain_of_damage_stays_within_the_limits_of_a_request():
    """Every second peer needs a helper, who needs the next damaged peer to be decoded first."""
    names = [f"p{i}" for i in range(40)]
    cooperation = Cooperation(dict.fromkeys(names, Parameters(4, 3, 1)), pairwise(names))
    row = Row(cooperation, dict.fromkeys(names[::2], range(4)))
    message = np.arange(8, dtype=np.uint8).reshape(4, 2)
    shards = ReferenceCode(cooperation).encode(dict.fromkeys(names, message))
    for name in ("p0", "p26", "p34"):
        plan = row.plan(name)
        assert plan.method == "graph"
        assert plan.root.depth <= MAX_DEPTH
        assert len(list(plan.root.walk())) <= MAX_STEPS
        assert np.array_equal(row.run(plan.root, shards), message)
