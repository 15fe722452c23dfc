"""Chooses the row for a new piece: the lowest that is free and safe.

All clusters fill from the bottom, so their pieces come to share rows, and so parity.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from p2pstore.cluster.folding.hazards import Hazards
from p2pstore.cluster.folding.senders import Senders
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.shape import Shape
from p2pstore.disks.roster import Band, Roster
from p2pstore.model.spans import span_at


class RowAllocator:
    """Finds rows that are free, that no write has claimed, and that are not damaged or unsafe."""

    def __init__(
        self, shape: Shape, roster: Roster, index: RowIndex, senders: Senders, hazards: Hazards
    ) -> None:
        self._shape = shape
        self._roster = roster
        self._index = index
        self._senders = senders
        self._hazards = hazards
        self._damaged: set[int] = set()
        self._reserved: set[int] = set()

    def choose(self, wanted: int | None, first: int) -> int:
        """Return `wanted` if it can be used, and otherwise the lowest such row from `first` on.

        The row is not held, so the caller must claim it before its next `await`.
        """
        if (
            wanted is None
            or wanted in self._senders.delivering
            or wanted in self._damaged
            or not self._index.is_free(wanted)
            or self.is_cramped(wanted)
            or span_at(self._hazards.unsafe(), wanted)
        ):
            return self._lowest(first)
        return wanted

    @contextmanager
    def reserve(self) -> Iterator[int]:
        """Hold the lowest usable row for a `with` block. `choose` gives it only if it is wanted."""
        row = self._lowest(0)
        assert row not in self._reserved
        self._reserved.add(row)
        try:
            yield row
        finally:
            self._reserved.discard(row)

    def is_reserved(self, row: int | None) -> bool:
        return row in self._reserved

    def is_cramped(self, row: int) -> bool:
        """Return whether a row lacks a quorum or room, and some other band of the pool does not."""
        return not self._takes_writes(self._roster.band(row)) and any(
            map(self._takes_writes, self._roster.bands)
        )

    def avoid(self, row: int) -> None:
        """Pass over a row that is too damaged to be written, until `forget_damage`."""
        self._damaged.add(row)

    def forget_damage(self) -> None:
        self._damaged.clear()

    def _lowest(self, first: int) -> int:
        excluded = self._senders.delivering | self._damaged | self._reserved
        unsafe = self._hazards.unsafe()
        while True:
            span = span_at(unsafe, row := self._index.free_row(excluded, first))
            if not (span or self.is_cramped(row)):
                return row
            first = span[1] if span else row + 1

    def _takes_writes(self, band: Band) -> bool:
        return not band.full and len(band.present) >= self._shape.quorum
