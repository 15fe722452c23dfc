"""One pass of background work over many numbered items, such as rows."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

import trio

from p2pstore.errors import P2PStoreError, UnreachableError
from p2pstore.runtime import tasks

T = TypeVar("T")


class Sweep(Generic[T]):
    """Does `work` on items in the order of their `number`, so that a stuck one holds up no other.

    `page(n)` returns the next few items from number n on. A pass halts at an error of a kind in
    `halt_on`, or when `patience` items have failed in a row. The next pass begins after that item,
    and then starts again from 0. Work that has begun is never cancelled, or a slow item beside a
    stuck one might never be done.
    """

    def __init__(
        self,
        page: Callable[[int], Sequence[T]],
        number: Callable[[T], int],
        work: Callable[[T], Awaitable[None]],
        *,
        at_once: int,
        patience: int = 8,
        halt_on: tuple[type[P2PStoreError], ...] = (UnreachableError,),
    ) -> None:
        self.failure: P2PStoreError | None = None
        """The error that halted this pass, or else its first."""
        self._page = page
        self._number = number
        self._work = work
        self._at_once = at_once
        self._patience = patience
        self._halt_on = halt_on
        self._positions: list[int] = []
        self._failed_in_a_row = 0
        self._resume = 0
        """Where the next pass begins. It is above 0 once this one has halted."""

    async def run(self) -> None:
        """Make a whole pass, and raise its `failure`."""
        self.begin()
        while items := self.next_page():
            await self.attempt(items)
            await trio.lowlevel.checkpoint()
        if self.failure:
            raise self.failure

    def begin(self) -> None:
        self._positions = list(dict.fromkeys((self._resume, 0)))
        self.failure, self._resume, self._failed_in_a_row = None, 0, 0

    def next_page(self) -> Sequence[T]:
        """Return the items to attempt next, or none if the pass is over."""
        while self._positions:
            if items := self._page(self._positions[0]):
                self._positions[0] = self._number(items[-1]) + 1
                return items
            del self._positions[0]
        return ()

    async def attempt(self, items: Sequence[T]) -> None:
        """Work on one page. Errors go to `failure`."""
        await tasks.gather(self._attempt, items, self._at_once)

    async def _attempt(self, item: T) -> None:
        if 0 < self._resume <= self._number(item):
            return
        try:
            await self._work(item)
            self._failed_in_a_row = 0
        except P2PStoreError as error:
            self.failure = self.failure or error
            self._failed_in_a_row += 1
            halts = isinstance(error, self._halt_on) or self._failed_in_a_row >= self._patience
            if halts and not self._resume:
                self.failure, self._positions, self._resume = error, [], self._number(item) + 1
