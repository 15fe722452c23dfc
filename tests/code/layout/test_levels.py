"""Cycles, compatible graphs and Algorithm 1, against the paper and against rank."""

import random
import re
from collections import Counter
from itertools import combinations, permutations, product

import networkx as nx
import numpy as np
import pytest

from p2pstore import InvalidError
from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.layout.cycles import Cycle
from p2pstore.code.layout.search import find_cycles
from p2pstore.code.parameters import Parameters
from p2pstore.code.reference import ReferenceCode
from p2pstore.lab.topology import load_topology
from tests.support.row import Row


def cycle(x, y, x_levels=None, y_levels=None, gamma=1):
    levels = tuple(x_levels or [2] * len(x)), tuple(y_levels or [2] * len(y))
    return Cycle((tuple(x), tuple(y)), levels, gamma)


def network(links, cycles=(), code=(4, 5, 1)):
    """Each peer is one character."""
    return Cooperation(
        dict.fromkeys(sorted({*links} - {" "}), Parameters(*code)), links.split(), cycles
    )


def random_network(rng):
    names = [f"p{i}" for i in range(rng.randint(5, 10))]
    peers = {}
    for name in names:
        delta = rng.choice([0, 1, 1, 1, 2])
        peers[name] = Parameters(rng.randint(2, 7), delta + rng.randint(2, 4), delta)
    density = rng.uniform(0.2, 0.5)
    links = [pair for pair in combinations(names, 2) if rng.random() < density]
    if rng.random() < 0.3:  # Triangles that are matched by links, so that no two edges fit.
        links = [
            (f"p{a}", f"p{b}")
            for a, b in combinations(range(len(names)), 2)
            if a // 3 == b // 3 or b - a == 3
        ]
    plain = Cooperation(peers, links)
    levels, floor = rng.randint(2, 4), rng.choice([0, 1, 1, 2])
    latency = {frozenset(link): rng.uniform(0, 50) for link in plain.links}
    for most in sorted({2, levels}):  # Twice, so that one level can have cycles of two widths.
        found = find_cycles(
            plain, most, floor=floor, gamma=rng.choice([1, 1, 2]), latency_ms=latency
        )
        plain = plain.with_cycles(found.cycles)
    return plain, levels, floor


@pytest.fixture(scope="module")
def twelve():
    return load_topology("paper12", k=10, r=5, delta=1, levels=3).cooperation


def test_the_papers_example_has_its_hierarchies_and_they_are_tight(twelve):
    hierarchies = [twelve.hierarchy(name) for name in twelve.peers]
    assert [d[0] for d in hierarchies] == [4, 2, 2, 2, 3, 2, 3, 2, 2, 2, 2, 3]
    assert [d[-1] for d in hierarchies] == [6, 10, 9, 10, 10, 10, 10, 11, 11, 11, 11, 9]
    code = ReferenceCode(twelve)
    for name, (*_, top) in zip(twelve.peers, hierarchies, strict=True):
        assert Row(twelve, {name: range(top)}).plan(name).method == "graph"
        assert not code.recoverable(name, {name: range(top + 1)})


def test_v2_has_the_helpers_and_tolerances_of_the_papers_example(twelve):
    assert twelve.matrix_row("p2") == {
        "p1": 1,
        "p3": 1,
        "p5": 1,
        "p8": 2,
        "p9": 2,
        "p10": 3,
        "p11": 3,
    }
    assert [twelve.second_neighbors("p2", level) for level in (1, 2, 3)] == [
        {"p4", "p6", "p8"},
        {"p4", "p6"},
        set(),
    ]
    assert twelve.hierarchy("p2") == (2, 8, 9, 10)
    assert [twelve.tolerance("p2", ["p4", "p6", "p8"], level) for level in (1, 2, 3)] == [8, 9, 10]
    assert twelve.tolerance("p2", [], 2) == twelve.tolerance("p2", [], 1) == 6
    assert twelve.cycles_of["p5"][0].matching == (("p4", "p12"), ("p5", "p10"), ("p6", "p11"))


