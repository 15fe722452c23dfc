"""Decides what becomes of a stray: a piece that a neighbor holds and this cluster does not know.

Strays appear when this cluster has lost a piece without trace, or has gone back to an older state.

| Its segment | Its row here | The stray is |
|---|---|---|
| Is dead | Any | Unfolded at that neighbor, which refolds its row without it |
| Is not known to be dead | Free | Adopted, and then rebuilt like any piece that lost its shards |
| Is not known to be dead | Taken | Kept, until the piece that has its row has been moved |
"""

from p2pstore.cluster.repair.spoiled import SpoiledRows
from p2pstore.cluster.rows.burials import Burials
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.store import Rows
from p2pstore.model.manifest import Piece
from p2pstore.runtime.signals import Signal


class StrayPolicy:
    """Adopts strays, and tells a `FoldSender` what it may do with the rest."""

    def __init__(self, rows: Rows, index: RowIndex, burials: Burials, spoiled: SpoiledRows) -> None:
        self.adopted: Signal[[]] = Signal()
        """A stray has become one of the cluster's pieces again, and needs repair."""
        self._rows = rows
        self._index = index
        self._burials = burials
        self._spoiled = spoiled

    def is_dead(self, piece: Piece) -> bool:
        return self._burials.is_dead(piece.label)

    def may_postpone(self, piece: Piece) -> bool:
        """Return whether a dead stray that cannot be unfolded may wait, as its row is spoiled."""
        return self._spoiled.has_lost_piece(piece.row)

    async def adopt(self, piece: Piece) -> bool:
        """Put a live stray in the index if its row is free, and return whether it is there now."""
        if self.is_dead(piece):
            return False
        async with self._rows.open(piece.row) as state:
            if self._index.is_free(piece.row):
                self._index.adopt(piece)
                self._index.record(state)
                self.adopted.emit()
        return self._index.knows(piece.id)
