"""`status` names the phase of each change of membership, and the workers that it waits for."""

import re
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import trio

from p2pstore import P2PStoreError
from p2pstore.cluster.folding.retirer import Retirer
from p2pstore.cluster.folding.sender import FoldSender
from p2pstore.cluster.repair.repairer import Repairer
from p2pstore.cluster.splitting.splitter import Splitter
from p2pstore.membership import evict, leave, recode
from p2pstore.membership.dependents import Dependents
from p2pstore.membership.election import Election
from p2pstore.membership.restore import phases as restore
from p2pstore.membership.split import phases as split
from p2pstore.mesh.agreements.reviewer import Reviewer
from p2pstore.objects.reclaim.mover import Mover
from p2pstore.objects.write.catch_up import CatchUp


def hold(monkeypatch, kind, method, only=lambda _: True):
    """Make a step wait, in the parts for which `only` holds, until the returned event is set."""
    step, go_on = getattr(kind, method), trio.Event()

    async def held(part, *arguments, **options):
        if only(part):
            await go_on.wait()
        return await step(part, *arguments, **options)

    monkeypatch.setattr(kind, method, held)
    return go_on


async def shows(client, *expected):
    with trio.move_on_after(60):
        while True:
            found = [(o.operation, o.name, o.phase) for o in (await client.status()).operations]
            if found == [*expected]:
                return
            await trio.sleep(0.02)
    raise AssertionError(f"status shows {found}, not {expected}")


async def pass_through(client, operation, name, steps):
    for phase, go_on in steps.items():
        await shows(client, (operation, name, phase))
        go_on.set()


@asynccontextmanager
async def filled(grid):
    await grid.up("complete:4", k=2, r=2, delta=1)
    await grid.fill((5000, 50_000))
    await grid.sync()
    async with trio.open_nursery() as nursery:
        yield nursery


async def test_a_restore_shows_its_phases_also_after_a_restart(grid, monkeypatch):
    async with filled(grid):
        lost = grid.id("p1")
        # A repair fetches the folds of the rows that it rebuilds, so p2 must have further rows.
        await grid["p2"].put("bucket/large", bytes(500_000))
        await grid.sync()
        await grid.destroy("p1")
        steps = {
            "listing": hold(monkeypatch, FoldSender, "_audit", lambda s: s.peer != lost),
            "rebuilding": hold(monkeypatch, Repairer, "repair"),
            "refolding": hold(monkeypatch, FoldSender, "fold", lambda s: s.peer == lost),
            "indexing": hold(monkeypatch, CatchUp, "advance"),
        }
        # Members count as filled only once the neighbors have answered a recall.
        monkeypatch.setattr("p2pstore.cluster.folding.recall.Recall._ask", nothing)
        await grid.restore("p1")
        await shows(grid["p1"], ("restore", "p1", "listing"))
        await grid.restart("p1")
        await pass_through(grid["p1"], "restore", "p1", steps)
        await shows(grid["p1"])


async def nothing(*_):
    await trio.lowlevel.checkpoint()


async def test_a_later_repair_at_a_restored_peer_is_no_restore(grid, monkeypatch):
    async with filled(grid):
        await grid.destroy("p1")
        await grid.restore("p1")
        await grid.sync()
        await grid.stop("p1")
        grid.erase("p1", [0])
        hold(monkeypatch, Repairer, "repair")
        await grid.start("p1")
        await grid["p1"].replace_member(0, wait=False)
        status = await grid["p1"].status()
        assert (status.members[0].state, status.operations) == ("rebuilding", ())


async def test_an_eviction_shows_its_phases_at_every_peer(grid, monkeypatch):
    async with filled(grid) as nursery:
        await grid.destroy("p4")
        before = {
            "checking": hold(monkeypatch, Dependents, "ask_all"),
            "electing": hold(monkeypatch, Election, "_elect"),
        }
        after = {
            "copying": hold(monkeypatch, Mover, "run"),
            "refolding": hold(monkeypatch, Retirer, "_refold_without"),
        }
        nursery.start_soon(grid["p1"].evict, "p4")
        await pass_through(grid["p1"], "evict", "p4", before)
        await pass_through(grid["p2"], "evict", "p4", after)
    await shows(grid["p1"])


async def test_a_leave_shows_its_phases(grid, monkeypatch):
    async with filled(grid) as nursery:
        steps = {
            "checking": hold(monkeypatch, Dependents, "ask_all"),
            "handing over": hold(monkeypatch, Election, "_elect"),
            "emptying": hold(monkeypatch, Mover, "run"),
            "unlinking": hold(monkeypatch, Reviewer, "_review"),
            "saying farewell": hold(monkeypatch, leave.Leaver, "_say_farewell"),
        }
        client = grid["p4"]
        nursery.start_soon(grid.leave, "p4", "p1")
        await pass_through(client, "leave", "p4", steps)
    await shows(grid["p1"])


async def test_a_split_shows_its_phases_and_none_once_it_is_called_off(grid, monkeypatch):
    async def refuse(*_):
        raise P2PStoreError("a disk has failed")

    async def try_to_split():
        with suppress(P2PStoreError):
            await grid["p1"].split("half", grid.home("half"))

    await grid.up("complete:3", k=4, r=4, delta=2)
    await grid.fill((5000,))
    await grid.sync()
    monkeypatch.setattr(Splitter, "prepare", refuse)
    steps = {
        "planning": hold(monkeypatch, split.Splitting, "_make_plan"),
        "withdrawing cycles": hold(monkeypatch, split.Splitting, "_withdraw_cycles"),
        "halving": hold(monkeypatch, Splitter, "prepare"),
    }
    async with trio.open_nursery() as nursery:
        nursery.start_soon(try_to_split)
        await pass_through(grid["p1"], "split", "p1", steps)
    await shows(grid["p1"])


async def test_status_names_the_worker_that_waits_and_why(grid):
    async with filled(grid):
        await grid.stop("p2")
        await grid["p1"].put("bucket/key", b"value")
        await grid.peers["p1"].cluster.folding.visit_neighbors()
        workers = {worker.name: worker for worker in (await grid["p1"].status()).workers}
    assert workers["folding at p2"].state == "waiting"
    assert "p2 is unreachable" in workers["folding at p2"].problem
    assert workers["folding at p3"].problem == ""


def test_the_manual_lists_every_phase_in_order():
    page = (Path(__file__).parents[2] / "docs" / "membership.md").read_text("utf-8")
    rows = [line.split("|") for line in page.split("## Phases")[1].split("\n## ")[0].splitlines()]
    listed = [phase for row in rows if len(row) > 2 for phase in re.findall("`(.*?)`", row[2])]
    modules = restore, evict, leave, split, recode
    assert listed == [phase for module in modules for phase in module.Phase]