def test_neighbors_alone_give_a_peer_back_all_its_own_parity(twelve):
    for name, neighbors in twelve.neighbors.items():
        others = twelve.peers.keys() - {name, *neighbors}
        assert Row(twelve, {name: range(5)}, dead=others).plan(name).method == "graph"


@pytest.mark.parametrize(
    ("links", "cycles", "finding"),
    [
        ("ab cd bc", [cycle("ab", "cd")], "condition 2 .* b and c already cooperate as neighbors"),
        ("ab cd de", [cycle("ab", "cd"), cycle("ab", "de")], "condition 2 .* in another cycle"),
        ("ax xb cd", [cycle("ab", "cd")], "condition 3 .* a and b would share a group"),
        ("ab bc de fg", [cycle("ab", "de"), cycle("bc", "fg")], "condition 3 .* a and c"),
        ("ab cd ef", [cycle("ab", "cd"), cycle("ab", "ef", [2, 3])], "condition 4 .* b would have"),
        ("ab cd", [cycle("ab", "cd", gamma=5)], "d0 of a would be -1"),
        ("ab cd", [cycle("ab", "cz")], "z is not a peer"),
    ],
)
def test_an_incompatible_graph_is_refused_with_the_condition(links, cycles, finding):
    with pytest.raises(InvalidError, match=finding):
        network(links, cycles)


@pytest.mark.parametrize(
    "arguments", [("ab", "cde"), ("a", "b"), ("ab", "bc"), ("ab", "cd", [1, 2]), ("ab", "cd", [2])]
)
def test_a_cycle_is_two_pairs_or_two_triples(arguments):
    with pytest.raises(InvalidError, match="cycle"):
        cycle(*arguments)


def is_compatible(cooperation):
    """The paper's definition on the cooperation matrix itself, sharing no code with the check."""
    D = {name: cooperation.matrix_row(name) for name in cooperation.peers}
    entries = Counter(frozenset(pair) for c in cooperation.cycles for pair in c.pairs())
    entries.update({frozenset(link) for link in cooperation.links})
    groups = []
    for side in (side for c in cooperation.cycles for side in [(c, 0), (c, 1)]):
        seats = {(p, D[p][side[0].partners(p)[0]]) for p in side[0].sides[side[1]]}
        joined = [group for group in groups if group & seats]
        groups = [group for group in groups if group not in joined] + [seats.union(*joined)]
    return max(entries.values(), default=1) == 1 and all(
        D[a].get(b) == 1 for group in groups for (a, _), (b, _) in combinations(group, 2)
    )


def test_the_search_gives_compatible_graphs_whose_every_claim_holds_by_rank():
    shapes = Counter()
    for seed in range(40):
        rng = random.Random(seed)
        cooperation, levels, floor = random_network(rng)
        assert is_compatible(cooperation), seed
        shapes.update(len(c.peers) for c in cooperation.cycles)
        code, peers = ReferenceCode(cooperation), cooperation.peers

        def lose(name, count, rng=rng, peers=peers):
            return rng.sample(range(peers[name].n), min(count, peers[name].n))

        for name in rng.sample(sorted(peers), 2):
            d = cooperation.hierarchy(name)
            assert len(d) <= levels + 1
            assert d[0] >= floor or not cooperation.cycles_of[name]
            gone = {other: range(own.n) for other, own in peers.items()}
            assert code.recoverable(name, gone | {name: lose(name, d[0])})
            for level in range(1, len(d)):
                helpers = {p for p, at in cooperation.matrix_row(name).items() if at <= level}
                further = set().union(
                    *(cooperation.second_neighbors(name, at) for at in range(1, level + 1))
                )
                assert cooperation.tolerance(name, further, level) == d[level]
                W = rng.choice([further, {p for p in sorted(further) if rng.random() < 0.5}])
                erased = gone | {
                    p: lose(p, cooperation.hierarchy(p)[0]) for p in sorted(helpers | W)
                }
                erased[name] = lose(name, cooperation.tolerance(name, W, level))
                assert code.recoverable(name, erased), (seed, name, level)
                assert Row(cooperation, erased).plan(name).method != "joint"
    assert min(shapes[4], shapes[6]) >= 3, shapes


