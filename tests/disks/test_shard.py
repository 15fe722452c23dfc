import errno
import threading
from contextlib import closing, suppress

import pytest
import trio

from p2pstore import CorruptError
from p2pstore.disks import shard
from p2pstore.disks.interface import FullError, MemberError
from p2pstore.disks.jobs import JobQueue, attempt_all
from p2pstore.disks.shard import CHECKED_BYTES, Shard, ShardHeader
from p2pstore.model.manifest import Manifest
from p2pstore.runtime.host.system import SystemDisk, system_runtime
from tests.support import content


def encoded(body, generation=1):
    header = ShardHeader("0123456789abcdef", 2, 3, generation, len(body), Manifest(2, b"\3\4"))
    return b"".join(shard.encode(header, body))


def read(path, raw, offset=0, length=10**6):
    path.write_bytes(raw)
    with closing(SystemDisk().open(path)) as file:
        return bytes(Shard.parse(file).read(offset, length))


def test_every_flipped_or_missing_byte_is_noticed(tmp_path):
    raw = encoded(b"a short body")
    assert read(tmp_path / "shard", raw) == b"a short body"
    for position in range(len(raw)):
        flipped = raw[:position] + bytes([raw[position] ^ 1]) + raw[position + 1 :]
        for damaged in (flipped, raw[:position]):
            with pytest.raises(CorruptError):
                read(tmp_path / "shard", damaged)


def test_a_range_needs_only_its_own_part_of_the_body(tmp_path):
    body = content(1, 3 * CHECKED_BYTES + 5)
    raw = encoded(body)[:-1]
    assert read(tmp_path / "shard", raw, CHECKED_BYTES - 1, 2) == body[CHECKED_BYTES - 1 :][:2]
    assert read(tmp_path / "shard", raw, len(body), 10) == b""


def test_a_body_does_not_pass_under_another_generations_header(tmp_path):
    old, new = encoded(b"old body", 1), encoded(b"new body", 2)
    with pytest.raises(CorruptError):
        read(tmp_path / "shard", new[:-16] + old[-16:])


async def test_a_hung_disk_is_given_up_and_left_alone_until_it_answers():
    queue, released = JobQueue(system_runtime().pool), threading.Event()
    with pytest.raises(MemberError, match="hung"):
        await queue.job(released.wait, 0.5)
    with pytest.raises(MemberError, match="hung"):
        await queue.job(pytest.fail, 60)
    released.set()
    with trio.fail_after(60):
        while True:
            with suppress(MemberError):
                assert await queue.job(lambda: "answer", 60) == "answer"
                break
            await trio.sleep(0.01)


async def test_a_hung_disk_costs_the_others_in_its_batches_neither_results_nor_turns():
    pool, released = system_runtime().pool, threading.Event()
    hung, healthy = JobQueue(pool), JobQueue(pool)
    outcomes = []

    async def both():
        jobs = {0: hung.job(released.wait, 600), 1: healthy.job(lambda: "answer", 600)}
        outcomes.append(await attempt_all(jobs))

    with trio.fail_after(60):
        async with trio.open_nursery() as nursery:
            for _ in range(30):
                nursery.start_soon(both)
                assert await healthy.job(lambda: "mine", 600) == "mine"
            assert not outcomes
            released.set()
    assert outcomes == [({0: True, 1: "answer"}, {})] * 30


async def test_a_batch_tells_each_failure_apart_and_keeps_what_finished_before_its_deadline():
    pool, released = system_runtime().pool, threading.Event()

    def full():
        raise OSError(errno.ENOSPC, "no room")

    works = [lambda: "answer", full, released.wait]
    results, errors = await attempt_all({i: JobQueue(pool).job(w, 2) for i, w in enumerate(works)})
    released.set()
    assert results == {0: "answer"}
    assert [(type(e), str(e)) for e in errors.values()] == [
        (FullError, "no room"),
        (MemberError, "hung"),
    ]
