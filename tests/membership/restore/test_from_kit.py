"""Restoring from a kit, with whatever an operator may bring."""

import errno
import shutil

import pytest

from p2pstore import InvalidError, NotFoundError, RefusedError
from p2pstore.code.parameters import Parameters
from p2pstore.daemon import enrol, recovery
from p2pstore.daemon.member_process import open_member
from p2pstore.disks import marker
from p2pstore.home.kit import Kit
from p2pstore.membership.restore.from_kit import RestoreOptions
from tests.support import content
from tests.support.grid import until


async def lose_home(grid, name):
    """Returns where its disks are now."""
    if name in grid.peers:
        await grid.stop(name)
    return move_disks_out(grid, name)


def move_disks_out(grid, name):
    saved = grid.folder / f"disks-of-{name}"
    if not saved.exists():
        (grid.home(name) / "disks").rename(saved)
    shutil.rmtree(grid.home(name))
    return sorted(saved.iterdir())


async def restore(grid, kit, name, disks, home=None, **wishes):
    wanted = RestoreOptions([*map(str, disks)], **wishes)
    return (await recovery.restore(grid.home(home or name), kit, name, wanted)).warnings


def files(disks):
    return {path: path.read_bytes() for d in disks for path in d.rglob("*") if path.is_file()}


async def test_a_site_alone_comes_back_from_some_of_its_disks_in_any_order(grid, tmp_path):
    await grid.add(enrol.PeerSpec("p1", Parameters(3, 3, 0), 16384))
    kit = recovery.make_kit(grid.home("p1"))
    stored = await grid.fill()
    disks = await lose_home(grid, "p1")
    assert not any(b"listen" in data or grid.secret in data for data in files(disks).values())
    (disks[5] / marker.COPY_FILE).write_bytes(b"torn")
    given = [disks[5], tmp_path / "new", disks[1], disks[4], disks[3]]
    warnings = await restore(grid, kit, "p1", given)
    assert "new was empty, and will be rebuilt as member 0" in warnings[0]
    assert "member 2 was not listed" in warnings[1]
    await grid.start("p1")
    assert await grid.read("p1", stored) == stored
    assert (await grid["p1"].replace_member()).members == (2,)
    await grid["p1"].put("bucket/later", b"later")
    await grid.sync()
    assert (await grid["p1"].status()).problems == ()


async def test_a_site_that_was_never_served_comes_back(grid):
    enrol.create(grid.home("p1"), enrol.PeerSpec("p1", Parameters(2, 2, 1)))
    kit = recovery.make_kit(grid.home("p1"))
    await restore(grid, kit, "p1", await lose_home(grid, "p1"))
    await grid.start("p1")
    await grid["p1"].put("bucket/key", b"value")
    assert (await grid["p1"].status()).problems == ()


async def test_the_wrong_kit_name_or_disks_are_refused_and_nothing_is_written(grid, tmp_path):
    await grid.up("complete:2")
    kit = recovery.make_kit(grid.home("p1"))
    ours, theirs = await lose_home(grid, "p1"), await lose_home(grid, "p2")
    shutil.copytree(ours[0], clone := tmp_path / "clone")
    before = files(ours + theirs)
    for given, name, disks, cause in [
        (Kit(bytes(32), kit.id, "p1"), "p1", ours, "different networks"),
        (kit, "p1", theirs, "the disks of p2, not of p1"),
        (kit, "p9", ours, "the disks of p1, not of p9"),
        (kit, "p1", [*ours[:5], theirs[5]], "5 is a disk of p2"),
        (kit, "p1", [*ours[:5], clone], "are both member 0"),
        (kit, "p1", [*ours, tmp_path / "extra"], "7 members are listed"),
        (kit, "p1", [*ours[:5], ours[0]], "same place"),
        (kit, "p1", [tmp_path / "unmounted"], "mount the site's disks"),
        (kit, "p1", [], "mount the site's disks"),
    ]:
        with pytest.raises((InvalidError, NotFoundError), match=cause):
            await restore(grid, given, name, disks)
        assert not grid.home(name).exists()
    assert files(ours + theirs) == before


async def test_a_daemon_that_still_runs_is_not_restored(grid, tmp_path):
    await grid.up("complete:2")
    kit = recovery.make_kit(grid.home("p1"))
    with pytest.raises(RefusedError, match="in use by another daemon"):
        await restore(grid, kit, "p1", (grid.home("p1") / "disks").iterdir(), "new")
    shutil.copytree(grid.home("p1") / "disks", tmp_path / "clones")
    with pytest.raises(RefusedError, match="p1 still answers"):
        await restore(grid, kit, "p1", (tmp_path / "clones").iterdir(), "new")


async def test_a_home_that_turns_up_after_a_restore_on_its_disks_is_not_served(grid):
    await grid.up("complete:1")
    kit = recovery.make_kit(grid.home("p1"))
    await grid.stop("p1")
    await restore(grid, kit, "p1", (grid.home("p1") / "disks").iterdir(), "new")
    with pytest.raises(RefusedError, match="has been restored"):
        await grid.start("p1")
    await grid.start("new")


