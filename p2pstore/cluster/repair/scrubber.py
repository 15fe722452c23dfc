"""Reads every shard, on a schedule or when asked, so that rot is found before it is needed."""

import logging
from contextlib import suppress

from p2pstore.cluster.repair.repairer import Repairer
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.scanner import Scanner
from p2pstore.errors import P2PStoreError
from p2pstore.runtime import tasks
from p2pstore.runtime.pacing import Pace
from p2pstore.runtime.seam import Runtime
from p2pstore.runtime.workers import Duty, Worker, Workers

log = logging.getLogger(__name__)

_SCHEDULE_SECONDS = 600.0
_ROWS_AT_ONCE = 2
_NS_PER_DAY = 86_400 * 10**9


class Scrubber:
    """Scrubs the cluster every so many `days`, or never if that is 0.

    The index keeps how far a scrub has come, so a scheduled one goes on after a restart.
    """

    def __init__(
        self,
        runtime: Runtime,
        index: RowIndex,
        scanner: Scanner,
        repairer: Repairer,
        pace: Pace,
        days: float,
        workers: Workers,
    ) -> None:
        self._runtime = runtime
        self._index = index
        self._scanner = scanner
        self._repairer = repairer
        self._pace = pace
        self._days = days
        workers.add(Worker("scrubbing", Duty.WATCH, self._scrub_if_due, _SCHEDULE_SECONDS))

    async def scrub(self, row: int = 0) -> tuple[int, int]:
        """Scan the members, and verify every shard from `row` on.

        Returns how many rows and bytes were checked.
        """
        await self._scanner.check_members(rescan=True)
        checked = size = 0
        while rows := self._index.rows_from(row, _ROWS_AT_ONCE):
            size += sum(await self._pace.run(tasks.gather(self._check, rows)))
            checked, row = checked + len(rows), rows[-1] + 1
            self._index.set_setting("scrub_row", row)
        self._index.set_setting("scrub_row", 0)
        self._index.set_setting("scrubbed_ns", self._runtime.wall_clock_ns())
        log.info("scrubbed %d rows, %d bytes", checked, size)
        return checked, size

    async def _check(self, row: int) -> int:
        with suppress(P2PStoreError):  # What it could not mend is in the healer's queue now.
            return await self._repairer.check(row)
        return 0

    async def _scrub_if_due(self) -> None:
        """Scrub if the period is over. Begin a period if none has, or the clock went back."""
        now, last = self._runtime.wall_clock_ns(), self._index.setting("scrubbed_ns")
        if not 0 < last <= now:
            self._index.set_setting("scrubbed_ns", now)
        elif self._days and now - last >= self._days * _NS_PER_DAY:
            await self.scrub(self._index.setting("scrub_row"))
