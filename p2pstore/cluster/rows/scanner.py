"""Watches which members are there, and brings the row index up to date with what they hold.

One step serves a start, a crash, a deleted index and a disk that comes back: compare each file's
stamp (its size, time and inode) with the index, and open the rows that differ. A scan reads the
stamp of every shard file, so it runs only when a member arrives or falters, or for a scrub.
"""

import math
from enum import Enum, auto

import trio

from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.knowledge import Knowledge
from p2pstore.cluster.rows.store import Rows
from p2pstore.disks import row_state
from p2pstore.disks.interface import ROWS_PER_FOLDER
from p2pstore.disks.roster import Roster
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
            arrivals, present = self._roster.arrivals, {*self._roster.present}
            if rescan or self.state is Scan.DUE or trio.current_time() >= self._rescan_at:
                if await self._scan() >= present:
                    self._rescan_at = math.inf
                    self._backoff.reset()
                else:
                    self._rescan_at = trio.current_time() + self._backoff.take()
                self._scanned_arrivals = arrivals
                self.scanned.emit()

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

    async def _scan(self) -> set[int]:
        """Scan every folder, and return the members that answered throughout."""
        assert self._lock.locked()
        listed, _ = await self._rows.each(self._roster.present, lambda _, member: member.folders())
        complete = set(listed)
        folders = {*self._index.folders(ROWS_PER_FOLDER)}.union(*listed.values())
        for folder in sorted(folders):
            complete &= await self._scan_folder(folder, list(listed))
        self._knowledge.note_scan(complete)
        return complete

    async def _scan_folder(self, folder: int, members: list[int]) -> set[int]:
        """Open and tidy a folder's rows that need it, and return the members that always answered.

        A row needs it if it has a staged file, is listed as untidy, or has changed on disk.
        """
        found, _ = await self._rows.each(members, lambda _, member: member.scan(folder))
        rows = range(folder * ROWS_PER_FOLDER, (folder + 1) * ROWS_PER_FOLDER)
        indexed, untidy = self._index.fingerprints(rows), self._index.untidy.within(rows)

        def differs(row: int) -> bool:
            stamps = {index: files[row] for index, files in found.items() if row in files}
            staged = any(pair[1] for pair in stamps.values())
            return staged or row in untidy or row_state.fingerprint(stamps) != indexed.get(row, b"")

        async def reload(row: int) -> set[int]:
            async with self._rows.open(row) as state:
                await self._rows.tidy(state)
                return set(state.holdings)

        changed = filter(differs, sorted({*indexed, *untidy}.union(*found.values())))
        return set(found).intersection(*await tasks.gather(reload, changed, _ROWS_AT_ONCE))
