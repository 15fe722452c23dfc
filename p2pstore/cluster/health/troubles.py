"""Tells a keeper which of its pieces in this cluster are not safe, and why."""

from p2pstore.cluster.folding.hazards import Hazards
from p2pstore.cluster.folding.readiness import Gauge, Sight
from p2pstore.cluster.folding.senders import Senders
from p2pstore.cluster.rows.fence import Fence
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.scanner import Scan
from p2pstore.wire.messages.cluster import ListOwed, ListTroubled, OwedSegments, Troubled
from p2pstore.wire.transport.server import Incoming, Routes

_PAGE_SEGMENTS = 4096


class Troubles:
    """Answers `ListTroubled` and `ListOwed`."""

    def __init__(
        self, index: RowIndex, fence: Fence, gauge: Gauge, senders: Senders, hazards: Hazards
    ) -> None:
        self._index = index
        self._fence = fence
        self._gauge = gauge
        self._senders = senders
        self._hazards = hazards

    def add_routes(self, routes: Routes) -> None:
        routes.add(ListOwed, self._on_list_owed)
        routes.add(ListTroubled, lambda request, _: self.list(request))

    async def list(self, request: ListTroubled) -> Troubled:
        """Return an owner's segments that are lost or displaced here, and the unknown `ids`.

        It reads an entry for each lost row, displaced piece, owed fold and id.
        """
        index, displaced = self._index, self._hazards.displaced()
        # A stray will be taken up again, unless a live piece has its row.
        blocked = {piece.row for piece in displaced}
        strays = {piece.id for piece in self._senders.strays if piece.row not in blocked}
        labels = (piece.label for piece in displaced)
        current = all(sender.token for sender in self._senders)
        return Troubled(
            self._fence.ticket.token,
            self._gauge.readiness().scan is Scan.DONE and current,
            tuple(index.lost.segments().get(request.owner, [])[:_PAGE_SEGMENTS]),
            tuple(sorted({label.segment for label in labels if label.owner == request.owner})),
            tuple(i for i in request.ids if not (index.knows(i) or i in strays)),
            index.owed.any_of(request.owner),
        )

    async def _on_list_owed(self, request: ListOwed, _: Incoming) -> OwedSegments:
        """Return an owner's segments with a piece here that is lost, or is owed to a neighbor.

        If the cluster cannot be sure of its own pieces, the answer stands for every segment.
        """
        if self._gauge.margin() < 0 or self._gauge.readiness().sight < Sight.PIECES:
            return OwedSegments((0,), more=True)  # Any piece may be one that only neighbors have.
        lost = self._index.lost.segments().get(request.owner, [])
        owed = sorted({*self._index.owed.segments(request.owner, _PAGE_SEGMENTS), *lost})
        return OwedSegments(tuple(owed[:_PAGE_SEGMENTS]), more=len(owed) >= _PAGE_SEGMENTS)
