"""Answers the layers above about what this cluster holds, and passes such questions to others."""

import trio

from p2pstore.cluster.decoding.reports import Reports
from p2pstore.cluster.folding.readiness import Gauge, Sight
from p2pstore.cluster.folding.senders import Senders
from p2pstore.cluster.health.troubles import Troubles
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.levels import Levels
from p2pstore.cluster.rows.shape import Shape
from p2pstore.cluster.writing.hosting import Hosting
from p2pstore.mesh.mesh import Mesh
from p2pstore.model.manifest import Piece
from p2pstore.wire.messages.cluster import ListPieces, ListTroubled, Sighted, Troubled
from p2pstore.wire.messages.control import Usage

_PAGE_PIECES = 1024


class Inventory:
    """Implements `api.Inventory`."""

    def __init__(
        self,
        mesh: Mesh,
        shape: Shape,
        levels: Levels,
        index: RowIndex,
        gauge: Gauge,
        senders: Senders,
        hosting: Hosting,
        reports: Reports,
        troubles: Troubles,
    ) -> None:
        self._links = mesh.links
        self._lineage = mesh.directory.lineage
        self._shape = shape
        self._levels = levels
        self._index = index
        self._gauge = gauge
        self._senders = senders
        self._hosting = hosting
        self._reports = reports
        self._troubles = troubles

    @property
    def sees_own_pieces(self) -> bool:
        return self._gauge.readiness().sight >= Sight.PIECES

    @property
    def is_empty(self) -> bool:
        senders = self._senders
        return (
            self._gauge.readiness().knows_everything
            and not (self._index.piece_count() or self._hosting.arriving or senders.delivering)
            and not self._index.untidy.due(1)
            and senders.all_audited
            and not senders.strays
        )

    async def list_pieces(self, cluster: str, request: ListPieces) -> Sighted:
        if cluster == self._shape.id:
            return await self._reports.list_pieces(request)
        return await self._links.call(cluster, request)

    async def list_troubled(self, cluster: str, request: ListTroubled) -> Troubled:
        if cluster == self._shape.id:
            return await self._troubles.list(request)
        return await self._links.call(cluster, request)

    def lost_segments(self) -> dict[str, list[int]]:
        return self._index.lost.segments()

    async def misfits(self, owner: str) -> set[int]:
        found, first = set[int](), 0
        # A restore that missed a change of code leaves wider pieces, which cannot be repaired.
        if self._shape.is_recoded or self._index.damage:
            while page := self._index.own_pieces(first, _PAGE_PIECES):
                labels = (piece.label for piece in page if len(piece.rows) != self._shape.k)
                found.update(label.segment for label in labels if label.owner == owner)
                first = page[-1].row + 1
                await trio.lowlevel.checkpoint()
        return found

    def holds_soundly(self, piece: Piece) -> bool:
        lacking = self._index.lacking_in(piece.row)
        return self._index.knows(piece.id) and len(lacking) <= self._levels.hierarchy()[0]

    def has_shard_of(self, piece: Piece) -> bool:
        own = (part for part in self._lineage.pieces_now(piece) if part.cluster == self._shape.id)
        listed = any(self._index.knows(part.id) for part in own)
        return listed and len(self._index.lacking_in(piece.row)) < self._shape.n

    def clusters_in(self, row: int) -> set[str]:
        return self._index.clusters_in(row)

    def changes(self, owner: str) -> int:
        return self._index.changes[owner]

    def owners(self, cluster: str) -> list[str]:
        return self._index.owners(cluster)

    def piece_count(self, cluster: str = "", *, but: str = "") -> int:
        return self._index.piece_count(cluster, but=but)

    def row_count(self) -> int:
        return self._index.row_count()

    def usage(self) -> Usage:
        return self._index.usage()
