"""Works through the damaged rows, the most endangered first, and scrubs on a schedule.

The queue is the index's list of what each row lacks, so it outlives a restart. A row that nobody
can decode is set aside, and tried again now and then.
"""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from p2pstore.cluster.decoding.survey import HiddenError
from p2pstore.cluster.repair.repairer import LostPieceError, Repairer
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.disks.roster import Roster
from p2pstore.errors import ChangedError, P2PStoreError, UnrecoverableError
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Runtime, T
from p2pstore.runtime.workers import Chore

log = logging.getLogger(__name__)

_REPAIR_SECONDS = 60.0
_SCHEDULE_SECONDS = 600.0
_ROWS_AT_ONCE = 2
_PATIENCE = 16
_LOST_ROWS_A_PASS = 32
# Background work rests for each request that came while it ran, up to so many times its length.
_REST_SECONDS = 0.2
_REST_FACTOR = 3.0
_NS_PER_DAY = 86_400 * 10**9


class Pace:
    """Slows background work by as much as clients ask for. A trickle must not hold up a repair."""

    def __init__(self) -> None:
        self._requests = 0

    def note_client(self) -> None:
        self._requests += 1

    async def run(self, work: Awaitable[T]) -> T:
        started, before = trio.current_time(), self._requests
        result = await work
        longest = _REST_FACTOR * min(trio.current_time() - started, 1.0)
        await trio.sleep(min(longest, _REST_SECONDS * (self._requests - before)))
        return result


class Healer:
    def __init__(
        self,
        runtime: Runtime,
        roster: Roster,
        index: RowIndex,
        repairer: Repairer,
        scrub_days: float,
        is_spoiled: Callable[[int], bool],
    ) -> None:
        self.chore = Chore(_REPAIR_SECONDS)
        self.pace = Pace()
        self.after_pass: Callable[[], Awaitable[None]] = trio.lowlevel.checkpoint
        self._runtime = runtime
        self._roster = roster
        self._index = index
        self._repairer = repairer
        self._scrub_days = scrub_days
        self._is_spoiled = is_spoiled
        self._resume: dict[bytes, int] = {}
        self._next_lost = 0
        self._retry_all = False
        index.on_damage = self.chore.wake

    async def run(self, rescan: Callable[[], Awaitable[None]]) -> None:
        async def scrub_if_due() -> None:
            now = self._runtime.wall_clock_ns()
            last = self._index.setting("scrubbed_ns")
            if not 0 < last <= now:
                self._index.set_setting("scrubbed_ns", now)
            elif self._scrub_days and now - last >= self._scrub_days * _NS_PER_DAY:
                await rescan()
                await self.scrub(self._index.setting("scrub_row"))

        async with trio.open_nursery() as nursery:
            nursery.start_soon(Chore(_SCHEDULE_SECONDS).run, scrub_if_due, "scrubbing")
            await self.chore.run(self._repair_all, "repairing")

    @property
    def owed(self) -> int:
        """The rows that lack a shard on a member which is there."""
        return sum(map(self._index.count_lacking, self._repairable()))

    def retry_lost(self) -> None:
        """Something has turned up that may bring lost rows back."""
        self._retry_all = True
        self.chore.wake()

    async def scrub(self, row: int = 0) -> tuple[int, int]:
        """Read every shard from this row on. Returns the rows and bytes that were checked."""
        checked = size = 0

        async def check(row: int) -> int:
            with suppress(P2PStoreError):  # What it could not mend is in the queue now.
                return await self._repairer.check(row)
            return 0

        while rows := self._index.rows_from(row, _ROWS_AT_ONCE):
            size += sum(await self.pace.run(tasks.gather(check, rows)))
            checked, row = checked + len(rows), rows[-1] + 1
            self._index.set_setting("scrub_row", row)
        self._index.set_setting("scrub_row", 0)
        self._index.set_setting("scrubbed_ns", self._runtime.wall_clock_ns())
        log.info("scrubbed %d rows, %d bytes", checked, size)
        return checked, size

    def _repairable(self) -> list[bytes]:
        """The kinds of damage that can be worked on, with the fewest good shards first."""
        present = {*self._roster.present}
        absent = {*range(len(self._roster.places))} - present
        kinds = [missing for missing in self._index.damage() if present & {*missing}]
        return sorted(kinds, key=lambda missing: -len(absent | {*missing}))

    async def _repair_all(self) -> None:
        """Rows that fail hold up no others. After many, the next pass goes on from there."""
        position, self._resume = self._resume, {}
        partial, before = bool(position), self._repairer.mended
        failures: dict[bytes, int] = {}
        problems: list[P2PStoreError] = []

        async def repair(row: int) -> bool:
            try:
                await self._repair(row)
            except P2PStoreError as error:
                problems[:] = problems or [error]
                return False
            return True

        await self._try_lost_rows()
        while batch := self._next(position):
            missing, rows = batch
            position[missing] = rows[-1] + 1
            done = await self.pace.run(tasks.gather(repair, rows))
            failures[missing] = 0 if any(done) else failures.get(missing, 0) + len(done)
            if failures[missing] >= _PATIENCE:
                self._resume[missing] = position[missing]
                position[missing] = 2**63 - 1
        if mended := self._repairer.mended - before:
            log.info("rebuilt %d shards", mended)
        if partial and not problems:
            self.chore.wake()
        await self.after_pass()
        if problems:
            raise problems[0]

    async def _repair(self, row: int) -> None:
        lost = self._index.lost
        try:
            await self._repairer.repair(row, self._roster.present)
        except ChangedError:
            self.chore.wake()
        except LostPieceError as error:
            if row not in lost:
                log.warning("%s", error)
            lost.add(row, own=not self._index.is_free(row))
        except UnrecoverableError as error:
            if isinstance(error, HiddenError) or not self._is_spoiled(row):
                raise
            lost.add(row, own=False)
        else:
            lost.discard(row)

    async def _try_lost_rows(self) -> None:
        """A few in each pass, and more for as long as any of them comes back."""

        async def attempt(row: int) -> bool:
            with suppress(P2PStoreError):
                await self._repair(row)
            return row not in self._index.lost

        every, self._retry_all = self._retry_all, False
        first = 0 if every else self._next_lost
        while rows := self._index.lost.rows(first, _LOST_ROWS_A_PASS):
            back = await self.pace.run(tasks.gather(attempt, rows, _ROWS_AT_ONCE))
            first = rows[-1] + 1
            if not (every or any(back)):
                break
        self._next_lost = first if self._index.lost.rows(first, 1) else 0

    def _next(self, position: dict[bytes, int]) -> tuple[bytes, list[int]] | None:
        for missing in self._repairable():
            if rows := self._index.rows_lacking(missing, position.get(missing, 0), _ROWS_AT_ONCE):
                return missing, rows
        return None
