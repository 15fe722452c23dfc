"""File systems that do not count, and those that share their room."""

import os
from pathlib import Path

import psutil
import pytest

from p2pstore.runtime.host.volumes import Mount, pool_of

FIELDS = ("bsize", "frsize", "blocks", "bfree", "bavail", "files", "ffree", "favail", "flag")


def report(monkeypatch, **changed):
    real = os.statvfs

    def statvfs(path):
        found = real(path)
        values = (changed.get(name, getattr(found, f"f_{name}")) for name in FIELDS)
        return os.statvfs_result((*values, found.f_namemax))

    monkeypatch.setattr(os, "statvfs", statvfs)


@pytest.mark.parametrize(
    "unknown",
    [
        {"files": 1000, "favail": -1},
        {"files": 1000, "favail": 2**64 - 1},
        {"files": 0, "favail": 0},
        {"files": -1, "favail": 0},
        {"blocks": 0, "bavail": 0},
    ],
    ids=str,
)
async def test_what_is_not_counted_has_not_run_out(grid, monkeypatch, unknown):
    report(monkeypatch, **unknown)
    await grid.up("complete:1")
    await grid["p1"].put("bucket/key", b"value")
    assert (await grid["p1"].status()).problems == ()


@pytest.mark.parametrize(("pools", "sharing"), [("aaaaaa", 6), ("aabbcc", 2), ("abcdef", 1)])
async def test_the_room_of_one_pool_counts_once(grid, monkeypatch, pools, sharing):
    mounts = [(f"{p}/disk{i}", str(grid.member("p1", i)), "zfs") for i, p in enumerate(pools)]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    report(monkeypatch, frsize=2**20, blocks=10_000, bavail=96 + 600)
    await grid.up("complete:1")
    assert await grid.peers["p1"].cluster.writer.room() == 3 * (600 * 2**20 // sharing)


@pytest.mark.parametrize(
    ("kind", "first", "shared", "separate"),
    [
        ("zfs", "tank", "tank/b/c", "tanker/a"),
        ("btrfs", "/dev/sda1", "/dev/sda1", "/dev/sda2"),
        ("apfs", "/dev/disk3s1", "/dev/disk3s5s1", "/dev/disk4s1"),
        ("nfs4", "nas:/a", "nas:/b", "other:/a"),
        ("ceph", "[::1]:6789:/a", "[::1]:6789:/b", "[::2]:6789:/a"),
        ("cifs", "//nas/a", "//nas/b", "//other/a"),
    ],
)
def test_a_pool_is_known_by_the_source_of_the_nearest_mount(kind, first, shared, separate):
    mounts = [Mount("/dev/root", "/", "ext4"), Mount("hidden", "/mnt/a", "xfs")]
    mounts += (
        Mount(s, f"/mnt/{p}", kind) for p, s in zip("abc", (first, shared, separate), strict=True)
    )
    a, b, c, plain = (
        pool_of(Path(f"/mnt/{name}/member"), mounts) for name in ("a", "b", "c", "ab")
    )
    assert (a == b, a == c, plain) == (True, False, None)
