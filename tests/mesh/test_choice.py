"""The codes that pools get when nobody names one."""

from itertools import combinations, product

import pytest

from p2pstore.code import pooling
from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.parameters import Parameters
from p2pstore.daemon import enrol
from p2pstore.errors import InvalidError, NotFoundError
from p2pstore.mesh.agreements import choice
from p2pstore.mesh.agreements.choice import Offer
from p2pstore.mesh.agreements.terms import DEFAULT_BLOCK_BYTES, make_terms, most_members
from p2pstore.wire import capabilities

MOST = most_members()


def joining(disks, codes, *, most=MOST, lean=True):
    """The choice beside peers that are all linked."""
    lent = sum(code.delta for code in codes)
    offers = [
        Offer(str(n), make_terms(code), max(0, code.k - (lent - code.delta)))
        for n, code in enumerate(codes)
    ]
    return choice.for_newcomer(disks, offers, most, is_second=len(codes) == 1, lean=lean)


def grown(counts):
    codes = [choice.for_founder(counts[0], MOST)]
    for disks in counts[1:]:
        codes.append(joining(disks, codes).code)
    names = [*map(str, range(len(codes)))]
    return Cooperation(dict(zip(names, codes, strict=True)), combinations(names, 2))


def test_three_sites_with_one_disk_each_end_up_at_one_and_a_half_times():
    assert [*grown([1, 1, 1]).peers.values()] == [Parameters(2, 1, 1)] * 3


@pytest.mark.parametrize("sites", [3, 4])
def test_from_the_third_site_on_any_one_can_be_lost_at_twice_the_data_or_less(sites):
    for counts in product([1, 2, 4, 7, 24], repeat=sites):
        network = grown(counts)
        assert all(map(network.survives_site_loss, network.peers)), counts
        assert network.overhead <= 2, counts
        for code, disks in zip(network.peers.values(), counts, strict=True):
            alone = pooling.tolerance(code.n, code.r - code.delta, disks)
            assert alone >= (disks >= 7), counts


def test_a_founder_survives_a_disk_alone_from_four_disks_on():
    codes = {disks: choice.for_founder(disks, MOST) for disks in range(1, 256)}
    alone = {n: pooling.tolerance(c.n, c.r - c.delta, n) for n, c in codes.items()}
    assert [disks for disks, survived in alone.items() if not survived] == [1, 2, 3]


def test_a_newcomer_takes_the_default_networks_k_and_delta():
    assert joining(1, [Parameters()] * 5) == (Parameters(8, 2, 2), ())


def test_a_newcomer_lends_what_the_others_lack_and_links_to_them():
    assert joining(1, [Parameters()] * 2) == (Parameters(4, 6, 6), ("0", "1"))


def test_beside_an_earlier_release_delta_stays_below_r():
    assert joining(1, [Parameters(2, 2, 1)] * 2, lean=False).code == Parameters(2, 2, 1)


def test_a_newcomer_fits_the_networks_block_size_whatever_the_others_lack():
    assert joining(1, [Parameters(60, 2, 1)] * 2).code == Parameters(2, 29, 29)
    assert joining(9, [Parameters()] * 5, most=4).code.n <= 4


@pytest.mark.parametrize("block", [2**18, 2**18 + 1, 2**20, DEFAULT_BLOCK_BYTES, 2**21, 3 * 2**20])
def test_the_most_members_for_a_block_size_are_those_that_terms_allow(block):
    most = most_members(block)
    assert make_terms(Parameters(most - 1, 1, 0), block).block_bytes == block
    with pytest.raises(InvalidError, match="block size"):
        make_terms(Parameters(most, 1, 0), block)


async def join_as_pool(grid, neighbors=None):
    spec = enrol.PeerSpec("new", disks=[str(grid.folder / "disk")], chooses_code=True)
    joined = await enrol.join(grid.home("new"), spec, enrol.invite(grid.home("p1")), neighbors)
    return joined.neighbors, enrol.survival(grid.home("new"))


async def test_a_newcomer_links_to_all_that_lack_help_though_it_needs_fewer(grid):
    await grid.up("ring:4", k=3, r=2, delta=1)
    assert await join_as_pool(grid) == (("p1", "p2", "p3", "p4"), (Parameters(3, 1, 1), 0, 0))
    for name in grid.peers:
        assert (await grid[name].status()).hierarchy[-1] == 5


async def test_a_newcomer_with_named_neighbors_suits_its_code_to_them_alone(grid):
    await grid.up("ring:4", k=3, r=2, delta=1)
    with pytest.raises(NotFoundError, match="no peer named p9"):
        await join_as_pool(grid, ["p9"])
    assert await join_as_pool(grid, ["p2", "p3"]) == (("p2", "p3"), (Parameters(2, 1, 1), 0, 0))


async def test_a_newcomer_is_not_lean_in_a_network_of_an_earlier_release(grid, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(capabilities, "OWN", ())
        await grid.up("complete:2", k=2, r=2, delta=1)
    assert await join_as_pool(grid) == (("p1", "p2"), (Parameters(2, 2, 1), 0, 0))
