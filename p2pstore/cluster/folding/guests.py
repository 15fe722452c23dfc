"""Lets go of the pieces that are here for other keepers, once those declare them dead."""

from collections.abc import Iterable

from p2pstore.cluster.folding.retirer import Retirer
from p2pstore.cluster.folding.senders import Senders
from p2pstore.cluster.rows.burials import Burials
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.model.spans import Span
from p2pstore.wire.messages.cluster import Bury
from p2pstore.wire.request import Done
from p2pstore.wire.transport.server import Incoming, Routes


class Guests:
    """Implements `api.Guests`, and answers `Bury`.

    The folds of an evicted neighbor count as guests too, since nobody will unfold them.
    """

    def __init__(
        self,
        directory: Directory,
        index: RowIndex,
        burials: Burials,
        senders: Senders,
        retirer: Retirer,
    ) -> None:
        self._directory = directory
        self._index = index
        self._burials = burials
        self._senders = senders
        self._retirer = retirer

    def add_routes(self, routes: Routes) -> None:
        routes.add(Bury, self._on_bury)

    def owners(self) -> set[str]:
        me, keeper = self._directory.me, self._directory.departures.keeper
        held = (*self._index.owners(me), *(piece.label.owner for piece in self._senders.strays))
        owners = {owner for owner in held if keeper(owner) != me}
        return owners.union(*map(self._index.owners, self._retirer.gone))

    def holds(self, owner: str, segments: Span) -> bool:
        first, stop = segments
        found = self._index.pieces_of(owner, (first, b""), 1) + self._senders.strays
        return any(p.label.owner == owner and first <= p.label.segment < stop for p in found)

    def bury(self, owner: str, spans: Iterable[Span]) -> None:
        self._burials.note(owner, spans := list(spans))
        for first, stop in spans:
            self._retirer.retire(owner, range(first, stop))

    async def _on_bury(self, request: Bury, _: Incoming) -> Done:
        self.bury(request.owner, request.spans)
        return Done()
