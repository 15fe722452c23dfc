"""Writes the halves' parity beside the cluster's own, while the cluster goes on working.

A row that changes is done again, so only the last few have to be done with the peer paused.
"""

from functools import partial

from p2pstore.cluster.rows import coding
from p2pstore.cluster.rows.editor import version_of
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.store import Rows
from p2pstore.cluster.splitting import halving
from p2pstore.cluster.splitting.progress import Prepared
from p2pstore.disks.interface import Member
from p2pstore.disks.roster import Roster
from p2pstore.disks.shard import ShardHeader
from p2pstore.errors import UnwritableError
from p2pstore.model.lineage import Division
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Runtime


class Splitter:
    """Implements `api.Preparer`, for one attempt at one split."""

    def __init__(
        self, runtime: Runtime, roster: Roster, rows: Rows, index: RowIndex, division: Division
    ) -> None:
        self._runtime = runtime
        self._roster = roster
        self._rows = rows
        self._index = index
        self._division = division
        self._parity = range(division.before.k, division.before.n)
        self._prepared = Prepared(roster, index)

    async def clear(self) -> None:
        parity = [holder for holder in self._roster.holders() if holder.slot in self._parity]
        await tasks.gather(lambda holder: holder.member.unprepare(None), parity)
        if absent := sorted(
            s for band in self._roster.bands for s in band.absent if s in self._parity
        ):
            raise UnwritableError(f"member {absent[0]} is missing")

    async def outdated(self) -> list[int]:
        return await self._prepared.outdated()

    async def prepare(self, row: int) -> None:
        division = self._division
        async with self._rows.open(row) as state:
            manifest = state.manifest
            if len(state.holdings) < division.before.n or self._index.missing(state):
                raise UnwritableError(f"row {row} is waiting for repair")
            if not manifest.pieces:
                await tasks.gather(
                    lambda index: self._member(index, row).unprepare(row), self._parity
                )
                self._prepared.pop(row, None)
                return
            narrow = any(len(fold.slots) < division.before.delta for fold in manifest.folds)
            if coding.padding(manifest) or narrow:
                raise UnwritableError(
                    f"row {row} is as its last code left it: `compact` and `sync`"
                )
            version = version_of(state.generation, manifest)
            shards = await self._rows.read(row, state.shards, version, 0, manifest.width)
            halve = partial(halving.halve, division, manifest, shards)
            halves = await self._runtime.compute(manifest.width * manifest.k, halve)
            if halves is None or len(shards) < len(state.shards):
                await self._rows.reload(state)
                raise UnwritableError(f"row {row} has a bad shard")

            async def write(old: int) -> None:
                side = division.side_of(old)
                (new, parity), member = halves[side], division.members(side).index(old)
                if not new.pieces:
                    return await self._member(old, row).unprepare(row)
                # A new generation, so that no plan made for the whole mistakes these shards.
                header = ShardHeader(side, member, row, state.generation + 1, new.width, new)
                return await self._member(old, row).prepare(
                    header, parity[member - new.k], self._roster.reserve(old, row)
                )

            await tasks.gather(write, self._parity)
            self._prepared[row] = state.generation

    def _member(self, index: int, row: int) -> Member:
        if not (member := self._roster.get(index, row)):
            raise UnwritableError(f"member {index} is missing")
        return member
