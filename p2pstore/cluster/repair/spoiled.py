"""The rows in which some cluster nearby has a piece that cannot be decoded.

Such a piece *spoils* its row: parity that holds it helps no other piece. Its cluster says so in its
gossiped record, so that those which share any parity with it write elsewhere and move their pieces
out. The piece can then stay for as long as there is hope of decoding it.
"""

from p2pstore.cluster.rows.index import RowIndex
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.model.spans import Span, merge_spans, span_at
from p2pstore.runtime.signals import Signal


class SpoiledRows:
    """Announces the rows that this cluster has spoiled, and reads those of others from gossip."""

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
        """The rows that clusters within two links have spoiled, cached until gossip changes."""
        directory = self._directory
        if self._serial != directory.digests.serial:
            records = filter(None, map(directory.record, directory.around(directory.me)))
            self._by_others = merge_spans(span for record in records for span in record.spoiled)
            self._serial = directory.digests.serial
        return self._by_others

    def is_spoiled_by_others(self, row: int) -> bool:
        return span_at(self.by_others, row) is not None

    def has_lost_piece(self, row: int) -> bool:
        """Return whether the row has a live piece that is lost, here or at a cluster nearby.

        A row that is set aside here does not count while any of its pieces is retiring. Work that
        fails because of a lost piece may be put off until the loss ends.
        """
        own = row in self._index.lost and not self._index.retiring_in(row)
        return own or self.is_spoiled_by_others(row)

    def review(self) -> None:
        """Emit `others_changed` if `by_others` has changed since the last review."""
        if self._told != self.by_others:
            self._told = self.by_others
            self.others_changed.emit()

    def announce(self) -> None:
        """Put this cluster's lost rows in its record, and emit `own_changed` if they differ."""
        if self._directory.own.spoiled != (spoiled := tuple(self._index.lost.spans())):
            self._directory.announce_spoiled(spoiled)
            self.own_changed.emit()
