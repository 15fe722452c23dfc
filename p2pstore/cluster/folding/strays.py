"""Decides what becomes of a stray: a piece that a neighbor holds and this cluster does not know.

| Its segment | Its row here | The stray is |
|---|---|---|
| Is dead | Any | Unfolded by the neighbor's sender |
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
    def __init__(self, rows: Rows, index: RowIndex, burials: Burials, spoiled: SpoiledRows) -> None:
        self.adopted: Signal[[]] = Signal()
        self._rows = rows
        self._index = index
        self._burials = burials
        self._spoiled = spoiled

    def is_dead(self, piece: Piece) -> bool:
        return self._burials.is_dead(piece.label)

    def may_stay(self, piece: Piece) -> bool:
        """Whether a dead stray that cannot be unfolded may wait, because its row is spoiled."""
        return self._spoiled.has_lost_piece(piece.row)

    async def adopt(self, piece: Piece) -> bool:
        """Take the piece up again if it may be. Returns whether the index has it now."""
        if self.is_dead(piece):
            return False
        async with self._rows.open(piece.row) as state:
            if self._index.is_free(piece.row):
                self._index.adopt(piece)
                self._index.record(state)
                self.adopted.emit()
        return self._index.knows(piece.id)
