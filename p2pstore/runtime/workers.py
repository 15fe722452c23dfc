"""Background work that is repeated until it succeeds, and never in a hot loop."""

import logging
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import trio

from p2pstore.errors import NotYetError, P2PStoreError, UnreachableError
from p2pstore.runtime import tasks

log = logging.getLogger(__name__)

T = TypeVar("T")

_FIRST_DELAY_SECONDS = 0.25
_MAX_DELAY_SECONDS = 30.0
_PATIENCE = 8


class Chore:
    """Runs some work at the start, when woken, every `period` seconds, and after a failure.

    It takes a `rest` between passes, so that work which is asked for often is done in batches.
    """

    def __init__(self, period: float, rest: float = 0.0) -> None:
        self.problem = ""
        """Why the last pass failed, if it did."""
        self.unreachable = False
        """Whether that was because a peer did not answer."""
        self._period = period
        self._rest = rest
        self._bell = tasks.Bell()
        self._hurry = tasks.Bell()
        self._ended = trio.Event()
        self._wanted = 1
        self._finished = 0
        self._stopped = False

    @property
    def idle(self) -> bool:
        """Whether a whole pass has run since the last wake."""
        return self._stopped or self._finished == self._wanted

    def wake(self) -> None:
        self._wanted += 1
        self._bell.ring()

    def ask(self) -> int:
        """Wake it. The result tells `has_run` which pass is meant."""
        self.wake()
        return self._wanted

    def has_run(self, asked: int) -> bool:
        return self._stopped or self._finished >= asked

    async def complete_pass(self) -> None:
        """Have a whole pass run, starting now. It may fail: see `problem`."""
        asked = self.ask()
        while not self.has_run(asked):
            self.skip_rest()
            await self._ended.wait()

    def skip_rest(self) -> None:
        self._hurry.ring()

    async def run(self, work: Callable[[], Awaitable[None]], what: str) -> None:
        try:
            await self._repeat(work, what)
        finally:
            self.stop()

    def stop(self) -> None:
        """Nobody waits for a pass any more."""
        self._stopped = True
        self._ended.set()

    async def _repeat(self, work: Callable[[], Awaitable[None]], what: str) -> None:
        delay = _FIRST_DELAY_SECONDS
        while True:
            wanted, before = self._wanted, self.problem
            try:
                await work()
                self.problem, self.unreachable = "", False
            except Exception as error:
                self.problem = str(error) or repr(error)
                self.unreachable = isinstance(error, UnreachableError)
                if self.problem != before and not isinstance(error, NotYetError):
                    unexpected = not isinstance(error, P2PStoreError)
                    log.warning("%s has to wait: %s", what, error, exc_info=unexpected)
            self._finished = wanted
            self._ended.set()
            self._ended = trio.Event()
            if self.problem:
                await trio.sleep(_FIRST_DELAY_SECONDS)
                await self._bell.wait(delay)
                delay = min(2 * delay, _MAX_DELAY_SECONDS)
            else:
                await self._hurry.wait(self._rest)
                await self._bell.wait(self._period)
                delay = _FIRST_DELAY_SECONDS


class Sweep:
    """Passes over items in order of a number, so that stuck items never hold up the others.

    A pass ends early when a peer is unreachable, or when many items fail one after another. The
    next pass then goes on from there.
    """

    def __init__(self, at_once: int) -> None:
        self._at_once = at_once
        self._resume = 0

    async def run(
        self,
        page: Callable[[int], Sequence[T]],
        number: Callable[[T], int],
        work: Callable[[T], Awaitable[None]],
    ) -> None:
        """`page(n)` gives the next items from number n. Raises the first failure, if any."""
        first: P2PStoreError | None = None
        in_a_row = 0

        async def attempt(item: T) -> None:
            nonlocal first, in_a_row
            try:
                await work(item)
                in_a_row = 0
            except P2PStoreError as error:
                first, in_a_row = first or error, in_a_row + 1
                if isinstance(error, UnreachableError) or in_a_row >= _PATIENCE:
                    self._resume = number(item) + 1
                    raise

        starts, self._resume = dict.fromkeys((self._resume, 0)), 0
        for position in starts:
            while items := page(position):
                position = number(items[-1]) + 1
                await tasks.gather(attempt, items, self._at_once)
                await trio.lowlevel.checkpoint()
        if first:
            raise first
