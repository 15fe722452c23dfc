"""Says what a cluster holds, and whether enough of it is in sight for that to be all."""

from p2pstore.cluster.rows import coding
from p2pstore.cluster.rows.fence import Fence
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.knowledge import Knowledge
from p2pstore.cluster.rows.shape import Shape
from p2pstore.cluster.rows.store import Rows
from p2pstore.disks.roster import Roster
from p2pstore.mesh.mesh import Mesh
from p2pstore.wire.messages.cluster import ListPieces, RowReport, Sighted, Survey
from p2pstore.wire.transport.server import Routes

_PAGE_PIECES = 256


class Reports:
    """Answers `Survey` and `ListPieces`, for other peers and for this one."""

    def __init__(
        self,
        mesh: Mesh,
        shape: Shape,
        roster: Roster,
        rows: Rows,
        index: RowIndex,
        fence: Fence,
        knowledge: Knowledge,
    ) -> None:
        self._directory = mesh.directory
        self._knowledge = knowledge
        self._timing = mesh.links.timing
        self._shape = shape
        self._roster = roster
        self._rows = rows
        self._index = index
        self._fence = fence

    def add_routes(self, routes: Routes) -> None:
        routes.add(Survey, lambda request, _: self.survey(request))
        routes.add(ListPieces, lambda request, _: self.list_pieces(request))

    async def survey(self, request: Survey) -> RowReport:
        """Load a row from the members, and return its manifest and which shards are good.

        The report is `sound` if enough members answered to show every fold, and the row's newest
        parity is not hidden. Only then does a piece that the manifest lacks prove anything.
        """
        async with self._rows.open(request.row) as state:
            filling = self._roster.band(request.row).filling
            seen = self._shape.sees_every_fold(state.holdings.keys() - filling)
            sound = seen and not self._index.may_hide_parity(state)
            lineage = self._directory.lineage
            clusters = (self._shape.id, *(piece.cluster for piece in state.manifest.pieces))
            divisions = tuple({d: None for c in clusters for d in lineage.ancestry(c)})
            retiring = tuple(self._index.retiring_in(request.row))
            manifest, numbers = coding.unpadded(state.manifest, state.shards)
            return RowReport(
                state.generation,
                manifest,
                tuple(numbers.values()),
                sound,
                divisions,
                retiring,
                self._timing.delays,
                self._knowledge.awaited,
                self._shape.n - len(state.holdings) or int(self._roster.may_hide(request.row)),
            )

    async def list_pieces(self, request: ListPieces) -> Sighted:
        """Return a page of one owner's pieces, stored or folded here, and how far it is complete.

        The page is empty if the request's `version` is still current. The request's departures are
        stored first, so that an evicted peer can fold nothing in after the list is made.
        """
        for departure in request.departures:
            self._directory.learn(departure)
            await self._directory.save_departures()
        directory, owner = self._directory, request.owner
        version = self._fence.ticket.token + self._index.changes[owner].to_bytes(8)
        unchanged = request.version == version
        pieces = () if unchanged else self._index.pieces_of(owner, request.after, _PAGE_PIECES)
        knowledge, departures = self._knowledge, directory.departures
        return Sighted(
            version,
            knowledge.knows_own_pieces,
            knowledge.sees_every_fold,
            tuple(pieces),
            more=len(pieces) == _PAGE_PIECES,
            linked=tuple(filter(knowledge.vouches_for, departures.bases(owner))),
            departures=departures.along(owner),
            current_ns=knowledge.current_ns(departures.bases(owner)[0]),
        )
