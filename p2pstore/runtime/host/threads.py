"""Runs blocking work on as few threads as keep it moving.

A change to a row is a dozen small jobs at once. With a thread for each, they pass the GIL around
at every system call, which costs several times the work. So one thread takes jobs in turn, unless
they are known to wait for a device. Others join in when one stalls: a disk is slow, or has hung.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest

import trio

from p2pstore.runtime.seam import Habit, T, offload

# Enough that threads stuck on hung disks leave room for the healthy ones.
MAX_THREADS = 1024
_TICK_SECONDS = 0.005
_QUICK_JOBS_PER_TICK = 2
_IDLE_SECONDS = 10.0
# Waiting for less than this costs less than another thread would.
_BRIEF_SECONDS = 100e-6
# A busy processor makes some jobs wait, but only a device makes them all.
_WAITS_IN_A_ROW = 16


def _waited() -> float:
    """A clock that runs while this thread does not."""
    return time.perf_counter() - time.thread_time()


@dataclass
class _Batch:
    left: int
    token: trio.lowlevel.TrioToken
    waiter: trio.lowlevel.Task | None

    def finish(self) -> None:
        if self.waiter:
            trio.lowlevel.reschedule(self.waiter)

    def abandon(self, _: object) -> trio.lowlevel.Abort:
        self.waiter = None
        return trio.lowlevel.Abort.SUCCEEDED


class Threads:
    """The `Pool` of a real machine, for the tasks of one trio run at a time."""

    def __init__(self) -> None:
        self._jobs: deque[tuple[Callable[[], None], Habit | None, _Batch]] = deque()
        self._idle: list[threading.Lock] = []
        self._count = 0
        self._lock = threading.Lock()
        """Guards `_idle`, `_count`, and what is left of each batch."""
        self._begun = 0
        self._watching = False

    async def __call__(
        self, jobs: Sequence[Callable[[], None]], habits: Sequence[Habit] = (), /
    ) -> None:
        await trio.lowlevel.checkpoint_if_cancelled()
        if not jobs:
            return
        batch = _Batch(len(jobs), trio.lowlevel.current_trio_token(), trio.lowlevel.current_task())
        first = not self._jobs
        self._jobs.extend([(job, habit, batch) for job, habit in zip_longest(jobs, habits)])
        waiting = sum(habit.waits_in_a_row >= _WAITS_IN_A_ROW for habit in habits)
        self._wake(min(len(jobs), waiting + 1) if waiting else first)
        if not self._watching:
            self._watching = True
            trio.lowlevel.spawn_system_task(self._watch)
        await trio.lowlevel.wait_task_rescheduled(batch.abandon)

    async def _watch(self) -> None:
        try:
            while True:
                begun, queued = self._begun, len(self._jobs)
                await trio.sleep(_TICK_SECONDS)
                if self._begun - begun < min(queued, _QUICK_JOBS_PER_TICK):
                    if not self._wake(len(self._jobs)):
                        self._do_without()
                elif not self._jobs:
                    return
        finally:
            self._watching = False

    def _wake(self, count: int) -> bool:
        """False if the system has too few threads to give. It is asked again at the next tick."""
        for _ in range(count):
            with self._lock:
                if self._idle:
                    self._idle.pop().release()
                elif self._count < MAX_THREADS:
                    try:
                        threading.Thread(target=self._serve, daemon=True).start()
                    except (RuntimeError, MemoryError):
                        return False
                    self._count += 1
        return True

    def _do_without(self) -> None:
        """With no thread at all, stalling the event loop is better than doing nothing."""
        for _, habit, _ in self._jobs.copy():
            if habit:
                habit.starved = True
        while not self._count and self._take_one():
            pass

    def _serve(self) -> None:
        bell = threading.Lock()
        bell.acquire()
        while True:
            while self._take_one():
                pass
            with self._lock:
                self._idle.append(bell)
            if not bell.acquire(timeout=_IDLE_SECONDS):
                with self._lock:
                    if bell in self._idle:
                        self._idle.remove(bell)
                        self._count -= 1
                        return
                bell.acquire()

    def _take_one(self) -> bool:
        try:
            job, habit, batch = self._jobs.popleft()
        except IndexError:
            return False
        self._begun += 1
        if habit:
            habit.starved = False
        began = _waited()
        job()
        if habit:
            brief = _waited() - began < _BRIEF_SECONDS
            habit.waits_in_a_row = 0 if brief else habit.waits_in_a_row + 1
        with self._lock:
            batch.left -= 1
            last = not batch.left
        if last:
            with suppress(trio.RunFinishedError):
                batch.token.run_sync_soon(batch.finish)
        return True


_POOL = trio.lowlevel.RunVar[Threads]("threads")


def _shared() -> Threads:
    try:
        return _POOL.get()
    except LookupError:
        _POOL.set(pool := Threads())
        return pool


async def shared_pool(jobs: Sequence[Callable[[], None]], habits: Sequence[Habit] = (), /) -> None:
    """The `Pool` of the current trio run, for code that has no `Runtime`."""
    await _shared()(jobs, habits)


async def in_thread(work: Callable[[], T]) -> T:
    """Run long blocking work, such as a hash or a flush, on a thread that it has to itself.

    When cancelled it returns at once, and the work may still run.
    """

    async def alone(jobs: Sequence[Callable[[], None]], _: Sequence[Habit] = (), /) -> None:
        await shared_pool(jobs, [Habit(_WAITS_IN_A_ROW)])

    return await offload(alone, work)


async def call_users_code(work: Callable[[], T]) -> T:
    """Call a file object that a user gave us, as `in_thread` would.

    Only this runs on trio's own threads, since it may use `trio.from_thread` or contextvars.
    """
    return await trio.to_thread.run_sync(work, abandon_on_cancel=True)  # noqa: TID251
