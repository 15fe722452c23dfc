"""Knows how much room the cluster's disks have, without asking them at every fold."""

import math
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from p2pstore.cluster.capacity.forecast import Store
from p2pstore.cluster.rows.tables.widths import RowWidths, Widths
from p2pstore.disks.roster import Share
from p2pstore.errors import P2PStoreError

_PATIENCE_SECONDS = 0.75
_HEADER_BYTES = 1536
_CHECKSUM_SHARE = 8 / 16384
_PAGE_BYTES = 4096


def file_bytes(block: int) -> int:
    """Return about what a shard of one full block takes on a file system."""
    return math.ceil((block * (1 + _CHECKSUM_SHARE) + _HEADER_BYTES) / _PAGE_BYTES) * _PAGE_BYTES


class Meter:
    """Keeps the last measure of the disks, and takes off what the index has gained since then.

    `measure` asks the disks. What is being written meanwhile is counted twice, so it errs low.
    """

    def __init__(self, measure: Callable[[], Awaitable[list[Share]]], widths: RowWidths) -> None:
        self.answered = False
        """Whether the disks answered the last time that they were asked."""
        self._measure = measure
        self._widths = widths
        self._shares: list[Share] = []
        self._then = Widths()
        self._asked_at = -math.inf
        self._asking = trio.Lock()

    async def look(self, fresh_seconds: float = 0.0) -> None:
        """Measure the disks, unless that was begun within `fresh_seconds`. It never waits long."""
        wanted = trio.current_time() - fresh_seconds
        with trio.move_on_after(_PATIENCE_SECONDS):
            await self._look(wanted)

    async def _look(self, wanted: float) -> None:
        async with self._asking:
            if self._asked_at > wanted:
                return
            self._asked_at, then, answered = trio.current_time(), self._widths.total(), False
            try:
                with suppress(P2PStoreError):
                    self._shares, self._then, answered = await self._measure(), then, True
            finally:
                self.answered = answered

    def stores(self, block: int, arriving: int) -> list[Store]:
        """Return the file systems as they will be once parity has grown by `arriving` too."""
        now, then, usable = self._widths.total(), self._then, block / file_bytes(block)
        data, parity = now.own - then.own, now.parity - then.parity + arriving
        return [
            Store(s.free_bytes * usable - s.data * data - s.parity * parity, s.data, s.parity)
            for s in self._shares
        ]
