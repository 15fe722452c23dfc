"""A disk has one writer, and is free again once its peer has left."""

import shutil

import pytest

from p2pstore import InvalidError, RefusedError
from p2pstore.code.parameters import Parameters
from p2pstore.daemon import enrol
from p2pstore.daemon.member_process import open_member
from p2pstore.runtime.host.system import SystemDisk
from tests.support.daemons import daemon
from tests.support.processes import cli

SMALL = ("--k", 1, "--r", 2, "--delta", 1)


def test_a_copied_home_is_refused_and_the_disks_join_again_after_a_leave(tmp_path):
    first, second, copied, third = (tmp_path / name for name in ("a", "b", "copied", "c"))
    disks = [tmp_path / f"disk{index}" for index in range(3)]
    members = [part for disk in disks for part in ("--member", disk)]
    cli("--home", first, "init", *SMALL)
    token = cli("--home", first, "invite").stdout.decode().strip()
    with daemon(tmp_path / "a.log", "--home", first, "serve"):
        assert b"recovery-kit" in cli("--home", second, "join", token, *SMALL, *members).stdout
        # Without a directory it knows nobody to ask, so only the disks can turn it away.
        shutil.copytree(second, copied, ignore=shutil.ignore_patterns("control", "directory"))
        (disks[0] / "notes").write_text("not p2pstore's")
        with daemon(tmp_path / "b.log", "--home", second, "serve") as leaver:
            cli("--home", second, "put", "-", "bucket/key", stdin=b"value")
            assert b"a disk has one writer" in cli("--home", copied, "serve", status=1).stderr
            cli("--home", second, "leave")
            assert leaver.wait(60) == 0
        assert [path.name for disk in disks for path in disk.iterdir()] == ["notes"]
        cli("--home", third, "join", token, *SMALL, *members)
        with daemon(tmp_path / "c.log", "--home", third, "serve"):
            assert cli("--home", third, "get", "b:bucket/key", "-").stdout == b"value"


async def test_a_peer_and_a_member_process_do_not_share_a_folder(grid):
    await grid.up("complete:1")
    token, folder = enrol.invite_member(grid.home("p1"), 0), grid.member("p1", 0)
    with pytest.raises(RefusedError, match="one writer"):
        async with open_member(folder, token):
            pass
    await grid.stop("p1")
    async with open_member(folder, token):
        with pytest.raises(RefusedError, match="one writer"):
            await grid.start("p1")
    await grid.start("p1")
    assert (await grid["p1"].status()).problems == ()


async def test_the_lock_follows_the_disk_and_not_the_path(grid):
    await grid.up("complete:2")
    await grid.unplug("p1", [0])
    other = SystemDisk().lock(grid.home("p1") / "unplugged-0")
    await grid.plug("p1", [0])
    assert "in use by another" in (await grid["p1"].status()).members[0].state
    other.close()

    one, two, aside = grid.member("p1", 1), grid.member("p1", 2), grid.folder / "aside"
    for source, target in [(one, aside), (two, one), (aside, two)]:
        source.rename(target)
    assert {member.state for member in (await grid["p1"].status()).members} == {"ok"}
    for index in range(6):
        with pytest.raises(BlockingIOError):
            SystemDisk().lock(grid.member("p1", index))


async def test_a_disk_of_another_cluster_is_left_to_its_own_peer(grid):
    await grid.up("complete:2")
    await grid.stop("p2")
    grid.erase("p1", [0])
    grid.member("p1", 0).symlink_to(grid.member("p2", 0))
    assert "another cluster's" in (await grid["p1"].status()).members[0].state
    await grid.start("p2")


async def test_a_member_process_is_emptied_when_its_peer_leaves(grid, tmp_path):
    await grid.up("complete:2")
    grid.erase("p1", [0])
    async with open_member(tmp_path / "remote", enrol.invite_member(grid.home("p1"), 0)) as address:
        await grid["p1"].replace_member(0, f"tcp://{address}")
        await grid["p1"].put("bucket/key", b"value")
        await grid.leave("p1")
    assert not list((tmp_path / "remote").iterdir())
    await grid.add(
        enrol.PeerSpec("p3", Parameters(1, 1, 0), members=[f"{tmp_path}/remote", f"{tmp_path}/new"])
    )


async def test_join_empties_a_disk_that_missed_its_peers_leave_and_no_other(grid):
    await grid.up(k=2)
    await grid.fill((5000,))
    shutil.copytree(grid.member("p1", 0), missed := grid.folder / "missed")
    await grid.leave("p1", "p2")
    await grid.stop("p4")

    async def join(home, disk):
        spec = enrol.PeerSpec("new", Parameters(1, 1, 0), members=[str(disk), f"{missed}-2"])
        await enrol.join(grid.home(home), spec, enrol.invite(grid.home("p2")), ())

    with pytest.raises(InvalidError, match="already a member"):
        await join("new", grid.member("p4", 0))
    await grid["p2"].evict("p4")
    await grid.sync()
    with pytest.raises(InvalidError, match="already a member"):
        await join("new", grid.member("p4", 0))
    assert grid.shard_files("p4", 0)
    with pytest.raises(InvalidError, match="stopped for good"):
        await join("p1", missed)
    await join("new", missed)
    assert not list(missed.glob("rows/*"))
