import pytest
import trio

from p2pstore import RefusedError, UnreachableError
from p2pstore.code.parameters import Parameters
from p2pstore.daemon.enrol import PeerSpec
from p2pstore.membership.join import join
from p2pstore.wire.messages.mesh import Propose
from tests.support.grid import until

SMALL = Parameters(2, 2, 1)


def agreement(grid, name, other):
    return grid.peers[name].mesh.agreements.get(grid.id(other))


async def test_both_sides_keep_the_same_agreement_across_a_restart(grid):
    await grid.add(PeerSpec("a", Parameters(4, 3, 2)))
    await grid.add(PeerSpec("b", SMALL), ["a"])
    await grid.add(PeerSpec("c", Parameters(3, 4, 3)), ["a"])
    for name in "abc":
        await grid.restart(name)
    assert agreement(grid, "a", "b").gives == agreement(grid, "b", "a").takes == bytes([130])
    assert agreement(grid, "a", "c").gives == agreement(grid, "c", "a").takes == b"\x84\x85\x86"
    assert agreement(grid, "b", "a").gives == agreement(grid, "a", "b").takes == bytes([136, 137])
    assert (await grid["a"].status()).hierarchy == (1, 7)


async def test_a_newcomer_takes_the_block_size_that_it_is_countered_with(grid):
    await grid.add(PeerSpec("a", SMALL, block_bytes=8192))
    await grid.add(PeerSpec("b", SMALL), ["a"])
    await grid.restart("b")
    status = await grid["b"].status()
    assert (status.neighbors, status.block_bytes) == (("a",), 8192)


async def test_a_newcomer_without_neighbors_takes_the_inviters_block_size(grid):
    await grid.add(PeerSpec("a", SMALL, block_bytes=8192))
    await grid.add(PeerSpec("b", SMALL), [])
    await grid.add(PeerSpec("c", SMALL), ["a", "b"])
    assert (await grid["c"].status()).neighbors == ("a", "b")


@pytest.mark.parametrize(
    ("first", "newcomer", "reason"),
    [
        ({"block_bytes": 8192}, {"block_bytes": 4096}, "a refused: block size"),
        ({"max_neighbors": 1}, {}, "a refused: degree limit"),
        ({}, {"max_neighbors": 0}, "cannot link to a: degree limit"),
        ({"parameters": Parameters(2, 127, 126)}, {}, "a refused: field exhausted"),
    ],
)
async def test_a_refusal_gives_its_reason_and_binds_neither_side(grid, first, newcomer, reason):
    await grid.add(PeerSpec("a", **{"parameters": SMALL, **first}))
    await grid.add(PeerSpec("b", SMALL), ["a"])
    with pytest.raises(RefusedError, match=reason):
        await grid.add(PeerSpec("c", SMALL, **newcomer), ["a"])
    assert grid.peers["c"].mesh.agreements.all == ()
    assert (await grid["a"].status()).neighbors == ("b",)


async def test_without_a_list_a_newcomer_links_until_it_survives_site_loss(grid):
    await grid.up("complete:4", k=2, r=2, delta=1)
    joined = await grid.add(PeerSpec("new", SMALL), neighbors=None)
    assert joined.neighbors == ("p1", "p2")
    assert (await grid["new"].status()).hierarchy == (1, 4)


async def test_peers_that_propose_at_once_never_get_clashing_indicators(grid):
    for name in "abcd":
        await grid.add(PeerSpec(name, SMALL))
    async with trio.open_nursery() as nursery:
        for name in "abcd":
            others = tuple(other for other in "abcd" if other != name)
            nursery.start_soon(join, grid.peers[name].mesh, grid.address("a"), others)
    for name in "abcd":
        others = [other for other in "abcd" if other != name]
        given = b"".join(agreement(grid, name, other).gives for other in others)
        assert len({*given} - {*SMALL.used_indicators}) == len(given) == 3
        assert all(agreement(grid, name, o).gives == agreement(grid, o, name).takes for o in others)


async def test_an_answer_that_is_lost_is_asked_for_again_after_a_restart(grid):
    for name in "ab":
        await grid.add(PeerSpec(name, SMALL))
    links = grid.peers["b"].mesh.links
    exchange = links.exchange

    async def lose_answers(peer, request, *payload):
        reply = await exchange(peer, request, *payload)
        if isinstance(request, Propose):
            raise UnreachableError("the answer was lost")
        return reply

    links.exchange = lose_answers
    joined = await join(grid.peers["b"].mesh, grid.address("a"), ("a",))
    assert (joined.neighbors, joined.problems) == ((), ("the answer was lost",))
    await grid.restart("b")
    await until(lambda: agreement(grid, "b", "a").takes)
    assert agreement(grid, "b", "a").takes == agreement(grid, "a", "b").gives
    assert not (await grid["a"].put("bucket/key", b"x")).unprotected


@pytest.mark.parametrize(("k", "r"), [(2, 2), (12, 6), (16, 4), (27, 4)])
async def test_any_code_of_up_to_31_members_can_join_a_network_of_default_blocks(grid, k, r):
    await grid.add(PeerSpec("a", SMALL))
    joined = await grid.add(PeerSpec("b", Parameters(k, r, 1)), ["a"])
    assert joined.neighbors == ("a",)
