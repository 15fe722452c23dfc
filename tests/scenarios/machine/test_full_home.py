"""The home's disk is full, while the members have room."""

import errno
import shutil
import sqlite3
from contextlib import closing

import pytest

from p2pstore import Client, UnwritableError
from p2pstore.runtime.files import open_index
from p2pstore.runtime.host.system import SystemDisk
from tests.support import content
from tests.support.confinement import run, serving, small_disk


def fill(file):
    with pytest.raises(OSError, match="No space"), file.open("ab") as filler:
        filler.write(bytes(17 * 2**20))


def test_a_peer_serves_says_so_restarts_and_recovers(tmp_path):
    home, log = tmp_path / "small" / "home", tmp_path / "log"
    members = [part for index in range(3) for part in ("--member", tmp_path / str(index))]
    stored = {}

    def check(client, step):
        for number in range(20):
            client.put(key := f"bucket/{step}/{number}", stored.setdefault(key, content(key, 5000)))
        assert {key: client.get(key) for key in stored} == stored
        return client.status().problems

    with small_disk(home.parent, "16m") as (inside, disk):
        run(inside, "--home", home, "init", "--k", 2, "--r", 1, "--delta", 0, *members)
        with serving(inside, home, log), Client(disk / "home") as client:
            assert check(client, "before") == ()
            fill(disk / "filler")
            assert f"the disk of the home {home} is full" in check(client, "full")[0]
        for step in ("restarted", "without an index"):
            if step != "restarted":
                shutil.rmtree(disk / "home" / "index")
            fill(disk / "filler")
            with serving(inside, home, log), Client(disk / "home") as client:
                assert any("kept in memory" in problem for problem in check(client, step))
                if step != "restarted":
                    (disk / "filler").unlink()
                    assert check(client, "freed") == ()
        with serving(inside, home, log) as peer, Client(disk / "home") as client:
            assert (check(client, "after"), "rebuilding" in peer.log) == ((), False)


async def test_a_full_home_serves_its_objects_alone_and_names_itself_in_refusals(grid):
    await grid.up()
    stored = await grid.fill((5000,))
    await grid.leave("p4", "p1")
    await grid.peers["p1"].mesh.directory.save()
    await grid.stop("p1")
    home = grid.home("p1")
    grid.disks["p1"].fail(errno.ENOSPC, lambda _, path: path.parent == home and path.suffix)
    await grid.start("p1")
    with pytest.raises(UnwritableError, match="agreements: ENOSPC"):
        await grid["p1"].unlink("p2")
    for name in ("p2", "p3"):
        await grid.stop(name)
    for name in ("p1", "p4"):
        assert await grid["p1"].get(f"{name}:bucket/5000") == stored[f"{name}:bucket/5000"]


@pytest.mark.parametrize("many", [False, True])
def test_a_transaction_that_fills_the_file_goes_on_whole_in_memory(tmp_path, many):
    path, schema = tmp_path / "index" / "a.db", "CREATE TABLE t (n INTEGER PRIMARY KEY, b BLOB)"
    insert, rows = "INSERT INTO t VALUES (?, ?)", [(n, bytes(3000)) for n in range(1, 50)]
    with closing(open_index(SystemDisk(), path, schema, 1)) as index:
        index.execute("PRAGMA max_page_count = 20")
        with index:
            index.execute(insert, (0, b"committed"))
        with pytest.raises(sqlite3.IntegrityError), index:
            index.executemany(insert, [(99, b"rolled back"), (0, b"twice")])
        with index:
            index.execute("UPDATE t SET b = b || '!'")
            if many:
                index.executemany(insert, iter(rows))
            for row in () if many else rows:
                index.execute(insert, row)
        assert "full" in index.problem
        assert index.execute("SELECT * FROM t").fetchall() == [(0, "committed!"), *rows]
    with closing(open_index(SystemDisk(), path, schema, 1)) as index:
        assert index.execute("SELECT * FROM t").fetchall() == [(0, b"committed")]
