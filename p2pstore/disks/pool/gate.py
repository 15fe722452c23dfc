"""Keeps count of the rows that are in use, so that a band can be moved from under them."""

from collections import Counter
from collections.abc import AsyncIterator, Collection, Iterator
from contextlib import asynccontextmanager, contextmanager

import trio


class BandGate:
    """The rows in use, by band. One task at a time may watch bands, and one may hold them still."""

    def __init__(self, bands: int) -> None:
        self.watched: Collection[int] = ()
        self._bands = bands
        self._users: Counter[int] = Counter()
        self._held: Collection[int] = ()
        self._touched: set[int] = set()
        self._changed = trio.Event()

    @asynccontextmanager
    async def using(self, row: int) -> AsyncIterator[None]:
        """Use a row for the length of the block, which waits while its band is held still."""
        band = row % self._bands
        while band in self._held:
            await self._changed.wait()
        self._users[band] += 1
        try:
            yield
        finally:
            self._users[band] -= 1
            if band in self.watched:
                self._touched.add(row)
            if band in self._held:
                self._notify()

    @contextmanager
    def watching(self, bands: Collection[int]) -> Iterator[set[int]]:
        """Yield a set to which each row of these bands is added when a use of it ends."""
        assert not self.watched
        self.watched, self._touched = bands, set()
        try:
            yield self._touched
        finally:
            self.watched = ()

    @asynccontextmanager
    async def holding(self, bands: Collection[int]) -> AsyncIterator[None]:
        """Wait until no row of these bands is in use, and keep it so during the block."""
        assert not self._held
        self._held = bands
        try:
            while any(self._users[band] for band in bands):
                await self._changed.wait()
            yield
        finally:
            self._held = ()
            self._notify()

    def _notify(self) -> None:
        self._changed.set()
        self._changed = trio.Event()
