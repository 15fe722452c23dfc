"""The namespaces that a peer can answer for: those that it keeps, and any dead keeper's."""

import sqlite3
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from functools import partial

import trio

from p2pstore.cluster.api import Cluster
from p2pstore.errors import MovedError
from p2pstore.mesh.mesh import Mesh
from p2pstore.objects.format.segment import Cipher
from p2pstore.objects.kept import KeptNamespace, KeptNamespaces
from p2pstore.objects.namespace import Namespace
from p2pstore.objects.read.reader import ObjectReader
from p2pstore.objects.read.segment_reader import SegmentCache
from p2pstore.objects.reclaim.guests import GuestAudit
from p2pstore.objects.write.spreader import Spreader
from p2pstore.runtime.seam import Runtime
from p2pstore.runtime.workers import Duty, Worker, Workers
from p2pstore.wire.messages.cluster import Dead, ListDead
from p2pstore.wire.messages.succession import Transfer
from p2pstore.wire.transport.server import Routes


class Store:
    """Opens each namespace when it is first needed, and keeps those that fall to this peer.

    When a departure changes a namespace's keeper, it takes the namespace over or dismisses it.

    `open_catalog` returns the database for an owner's id. `reach_epoch` durably raises the peer's
    epoch to at least a number, and returns it.
    """

    def __init__(
        self,
        runtime: Runtime,
        mesh: Mesh,
        cluster: Cluster,
        kept: KeptNamespaces,
        workers: Workers,
        secret: bytes,
        reach_epoch: Callable[[int], Awaitable[int]],
        open_catalog: Callable[[str], sqlite3.Connection],
    ) -> None:
        self.kept = kept
        self.guests = GuestAudit(mesh, cluster.guests, self._list_dead, workers)
        self._inheriting = workers.add(
            Worker("taking over a namespace", Duty.PROTECT, self.open_all)
        )
        self._runtime = runtime
        self._mesh = mesh
        self._directory = directory = mesh.directory
        self._departures = directory.departures
        self._cluster = cluster
        self._workers = workers
        self._secret = secret
        self._reach_epoch = reach_epoch
        self._open_catalog = open_catalog
        self._cache = SegmentCache()
        self._spreader = Spreader(mesh, cluster)
        self._namespaces: dict[str, Namespace] = {}
        self._opening = trio.Lock()

        signals, review = cluster.signals, partial(self._each, KeptNamespace.review)
        directory.departed.connect(self.guests.worker.wake, self._follow_departures)
        directory.links_changed.connect(review)
        signals.troubled.connect(review)
        signals.found.connect(partial(self._each, KeptNamespace.look_again))
        signals.caught_up.connect(partial(self._each, KeptNamespace.wake))
        signals.guests_in_doubt.connect(self.guests.worker.wake)
        signals.hosting.connect(self.guests.expect)

    def add_routes(self, routes: Routes) -> None:
        routes.add(ListDead, lambda request, _: self._list_dead(request))

    async def open_all(self) -> None:
        """Begin to keep every namespace that the departures give to this peer."""
        for owner in self._departures.kept_by(self._directory.me):
            await self.keep(owner)

    async def keep(self, owner: str) -> KeptNamespace:
        """Return a namespace of which this peer is the keeper, or raise a MovedError.

        The first call raises the peer's epoch to that of every departure along the line of heirs,
        so that new segments are numbered above those of earlier keepers.
        """
        if owner not in self.kept:
            async with self._opening:
                floor = max((d.epoch for d in self._departures.along(owner)), default=0)
                epoch = await self._reach_epoch(floor)
                assert epoch >= floor
                if owner not in self._departures.kept_by(self._directory.me):
                    name = self._directory.name
                    raise MovedError(
                        f"{name(self._directory.me)} does not keep {name(owner)}'s objects"
                    )
                if owner not in self.kept:
                    self.kept[owner] = KeptNamespace(
                        self._runtime,
                        self._mesh,
                        self._cluster,
                        self._spreader,
                        self.namespace(owner),
                        epoch,
                        self._workers,
                    )
        return self.kept[owner]

    def foreign(self, owner: str) -> ObjectReader:
        """Return a reader for a namespace whose keeper does not answer.

        It works from the labels that other peers hold, and warns that the last writes may be
        missing.
        """
        namespace, keeper = self.namespace(owner), self._departures.keeper(owner)
        name, indexer = self._directory.name(keeper), namespace.indexer
        return ObjectReader(
            owner,
            self._directory,
            namespace.catalog,
            namespace.segments,
            indexer,
            namespace.leases,
            partial(indexer.collect_labels, skip=keeper),
            lambda: (f"{name} does not answer: {indexer.staleness()}",),
            foreign=True,
        )

    def namespace(self, owner: str) -> Namespace:
        """Return any owner's namespace. The first call opens its catalog, which may be empty."""
        if owner not in self._namespaces:
            cipher, database = Cipher(self._secret, owner), self._open_catalog(owner)
            self._namespaces[owner] = Namespace(
                self._runtime, self._directory, self._cluster, cipher, database, self._cache
            )
        return self._namespaces[owner]

    @asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """Finish the queued writes, and refuse all others for the length of the block."""
        async with self._opening:
            try:
                for kept in list(self.kept.values()):
                    await kept.packer.close()
                yield
            finally:
                for kept in self.kept.values():
                    kept.packer.closed = False

    def transfers(self) -> list[Transfer]:
        """Return the uploads and downloads under way, for another keeper to go on with."""
        return [t for owner, kept in self.kept.items() for t in kept.namespace.leases.export(owner)]

    def take_over(self, transfers: Iterable[Transfer]) -> None:
        """Go on with a leaving peer's transfers.

        Those of a namespace that is kept already are ignored: their segments may be collected.
        """
        self.take_back(transfer for transfer in transfers if transfer.owner not in self.kept)

    def take_back(self, transfers: Iterable[Transfer]) -> None:
        """Go on with this peer's own transfers after a split, before anything is collected."""
        for transfer in transfers:
            self.namespace(transfer.owner).leases.take_over(transfer)

    def _each(self, tell: Callable[[KeptNamespace], None]) -> None:
        for kept in self.kept.values():
            tell(kept)

    def _follow_departures(self) -> None:
        for owner in sorted(self.kept.keys() - {*self._departures.kept_by(self._directory.me)}):
            self.kept.pop(owner).dismiss()
        self._each(KeptNamespace.look_again)
        self._inheriting.wake()

    async def _list_dead(self, request: ListDead) -> Dead:
        return await (await self.keep(request.owner)).dead(request)
