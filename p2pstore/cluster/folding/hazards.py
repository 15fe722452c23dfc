"""The rows in which this cluster's pieces would not be safe, and the pieces that are in them."""

from collections.abc import Iterable

from p2pstore.cluster.folding.senders import Senders
from p2pstore.cluster.repair.spoiled import SpoiledRows
from p2pstore.cluster.rows.burials import Burials
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.model.manifest import Piece
from p2pstore.model.spans import Span, merge_spans

MAX_DISPLACED = 4096
"""With more pieces in spoiled rows than this, none is moved: `give-up` is the cheaper remedy."""


class Hazards:
    """Lists the rows that new pieces must avoid, and the pieces that should be moved.

    In a spoiled row, the neighbors' parity cannot help a piece. In a stray's row, the neighbor that
    holds the stray cannot fold another piece of this cluster.
    """

    def __init__(
        self, index: RowIndex, burials: Burials, spoiled: SpoiledRows, senders: Senders
    ) -> None:
        self._index = index
        self._burials = burials
        self._spoiled = spoiled
        self._senders = senders

    def unsafe(self) -> list[Span]:
        """Return the rows that no new piece may take: spoiled, or with a stray at some neighbor."""
        strays = ((piece.row, piece.row + 1) for piece in self._senders.strays)
        return merge_spans([*self._spoiled.by_others, *strays])

    def pieces_in(self, rows: Iterable[Span]) -> list[Piece]:
        """Return this cluster's live pieces in these rows: at most one more than MAX_DISPLACED."""
        found: list[Piece] = []
        for span in rows:
            found += self._index.live_pieces_in(span, MAX_DISPLACED + 1 - len(found))
        return found

    def displaced(self) -> list[Piece]:
        """Return the pieces to write anew: those in spoiled rows, or in a live stray's row.

        Those in spoiled rows are left out if there are more than MAX_DISPLACED.
        """
        live = (piece for piece in self._senders.strays if not self._burials.is_dead(piece.label))
        claimed = merge_spans((piece.row, piece.row + 1) for piece in live)
        spoiled = self.pieces_in(self._spoiled.by_others)
        return self.pieces_in(claimed) + (spoiled if len(spoiled) <= MAX_DISPLACED else [])
