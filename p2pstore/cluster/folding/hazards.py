"""The rows in which this cluster's pieces would not be safe, and the pieces that are in them.

A piece that cannot be decoded spoils its row: parity that holds it helps no other piece. Its
cluster says so in its record. Those that share any parity with it write elsewhere, and have their
pieces moved out, so the remains can stay for as long as there is hope of decoding them.
"""

from collections.abc import Iterable

from p2pstore.cluster.folding.reconciler import Reconciler
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.model.manifest import Piece
from p2pstore.model.spans import Span, merge_spans, span_at

MAX_DISPLACED = 4096
"""With more pieces in spoiled rows than this, none is moved: `give-up` is the cheaper remedy."""


class Hazards:
    def __init__(self, directory: Directory, index: RowIndex, reconciler: Reconciler) -> None:
        self._directory = directory
        self._index = index
        self._reconciler = reconciler
        self._spoiled: list[Span] = []
        self._serial = -1

    @property
    def spoiled(self) -> list[Span]:
        """The rows that others have spoiled."""
        directory = self._directory
        if self._serial != directory.digests.serial:
            records = filter(None, map(directory.record, directory.around(directory.me)))
            self._spoiled = merge_spans(span for record in records for span in record.spoiled)
            self._serial = directory.digests.serial
        return self._spoiled

    def is_spoiled(self, row: int) -> bool:
        return span_at(self.spoiled, row) is not None

    def has_lost_piece(self, row: int) -> bool:
        """Whether another cluster has spoiled the row, or a live piece of this one has."""
        own = row in self._index.lost and not self._index.retiring_in(row)
        return own or self.is_spoiled(row)

    def unsafe(self) -> list[Span]:
        """The rows that no new piece may take: spoiled, or holding a stray at some neighbor."""
        strays = ((piece.row, piece.row + 1) for piece in self._reconciler.strays)
        return merge_spans([*self.spoiled, *strays])

    def pieces_in(self, rows: Iterable[Span]) -> list[Piece]:
        """At most one more than MAX_DISPLACED."""
        found: list[Piece] = []
        for span in rows:
            found += self._index.live_pieces_in(span, MAX_DISPLACED + 1 - len(found))
        return found

    def displaced(self) -> list[Piece]:
        """The pieces to write anew: those in spoiled rows, and those in a live stray's row."""
        is_dead, strays = self._reconciler.hooks.is_dead, self._reconciler.strays
        claimed = merge_spans((p.row, p.row + 1) for p in strays if not is_dead(p.label))
        spoiled = self.pieces_in(self.spoiled)
        return self.pieces_in(claimed) + (spoiled if len(spoiled) <= MAX_DISPLACED else [])