async def test_the_disks_of_a_site_that_was_evicted_or_restored_since_are_refused(grid):
    await grid.up()
    kit = recovery.make_kit(grid.home("p1"))
    stored = await grid.fill((5000,))
    replaced = await lose_home(grid, "p1")
    await grid.restore("p1")
    await grid.sync()
    await grid.stop("p1")
    with pytest.raises(RefusedError, match=r"restored at .* since these disks were written"):
        await restore(grid, kit, "p1", replaced, "old")

    # With nobody to ask it is made, and gives way as soon as it meets a peer.
    for name in ("p2", "p3", "p4"):
        await grid.stop(name)
    await restore(grid, kit, "p1", replaced, "old")
    for name in ("p2", "p3", "p4"):
        await grid.start(name)
    with pytest.raises(RefusedError, match="has been restored"):
        await grid.start("old")
    await grid.start("p1")

    evicted = await lose_home(grid, "p4")
    await grid["p2"].evict("p4")
    with pytest.raises(RefusedError, match="p2 has its objects"):
        await restore(grid, kit, "p4", evicted)
    assert await grid.read("p1", stored) == stored


async def test_a_half_that_was_never_served_comes_back_with_the_kit_of_the_whole(grid):
    await grid.up("complete:2", k=4, r=4, delta=2)
    kit = recovery.make_kit(grid.home("p1"))
    stored = await grid.fill()
    await grid["p1"].split("half", grid.home("half"))
    disks = {name: await lose_home(grid, name) for name in ("half", "p2", "p1")}
    for name in disks:
        await restore(grid, kit, name, disks[name])
        await grid.start(name)
    await grid.sync()
    assert await grid.read("half", stored) == stored
    assert (await grid["half"].status()).neighbors == ("p1", "p2")


async def test_a_kit_and_a_live_peer_do_without_the_disks(grid):
    await grid.up()
    stored = await grid.fill((5000,))
    await grid.peers["p1"].mesh.directory.save()
    kit = recovery.make_kit(grid.home("p1"))
    await grid.destroy("p1")
    assert "what other peers know" in (await restore(grid, kit, "p1", []))[0]
    await grid.start("p1")
    await grid.sync()
    assert await grid.read("p1", stored) == stored


async def test_member_processes_give_back_the_copy_also_after_an_earlier_restore(grid, tmp_path):
    await grid.add(enrol.PeerSpec("p1", Parameters(1, 1, 0), 16384))
    kit = recovery.make_kit(grid.home("p1"))
    await grid["p1"].put("bucket/key", content(1, 40_000))
    tokens = [enrol.invite_member(grid.home("p1"), index) for index in range(2)]
    disks = await lose_home(grid, "p1")
    async with open_member(disks[0], tokens[0]) as a, open_member(disks[1], tokens[1]) as b:
        for _ in range(2):
            assert await restore(grid, kit, "p1", [f"tcp://{b}", f"tcp://{a}"]) == ()
            await grid.start("p1")
            assert await grid["p1"].get("bucket/key") == content(1, 40_000)
            assert (await grid["p1"].status()).problems == ()
            await grid.destroy("p1")


async def test_settings_come_back_but_https_never_as_plain_http(grid):
    enrol.create(grid.home("p1"), enrol.PeerSpec("p1", Parameters(1, 1, 0), max_neighbors=7))
    config = grid.home("p1") / "config.toml"
    edited = config.read_text().replace('s3 = ""', 's3 = "127.0.0.1:0"').replace("= 30", "= 9")
    config.write_text(edited.replace('tls_certificate = ""', 'tls_certificate = "site.pem"'))
    await grid.start("p1")
    kit = recovery.make_kit(grid.home("p1"))
    (warning,) = await restore(grid, kit, "p1", await lose_home(grid, "p1"))
    assert "site.pem is gone, so S3 is off" in warning
    assert {"max_neighbors = 7", "scrub_days = 9", 's3 = ""'} < {*config.read_text().splitlines()}


async def test_status_fails_while_no_member_has_the_present_copy(grid):
    await grid.up("complete:2")
    grid.disks["p1"].fail(errno.EIO, lambda _, path: path.name.startswith(marker.COPY_FILE))
    await grid["p1"].unlink("p2")
    assert any("copy of the home" in p for p in (await grid["p1"].status()).problems)
    grid.disks["p1"].heal()
    assert not any("copy of the home" in p for p in (await grid["p1"].status()).problems)


async def test_a_new_member_gets_a_copy(grid):
    await grid.up("complete:1")
    grid.erase("p1", [0])
    await grid["p1"].replace_member()
    await until((grid.member("p1", 0) / marker.COPY_FILE).exists)


async def test_disks_from_a_backup_take_the_agreements_that_the_network_knows(grid, tmp_path):
    await grid.up("complete:2")
    kit = recovery.make_kit(grid.home("p1"))
    await grid.stop("p1")
    shutil.copytree(grid.home("p1") / "disks", backup := tmp_path / "backup")
    await grid.start("p1")
    await grid.add(enrol.PeerSpec("p3", Parameters(3, 3, 1), 16384), ["p1", "p2"])
    await grid.destroy("p1")
    assert "missed a later start" in (await restore(grid, kit, "p1", backup.iterdir()))[0]
    assert (await grid.start("p1")).mesh.neighbor_names == ("p2", "p3")


async def test_a_site_without_disks_is_rebuilt_from_sites_that_had_only_disks(grid):
    await grid.up()
    kit = recovery.make_kit(grid.home("p1"))
    stored = await grid.fill()
    await grid.sync()
    await grid.destroy("p1")
    disks = {name: await lose_home(grid, name) for name in ("p2", "p3", "p4")}
    for name in disks:
        await restore(grid, kit, name, disks[name])
        await grid.start(name)
    assert await grid.read("p2", stored) == stored
    await restore(grid, kit, "p1", [], meet=[grid.address("p3")])
    await grid.start("p1")
    await grid.sync()
    assert await grid.read("p1", stored) == stored
