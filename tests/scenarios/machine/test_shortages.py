"""What a process lacks never counts against a disk."""

import errno
import os
import resource
import threading
from contextlib import contextmanager

import pytest
import trio

from p2pstore.daemon import enrol
from p2pstore.daemon.member_process import open_member
from p2pstore.disks.jobs import JobQueue
from p2pstore.errors import ExhaustedError
from p2pstore.runtime.host.system import SystemDisk
from p2pstore.runtime.host.threads import Threads
from tests.support import content

DATA = content(1, 40_000)


@contextmanager
def no_new_files():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def failing(error, when=lambda *_: True):
    def fault(operation, path):
        if when(operation, path):
            raise error

    return fault


async def check_unharmed(grid, cause):
    status = await grid["p1"].status()
    assert {member.state for member in status.members} == {"ok"}
    assert any(cause in problem for problem in status.problems)
    assert not grid.peers["p1"].cluster.index.damage


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (OSError(errno.EMFILE, ""), "out of open files"),
        (OSError(errno.ENFILE, ""), "the whole system"),
        (OSError(errno.ENOMEM, ""), "out of memory"),
        (MemoryError(), "out of memory"),
    ],
)
async def test_requests_fail_with_the_cause_and_every_member_stays(grid, error, cause):
    await grid.up("complete:1")
    await grid["p1"].put("bucket/key", DATA)
    grid.disks["p1"].fault = failing(error)
    with pytest.raises(ExhaustedError, match=cause):
        await grid["p1"].put("bucket/other", DATA)
    with pytest.raises(ExhaustedError, match=cause):
        await grid["p1"].get("bucket/key")
    await check_unharmed(grid, cause)
    grid.disks["p1"].heal()
    assert await grid["p1"].get("bucket/key") == DATA
    assert (await grid["p1"].status()).problems == ()


@pytest.mark.parametrize("step", ["write", "rename", "sync"])
@pytest.mark.parametrize("name", ["p1", "p2"])
async def test_a_write_or_fold_that_a_shortage_cuts_off_is_finished_or_undone(grid, name, step):
    await grid.up("complete:2")
    await grid["p1"].put("bucket/key", DATA)
    rows = grid.member(name, 4) / "rows"
    grid.disks[name].fault = failing(
        OSError(errno.EMFILE, ""), lambda op, path: op == step and path.is_relative_to(rows)
    )
    if name == "p1":
        with pytest.raises(ExhaustedError):
            await grid["p1"].put("bucket/other", DATA)
    else:
        await grid["p1"].put("bucket/other", DATA)
    grid.disks[name].heal()
    await grid["p1"].put("bucket/last", DATA)
    await grid[name].status()
    await grid.sync()
    await grid["p1"].compact()
    await grid.sync()
    grid.check_parity()


@pytest.mark.threads
async def test_a_process_without_descriptors_keeps_local_and_remote_members(grid, tmp_path):
    await grid.up("complete:1")
    grid.erase("p1", [0])
    async with open_member(tmp_path / "remote", enrol.invite_member(grid.home("p1"), 0)) as address:
        await grid["p1"].replace_member(0, f"tcp://{address}")
        await grid["p1"].put("bucket/key", DATA)
        remote = grid.peers["p1"].cluster.roster.places[0]
        with no_new_files():
            await check_unharmed(grid, "out of open files")
            remote.session = b""  # So that it has to dial.
            await grid.peers["p1"].cluster.roster.refresh()
            await check_unharmed(grid, "out of open files")
        assert (await grid["p1"].status()).problems == ()
        assert await grid["p1"].get("bucket/key") == DATA


def test_a_disk_waits_a_moment_for_a_descriptor(tmp_path, monkeypatch):
    refusals, real = [OSError(errno.EMFILE, "")] * 3, os.open

    def sparing(*arguments):
        if refusals:
            raise refusals.pop()
        return real(*arguments)

    monkeypatch.setattr(os, "open", sparing)
    assert SystemDisk().write(tmp_path / "file", [b"four"]).size == 4


def refuse(_):
    raise RuntimeError("can't start new thread")


async def test_disk_jobs_run_even_if_no_thread_can_be_started(monkeypatch):
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert await JobQueue(Threads()).job(lambda: "done", 60) == "done"


async def test_a_disk_whose_job_gets_no_thread_is_not_taken_for_hung(monkeypatch, nursery):
    pool, entered, released = Threads(), threading.Event(), threading.Event()
    nursery.start_soon(pool, [lambda: (entered.set(), released.wait(60))])
    while not entered.is_set():
        await trio.sleep(0.01)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    queue = JobQueue(pool)
    with pytest.raises(ExhaustedError, match="out of threads"):
        await queue.job(lambda: None, 0.5)
    released.set()
    assert await queue.job(lambda: "done", 60) == "done"
