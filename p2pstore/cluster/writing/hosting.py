"""Stores the pieces that other keepers spread to this cluster."""

from p2pstore.cluster.api import Signals
from p2pstore.cluster.rows.burials import Burials
from p2pstore.cluster.writing.allocator import RowAllocator
from p2pstore.cluster.writing.writer import Writer
from p2pstore.errors import InvalidError, RefusedError
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.wire.messages.cluster import Stored, StorePiece
from p2pstore.wire.transport.server import Incoming, Routes


class Hosting:
    """Answers `StorePiece`, unless this peer is leaving or knows the piece to be dead.

    A guest piece gets the row that it asks for if that can be used, and is not reserved for a piece
    of this peer's own.
    """

    def __init__(
        self,
        directory: Directory,
        burials: Burials,
        allocator: RowAllocator,
        writer: Writer,
        signals: Signals,
    ) -> None:
        self.arriving = 0
        """How many guest pieces are being stored now."""
        self._directory = directory
        self._burials = burials
        self._allocator = allocator
        self._writer = writer
        self._signals = signals

    def add_routes(self, routes: Routes) -> None:
        routes.add(StorePiece, self._on_store_piece)

    async def _on_store_piece(self, request: StorePiece, incoming: Incoming) -> Stored:
        directory, name, most = self._directory, self._directory.own.name, self._writer.piece_bytes
        if not 0 < len(incoming.payload) <= most:
            raise InvalidError(f"a piece of {name} has 1 to {most} bytes")
        await self._writer.check_writable()
        if directory.me in directory.departures or self._burials.was_told_of(request.label):
            raise RefusedError(f"{name} is leaving, or that piece is no longer needed")
        self._signals.hosting.emit(incoming.sender)
        self.arriving += 1
        try:
            row = None if self._allocator.is_reserved(request.row) else request.row
            return await self._writer.store(request.label, incoming.payload, row=row)
        finally:
            self.arriving -= 1
            if self._burials.was_told_of(request.label):  # Its sender gave up waiting.
                self._signals.guests_in_doubt.emit()
