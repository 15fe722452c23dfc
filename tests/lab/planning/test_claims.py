"""What `plan` promises, checked against the rank of the reference model's generator matrix."""

import random
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pytest

from p2pstore.code import field
from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.parameters import Parameters
from p2pstore.code.reference import ReferenceCode
from p2pstore.errors import InvalidError
from p2pstore.lab.planning import weakness
from p2pstore.lab.planning.goals import parse_goal
from p2pstore.lab.planning.report import report
from p2pstore.lab.planning.sites import Sites
from p2pstore.lab.planning.suggest import suggest
from p2pstore.lab.topology import Topology
from p2pstore.lab.topology.levels import with_levels


class Oracle:
    def __init__(self, cooperation):
        self.code = ReferenceCode(cooperation)
        self.shards = [(name, x) for name, own in cooperation.peers.items() for x in range(own.n)]
        self._generator = np.array(self.code.generator)

    def loses_nothing(self, erased):
        """Full rank. This asks about all peers at once, and is far quicker than galois."""
        left = [x not in erased.get(name, ()) for name, x in self.shards]
        return len(field.factor(self._generator[:, left])[1]) == len(self._generator)


def uneven_network(draw, levels):
    deltas = {f"s{number}": draw.randint(0, 2) for number in range(draw.randint(8, 9))}
    peers = {
        n: Parameters(draw.randint(2, 7), d + draw.randint(2, 3), d) for n, d in deltas.items()
    }
    links = {*pairwise(peers), *draw.sample([*combinations(peers, 2)], 2)}
    return with_levels(Topology(Cooperation(peers, sorted(links))), levels, 1, 1)


@pytest.mark.parametrize("seed", range(6))
def test_every_reported_tolerance_holds_and_the_last_is_tight(seed):
    draw = random.Random(seed)
    topology = uneven_network(draw, 1 + seed % 3)
    oracle, peers = Oracle(topology.cooperation), report(topology)["peers"]
    assert bool(topology.cooperation.cycles) == bool(seed % 3)
    members = {name: range(peer["k"] + peer["r"]) for name, peer in peers.items()}
    for name, peer in peers.items():
        own, hierarchy = members[name], peer["hierarchy"]
        assert oracle.code.recoverable(name, members | {name: draw.sample(own, hierarchy[0])})
        for lost in (min(count, len(own)) for count in hierarchy[1:]):
            assert oracle.loses_nothing({name: own[:lost]})
            assert oracle.loses_nothing({name: draw.sample(own, lost)})
        assert oracle.loses_nothing({name: own[: hierarchy[-1] + 1]}) == peer["survives_site_loss"]
        assert oracle.loses_nothing({name: own}) == peer["survives_site_loss"]


@pytest.mark.parametrize("seed", range(4))
def test_each_remedy_works_when_the_levels_are_found_afresh(seed):
    before = uneven_network(random.Random(seed), 3).cooperation
    remedies = weakness.remedies(before)
    assert before.cycles
    assert remedies
    for name, remedy in remedies.items():
        lender = Parameters(1, remedy.their_delta + 1, remedy.their_delta)
        added = {f"new{number}": lender for number in range(remedy.more_neighbors)}
        by, around = remedy.raise_neighbors_by, {n: before.peers[n] for n in before.neighbors[name]}
        changes = [
            (added, [(name, new) for new in added]),
            (
                {n: replace(own, r=own.r + by, delta=own.delta + by) for n, own in around.items()},
                [],
            ),
        ]
        if remedy.lower_k_to:
            changes.append(({name: replace(before.peers[name], k=remedy.lower_k_to)}, []))
        for peers, links in changes:
            after = Topology(Cooperation(before.peers | peers, [*before.links, *links]))
            assert with_levels(after, 3, 1, 1).cooperation.survives_site_loss(name)


def test_no_remedy_exhausts_the_field():
    pair = Cooperation(dict.fromkeys("ab", Parameters(200, 4, 2)), ["ab"])
    assert str(weakness.remedies(pair)["a"]) == "lower k to 2"


# The words, then what they say: sites, disks anywhere, disks at every site, disks at one site.
GOALS = [
    ("any one site, and two disks anywhere", [(1, 2, 0, 0)]),
    ("a site plus one disk at every site", [(1, 0, 1, 0)]),
    ("three disks anywhere with help", [(0, 3, 0, 0)]),
    ("one site or four disks anywhere, with help", [(1, 0, 0, 0), (0, 4, 0, 0)]),
    ("four disks at one site and 1 disk per site", [(0, 0, 1, 4)]),
    ("any two sites and one disk anywhere", [(2, 1, 0, 0)]),
]


def patterns(draw, cooperation, sites, anywhere, everywhere, at_one):
    """For every choice of the worst-hit sites, random disks at them and their neighbors."""
    members = {name: range(own.n) for name, own in cooperation.peers.items()}
    for hit in [*combinations(members, sites or 1)] * (1 if sites == 2 else 3):
        erased = {name: draw.sample(own, everywhere) for name, own in members.items()}
        for name in hit:
            erased[name] = draw.sample(members[name], len(members[name]) if sites else at_one)
        around = [other for name in hit for other in cooperation.neighbors[name]]
        near = {*hit, *draw.sample(around, min(1, len(around)))}
        left = [(name, x) for name in sorted(near) for x in members[name] if x not in erased[name]]
        for name, x in draw.sample(left, min(anywhere, len(left))):
            erased[name].append(x)
        yield erased


@pytest.mark.parametrize(("words", "losses"), GOALS)
def test_suggestions_meet_their_goals(words, losses):
    draw, met = random.Random(words), 0
    for _ in range(8):
        disks = {f"s{number}": draw.randint(4, 8) for number in range(draw.randint(3, 9))}
        pairs = [*combinations(disks, 2)]
        links = tuple(draw.sample(pairs, draw.choice([0, len(pairs) * 2 // 3])))
        most = draw.choice([3, 15])
        try:
            found = suggest(Sites(disks, links), parse_goal(words), most, fewest_links=met % 2)
        except InvalidError:
            continue
        met += 1
        cooperation = found.topology.cooperation
        assert {name: own.n for name, own in cooperation.peers.items()} == disks
        assert {*cooperation.links} <= {*(links or pairs)}
        assert max(map(len, cooperation.neighbors.values())) <= most
        assert cooperation.overhead >= found.overhead_bound
        oracle = Oracle(cooperation)
        for loss in losses:
            for erased in patterns(draw, cooperation, *loss):
                assert oracle.loses_nothing(erased), (disks, links, erased)
    assert met >= 3
