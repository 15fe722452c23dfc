import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from p2pstore.code import field
from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.parameters import Parameters
from p2pstore.code.reference import ReferenceCode
from p2pstore.lab.experiments.durability import failures, sweep
from p2pstore.lab.experiments.durability.costs import costs
from p2pstore.lab.experiments.durability.failures import Members
from p2pstore.lab.experiments.durability.rank import CompleteDecoder, full_rank
from p2pstore.lab.experiments.durability.row import FullRow
from p2pstore.lab.experiments.durability.rule import Rule
from p2pstore.lab.experiments.durability.schemes import rivals
from p2pstore.lab.experiments.executors import Pool
from p2pstore.lab.experiments.statistics import percentile, wilson
from p2pstore.lab.topology import load_topology
from tests.support.row import Row

MIXED = Cooperation(
    {"a": Parameters(3, 3, 1), "b": Parameters(2, 4, 2), "c": Parameters(4, 2, 0)},
    [("a", "b"), ("b", "c")],
)
NETWORKS = {
    "ring": load_topology("ring:5", k=3, r=3, delta=1).cooperation,
    "mixed": MIXED,
    "levels": load_topology("paper12", k=3, r=5, delta=1, levels=3).cooperation,
}


def losses(spec, model, rates, trials, seed=0):
    wanted = sweep.Sweep(load_topology(spec).cooperation, [model], rates, trials, seed)
    with ThreadPoolExecutor(1) as executor:
        return {(loss.rate, loss.scheme): loss for loss in sweep.run(wanted, Pool(executor))}


@pytest.mark.parametrize(
    ("spec", "trials", "table"),
    [
        ("complete:5", 50_000, {0.1: (1056, 4929, 0), 0.2: (15_696, 36_508, 356)}),
        ("paper12", 20_000, {0.1: (992, 3312, 0), 0.2: (11_942, 18_040, 135)}),
    ],
)
def test_losses_agree_with_an_independent_simulation(spec, trials, table):
    found = losses(spec, "independent", list(table), trials)
    for rate, counts in table.items():
        for scheme, theirs in zip(
            ("site-rs", "paper-rule", "complete-decoder"), counts, strict=True
        ):
            ours = found[rate, scheme].losses
            both = ours + theirs
            assert abs(ours - theirs) <= 3 * math.sqrt(both * (1 - both / (2 * trials)))


def test_whole_site_losses_follow_the_binomial_law():
    p, trials = 0.2, 10_000
    exactly = [math.comb(5, n) * p**n * (1 - p) ** (5 - n) for n in range(6)]
    # Of the ten triples of sites, five are consecutive, and so hold all copies of some block.
    expected = {"site-rs": 1 - exactly[0], "replication": exactly[3] / 2 + sum(exactly[4:])}
    for (_, scheme), loss in losses("complete:5", "site", [p], trials).items():
        low, high = wilson(loss.losses, trials, 0.999)
        assert low < expected.get(scheme, sum(exactly[2:])) < high


def test_a_point_depends_on_the_seed_and_not_on_the_other_points():
    alone = losses("ring:4", "bursty", [0.2], 500)
    assert alone.items() <= losses("ring:4", "bursty", [0.1, 0.2], 500).items()
    assert alone != losses("ring:4", "bursty", [0.2], 500, seed=1)


@pytest.mark.parametrize("model", ["independent", "bursty", "site", "mixed"])
def test_every_member_fails_at_the_rate(model):
    erased = failures.draw(Members(MIXED), model, 0.2, 4, 20_000, np.random.default_rng(0))
    assert erased.mean(axis=0) == pytest.approx(0.2, abs=0.012)


def test_a_burst_takes_several_members_of_one_site():
    members = Members(MIXED)
    erased = failures.draw(members, "bursty", 0.1, 4, 2000, np.random.default_rng(0))
    assert {*members.per_site(erased).flat} == {0, 4, 5, 6}


