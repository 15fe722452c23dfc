"""Watches which members are there, and brings the row index up to date with what they hold.

One step serves a start, a crash, a deleted index and a disk that comes back: compare each file's
stamp (its size, time and inode) with the index, and open the rows that differ. A scan reads the
stamp of every shard file, so it runs only when a member arrives or falters, or for a scrub.
"""

import math
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from enum import Enum, auto

import trio

from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.knowledge import Knowledge
from p2pstore.cluster.rows.store import Rows
from p2pstore.disks import row_state
from p2pstore.disks.interface import ROWS_PER_FOLDER, Stamps
from p2pstore.disks.jobs import attempt_all
from p2pstore.disks.roster import Holder, Roster, Seat
from p2pstore.runtime import tasks
from p2pstore.runtime.pacing import Backoff
from p2pstore.runtime.signals import Signal
from p2pstore.runtime.workers import Duty, Worker, Workers

_CHECK_SECONDS = 3.0
_RESCAN_SECONDS = 600.0
_ROWS_AT_ONCE = 4
_UNTIDY_ROWS_A_PASS = 4096


class Scan(Enum):
    """Whether the index has been compared with the members that are there.

    | From | Event | To |
    |---|---|---|
    | Any | A member arrives, as all do at a start | DUE |
    | Any | A scan ends, and every member answered throughout | DONE |
    | Any | A scan ends, and some member faltered. It is repeated after a back-off | PARTIAL |
    """

    DUE = auto()
    PARTIAL = auto()
    DONE = auto()


class Scanner:
    """Checks the members every few seconds, scans them when due, and tidies rows with garbage."""

    def __init__(
        self, roster: Roster, rows: Rows, index: RowIndex, knowledge: Knowledge, workers: Workers
    ) -> None:
        self.checking: Signal[[]] = Signal()
        """A check begins. Listeners repeat whatever write to the index a full disk has refused."""
        self.scanned: Signal[[]] = Signal()
        """A scan has ended, whether or not every member answered."""
        self.worker = workers.add(
            Worker("checking the members", Duty.WATCH, self._check, _CHECK_SECONDS)
        )
        self._roster = roster
        self._rows = rows
        self._index = index
        self._knowledge = knowledge
        self._lock = trio.Lock()
        self._scanned_arrivals = 0
        self._rescan_at = math.inf
        self._backoff = Backoff(2.0, _RESCAN_SECONDS)

    @property
    def state(self) -> Scan:
        if self._roster.arrivals != self._scanned_arrivals:
            return Scan.DUE
        return Scan.DONE if self._rescan_at == math.inf else Scan.PARTIAL

    async def check_members(self, *, rescan: bool = False) -> None:
        """Read the members' markers, and scan them if that is due or `rescan` asks for it."""
        async with self._lock:
            self.checking.emit()
            await self._roster.refresh()
            arrivals = self._roster.arrivals
            if rescan or self.state is Scan.DUE or trio.current_time() >= self._rescan_at:
                if await self._scan():
                    self._rescan_at = math.inf
                    self._backoff.reset()
                else:
                    self._rescan_at = trio.current_time() + self._backoff.take()
                self._scanned_arrivals = arrivals
                self.scanned.emit()

    @asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """Wait for any scan to end, and begin none during the block."""
        async with self._lock:
            yield

    async def _check(self) -> None:
        await self.check_members()
        await tasks.gather(
            self._tidy_again, self._index.untidy.due(_UNTIDY_ROWS_A_PASS), _ROWS_AT_ONCE
        )
        await self._knowledge.record()

    async def _tidy_again(self, row: int) -> None:
        async with self._rows.open(row) as state:
            await self._rows.tidy(state)
            self._index.untidy.count_attempt(row)

    async def _scan(self) -> bool:
        """Scan every folder, and return whether every member answered throughout."""
        assert self._lock.locked()
        holders = dict(enumerate(self._roster.holders()))
        listed, _ = await attempt_all({i: holder.member.folders() for i, holder in holders.items()})
        failed = _seats(holders[i] for i in holders.keys() - listed.keys())
        whole = len(listed) == len(holders)
        for folder in sorted({*self._index.folders(ROWS_PER_FOLDER)}.union(*listed.values())):
            asked = {i: holders[i] for i in listed if holders[i].bands or folder in listed[i]}
            found, errors = await attempt_all({i: h.member.scan(folder) for i, h in asked.items()})
            failed |= _seats(holders[i] for i in errors)
            failed |= await self._compare(folder, [(holders[i], found[i]) for i in found])
            whole &= not errors
        seats = _seats(holders.values())
        self._knowledge.note_scan(seats - failed)
        return whole and seats.isdisjoint(failed)

    async def _compare(
        self, folder: int, found: Iterable[tuple[Holder, Mapping[int, Stamps]]]
    ) -> set[Seat]:
        """Open and tidy a folder's rows that need it, and return the seats that did not answer.

        A row needs it if it has a staged file, is listed as untidy, or has changed on disk.
        """
        rows = range(folder * ROWS_PER_FOLDER, (folder + 1) * ROWS_PER_FOLDER)
        indexed, untidy = self._index.fingerprints(rows), self._index.untidy.within(rows)
        bands, files = len(self._roster.bands), defaultdict[int, dict[int, Stamps]](dict)
        for holder, stamps in found:
            self._roster.note_unseated(holder, {row % bands for row in stamps} - holder.bands)
            for row in (row for row in stamps if row % bands in holder.bands):
                files[row][holder.slot] = stamps[row]

        def differs(row: int) -> bool:
            staged = any(pair[1] for pair in files[row].values())
            changed = row_state.fingerprint(files[row]) != indexed.get(row, b"")
            return staged or changed or row in untidy

        async def reload(row: int) -> list[Seat]:
            async with self._rows.open(row) as state:
                await self._rows.tidy(state)
                slots = range(len(self._roster.band(row).disks))
                return [(row % bands, slot) for slot in slots if slot not in state.holdings]

        changed = filter(differs, sorted({*indexed, *untidy, *files}))
        return set[Seat]().union(*await tasks.gather(reload, changed, _ROWS_AT_ONCE))


def _seats(holders: Iterable[Holder]) -> set[Seat]:
    return {(band, holder.slot) for holder in holders for band in holder.bands}
