"""On ten linked sites with the default code, any two can be lost, however the network was made."""

import random
from itertools import combinations

import pytest

from p2pstore.code.layout import berths, columns
from p2pstore.code.parameters import Parameters
from p2pstore.daemon import enrol
from p2pstore.lab.topology import load_topology
from p2pstore.membership.join import join
from p2pstore.mesh.agreements.terms import parameters_of
from p2pstore.runtime.tasks import gather
from p2pstore.wire import capabilities
from tests.support.ranks import fatal_losses

NAMES = [f"p{number}" for number in range(1, 11)]


def spec(name):
    return enrol.PeerSpec(name, Parameters(), 4096)


def negotiated(grid):
    names = {grid.id(name): name for name in grid.peers}
    return {
        name: {names[a.peer]: a.gives for a in peer.mesh.agreements.active}
        for name, peer in grid.peers.items()
    }


def fatal(grid, count=2):
    codes = {name: parameters_of(p.mesh.agreements.terms) for name, p in grid.peers.items()}
    gives = negotiated(grid)
    assert {len(given) for given in gives.values()} == {len(codes) - 1}
    return fatal_losses(codes, gives, count)


def berths_shown(grid):
    gives = negotiated(grid)
    pairs = {(a, berths.of_agreement(gives[a][j], gives[j][a])) for a in gives for j in gives[a]}
    return {(a, pair and pair.giver) for a, pair in pairs}


def check_berthed(grid):
    shown = berths_shown(grid)
    assert len(shown) == len({berth for _, berth in shown} - {None}) == len(grid.peers)
    assert fatal(grid) == []


async def meet_all(grid):
    for peer in [*grid.peers.values()] * 2:
        await peer.mesh.meet(grid.address(next(iter(grid.peers))))


async def link(grid, pair):
    await grid.peers[pair[0]].mesh.link(grid.id(pair[1]))


@pytest.mark.parametrize("size", [10, pytest.param(16, marks=pytest.mark.long)])
async def test_peers_that_join_one_by_one_get_the_planners_columns(grid, size):
    await grid.up(f"complete:{size}", k=8, r=4, delta=2, block_bytes=4096)
    check_berthed(grid)
    planned = load_topology(f"complete:{size}").cooperation
    assert negotiated(grid) == {name: planned.cross_columns(name) for name in planned.peers}


async def test_peers_without_berths_get_the_planners_columns_too(grid):
    await grid.up("complete:6", k=33, r=2, delta=1, block_bytes=4096)
    assert sum(berth is not None for _, berth in berths_shown(grid)) == 2
    planned = load_topology("complete:6", k=33, r=2, delta=1).cooperation
    assert negotiated(grid) == {name: planned.cross_columns(name) for name in planned.peers}


async def test_peers_that_join_at_once_through_different_peers_get_different_berths(grid):
    for name in NAMES[:3]:
        await grid.add(spec(name))
    await meet_all(grid)
    for name in NAMES[3:]:
        enrol.create(grid.home(name), spec(name), grid.secret)
        await grid.start(name)

    async def enter(position):
        inviter = NAMES[position % 3]
        joined = await join(grid.peers[NAMES[position]].mesh, grid.address(inviter), (inviter,))
        assert joined.problems == ()

    await gather(enter, range(3, 10))
    await meet_all(grid)
    await gather(lambda pair: link(grid, pair), combinations(NAMES, 2))
    check_berthed(grid)


@pytest.mark.parametrize("at_once", [1, 90])
async def test_links_may_be_made_in_any_order_and_from_both_sides_at_once(grid, at_once):
    for name in NAMES:
        await grid.add(spec(name))
    await meet_all(grid)
    pairs = [pair[::step] for pair in combinations(NAMES, 2) for step in (1, -1)]
    random.Random(at_once).shuffle(pairs)
    await gather(lambda pair: link(grid, pair), pairs, at_once)
    check_berthed(grid)


async def test_a_berth_outlasts_a_restart_and_a_restore_and_is_free_after_a_departure(grid):
    await grid.up("complete:4", k=2, r=2, delta=1)
    await grid.sync()
    await grid.destroy("p2")
    await grid.restore("p2")
    await grid.sync()
    await grid.leave("p3")
    for name in ("p1", "p4"):
        await grid.restart(name)
    await grid.add(enrol.PeerSpec("new", Parameters(2, 2, 1), 16384), ["p1", "p2", "p4"])
    assert berths_shown(grid) == {("p1", 0), ("p2", 1), ("new", 2), ("p4", 3)}


async def test_peers_that_have_no_berths_to_offer_are_linked_with_tested_draws(grid, monkeypatch):
    for name in NAMES:
        with monkeypatch.context() as patch:
            if name in ("p1", "p5", "p10"):
                patch.setattr(capabilities, "OWN", ())
                patch.setattr(berths, "needed", lambda _: 0)
            await grid.add(spec(name), list(grid.peers))
        await meet_all(grid)
    assert {berth for name, berth in berths_shown(grid) if name in ("p1", "p5", "p10")} == {None}
    assert fatal(grid) == []


async def test_old_agreements_keep_their_columns_until_each_pair_is_linked_again(grid, monkeypatch):
    def lowest_free(_holdings, _giver, code, taken, _helper, width, _pair):
        return code.cross_columns(width, taken)

    with monkeypatch.context() as patch:
        patch.setattr(capabilities, "OWN", ())
        patch.setattr(columns.Holdings, "choose", lowest_free)
        await grid.up("complete:6", k=2, r=2, delta=1)
    old = negotiated(grid)
    for name in list(grid.peers):
        await grid.restart(name)
    await meet_all(grid)
    assert negotiated(grid) == old
    assert fatal(grid)
    for pair in combinations(grid.peers, 2):
        await grid[pair[0]].unlink(pair[1])
        await grid.sync()
        await link(grid, pair)
    assert fatal(grid) == []
