"""A state that a calamity has left, and at once a change: no key may then be called absent."""

import errno
import shutil
from contextlib import suppress
from dataclasses import replace

import pytest

from p2pstore import P2PStoreError, RefusedError, UnrecoverableError
from p2pstore.daemon import recovery
from p2pstore.membership.restore.from_kit import RestoreOptions
from p2pstore.runtime.host.system import system_runtime
from tests.scenarios.losses.support import BLOCK, NEW, OLD, copy_home, problems, snapshot, swap, up
from tests.scenarios.losses.test_sequences import (
    alone,
    serve_the_copy_for_a_while,
    write_what_a_copy_never_sees,
)


async def up_to_split(grid):
    await grid.up("complete:3", k=4, r=4, delta=2, block_bytes=BLOCK)
    await grid["p1"].put("bucket/old", OLD)
    await grid.sync()


async def lose_every_witness(grid):
    """p1 is restored after its neighbors' parity was replaced, so nobody can list what it had."""
    await up_to_split(grid)
    await grid.destroy("p1")
    for name in ("p2", "p3"):
        grid.erase(name, range(4, 8))
        await grid[name].replace_member(wait=False)
    await grid.restore("p1", start=False)
    snapshot(grid, "p1")
    await grid.start("p1")
    await grid["p1"].sync(30)


async def check_still_in_doubt(grid):
    await grid["p1"].sync(30)
    with pytest.raises(UnrecoverableError):
        await grid["p1"].get("bucket/old")
    assert await problems(grid, "p1")


async def lose_home(grid):
    """Returns the members, which are moved out of it first."""
    await grid.stop("p1")
    (grid.home("p1") / "disks").rename(saved := grid.folder / "saved")
    shutil.rmtree(grid.home("p1"))
    return members_in(saved)


def members_in(folder):
    return [*map(str, sorted(folder.iterdir()))]


@pytest.mark.parametrize("full", [False, True])
async def test_a_leave_keeps_the_writes_that_a_copy_never_saw(grid, full):
    await write_what_a_copy_never_sees(grid, "old", "alone")
    await serve_the_copy_for_a_while(grid)
    if full:
        grid.disks["p1"].fail(errno.ENOSPC, lambda op, path: op == "write" and "rows" in path.parts)
    await grid.start("p1")
    if full:
        with pytest.raises(RefusedError, match="yet to settle"):
            await grid["p1"].leave("p2", timeout=5)
        grid.disks["p1"].heal()
        await grid["p1"].sync(30)
    await grid.leave("p1", "p2")
    assert await grid["p2"].get("p1:bucket/alone") == NEW


async def test_a_split_keeps_the_writes_that_a_copy_never_saw(grid):
    await up_to_split(grid)
    snapshot(grid, "p1")
    async with alone(grid):
        await grid["p1"].put("bucket/key", NEW)
    await serve_the_copy_for_a_while(grid)
    for name in ("p2", "p3"):
        await grid.stop(name)
    await grid.start("p1")
    await grid.split("p1", "half")
    for name in ("p2", "p3"):
        await grid.start(name)
    for _ in range(2):
        await grid.sync()
    assert await grid["p2"].get("p1:bucket/key") == NEW


async def test_a_peer_that_nobody_can_vouch_for_does_not_split(grid):
    await lose_every_witness(grid)
    with pytest.raises(RefusedError, match="nobody can list"):
        await grid.split("p1", "half")
    await check_still_in_doubt(grid)
    await grid["p1"].give_up(confirm=True)
    await grid.sync()
    await grid.split("p1", "half")


@pytest.mark.parametrize("source", ["token", "kit", "backup"])
async def test_a_new_home_on_the_same_disks_knows_that_nobody_can_vouch_for_them(grid, source):
    await lose_every_witness(grid)
    kit = recovery.make_kit(grid.home("p1"))
    if source == "backup":
        await grid.stop("p1")
        swap(grid, "p1", lambda name: name != "disks")
    elif source == "kit":
        await recovery.restore(grid.home("p1"), kit, "p1", RestoreOptions(await lose_home(grid)))
    else:
        await grid.restore("p1", start=False, members=await lose_home(grid))
    await grid.start("p1")
    await check_still_in_doubt(grid)


async def test_sync_ends_a_rebuild_that_has_nothing_to_repair(grid):
    await up(grid)
    await grid.destroy("p1")
    await grid.restore("p1")
    await grid["p1"].sync(30)  # The repair worker's own period is twice that.
    assert {member.state for member in (await grid["p1"].status()).members} == {"ok"}


async def test_old_disks_restored_unheard_give_way_to_a_restore_that_was_heard(grid, monkeypatch):
    async def restore(home, members, step):
        def random_bytes(count, real=system_runtime().random_bytes):  # noqa: B008
            return bytes([step]) if count == 1 else real(count)

        runtime = replace(system_runtime(), random_bytes=random_bytes)
        monkeypatch.setattr(recovery, "system_runtime", lambda: runtime)
        await recovery.restore(grid.home(home), kit, "p1", RestoreOptions(members))

    await up(grid)
    kit = recovery.make_kit(grid.home("p1"))
    members = await lose_home(grid)
    copy_home(grid.folder / "saved", backup := grid.folder / "backup")
    await restore("p1", members, 0)
    await grid.start("p1")
    async with alone(grid):
        await grid["p1"].put("bucket/new", NEW)
    for name in ("p2", "p3"):
        await grid.stop(name)
    await restore("stale", members_in(backup), 255)
    for name in ("p2", "p3"):
        await grid.start(name)
    with suppress(P2PStoreError):
        await grid.start("stale")
    assert "stale" not in grid.clients
    await grid.start("p1")
    assert await grid["p1"].get("bucket/new") == NEW
