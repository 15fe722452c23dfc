"""Works through the damaged rows, the most endangered first.

The queue is the index's list of what each row lacks, so it outlives a restart.

| A row's repair | The row is |
|---|---|
| Succeeds | Off the queue, and no longer lost |
| Finds that the row has changed meanwhile | Tried in another pass, at once |
| Cannot decode its own piece, with nothing hidden | Set aside as lost, and tried now and then |
| Cannot decode a fold, with nothing hidden, in a row that another has spoiled | Likewise |
| Fails in any other way | Tried again after the worker's back-off |
"""

import logging
from contextlib import suppress
from functools import partial
from typing import Protocol, TypeAlias

from p2pstore.cluster.api import HiddenError
from p2pstore.cluster.repair.repairer import LostPieceError, Repairer
from p2pstore.cluster.repair.spoiled import SpoiledRows
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.disks.roster import Roster
from p2pstore.errors import ChangedError, P2PStoreError, UnrecoverableError
from p2pstore.runtime import tasks
from p2pstore.runtime.pacing import Pace
from p2pstore.runtime.signals import Signal
from p2pstore.runtime.sweep import Sweep
from p2pstore.runtime.workers import Duty, Worker, Workers

log = logging.getLogger(__name__)

_REPAIR_SECONDS = 60.0
_ROWS_AT_ONCE = 2
_PATIENCE = 16
_LOST_ROWS_A_PASS = 32

_Kind: TypeAlias = tuple[bytes, tuple[int, ...]]
"""A kind of damage, and the bands in which some of it can be repaired."""


class Completing(Protocol):
    """What the healer calls at the end of each pass. `folding.completion` implements it."""

    async def advance(self) -> None:
        """Store what a pass of repairs has made true. The pass is not over until it has."""


class Healer:
    """Runs the worker that repairs rows, when it is woken and once a minute."""

    def __init__(
        self,
        roster: Roster,
        index: RowIndex,
        repairer: Repairer,
        spoiled: SpoiledRows,
        completion: Completing,
        pace: Pace,
        workers: Workers,
    ) -> None:
        self.healed: Signal[[]] = Signal()
        """A pass has left no row that waits for repair."""
        self.worker = workers.add(
            Worker("repairing", Duty.PROTECT, self._repair_all, _REPAIR_SECONDS)
        )
        self._roster = roster
        self._index = index
        self._repairer = repairer
        self._spoiled = spoiled
        self._completion = completion
        self._pace = pace
        self._halted: dict[_Kind, Sweep[int]] = {}
        """By kind of damage, the sweeps that failed in the last pass, and know where to go on."""
        self._next_lost = 0
        self._retry_all = False
        self._ranked: tuple[object, list[_Kind]] = (None, [])

    @property
    def owed(self) -> int:
        """How many rows lack a shard on a member that is there. It reads an entry for each.

        Lost rows do not count.
        """
        return sum(self._index.damage.count(*kind) for kind in self._repairable())

    def retry_lost(self) -> None:
        """Try every lost row in the next pass, since something has turned up."""
        self._retry_all = True
        self.worker.wake()

    def note_damage(self) -> None:
        """Rank the damage anew before the next page, and make sure that there is a pass."""
        self._ranked = None, []
        self.worker.wake()

    def _repairable(self) -> list[_Kind]:
        """Return the kinds of damage that can be worked on, with the fewest good shards first."""
        bands, worst = self._roster.bands, {}
        for missing, found in self._index.damage.kinds().items():
            if workable := tuple(b for b in found if not bands[b].present.isdisjoint(missing)):
                worst[missing, workable] = max(
                    len(bands[b].absent.union(missing)) for b in workable
                )
        return sorted(worst, key=lambda kind: -worst[kind])

    async def _repair_all(self) -> None:
        """Make one pass, and raise its first failure only once its results are announced."""
        before = self._repairer.mended
        await self._try_lost_rows()
        failure = await self._sweep_every_kind()
        if mended := self._repairer.mended - before:
            log.info("rebuilt %d shards", mended)
        self._spoiled.announce()
        if not self.owed:
            self.healed.emit()
        await self._completion.advance()
        if failure:
            raise failure

    async def _sweep_every_kind(self) -> P2PStoreError | None:
        """Sweep the rows of each kind of damage, and return the first failure.

        The kinds are ranked anew after any change, so a disk that dies meanwhile changes the order.
        """
        sweeps: dict[_Kind, Sweep[int]] = {}
        self._ranked, working = (None, []), True
        while working:
            working = False
            if self._ranked[0] is not self._roster.bands:
                self._ranked = self._roster.bands, self._repairable()
            for kind in self._ranked[1]:
                if kind not in sweeps:
                    sweeps[kind] = self._halted.get(kind) or self._sweep_of(kind)
                    sweeps[kind].begin()
                if rows := sweeps[kind].next_page():
                    await self._pace.run(sweeps[kind].attempt(rows))
                    working = True
                    break
        self._halted = {kind: sweep for kind, sweep in sweeps.items() if sweep.failure}
        return next((sweep.failure for sweep in self._halted.values()), None)

    def _sweep_of(self, kind: _Kind) -> Sweep[int]:
        page = partial(self._index.damage.rows, *kind, limit=_ROWS_AT_ONCE)
        return Sweep(page, int, self._repair, at_once=_ROWS_AT_ONCE, patience=_PATIENCE, halt_on=())

    async def _repair(self, row: int) -> None:
        """Repair one row, and deal with the outcome as the module's table says."""
        lost = self._index.lost
        try:
            await self._repairer.repair(row, self._roster.band(row).present)
        except ChangedError:
            self.worker.wake()
        except LostPieceError as error:
            if row not in lost:
                log.warning("%s", error)
            lost.add(row, own=not self._index.is_free(row))
        except UnrecoverableError as error:
            if isinstance(error, HiddenError) or not self._spoiled.is_spoiled_by_others(row):
                raise
            lost.add(row, own=False)
        else:
            lost.discard(row)

    async def _try_lost_rows(self) -> None:
        """Try the next page of lost rows, and further pages while any row of the last comes back.

        After `retry_lost`, try them all.
        """

        async def attempt(row: int) -> bool:
            with suppress(P2PStoreError):
                await self._repair(row)
            return row not in self._index.lost

        every, self._retry_all = self._retry_all, False
        first = 0 if every else self._next_lost
        while rows := self._index.lost.rows(first, _LOST_ROWS_A_PASS):
            back = await self._pace.run(tasks.gather(attempt, rows, _ROWS_AT_ONCE))
            first = rows[-1] + 1
            if not (every or any(back)):
                break
        self._next_lost = first if self._index.lost.rows(first, 1) else 0
