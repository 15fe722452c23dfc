"""Asks every keeper that depends on a cluster whether it could do without it.

Other peers' namespaces may have guest pieces in a departing cluster, or need its parity. Only their
keepers know which objects are at stake, so a leave or an eviction asks them first.
"""

from collections.abc import Iterable

from p2pstore.cluster.api import Cluster
from p2pstore.errors import RefusedError, UnreachableError, UnrecoverableError
from p2pstore.mesh.mesh import Mesh
from p2pstore.objects.store import Store
from p2pstore.runtime import tasks
from p2pstore.wire.messages.succession import Vet, Vetted
from p2pstore.wire.transport.links import Lane
from p2pstore.wire.transport.server import Routes


class Dependents:
    """Sends `Vet` about a cluster that is to depart, and answers it for the namespaces here."""

    def __init__(self, mesh: Mesh, cluster: Cluster, store: Store) -> None:
        self._links = mesh.links
        self._directory = mesh.directory
        self._cluster = cluster
        self._store = store

    def add_routes(self, routes: Routes) -> None:
        routes.add(Vet, lambda request, _: self._vet(request.cluster))

    async def ask_all(self, cluster: str, owners: Iterable[str] = ()) -> list[str]:
        """Vet `cluster` with each keeper that may depend on it. Return those that did not answer.

        Raise the error of any keeper that objects. The search begins with the keepers of `owners`,
        of the peers linked to `cluster`, and of the halves of each split that it comes from. Each
        reply may name further owners, whose keepers are asked in turn. `cluster` itself never is.
        """
        directory, departures = self._directory, self._directory.departures
        kin = (side for division in directory.lineage.ancestry(cluster) for side in division.sides)
        known = {cluster, *owners, *kin, *directory.linked(cluster)}
        asked, silent = {cluster}, []

        async def ask(keeper: str) -> None:
            try:
                if keeper == directory.me:
                    vetted = await self._vet(cluster)
                else:
                    vetted, _ = await self._links.forward(keeper, Vet(cluster), b"", Lane.PIECES)
                known.update(vetted.owners)
            except UnreachableError:
                silent.append(keeper)

        while keepers := sorted(set(map(departures.keeper, known)) - asked):
            asked.update(keepers)
            await tasks.gather(ask, keepers)
        return silent

    async def _vet(self, cluster: str) -> Vetted:
        """Raise unless the namespaces kept here could move their segments out of `cluster`.

        The objects in those segments must be decodable now, and this cluster must have room for
        their copies. If its own margin is below 0, every object is checked, since any may need the
        other's parity. Return the owners of the pieces of `cluster` that are folded here.
        """
        name, needed = self._directory.own.name, 0
        for kept in list(self._store.kept.values()):
            await kept.catch_up.refresh()
            index, stranded = (
                kept.namespace.catalog.segments,
                await kept.hosts.segments_in({cluster}),
            )
            try:
                if self._cluster.margin() < 0:
                    await kept.namespace.assessor.check()
                elif stranded:
                    await kept.namespace.assessor.check(stranded)
            except UnrecoverableError as error:
                raise UnrecoverableError(f"{name} says: {error}") from error
            for number in stranded:
                pieces = index.pieces(number)
                needed += sum(
                    p.size for p in pieces[: 1 if pieces and index.note(number).spread else None]
                )
        if needed and needed > (room := await self._cluster.writer.room()):
            raise RefusedError(
                f"{name} has room for {room} of the {needed} bytes that it would have to take back"
            )
        return Vetted(tuple(self._cluster.inventory.owners(cluster)))
