"""Asks every keeper that depends on a cluster whether it could do without it."""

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
    def __init__(self, mesh: Mesh, cluster: Cluster, store: Store) -> None:
        self._links = mesh.links
        self._directory = mesh.directory
        self._cluster = cluster
        self._store = store

    def add_routes(self, routes: Routes) -> None:
        routes.add(Vet, lambda request, _: self._vet(request.cluster))

    async def ask_all(self, cluster: str, owners: Iterable[str] = ()) -> list[str]:
        """Raise if any keeper objects. Returns the keepers that did not answer."""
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
