"""Holds pieces for namespaces that other peers keep, until those declare them dead.

A keeper sends word of each death. Word can be lost, so this also asks: at a start, whenever the
keeper has restarted, and now and then. The same goes for the folds of an evicted neighbor.
"""

from collections.abc import Awaitable, Callable, Iterable

from p2pstore.cluster.folding.reconciler import Reconciler
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.errors import NotYetError, P2PStoreError
from p2pstore.mesh.mesh import Mesh
from p2pstore.model.manifest import Label
from p2pstore.model.spans import Span, merge_spans, span_at
from p2pstore.runtime import tasks
from p2pstore.runtime.workers import Chore
from p2pstore.wire.messages.cluster import Bury, Dead, ListDead
from p2pstore.wire.request import Done
from p2pstore.wire.transport.links import Lane
from p2pstore.wire.transport.server import Incoming, Routes

_ASK_SECONDS = 600.0


class Guests:
    def __init__(self, mesh: Mesh, index: RowIndex, reconciler: Reconciler) -> None:
        self.chore = Chore(_ASK_SECONDS, rest=0.25)
        self.ask_here: Callable[[ListDead], Awaitable[Dead]] | None = None
        """Answers for the namespaces that this peer keeps."""
        self._mesh = mesh
        self._directory = mesh.directory
        self._index = index
        self._reconciler = reconciler
        self._dead: dict[str, list[Span]] = {}
        self._keepers: set[str] = set()
        mesh.directory.on_departure.append(self.chore.wake)

    def add_routes(self, routes: Routes) -> None:
        routes.add(Bury, self._on_bury)

    async def run(self) -> None:
        await self.chore.run(self._ask_all, "asking which pieces are still needed")

    def expect(self, keeper: str) -> None:
        self._keepers.add(keeper)

    def wake(self, peer: str) -> None:
        if peer in self._keepers:
            self.chore.wake()

    def is_dead(self, label: Label) -> bool:
        return span_at(self._dead.get(label.owner, []), label.segment) is not None

    def _bury(self, owner: str, spans: Iterable[Span]) -> None:
        self._dead[owner] = merge_spans([*self._dead.get(owner, ()), *spans])
        for first, stop in spans:
            self._reconciler.retire(owner, range(first, stop))

    def _holds(self, owner: str, span: Span) -> bool:
        found = self._index.pieces_of(owner, (span[0], b""), 1)
        found += self._reconciler.strays
        return any(p.label.owner == owner and span[0] <= p.label.segment < span[1] for p in found)

    async def _ask_all(self) -> None:
        me, keeper = self._directory.me, self._directory.departures.keeper
        strays = self._reconciler.strays
        held = (*self._index.owners(me), *(piece.label.owner for piece in strays))
        owners = {owner for owner in held if keeper(owner) != me}
        owners.update(*map(self._index.owners, self._reconciler.gone))
        self._keepers = set(map(keeper, owners))
        for problem in filter(None, await tasks.gather(self._ask, sorted(owners))):
            raise problem

    async def _ask(self, owner: str) -> P2PStoreError | None:
        keeper, request = self._directory.departures.keeper(owner), ListDead(owner)
        try:
            while True:
                if keeper == self._directory.me and self.ask_here:
                    page = await self.ask_here(request)
                else:
                    page, _ = await self._mesh.links.forward(keeper, request, b"", Lane.PIECES)
                self._bury(owner, page.spans)
                if not request.declare and any(self._holds(owner, s) for s in page.undeclared):
                    request = ListDead(owner, declare=True)
                    continue
                if not (page.more and page.spans):
                    name = self._directory.name(keeper)
                    return None if page.settled else NotYetError(f"{name} is still starting")
                request = ListDead(owner, page.spans[-1][1], request.declare)
        except P2PStoreError as error:
            return error

    async def _on_bury(self, request: Bury, _: Incoming) -> Done:
        self._bury(request.owner, request.spans)
        return Done()
