import threading
import time
from functools import partial

import pytest
import trio

from p2pstore.runtime.host.threads import Threads
from p2pstore.runtime.seam import Habit, offload
from p2pstore.runtime.tasks import gather


async def test_every_job_gets_its_own_result_or_error():
    threads = Threads()
    assert await gather(lambda n: offload(threads, lambda: n * n), range(3000), 40) == [
        n * n for n in range(3000)
    ]
    with pytest.raises(ZeroDivisionError):
        await offload(threads, lambda: 1 / 0)


async def test_jobs_that_block_all_get_a_thread():
    threads, barrier = Threads(), threading.Barrier(30, timeout=60)
    assert sorted(await gather(lambda _: offload(threads, barrier.wait), range(30))) == [*range(30)]


async def test_a_job_that_hangs_holds_up_neither_earlier_results_nor_later_jobs():
    threads, release, finished = Threads(), threading.Event(), threading.Event()

    def hang():
        release.wait(60)
        finished.set()

    async with trio.open_nursery() as nursery:
        for _ in range(5):
            nursery.start_soon(offload, threads, hang)
            assert await gather(lambda n: offload(threads, lambda: n), range(12)) == [*range(12)]
        nursery.cancel_scope.cancel()
    assert not finished.is_set()
    release.set()
    assert await offload(threads, lambda: finished.wait(60))


async def test_jobs_that_always_wait_each_get_a_thread_without_being_seen_to_stall(monkeypatch):
    monkeypatch.setattr("p2pstore.runtime.host.threads._TICK_SECONDS", 600)
    threads, habit, barrier = Threads(), Habit(), threading.Barrier(5, timeout=60)
    met = []
    await threads([partial(time.sleep, 0.001)] * 20, [habit] * 20)
    await threads([lambda: met.append(barrier.wait())] * 5, [habit] * 5)
    assert sorted(met) == [*range(5)]
