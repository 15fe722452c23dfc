"""Clears the shards that are outside their seats, after taking any that their rows can use.

Most are what a move has left at one end. But a disk that was given up for dead, or that is from
another history of this home, may have the only good shard of a row, or a newer one. It may even
have a piece that the row has gone on without, as when a neighbor's fold came while it was away.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from p2pstore.cluster.rows import coding
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.shape import Shape
from p2pstore.cluster.rows.store import Rows
from p2pstore.disks import row_state
from p2pstore.disks.interface import Holding, MemberError
from p2pstore.disks.pool import report
from p2pstore.disks.pool.drive import Drive
from p2pstore.disks.pool.moving import rows_in
from p2pstore.disks.pool.pool import DiskPool
from p2pstore.disks.row_state import RowState
from p2pstore.disks.shard import ShardHeader
from p2pstore.errors import NotYetError, P2PStoreError
from p2pstore.model.manifest import Piece
from p2pstore.runtime import tasks
from p2pstore.runtime.pacing import Pace
from p2pstore.runtime.seam import Buffer, Runtime
from p2pstore.runtime.signals import Signal
from p2pstore.runtime.workers import Duty, Worker, Workers
from p2pstore.wire.messages.cluster import Version

_Tree = tuple[Drive, int]
"""A disk, and a slot under which it has files."""


class UnseatedShards:
    """Runs the worker that empties the pool's list of unseated files."""

    def __init__(
        self,
        runtime: Runtime,
        shape: Shape,
        pool: DiskPool,
        rows: Rows,
        index: RowIndex,
        pace: Pace,
        workers: Workers,
    ) -> None:
        self.cleared: Signal[[]] = Signal()
        """Some bands have no unseated files left, and their rows may have gained shards."""
        self.worker = workers.add(Worker("clearing moved bands", Duty.PROTECT, self._clear_all))
        self._runtime = runtime
        self._shape = shape
        self._pool = pool
        self._rows = rows
        self._index = index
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
            if piece := self._index.wanted_piece(state):
                state = await self._salvage(state, piece, found)
            for drive, slot in (tree for tree in found if not tree[0].trouble):
                if len(state.holdings) < self._shape.n or not pool.is_told(drive):
                    raise NotYetError(f"a disk of row {row} does not answer")
                await drive.slots[slot].remove(row, current=True)
            await self._rows.tidy(state)

    def _useful(self, state: RowState, found: Mapping[_Tree, Holding]) -> list[_Tree]:
        """Return the unseated shards that would be good ones of the row, if they were seated.

        Each slot tries its newest, if that is newer than the seat's, or the seat has no good one.
        A data shard of the piece that the row should have is of use even if its manifest does not
        name that piece: repair reads it there, and adds the piece again.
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
        useful = [tree for slot, tree in chosen.items() if slot in then.shards]
        if useful or not (piece := self._index.wanted_piece(state)):
            return useful
        lacking = self._lacking(state, piece)
        return [tree for tree in found if tree[1] in lacking and _is_of(piece, found[tree])][:1]

    def _lacking(self, state: RowState, piece: Piece) -> list[int]:
        """Return the data slots whose seat answers, and has no good shard of `piece`."""
        seats = state.holdings.items()
        return [slot for slot, held in seats if slot < self._shape.k and not _is_of(piece, held)]

    async def _salvage(
        self, state: RowState, piece: Piece, found: Mapping[_Tree, Holding]
    ) -> RowState:
        """Seat the data shards of `piece` that follow from unseated parity of older generations.

        Such parity cannot be seated. If it is too little while a disk is awaited that may have the
        rest, a NotYetError keeps it from being deleted.
        """
        row, k, lacking = state.row, self._shape.k, self._lacking(state, piece)
        older: dict[int, list[_Tree]] = {}
        for tree, held in found.items():
            if tree[1] >= k and _is_of(piece, held) and _generation(held) != state.generation:
                older.setdefault(_generation(held), []).append(tree)
        if not (lacking and older):
            return state
        seated = [slot for slot in range(k) if slot in state.holdings and slot not in lacking]
        data = await self._rows.read(row, seated, Version(0, piece.id), 0, piece.width)
        for generation, trees in older.items():
            parity = {tree[1]: shard for tree in trees if (shard := await _read(tree, row))}
            if not parity:
                continue
            manifest = next(iter(parity.values()))[0].manifest
            known = data | {slot: body for slot, (_, body) in parity.items()}
            rebuild = partial(coding.rebuild, manifest, known, lacking)
            if rebuilt := await self._runtime.compute(manifest.width * k, rebuild):
                for slot, body in rebuilt.items():
                    named = row_state.header_manifest(manifest, slot)
                    header = ShardHeader(self._shape.id, slot, row, generation, len(body), named)
                    await self._seat(header, body)
                return await self._rows.reload(state)
        if self._pool.band(row).filling and (awaited := report.awaited(self._pool)):
            raise NotYetError(f"row {row} waits for the disk {awaited[0]}")
        return state

    async def _take(self, tree: _Tree, row: int) -> None:
        """Copy an unseated shard into its seat, unless it proves to be bad."""
        if shard := await _read(tree, row):
            await self._seat(*shard)

    async def _seat(self, header: ShardHeader, body: Buffer) -> None:
        row, slot = header.row, header.member
        _, errors = await self._rows.each(row, [slot], lambda _, seat: seat.mend(header, body, 0))
        self._pool.note_write(slot, row, errors.get(slot))
        for error in errors.values():
            raise error


async def _read(tree: _Tree, row: int) -> tuple[ShardHeader, Buffer] | None:
    """Return a tree's shard of a row, or None if it proves to be bad."""
    drive, slot = tree
    try:
        return await drive.slots[slot].read(row, 0, 2**31)
    except MemberError:
        if (await drive.slots[slot].probe(row)).usable:
            raise
        return None


async def _probe(tree: _Tree, state: RowState) -> Holding:
    """Return what a tree holds, once any commit that the row has made is finished there too."""
    drive, slot = tree
    probe = partial(drive.slots[slot].probe, state.row)
    if row_state.unfinished_commits({slot: (held := await probe())}, state.generation):
        await drive.slots[slot].commit(state.row)
        return await probe()
    return held


def _is_of(piece: Piece, held: Holding) -> bool:
    """Return whether `held` is a good shard that has `piece` in it."""
    named = held.current.manifest.piece if held.current and held.usable else None
    return bool(named and named.id == piece.id)


def _generation(held: Holding) -> int:
    return held.current.generation if held.current else 0
