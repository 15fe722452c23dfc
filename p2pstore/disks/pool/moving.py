"""Copies bands to other disks while their rows go on changing, and then gives them those disks.

| Step | The bands' rows | A crash or a failure leaves |
|---|---|---|
| Every row is copied, and then those used meanwhile | Are served | Unseated files at the targets |
| The last few are copied | Wait | Likewise |
| The layout is stored | Wait | Unseated files at one end or the other |
| `cluster.pooling.unseated` clears the sources | Are served | Unseated files at the sources |

So a seat is whole on its old disk until it is whole on its new one.
"""

from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple

from p2pstore.disks.interface import Holding, Member, MemberError
from p2pstore.disks.pool.drive import Drive
from p2pstore.disks.pool.pool import DiskPool
from p2pstore.disks.roster import Holder, Seat
from p2pstore.errors import ChangedError, P2PStoreError
from p2pstore.runtime import tasks

_FEW_ROWS = 8
_ROUNDS = 4

Throttle = Callable[[Awaitable[int]], Awaitable[object]]
"""Awaits the copying of a row, which returns its bytes, and then rests."""


class _Route(NamedTuple):
    source: Drive
    target: Drive


async def rows_in(member: Member, bands: Collection[int], count: int) -> list[int]:
    """Return the rows of these `bands`, of `count` in all, of which a member has any trace."""
    found = []
    for folder in await member.folders():
        found += [row for row in await member.occupied(folder) if row % count in bands]
    return found


class Move:
    """One attempt to move some seats. All those of a band move together, or none of them."""

    def __init__(self, pool: DiskPool, moves: Mapping[Seat, int]) -> None:
        self.failure: P2PStoreError | None = None
        """Why some band did not move."""
        self._pool = pool
        self._arrivals = pool.arrivals
        self._routes: dict[int, dict[int, _Route]] = {}
        for (band, slot), disk in moves.items():
            route = _Route(pool.drives[pool.bands[band].disks[slot]], pool.drives[disk])
            self._routes.setdefault(band, {})[slot] = route
        self._bands = {*self._routes}
        """Those that have not failed."""
        self._flawed: set[Seat] = set()
        self._used: set[Seat] = set()
        """Those with files at either end, so that one end will have unseated files."""
        self._staged: set[int] = set()

    async def run(
        self, throttle: Throttle, unscanned: Callable[[], AbstractAsyncContextManager[object]]
    ) -> None:
        """Move what can be moved. `unscanned` keeps scans out, which would miss rows in transit."""
        pool = self._pool
        try:
            with pool.gate.watching({*self._bands}) as touched:
                rows = await self._list()
                for _ in range(_ROUNDS):
                    for row in sorted(rows):
                        await throttle(self._copy(row, last=False))
                    if len(touched) <= _FEW_ROWS:
                        break
                    rows = {*touched}
                    touched.clear()
                else:
                    touched |= rows
                async with unscanned(), pool.holding({*self._bands}):
                    last = sorted(touched | self._staged)
                    await tasks.gather(lambda row: self._copy(row, last=True), last, 4)
                    await self._switch()
        finally:
            for band, slot in self._used:
                for drive in self._routes[band][slot]:
                    holder = Holder(drive.number, slot, drive.slots[slot], frozenset())
                    pool.note_unseated(holder, [band])

    async def _list(self) -> set[int]:
        """Return every row of which either end has a trace, and leave out some bands.

        A target may have floors from an earlier time, but a file there could be the only copy.
        """
        trees: dict[Member, set[int]] = {}
        for band, routes in self._routes.items():
            for slot, route in routes.items():
                for drive in route:
                    trees.setdefault(drive.slots[slot], set()).add(band)
        count = len(self._pool.bands)
        found = await tasks.gather(lambda tree: rows_in(tree, trees[tree], count), trees, 4)
        for tree, rows in zip(trees, found, strict=True):
            for row in rows:
                for slot, (_, target) in self._routes[band := row % count].items():
                    if target.slots[slot] is tree and any((await tree.probe(row)).stamps):
                        self._used.add((band, slot))
                        self._fail(band, ChangedError(f"{target.place.name} has old files"))
        return set[int]().union(*found)

    def _fail(self, band: int, error: P2PStoreError) -> None:
        self._bands.discard(band)
        self.failure = self.failure or error

    async def _switch(self) -> None:
        pool = self._pool
        moving = {(b, slot): r for b in self._bands for slot, r in self._routes[b].items()}
        drives = {drive for route in moving.values() for drive in route}
        if pool.arrivals != self._arrivals or not drives <= {*pool.drives.values()}:
            raise ChangedError("a disk came or went while bands were being moved")
        moves = {seat: route.target.number for seat, route in moving.items()}
        if not {*moves.values()}.isdisjoint(pool.layout.leaving):
            raise ChangedError("a disk began to be removed while bands were being moved to it")
        if moves:
            await pool.switch(moves, self._flawed & moves.keys())

    async def _copy(self, row: int, *, last: bool) -> int:
        """Make the targets hold what the sources hold of a row, and return the bytes written."""
        band, size = row % len(self._pool.bands), 0
        try:
            for slot in self._routes[band] if band in self._bands else ():
                size += await self._copy_shard(row, (band, slot), last=last)
        except (MemberError, ChangedError) as error:
            self._fail(band, error)
        return size

    async def _copy_shard(self, row: int, seat: Seat, *, last: bool) -> int:
        """Copy one shard and its floor. The first line that fits decides.

        | The source | Then |
        |---|---|
        | Has a staged file | It is left to the `last` round, in which the band stays |
        | Has a good shard | It is verified and copied, unless this move has done that |
        | Has a bad one | The seat is flawed, and so will be filling |
        | Has none | Any that this move has written is removed |
        """
        band, slot = seat
        route, shard = self._routes[band][slot], None
        source, target = (drive.slots[slot] for drive in route)
        held, there = await source.probe(row), await target.probe(row)
        if held.stamps[1]:
            if last:
                raise ChangedError(f"row {row} has a change that is not finished")
            self._staged.add(row)
            return 0
        if held.stamps[0]:
            self._used.add(seat)
        if held.current and held.usable and not _is_copy(there, held):
            try:
                shard = await source.read(row, 0, held.current.size)
            except MemberError as error:
                if (held := await source.probe(row)).usable:
                    raise MemberError(f"{route.source.place.name}: {error}") from error
        if held.stamps[0] and not held.usable:
            self._flawed.add(seat)
        try:
            if shard:
                await target.mend(*shard, route.target.reserve)
            elif any(there.stamps) and not _is_copy(there, held):
                await target.remove(row, current=True)
            if there.floor != held.floor:
                await target.set_floor(row, held.floor)
        except MemberError as error:
            route.target.note_write(error)
            raise MemberError(f"{route.target.place.name}: {error}") from error
        return len(shard[1]) if shard else 0


def _is_copy(there: Holding, held: Holding) -> bool:
    return there.usable and held.usable and there.current == held.current
