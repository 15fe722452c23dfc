"""The rows in which some cluster nearby has a piece that cannot be decoded.

Such a piece spoils its row: parity that holds it helps no other piece. Its cluster says so in its
record, so that those which share any parity with it write elsewhere and move their pieces out. The
piece can then stay for as long as there is hope of decoding it.
"""

from p2pstore.cluster.rows.index import RowIndex
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.model.spans import Span, merge_spans, span_at
from p2pstore.runtime.signals import Signal


class SpoiledRows:
    def __init__(self, directory: Directory, index: RowIndex) -> None:
        self.own_changed: Signal[[]] = Signal()
        self.others_changed: Signal[[]] = Signal()
        self._directory = directory
        self._index = index
        self._by_others: list[Span] = []
        self._told: list[Span] = []
        self._serial = -1

    @property
    def by_others(self) -> list[Span]:
        """The rows that clusters within two links have spoiled."""
        directory = self._directory
        if self._serial != directory.digests.serial:
            records = filter(None, map(directory.record, directory.around(directory.me)))
            self._by_others = merge_spans(span for record in records for span in record.spoiled)
            self._serial = directory.digests.serial
        return self._by_others

    def is_spoiled_by_others(self, row: int) -> bool:
        return span_at(self.by_others, row) is not None

    def has_lost_piece(self, row: int) -> bool:
        """Whether another cluster has spoiled the row, or a live piece of this one has."""
        own = row in self._index.lost and not self._index.retiring_in(row)
        return own or self.is_spoiled_by_others(row)

    def review(self) -> None:
        """Emit `others_changed`, if the latest records differ in this from those before."""
        if self._told != self.by_others:
            self._told = self.by_others
            self.others_changed.emit()

    def announce(self) -> None:
        """Put this cluster's lost rows in its record. Emits `own_changed` if they differ."""
        if self._directory.own.spoiled != (spoiled := tuple(self._index.lost.spans())):
            self._directory.announce_spoiled(spoiled)
            self.own_changed.emit()
