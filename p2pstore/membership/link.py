"""Answers the `link` and `unlink` commands.

Each only changes an agreement. The cluster then folds or unfolds in the background to match it.
"""

from p2pstore.cluster.api import Cluster
from p2pstore.errors import RefusedError
from p2pstore.membership.levels import CycleChanger
from p2pstore.mesh.agreements.reviewer import Reviewer
from p2pstore.mesh.mesh import Mesh
from p2pstore.wire.messages.cluster import GetHealth
from p2pstore.wire.messages.control import Link, Unlink
from p2pstore.wire.request import Done
from p2pstore.wire.transport.server import Incoming, Routes


class Linker:
    """Makes and ends this peer's agreements at its owner's request."""

    def __init__(
        self, mesh: Mesh, reviewer: Reviewer, cluster: Cluster, cycles: CycleChanger
    ) -> None:
        self._mesh = mesh
        self._reviewer = reviewer
        self._cluster = cluster
        self._cycles = cycles

    def add_routes(self, control: Routes) -> None:
        control.add(Link, self._link)
        control.add(Unlink, self._unlink)

    async def _link(self, request: Link, _: Incoming) -> Done:
        await self._mesh.link(self._mesh.directory.find(request.peer))
        return Done()

    async def _unlink(self, request: Unlink, _: Incoming) -> Done:
        """End this peer's cooperation with another, by the first row that fits.

        | The other peer | Unlinking |
        |---|---|
        | Has a departure | Stops this peer from seeking more help than it has now |
        | Has no agreement, and this peer is short of help | The same |
        | Is a partner | Withdraws their cycle |
        | Has no agreement | Raises an InvalidError |
        | Is a neighbor, and either's margin is below 0 | Is refused: one needs the other's parity |
        | Is a neighbor | Withdraws any cycle that rests on the link, and closes the agreement |
        """
        mesh, peer = self._mesh, self._mesh.directory.find(request.peer)
        agreement = mesh.agreements.get(peer)
        if peer in mesh.directory.departures or (mesh.seeker.shortfall and not agreement):
            async with mesh.agreements.deciding():
                await mesh.agreements.want_no_more()
            return Done()
        if agreement and agreement.cycle:
            await self._cycles.drop(agreement.cycle)
            return Done()
        if agreement:
            await mesh.links.probe(peer)
            if min((await mesh.links.call(peer, GetHealth())).margin, self._cluster.margin()) < 0:
                raise RefusedError(
                    "one of the two needs the other's parity: replace its members first"
                )
        for cycle in mesh.agreements.cycles:
            if agreement and peer in cycle.side(mesh.directory.me):
                await self._cycles.drop(cycle)
        await self._reviewer.close(peer)
        return Done()
