"""The columns that peers choose leave the helpers' equations independent."""

from itertools import combinations

import numpy as np
import pytest

from p2pstore.code.layout import berths
from p2pstore.code.layout.columns import Holdings
from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.parameters import Parameters
from p2pstore.code.reference import ReferenceCode
from p2pstore.lab.topology import load_topology
from tests.support.ranks import fatal_losses

DEFAULT = Parameters()


def complete(codes):
    peers = {f"p{number}": code for number, code in enumerate(codes, 1)}
    return Cooperation(peers, combinations(peers, 2))


def fatal(cooperation, count):
    gives = {name: cooperation.cross_columns(name) for name in cooperation.peers}
    return fatal_losses(cooperation.peers, gives, count)


def lowest_free(names):
    """As the first release chose them."""
    return {
        a: {j: bytes([14 + 2 * i, 15 + 2 * i]) for i, j in enumerate(n for n in names if n != a)}
        for a in names
    }


def test_the_lowest_free_columns_lose_data_in_30_of_the_45_pairs():
    codes = complete([DEFAULT] * 10).peers
    assert len(fatal_losses(codes, lowest_free(codes), 2)) == 30


def test_the_generator_of_ten_sites_survives_any_two_and_no_three():
    code = ReferenceCode(load_topology("complete:10").cooperation)
    pairs = list(combinations(code.cooperation.peers, 2))
    assert len(pairs) == 45
    # If one of the two is known, the other is a single lost site.
    assert all(code.recoverable(pair[0], dict.fromkeys(pair, range(12))) for pair in pairs)
    assert not code.recoverable("p1", dict.fromkeys(("p1", "p2", "p3"), range(12)))


@pytest.mark.parametrize(
    ("codes", "count"),
    [
        ([DEFAULT] * 10, 2),
        ([DEFAULT] * 16, 2),
        ([DEFAULT] * 15, 3),
        ([Parameters(2, 2, 1)] * 12, 4),
        ([Parameters(12, 6, 4)] * 8, 2),
    ],
)
def test_with_berths_as_many_sites_can_be_lost_as_there_are_equations_for(codes, count):
    assert fatal(complete(codes), count) == []


def test_unequal_sites_are_lost_only_where_the_equations_are_too_few():
    codes = [(14, 7, 3), (3, 7, 5), (2, 4, 3), (1, 3, 2), (8, 4, 2), (5, 2, 1), (9, 5, 4)]
    network = complete([Parameters(*code) for code in codes])
    held = sum(code.delta for code in network.peers.values())
    for count in (2, 3):
        every = list(combinations(network.peers, count))
        short = [s for s in every if sum((c := network.peers[n]).k + c.delta for n in s) > held]
        assert 0 < len(short) < len(every)
        assert fatal(network, count) == short


def test_peers_beyond_the_berths_lose_no_pair_either():
    network = complete([Parameters(9, 2, 1)] * 20)
    berthed = [n for n in network.peers if max(b"".join(network.cross_columns(n).values())) > 127]
    assert len(berthed) == 8
    assert fatal(network, 2) == []


@pytest.mark.parametrize("seed", range(12))
def test_drawn_columns_lose_no_pair_in_any_order_of_linking(seed):
    """Untested draws would fail in about one of these networks in six."""
    codes = {f"{seed}-{number}": DEFAULT for number in range(10)}
    gives, holdings = {name: {} for name in codes}, Holdings()
    for link in np.random.default_rng(seed).permutation(list(combinations(codes, 2))).tolist():
        for a, j in (link, link[::-1]):
            gives[a][j] = holdings.choose(a, DEFAULT, gives[a].values(), j, 2)
            holdings.add(a, DEFAULT.data_rows, j, gives[a][j])
    assert fatal_losses(codes, gives, 2) == []


def test_two_peers_with_one_berth_do_not_give_the_same_columns_everywhere():
    codes = complete([DEFAULT] * 10).peers
    berth = {name: max(number, 1) for number, name in enumerate(codes)}
    gives, holdings = {name: {} for name in codes}, Holdings()
    for link in combinations(codes, 2):
        for a, j in (link, link[::-1]):
            pair = berths.Berths(berth[a], berth[j])
            gives[a][j] = holdings.choose(a, DEFAULT, gives[a].values(), j, 2, pair)
            holdings.add(a, DEFAULT.data_rows, j, gives[a][j])
    assert ("p1", "p2") not in fatal_losses(codes, gives, 2)


def test_an_agreement_shows_its_berths_and_one_of_the_first_release_shows_none():
    for pair in (berths.Berths(a, b) for a in range(16) for b in range(16) if a != b):
        assert berths.of_agreement(pair.columns(2), pair.mirrored.columns(1)) == pair
        assert berths.in_answer(pair.giver, pair.mirrored.columns(2)) == pair
    assert berths.Berths(3, 1).columns(2) == bytes([130 ^ 24, 131 ^ 24])
    assert berths.of_agreement(b"\x0e\x0f", b"\x10\x11") is None
    assert berths.of_agreement(b"", b"") is berths.in_answer(0, b"\x0e\x0f") is None


@pytest.mark.parametrize(
    ("code", "count"),
    [((8, 4, 2), 1), ((9, 4, 2), 2), ((2, 6, 5), 4), ((8, 4, 0), 0), ((64, 70, 1), 0)],
)
def test_a_code_takes_berths_for_its_rows_and_its_columns(code, count):
    assert berths.needed(Parameters(*code)) == count


def test_a_choice_is_of_free_columns_until_the_field_is_exhausted():
    code, taken, pair = Parameters(100, 20, 2), [], berths.Berths(0, 1)
    while columns := Holdings().choose("a", code, taken, "b", 3, pair):
        taken.append(columns)
    used = b"".join(taken)
    assert len(used) == len({*used}) == 132
    assert {*used}.isdisjoint(code.used_indicators)
