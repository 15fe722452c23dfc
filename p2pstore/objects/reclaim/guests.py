"""Asks other keepers which of their pieces in this cluster are still needed.

A keeper sends word of each death. Word can be lost, so this also asks: at a start, whenever the
keeper has restarted, and now and then. The same goes for the folds of an evicted neighbor.
"""

from collections.abc import Awaitable, Callable

from p2pstore.cluster.api import Guests
from p2pstore.errors import NotYetError, P2PStoreError
from p2pstore.mesh.mesh import Mesh
from p2pstore.runtime import tasks
from p2pstore.runtime.workers import Duty, Worker, Workers
from p2pstore.wire.messages.cluster import Dead, ListDead
from p2pstore.wire.transport.links import Lane

_ASK_SECONDS = 600.0


class GuestAudit:
    """The worker that fetches each keeper's dead segments, and has this cluster drop their pieces.

    A pass fetches every run of dead segments of every owner that has guests here. `ask_here`
    answers for the namespaces that this peer keeps itself.
    """

    def __init__(
        self,
        mesh: Mesh,
        guests: Guests,
        ask_here: Callable[[ListDead], Awaitable[Dead]],
        workers: Workers,
    ) -> None:
        name = "asking which pieces are still needed"
        self.worker = workers.add(
            Worker(name, Duty.RECLAIM, self._ask_all, _ASK_SECONDS, rest=0.25)
        )
        self._links = mesh.links
        self._directory = mesh.directory
        self._guests = guests
        self._ask_here = ask_here
        self._keepers: set[str] = set()

    def expect(self, keeper: str) -> None:
        """Note that `keeper` has a piece here."""
        self._keepers.add(keeper)

    def wake(self, peer: str) -> None:
        """Ask again now if `peer`, which may have restarted, has a piece here."""
        if peer in self._keepers:
            self.worker.wake()

    async def _ask_all(self) -> None:
        owners = self._guests.owners()
        self._keepers = set(map(self._directory.departures.keeper, owners))
        for problem in filter(None, await tasks.gather(self._ask, sorted(owners))):
            raise problem

    async def _ask(self, owner: str) -> P2PStoreError | None:
        """Bury every dead segment of `owner`, or return why that list could not be had whole."""
        keeper, request = self._directory.departures.keeper(owner), ListDead(owner)
        try:
            while True:
                if keeper == self._directory.me:
                    page = await self._ask_here(request)
                else:
                    page, _ = await self._links.forward(keeper, request, b"", Lane.PIECES)
                self._guests.bury(owner, page.spans)
                if not request.declare and any(
                    self._guests.holds(owner, s) for s in page.undeclared
                ):
                    request = ListDead(owner, declare=True)
                    continue
                if not (page.more and page.spans):
                    name = self._directory.name(keeper)
                    return None if page.settled else NotYetError(f"{name} is still starting")
                request = ListDead(owner, page.spans[-1][1], request.declare)
        except P2PStoreError as error:
            return error