def test_the_decoder_recovers_exactly_what_rank_allows_with_levels():
    outcomes = Counter()
    for seed in range(40):
        rng = random.Random(seed)
        cooperation, *_ = random_network(rng)
        peers = cooperation.peers
        erased = {
            n: rng.sample(range(p.n), rng.choice([0, 0, 1, p.r, p.r + 1, p.r + 2]))
            for n, p in peers.items()
        }
        row = Row(cooperation, erased, empty=[name for name in peers if rng.random() < 0.1])
        code = ReferenceCode(cooperation)
        messages = {
            name: np.frombuffer(rng.randbytes(3 * p.k), np.uint8).reshape(p.k, 3)
            for name, p in peers.items()
            if name not in row.empty
        }
        shards = code.encode(messages)
        for name in (name for name in messages if len(erased[name]) > 1):
            plan = row.plan(name, rng.choice(sorted(peers)))
            assert bool(plan) == code.recoverable(name, erased, empty=row.empty), (seed, name)
            if plan:
                assert np.array_equal(row.run(plan.root, shards), messages[name]), seed
            outcomes[plan and plan.method] += 1
    assert min(outcomes[kind] for kind in ("graph", "joint", None)) >= 10, outcomes


def test_the_search_prefers_near_partners():
    line = network("ab ax xc cd ay ye ef")
    for fast, partners in (("ax", {"c", "d"}), ("ay", {"e", "f"})):
        latency = {frozenset(link): 1.0 if link == fast else 20.0 for link in line.links}
        found = find_cycles(line, 2, latency_ms=latency, unfit="xy")
        assert {*found.cycles[0].partners("b")} == partners


@pytest.mark.parametrize(
    ("topology", "options", "reason"),
    [
        ("complete:3", {}, "level 2: a cycle needs four peers"),
        ("complete:5", {}, "level 2: all peers are neighbors"),
        ("ring:5", {}, "level 2: no two links, and no two triangles, are far enough apart"),
        ("ring:12", {"floor": 2}, "level 2: .* floor of 2"),
        ("ring:12", {}, "level 3: .* floor of 1"),
    ],
)
def test_it_says_why_there_is_no_higher_level(topology, options, reason):
    assert re.search(reason, find_cycles(load_topology(topology).cooperation, 3, **options).reason)


def nine(*orders):
    """Three triangles, each in a cycle with the next, whose peers it matches in these orders."""
    cycles = [cycle(x, y) for x, y in zip(("147", "258", "369"), orders, strict=True)]
    return network("14 47 17 25 58 28 36 69 39", cycles, (6, 3, 1))


def methods(cooperation, damaged="123", erasures=6):
    """d1 is 5, so with 6 erasures a peer needs one of its two cycles."""
    row = Row(cooperation, dict.fromkeys(damaged, range(erasures)))
    return {(plan := row.plan(name)) and plan.method for name in damaged}


@pytest.mark.parametrize("orders", [("258", "369", "147"), ("528", "639", "417")])
def test_absorbing_matching_graphs_stall_the_papers_rule_but_not_the_joint_solve(orders):
    assert methods(nine(*orders)) == {"joint"}
    assert methods(nine(*orders), damaged="12") == {"graph"}
    assert methods(nine(*orders), erasures=7) == {None}


def test_sixteen_of_the_matching_graphs_are_absorbing_and_none_that_is_one_closed_path():
    found = Counter()
    for orders in product(*map(permutations, ("258", "369", "147"))):
        cooperation = nine(*orders)
        one_path = nx.is_connected(nx.Graph(m for c in cooperation.cycles for m in c.matching))
        found[one_path, Row(cooperation, dict.fromkeys("123", range(6))).plan("1").method] += 1
    assert found == {(True, "graph"): 72, (False, "graph"): 128, (False, "joint"): 16}