@pytest.mark.parametrize("name", NETWORKS)
def test_the_rule_and_the_rank_test_agree_with_the_planner_and_the_reference(name):
    cooperation, rng = NETWORKS[name], np.random.default_rng(1)
    members, reference = Members(cooperation), ReferenceCode(cooperation)
    G = np.array(reference.generator)
    assert (FullRow(cooperation).parity_matrix() == G[:, ~members.is_data]).all()

    rates = (0.08, 0.3, 0.6)
    erased = np.vstack([failures.draw(members, "mixed", p, 1, 3, rng) for p in rates])
    erased = np.vstack([erased, failures.draw(members, "independent", 0.38, 1, 4, rng)])
    known = Rule(cooperation).known(members.per_site(erased))
    lost = CompleteDecoder(cooperation).loses(erased, known)
    assert {*zip(known.all(axis=1), lost, strict=True)} == {(1, 0), (0, 0), (0, 1)}
    for pattern, counted, verdict in zip(erased, known, lost, strict=True):
        gone = {
            peer: np.flatnonzero(pattern[members.site == site]).tolist()
            for site, peer in enumerate(cooperation.peers)
        }
        row = Row(cooperation, gone)
        assert verdict == (not all(map(row.plan, cooperation.peers)))
        assert verdict == (np.linalg.matrix_rank(reference.generator[:, ~pattern]) < len(G))
        assert all(row.plan(peer) for peer, ok in zip(gone, counted, strict=True) if ok)


@pytest.mark.parametrize("name", NETWORKS)
def test_the_rule_mends_one_site_up_to_its_hierarchy(name):
    cooperation = NETWORKS[name]
    top = np.diag([cooperation.hierarchy(peer)[-1] for peer in cooperation.peers])
    assert Rule(cooperation).known(top).all()
    assert not Rule(cooperation).known(top + (top > 0)).diagonal().any()


def test_batched_elimination_finds_dependent_rows():
    matrices = np.random.default_rng(0).integers(0, 4, (200, 3, 3), np.uint8)
    expected = [len(field.factor(matrix)[1]) == 3 for matrix in matrices]
    assert {*expected} == {True, False}
    assert full_rank(matrices).tolist() == expected


def test_rivals_use_every_member_once_at_this_codes_overhead():
    members = Members(MIXED)
    found = rivals(members, 2)
    assert found.pop("replication").overhead == 2
    for rival in found.values():
        assert sorted(m for s in rival.stripes for m in s.members) == list(range(len(members)))
        assert rival.overhead == MIXED.overhead


def test_traffic_matches_a_count_on_paper():
    found = {(c.scheme, c.damage): c for c in costs(load_topology("complete:5").cooperation, 3)}

    def figures(*key):
        return pytest.approx((found[key].write, found[key].read, found[key].repair))

    assert figures("complete-decoder", "one member") == (1, 0, 0)
    # Four neighbors send 2 blocks each, for which each asks three others for 2. Then 4 × 2 refold.
    assert figures("complete-decoder", "whole site") == (1, 32 / 8, 40 / 12)
    assert figures("site-rs", "r members") == (0, 0, 0)
    assert found["site-rs", "whole site"].survive == 0
    # 40 shards are needed and 11 are here, so three sites each send one sum.
    assert figures("network-rs", "one member") == (2, 3 / 8, 3)
    assert figures("striped-rs", "none") == (9 / 8, 6 / 8, None)
    assert figures("replication", "whole site") == (2, 1, 1)


def test_traffic_says_how_many_sites_survive():
    found = {(c.scheme, c.damage): c for c in costs(load_topology("paper12").cooperation, 3)}
    assert found["complete-decoder", "whole site"].survive == pytest.approx(2 / 12)


def test_intervals_and_percentiles():
    assert wilson(81, 263, 0.95) == pytest.approx((0.2553, 0.3662), abs=1e-4)
    assert wilson(0, 20, 0.95) == pytest.approx((0, 0.1611), abs=1e-4)
    assert wilson(20, 20, 0.95)[1] == 1
    assert [percentile([3, 1, 4, 2], p) for p in (0, 50, 90)] == [1, 2, 4]
