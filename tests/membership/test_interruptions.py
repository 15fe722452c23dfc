"""Changes to levels and membership that are repeated, concurrent or cut short."""

import shutil
from dataclasses import dataclass

import msgspec
import pytest
import trio

from p2pstore.cluster.rows.scanner import Scan
from p2pstore.code.layout.cycles import Cycle
from p2pstore.code.parameters import Parameters
from p2pstore.daemon.enrol import PeerSpec
from p2pstore.errors import (
    CorruptError,
    IncompleteError,
    InvalidError,
    RefusedError,
    UnreachableError,
)
from p2pstore.mesh.agreements import ledger
from p2pstore.mesh.agreements.book import load_ledger
from p2pstore.model import codec, envelope
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.host.system import system_runtime
from p2pstore.wire.messages.cluster import ListPieces
from p2pstore.wire.messages.levels import Enlist, SetCycle
from tests.support.grid import until

CODE = Parameters(1, 3, 1)


async def build(grid, **neighbors):
    for name, earlier in neighbors.items():
        await grid.add(PeerSpec(name, CODE, 16384), earlier)
    for peer in [*grid.peers.values()] * 2:
        await peer.mesh.meet(grid.address("a"))


def cycle_of(grid, one, other):
    return Cycle((tuple(one), tuple(other)), ((2, 2), (2, 2))).renamed(grid.id)


async def add(grid, name, cycle):
    await grid.peers[name].parts.cycles._on_set_cycle(SetCycle(cycle, True), None)


def has_open(grid, cycle):
    return [n for n, p in grid.peers.items() for a in p.mesh.agreements.active if a.cycle == cycle]


async def restore_on_its_members(grid, name):
    await grid.stop(name)
    disks = (grid.home(name) / "disks").rename(grid.folder / "mounts")
    shutil.rmtree(grid.home(name))
    await grid.restore(name, members=[str(disks / str(i)) for i in range(CODE.n)])


async def test_a_restored_peer_does_not_vouch_for_a_neighbor_that_never_caught_up(grid):
    await build(grid, a="", b="", c="")
    await grid["a"].put("bucket/older", b"x")
    grid.peers["a"].cluster.reader.survey = lambda *_: trio.sleep_forever()
    await grid.peers["a"].mesh.link(grid.id("b"))
    await grid.peers["b"].mesh.meet(grid.address("c"))
    await grid.destroy("a")
    await restore_on_its_members(grid, "b")
    await until(lambda: grid.peers["b"].cluster.scanner.state is not Scan.DUE)
    with pytest.raises(IncompleteError):
        await grid["b"].get("a:bucket/older")


async def test_a_restored_peer_vouches_again_for_a_neighbor_that_has_caught_up(grid):
    await build(grid, a="", b="a")
    await grid["a"].put("bucket/key", b"x")
    await restore_on_its_members(grid, "b")
    await grid.sync()
    await grid.destroy("a")
    assert await grid.keys("b", "a:bucket") == ["key"]


async def test_asking_again_for_a_cycle_does_not_withdraw_it_when_a_peer_is_down(grid):
    await build(grid, a="", b="a", c="", d="c")
    await add(grid, "a", cycle := cycle_of(grid, "ab", "cd"))
    await grid.stop("d")
    with pytest.raises(UnreachableError):
        await add(grid, "a", cycle)
    assert has_open(grid, cycle) == list("aabbcc")
    assert not any(peer.parts.reviewer.unwanted for peer in grid.peers.values())


async def test_a_new_cycle_is_still_taken_back_when_a_peer_is_down(grid):
    await build(grid, a="", b="a", c="", d="c")
    cycle = cycle_of(grid, "ab", "cd")
    await grid.stop("d")
    with pytest.raises(UnreachableError):
        await add(grid, "a", cycle)
    assert all(cycle in peer.parts.reviewer.unwanted for peer in grid.peers.values())


async def test_cycles_that_are_incompatible_do_not_both_form_even_at_the_same_time(grid):
    """Both would seat `a` at level 2, beside `b` and `c`, which are not neighbors."""
    await build(grid, a="", b="a", c="a", d="", e="d", f="", g="f")
    first, second = cycle_of(grid, "ab", "de"), cycle_of(grid, "ac", "fg")
    cycler = grid.peers["c"].parts.cycles
    ask_all = cycler._ask_all

    async def overtaken(cycle, request):
        if request == Enlist(second):
            await add(grid, "b", first)
        return await ask_all(cycle, request)

    cycler._ask_all = overtaken
    with pytest.raises(RefusedError, match="b and c would share a group"):
        await add(grid, "c", second)
    await until(lambda: all(second not in p.mesh.agreements.cycles for p in grid.peers.values()))
    assert len(has_open(grid, first)) == 8

    with pytest.raises(RefusedError, match="b and c would share a group"):
        await add(grid, "g", second)
    assert all(second not in peer.mesh.agreements.cycles for peer in grid.peers.values())
    assert (await grid["c"].status()).hierarchy == (2, 4)


async def test_a_ledger_with_a_malformed_cycle_is_corrupt(tmp_path):
    cycle = {"sides": [["a", "b"], ["a", "d"]], "levels": [[2, 2], [2, 2]]}
    plain = {"block_bytes": 1, "agreements": [{"peer": "0" * 16, "gives": b"", "cycle": cycle}]}
    cell = Cell(system_runtime(), tmp_path / "agreements")
    await cell.store(envelope.wrap(ledger.MAGIC, plain))
    with pytest.raises(CorruptError, match=r"names a peer twice.*`restore`"):
        load_ledger(cell)


@pytest.mark.parametrize("error", [InvalidError, ValueError, IndexError, ZeroDivisionError])
def test_any_value_that_rejects_its_fields_is_corrupt(error):
    class Checked:
        def __post_init__(self):
            raise error("rejected")

    struct = msgspec.defstruct("Struct", [], namespace={"__post_init__": Checked.__post_init__})
    for kind in (dataclass(Checked), struct):
        with pytest.raises(CorruptError, match="rejected"):
            codec.decode(codec.encode([{}]), list[kind])


async def test_a_blank_peer_does_not_say_that_it_has_sent_everything(grid):
    await grid.up("complete:3", k=2, r=2, delta=1)
    await grid["p1"].put("bucket/key", b"data")
    p1, p3 = grid.id("p1"), grid.id("p3")
    await grid.destroy("p1")
    await grid.destroy("p3")
    await grid.restore("p3")
    await grid.restore("p1", start=False)
    await grid.stop("p2")  # Only it knows of the piece.
    sender = (await grid.start("p1")).cluster.senders.by_peer[p3]
    await sender.worker.complete_pass()
    assert sender.audited
    assert p1 in grid.peers["p3"].mesh.agreements.ledger.awaited


async def test_a_half_that_lends_nothing_does_not_vouch_for_its_empty_list(grid):
    await grid.up("complete:2", k=2, r=4, delta=1)
    await grid["p1"].put("bucket/key", b"data")
    await grid.split("p2", "half", k=1, r=2, delta=1)
    await grid.sync()
    p1, cluster = grid.id("p1"), grid.peers["p1"].cluster
    lists = [
        await cluster.inventory.list_pieces(grid.id(name), ListPieces(p1))
        for name in ("p2", "half")
    ]
    assert [(len(found.pieces), found.linked) for found in lists] == [(0, ()), (1, (p1,))]
