"""Clears the shards that are outside their seats, after taking any that their rows can use.

Most are what a move has left at one end. But a disk that was given up for dead, or that is from
another history of this home, may have the only good shard of a row, or a newer one.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from p2pstore.cluster.rows.shape import Shape
from p2pstore.cluster.rows.store import Rows
from p2pstore.disks import row_state
from p2pstore.disks.interface import Holding, MemberError
from p2pstore.disks.pool.drive import Drive
from p2pstore.disks.pool.moving import rows_in
from p2pstore.disks.pool.pool import DiskPool
from p2pstore.disks.row_state import RowState
from p2pstore.errors import NotYetError, P2PStoreError
from p2pstore.runtime import tasks
from p2pstore.runtime.pacing import Pace
from p2pstore.runtime.signals import Signal
from p2pstore.runtime.workers import Duty, Worker, Workers

_Tree = tuple[Drive, int]
"""A disk, and a slot under which it has files."""


class UnseatedShards:
    """Runs the worker that empties the pool's list of unseated files."""

    def __init__(
        self, shape: Shape, pool: DiskPool, rows: Rows, pace: Pace, workers: Workers
    ) -> None:
        self.cleared: Signal[[]] = Signal()
        """Some bands have no unseated files left, and their rows may have gained shards."""
        self.worker = workers.add(Worker("clearing moved bands", Duty.PROTECT, self._clear_all))
        self._shape = shape
        self._pool = pool
        self._rows = rows
        self._pace = pace

    async def _clear_all(self) -> None:
        """Make one pass over the bands that have unseated files and are not being moved."""
        pool, count = self._pool, len(self._pool.bands)
        arrivals, trees = pool.arrivals, dict[_Tree, set[int]]()
        for band, found in sorted(pool.unseated.items()):
            for disk, slot in sorted(found) if band not in pool.gate.watched else ():
                trees.setdefault((pool.drives[disk], slot), set()).add(band)
        failures: dict[int, P2PStoreError] = {}
        rows: dict[int, list[_Tree]] = {}
        for (drive, slot), bands in trees.items():
            try:
                for row in await rows_in(drive.slots[slot], bands, count):
                    rows.setdefault(row, []).append((drive, slot))
            except MemberError as error:
                failures |= dict.fromkeys(bands, error)

        async def clear(row: int) -> None:
            try:
                if row % count not in failures:
                    await self._pace.run(self._clear(row, rows[row]))
            except P2PStoreError as error:
                failures[row % count] = error

        await tasks.gather(clear, sorted(rows), 2)
        if trees and pool.arrivals == arrivals:
            for (drive, slot), bands in trees.items():
                pool.forget_unseated(drive.number, slot, bands - failures.keys())
            self.cleared.emit()
        for failure in failures.values():
            raise failure

    async def _clear(self, row: int, trees: list[_Tree]) -> None:
        """Copy into its seat each unseated shard of a row that is of use, and then delete them all.

        They are deleted only with every seat of the row in sight, and only from a disk whose own
        copy of the layout no longer claims them. On one that cannot be written they stay.
        """
        pool = self._pool
        async with self._rows.open(row) as state:
            disks = pool.band(row).disks
            found = {
                tree: await _probe(tree, state)
                for tree in trees
                if tree[0].number != disks[tree[1]]
            }
            found = {tree: held for tree, held in found.items() if any(held.stamps)}
            taken: set[_Tree] = set()
            while useful := self._useful(state, {t: h for t, h in found.items() if t not in taken}):
                for tree in useful:
                    await self._take(tree, row)
                taken.update(useful)
                state = await self._rows.reload(state)
            for drive, slot in (tree for tree in found if not tree[0].trouble):
                if len(state.holdings) < self._shape.n or not pool.is_told(drive):
                    raise NotYetError(f"a disk of row {row} does not answer")
                await drive.slots[slot].remove(row, current=True)
            await self._rows.tidy(state)

    def _useful(self, state: RowState, found: Mapping[_Tree, Holding]) -> list[_Tree]:
        """Return the unseated shards that would be good ones of the row, if they were seated.

        Each slot tries its newest, if that is newer than the seat's, or the seat has no good one.
        """
        chosen: dict[int, _Tree] = {}
        for tree in sorted(found, key=lambda tree: _generation(found[tree])):
            slot, own = tree[1], state.holdings.get(tree[1])
            newer = own and _generation(found[tree]) > _generation(own)
            if own and found[tree].usable and (newer or slot not in state.shards):
                chosen[slot] = tree
        trial = {
            slot: replace(found[tree], floor=max(found[tree].floor, state.floor))
            for slot, tree in chosen.items()
        }
        then = row_state.resolve(state.row, {**state.holdings, **trial}, self._shape.empty)
        return [tree for slot, tree in chosen.items() if slot in then.shards]

    async def _take(self, tree: _Tree, row: int) -> None:
        """Copy an unseated shard into its seat, unless it proves to be bad."""
        (drive, slot), pool = tree, self._pool
        try:
            header, body = await drive.slots[slot].read(row, 0, 2**31)
        except MemberError:
            if (await drive.slots[slot].probe(row)).usable:
                raise
            return
        _, errors = await self._rows.each(row, [slot], lambda _, seat: seat.mend(header, body, 0))
        pool.note_write(slot, row, errors.get(slot))
        for error in errors.values():
            raise error


async def _probe(tree: _Tree, state: RowState) -> Holding:
    """Return what a tree holds, once any commit that the row has made is finished there too."""
    drive, slot = tree
    probe = partial(drive.slots[slot].probe, state.row)
    if row_state.unfinished_commits({slot: (held := await probe())}, state.generation):
        await drive.slots[slot].commit(state.row)
        return await probe()
    return held


def _generation(held: Holding) -> int:
    return held.current.generation if held.current else 0
