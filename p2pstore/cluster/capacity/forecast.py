"""How many more full pieces a site can take, as pure functions.

Everything is counted in *width*: the bytes in one slot of one row. A full piece is one block wide.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from p2pstore.cluster.rows.tables.widths import Zone

# Rows are staged beside their old files, and a few are written at once.
_WORKING_ROWS = 3
_ROUNDING = 1e-6


class Store(NamedTuple):
    """One file system: the bytes of blocks that it can still take, and its slots of a row."""

    free: float
    data: float
    parity: float


class _Run(NamedTuple):
    """Free `rows` that end at the row `stop`. A full piece widens each by `growth`."""

    rows: float
    growth: float
    stop: float


class FreeRows:
    """The rows in which one cluster has no piece, in the order in which it will fill them.

    Within a zone, the rows that have parity are taken to come first.
    """

    def __init__(self, zones: Iterable[Zone], block: int) -> None:
        self.block = block
        self._runs: list[_Run] = []
        self._end = 0
        for zone in zones:
            if zone.occupied:
                growth = max(0.0, block - zone.parity / zone.occupied)
                self._runs.append(
                    _Run(zone.occupied, growth, zone.first + zone.taken + zone.occupied)
                )
            if empty := zone.stop - zone.first - zone.taken - zone.occupied:
                self._runs.append(_Run(empty, block, zone.stop))
            self._end = zone.stop

    def within(self, budget: float, data: float = 0, parity: float = 1) -> float:
        """Return how many can be filled for `budget`, by so many data and parity slots of each."""
        count, budget = 0.0, max(0.0, budget)
        for run in self._runs:
            each = data * self.block + parity * run.growth
            if each * run.rows > budget:
                return count + budget / each
            count, budget = count + run.rows, budget - each * run.rows
        return count + budget / ((data + parity) * self.block) if data + parity else math.inf

    def first(self, count: float) -> tuple[float, float]:
        """Return what filling the first `count` adds to the parity, and the row after the last."""
        growth = 0.0
        for run in self._runs:
            if count <= run.rows:
                return growth + count * run.growth, run.stop - (run.rows - count)
            growth, count = growth + run.rows * run.growth, count - run.rows
        return growth + count * self.block, self._end + count

    def growth_below(self, row: float) -> float:
        """Return what filling all those below `row` adds to the parity."""
        runs = (max(0.0, run.rows - max(0.0, run.stop - row)) * run.growth for run in self._runs)
        return sum(runs) + max(0.0, row - self._end) * self.block


def whole(rows: float) -> int:
    """Round a number of rows down, but not for an error of floating point."""
    return int(min(rows + _ROUNDING, 2**40))


def rows_that_fit(stores: Sequence[Store], free: FreeRows, *, own: bool) -> int:
    """Return how many more full pieces the disks take: the site's `own`, or else a neighbor's.

    Even a row that does not grow is written anew beside itself, so a full disk takes none.
    """
    counts = []
    for store in stores:
        if slots := (data := store.data * own) + store.parity:
            cramped = store.free < slots * free.block
            counts.append(0 if cramped else free.within(store.free, data, store.parity))
    return whole(min(counts, default=0))


def parity_room(stores: Sequence[Store]) -> float:
    """Return how much wider the parity can grow."""
    return max(0.0, min((s.free / s.parity for s in stores if s.parity), default=0.0))


def room_alone(stores: Sequence[Store], lent: int) -> float:
    """Return how much more width the site's own pieces could have if nothing were `lent`."""
    each = ((s.free + s.parity * lent) / (s.data + s.parity) for s in stores if s.data + s.parity)
    return max(0.0, min(each, default=0.0))


@dataclass(frozen=True)
class KeptRoom:
    """What is set aside for the site's own next pieces, which will lie below the row `horizon`.

    They will add `parity` to the width of those rows. A neighbor's fold there takes nothing from
    them, since it widens only what they would have widened. Elsewhere, `spare` width is left.
    """

    horizon: float = 0
    parity: float = 0
    spare: float = math.inf

    def open_to(self, free: FreeRows) -> float:
        """Return how much a neighbor with these free rows may widen the parity."""
        return self.spare + min(self.parity, free.growth_below(self.horizon))


def keep_room(stores: Sequence[Store], free: FreeRows, rows: float) -> KeptRoom:
    """Set aside the room for so many more `rows` of the site's own, or for as many as fit."""
    if rows <= 0:
        return KeptRoom()
    block = free.block
    stores = [s._replace(free=s.free - _WORKING_ROWS * (s.data + s.parity) * block) for s in stores]
    count = min(math.ceil(rows), rows_that_fit(stores, free, own=True))
    growth, horizon = free.first(count)
    left = [s._replace(free=s.free - s.data * block * count - s.parity * growth) for s in stores]
    return KeptRoom(horizon if count else 0, growth, parity_room(left))
