"""`link` and `unlink`. Each only changes an agreement: the cluster folds or unfolds after it."""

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
        """End what this peer has with another.

        | The other is | Unlinking |
        |---|---|
        | Departed, or a helper that was lost | Accepts that there is less help now |
        | A partner | Withdraws the cycle |
        | A neighbor | Withdraws any cycle that rests on the link, and closes the agreement |
        """
        mesh, peer = self._mesh, self._mesh.directory.find(request.peer)
        agreement = mesh.agreements.get(peer)
        if peer in mesh.directory.departures or (mesh.seeker.shortfall and not agreement):
            async with mesh.agreements.deciding():
                await mesh.agreements.want_no_more()
            return Done()
        if agreement and agreement.cycle:
            await self._cycles.give_up(agreement.cycle)
            return Done()
        if agreement:
            await mesh.links.probe(peer)
            if min((await mesh.links.call(peer, GetHealth())).margin, self._cluster.margin()) < 0:
                raise RefusedError(
                    "one of the two needs the other's parity: replace its members first"
                )
        for cycle in mesh.agreements.cycles:
            if agreement and peer in cycle.side(mesh.directory.me):
                await self._cycles.give_up(cycle)
        await self._reviewer.close(peer)
        return Done()
