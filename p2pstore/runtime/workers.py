"""Background jobs, and the registry that runs them and says how they are doing.

A job is a function that makes one pass: it looks at what is stored, does what follows from that,
and returns. It keeps no queue, so a crash or a missed wake-up loses nothing but time.

| State | Meaning | Ends with |
|---|---|---|
| working | A pass is running, or is due | The end of the pass |
| idle | The last pass succeeded | A `wake`, or the end of its period |
| waiting | The last pass failed, and `problem` says why | A `wake`, or the end of its back-off |
"""

import logging
import math
from collections.abc import Awaitable, Callable, Iterator
from enum import Enum, auto
from typing import Literal, TypeAlias

import trio

from p2pstore.errors import NotYetError, P2PStoreError, UnreachableError
from p2pstore.runtime import tasks
from p2pstore.runtime.pacing import Backoff

log = logging.getLogger(__name__)

WorkerState: TypeAlias = Literal["working", "idle", "waiting"]
Job: TypeAlias = Callable[[], Awaitable[None]]

_FIRST_DELAY_SECONDS = 0.25
_MAX_DELAY_SECONDS = 30.0


class Duty(Enum):
    """What a worker's passes are for, which decides whether `sync` waits for them."""

    PROTECT = auto()
    """Data is less safe until it is done. Every `sync` waits."""
    RECLAIM = auto()
    """It frees space, and busy clients keep it going. Only a full `sync` waits."""
    WATCH = auto()
    """It never ends, or its own command follows it. No `sync` waits."""


class Worker:
    """Runs `job` at the start, when woken, every `period` seconds, and again after a failure.

    `name` says what it is doing, as in "folding at paris". It takes a `rest` between passes, so
    that work which is asked for often is done in batches. Its first pass waits for `delay`.
    """

    def __init__(
        self,
        name: str,
        duty: Duty,
        job: Job,
        period: float = math.inf,
        *,
        rest: float = 0.0,
        delay: float = 0.0,
    ) -> None:
        self.name = name
        self.duty = duty
        self.problem = ""
        """Why the last pass failed, or "" if it did not."""
        self.unreachable = False
        """Whether the last pass failed because a peer did not answer."""
        self.stopped = False
        self._job = job
        self._period = period
        self._rest = rest
        self._delay = delay
        self._scope = trio.CancelScope()
        self._bell = tasks.Bell()
        self._hurry = tasks.Bell()
        self._ended = trio.Event()
        self._in_pass = False
        self._wanted = 1
        self._finished = 0

    @property
    def idle(self) -> bool:
        """Whether a whole pass has run since the last wake. That pass may have failed."""
        return self.has_run(self._wanted)

    @property
    def state(self) -> WorkerState:
        if self.problem:
            return "waiting"
        return "working" if self._in_pass or not (self.idle or self._delay) else "idle"

    def wake(self) -> None:
        """Ask for another pass, which begins after any that is running."""
        self._wanted += 1
        self._bell.ring()

    def ask(self) -> int:
        """Wake it, and return the number by which `has_run` knows that pass."""
        self.wake()
        return self._wanted

    def has_run(self, asked: int) -> bool:
        return self.stopped or self._finished >= asked

    async def complete_pass(self) -> None:
        """Return once a pass that began after this call has ended. It may fail: see `problem`."""
        asked = self.ask()
        while not self.has_run(asked):
            self.skip_rest()
            await self._ended.wait()

    def skip_rest(self) -> None:
        self._hurry.ring()

    def stop(self) -> None:
        """Cancel it for good, and release whoever waits for a pass."""
        self.stopped = True
        self._scope.cancel()
        self._ended.set()

    async def run(self) -> None:
        backoff = Backoff(_FIRST_DELAY_SECONDS, _MAX_DELAY_SECONDS)
        try:
            with self._scope:
                if self._delay:
                    await trio.sleep(self._delay)
                while not self.stopped:
                    await self._make_pass()
                    if self.problem:
                        await trio.sleep(_FIRST_DELAY_SECONDS)  # No wake-up makes it a hot loop.
                        await self._bell.wait(backoff.take())
                    else:
                        await self._hurry.wait(self._rest)
                        await self._bell.wait(self._period)
                        backoff.reset()
        finally:
            self.stop()

    async def _make_pass(self) -> None:
        wanted, before, self._in_pass = self._wanted, self.problem, True
        try:
            await self._job()
            self.problem, self.unreachable = "", False
        except Exception as error:
            self.problem = str(error) or repr(error)
            self.unreachable = isinstance(error, UnreachableError)
            if self.problem != before and not isinstance(error, NotYetError):
                unexpected = not isinstance(error, P2PStoreError)
                log.warning("%s has to wait: %s", self.name, error, exc_info=unexpected)
        self._finished, self._in_pass = wanted, False
        self._ended.set()
        self._ended = trio.Event()


class Workers:
    """Every worker of one peer. `status` lists them, and `sync` waits for them by their duty.

    Nothing starts before `run`, so a peer that is only joining does no work of its own.
    """

    def __init__(self) -> None:
        self._workers: list[Worker] = []
        self._unstarted: list[Job] = []
        self._added = tasks.Bell()

    def __iter__(self) -> Iterator[Worker]:
        self._workers = [worker for worker in self._workers if not worker.stopped]
        return iter([*self._workers])

    def add(self, worker: Worker) -> Worker:
        """List a worker and have it run, until it is stopped. Returns the same worker."""
        self.spawn(worker.run)
        return self.watch(worker)

    def watch(self, worker: Worker) -> Worker:
        """List a worker that its owner runs, because it must start before all others."""
        self._workers = [*self, worker]
        return worker

    def spawn(self, loop: Job) -> None:
        """Run a loop that serves a queue or a timer, and so has no passes to list or retry."""
        self._unstarted.append(loop)
        self._added.ring()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                while self._unstarted:
                    nursery.start_soon(self._unstarted.pop(0))
                await self._added.wait(math.inf)
