"""Plans for pools fit the disks, survive what they say, and cost little more than they must."""

import random
from itertools import combinations, product

import pytest

from p2pstore.code import pooling
from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.parameters import Parameters
from p2pstore.errors import InvalidError
from p2pstore.lab.planning import usage
from p2pstore.lab.planning.goals import Goal
from p2pstore.lab.planning.pools.outlook import outlook
from p2pstore.lab.planning.pools.suggest import suggest_pools
from p2pstore.lab.planning.sites import Sites
from p2pstore.lab.topology.amounts import disks
from p2pstore.mesh.agreements.terms import DEFAULT_BLOCK_BYTES, make_terms
from tests.support.ranks import fatal_losses

TB = 10**12
FOUR = {
    "office": ("2x8TB+2x4TB+2x2TB", 7),
    "north": ("2x4TB+2x2TB", 1.5),
    "south": ("4TB+3TB", 1),
    "cabin": ("8TB", 0.5),
}


def sites_of(facts, links=()):
    sized = {name: disks(sizes) for name, (sizes, _) in facts.items()}
    stored = {name: round(terabytes * TB) for name, (_, terabytes) in facts.items()}
    return Sites({n: own.count for n, own in sized.items()}, links, {}, stored, (), sized)


def planned(facts, placement=None, goal=None, links=(), max_links=15):
    found = suggest_pools(sites_of(facts, links), goal or Goal(1), max_links, placement)
    return found, outlook(found.topology, found.placement)


def check_promises(found, seen):
    """By rank with the columns that daemons choose, and by filling each disk with its share."""
    cooperation = found.topology.cooperation
    gives = {
        name: {j: columns for j, columns in cooperation.cross_columns(name).items() if columns}
        for name in cooperation.peers
    }
    assert fatal_losses(cooperation.peers, gives, 1) == []
    for name, code in cooperation.peers.items():
        assert make_terms(code).block_bytes == DEFAULT_BLOCK_BYTES
        site, sizes, d0 = seen.sites[name], found.topology.sized[name].sizes, code.r - code.delta
        most = pooling.most_slots(code.n, d0, len(sizes))
        assert site.survives_disks_alone * most <= d0
        assert site.survives_disks_with_help == len(sizes)
        for size, share in zip(sizes, pooling.shares(sizes, code.n, most), strict=True):
            assert site.disk_bytes * share / code.n <= size


@pytest.mark.parametrize(("placement", "most"), [(None, 1.6), ("home", 2.05)])
def test_four_unequal_sites_cost_less_than_the_limit(placement, most):
    found, seen = planned(FOUR, placement)
    check_promises(found, seen)
    assert seen.overhead < seen.overhead_with_files < most
    assert seen.sites["office"].survives_disks_alone == 1


def test_three_sites_with_one_disk_each_keep_their_data_at_home_at_one_and_a_half_times():
    found, seen = planned(dict.fromkeys("abc", ("4TB", 1)))
    check_promises(found, seen)
    assert {*found.topology.cooperation.peers.values()} == {Parameters(2, 1, 1)}
    assert (seen.placement, seen.overhead) == ("home", 1.5)
    assert seen.capacity_bytes == pytest.approx(8 * TB, rel=0.01)


def test_data_that_its_own_site_cannot_hold_is_spread():
    facts = {"a": ("2TB", 3), "b": ("2TB", 0), "c": ("2TB", 0)}
    found, seen = planned(facts)
    check_promises(found, seen)
    assert (found.placement, found.other, seen.overhead) == ("spread", None, 1.5)
    with pytest.raises(InvalidError, match=r"3 TB do not fit: .* hold about 1\.9\d TB"):
        planned(facts, "home")


def test_a_disk_is_survived_alone_where_that_is_cheap_or_asked_for():
    def survived(sizes, goal=None):
        _, seen = planned(dict.fromkeys("abc", (sizes, 1)), "home", goal)
        return {site.survives_disks_alone for site in seen.sites.values()}, seen.overhead

    assert survived("4x1TB") == ({1}, 2.0)
    assert survived("2x4TB") == ({0}, 1.5)
    assert survived("2x4TB", Goal(1, 1)) == ({1}, 3.0)


def test_the_capacity_is_what_fits():
    found, seen = planned(FOUR, "home")
    grown = {name: site.capacity_bytes for name, site in seen.sites.items()}
    used = usage.at_home(found.topology.cooperation, grown).sites
    fill = {name: used[name].disk_bytes / site.room_bytes for name, site in seen.sites.items()}
    assert 0.99 < fill[seen.limited_by] == max(fill.values()) < 1


@pytest.mark.parametrize("seed", range(12))
def test_random_sites_get_a_plan_that_holds(seed):
    rng = random.Random(seed)
    names = "abcdefg"[: rng.randint(2, 7)]
    facts = {
        name: (
            "+".join(f"{rng.choice([2, 4, 8, 20])}TB" for _ in range(rng.choice([1, 1, 2, 4, 7]))),
            rng.choice([0, 0.05, 0.3, 0.6]),
        )
        for name in names
    }
    ring = {frozenset(pair) for pair in zip(names, names[1:] + names[0], strict=True)}
    links = tuple(sorted(tuple(sorted(pair)) for pair in ring)) if seed % 3 == 0 else ()
    found, seen = planned(facts, [None, "home"][seed % 2], links=links, max_links=4)
    check_promises(found, seen)
    assert max(map(len, found.topology.cooperation.neighbors.values())) <= 4
    assert not links or {*found.topology.cooperation.links} <= {*links}


@pytest.mark.parametrize("stored", [(1, 1, 1), (3, 2, 1), (4, 1, 0.5), (2, 2, 0.4)], ids=str)
def test_no_small_code_is_more_than_two_percent_cheaper(stored):
    amounts = {name: size * TB for name, size in zip("abc", stored, strict=True)}
    codes = [Parameters(k, max(delta, 1), delta) for k in range(1, 6) for delta in range(4)]
    networks = (
        Cooperation(dict(zip("abc", chosen, strict=True)), combinations("abc", 2))
        for chosen in product(codes, repeat=3)
        if all(code.k + code.delta <= sum(each.delta for each in chosen) for code in chosen)
    )
    least = min(usage.at_home(network, amounts).overhead for network in networks)
    _, seen = planned({name: ("20TB", size / TB) for name, size in amounts.items()}, "home")
    assert seen.overhead <= 1.02 * least


@pytest.mark.parametrize(
    ("facts", "goal", "complaint"),
    [
        ({"a": ("4TB", 1)}, Goal(1), "no other site to link to"),
        (FOUR, Goal(1, 1), "cabin has too few disks"),
        (FOUR, Goal(2), "survives one site"),
        (FOUR, Goal(1, min_k=31), "lower --min-k"),
        ({"a": ("20TB", 5), "b": ("1TB", 0)}, Goal(1), "Without a there are only 1 TB of disks"),
        ({f"p{n}": ("1TB", 0.1) for n in range(65)}, Goal(1), "limit of 64"),
    ],
)
def test_what_cannot_be_planned_is_refused_with_the_next_step(facts, goal, complaint):
    with pytest.raises(InvalidError, match=complaint):
        planned(facts, goal=goal)
