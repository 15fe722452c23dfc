"""The namespaces that a peer can answer for: those that it keeps, and any dead keeper's."""

import math
import sqlite3
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from functools import partial

import trio

from p2pstore.cluster.wiring import Cluster
from p2pstore.errors import MovedError
from p2pstore.mesh.mesh import Mesh
from p2pstore.model.manifest import Label
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.catalog.leases import Leases
from p2pstore.objects.format.segment import Cipher
from p2pstore.objects.kept import KeptNamespace, Namespace
from p2pstore.objects.read.indexer import Indexer
from p2pstore.objects.read.losses import LossAssessor
from p2pstore.objects.read.reader import ObjectReader
from p2pstore.objects.read.segment_reader import SegmentCache, SegmentReader
from p2pstore.objects.write.spreader import Spreader
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Runtime
from p2pstore.runtime.workers import Chore
from p2pstore.wire.messages.cluster import Dead, ListDead
from p2pstore.wire.messages.succession import Transfer
from p2pstore.wire.transport.server import Routes


class Store:
    """`open_catalog` gives the database for an owner's id.

    `reach_epoch` durably raises the peer's epoch to at least a number, and returns it.
    """

    def __init__(
        self,
        runtime: Runtime,
        mesh: Mesh,
        cluster: Cluster,
        secret: bytes,
        reach_epoch: Callable[[int], Awaitable[int]],
        open_catalog: Callable[[str], sqlite3.Connection],
    ) -> None:
        self.kept: dict[str, KeptNamespace] = {}
        self.inheriting = Chore(math.inf)
        self._runtime = runtime
        self._mesh = mesh
        self._directory = mesh.directory
        self._departures = mesh.directory.departures
        self._cluster = cluster
        self._secret = secret
        self._reach_epoch = reach_epoch
        self._open_catalog = open_catalog
        self._cache = SegmentCache()
        self._spreader = Spreader(mesh, cluster)
        self._parts: dict[str, Namespace] = {}
        self._opening = trio.Lock()
        self._unstarted: list[KeptNamespace] = []
        self._opened = tasks.Bell()
        mesh.directory.on_departure.append(self._on_departure)
        cluster.on_found = partial(self._each, KeptNamespace.look_again)
        mesh.directory.on_record.append(partial(self._each, KeptNamespace.review))
        cluster.on_troubled = partial(self._each, KeptNamespace.review)
        cluster.completion.is_settled = self._is_settled
        cluster.reconciler.on_caught_up = partial(self._each, KeptNamespace.wake)
        cluster.repairer.is_dead = self._is_dead
        cluster.guests.ask_here = self._list_dead

    def add_routes(self, routes: Routes) -> None:
        routes.add(ListDead, lambda request, _: self._list_dead(request))

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.inheriting.run, self.open_all, "taking over a namespace")
            while True:
                while self._unstarted:
                    nursery.start_soon(self._unstarted.pop(0).run)
                await self._opened.wait(math.inf)

    async def open_all(self) -> None:
        for owner in self._departures.kept_by(self._directory.me):
            await self.keep(owner)

    async def keep(self, owner: str) -> KeptNamespace:
        """A namespace of which this peer is the keeper."""
        if owner not in self.kept:
            async with self._opening:
                floor = max((d.epoch for d in self._departures.along(owner)), default=0)
                epoch = await self._reach_epoch(floor)
                if owner not in self._departures.kept_by(self._directory.me):
                    name = self._directory.name
                    raise MovedError(
                        f"{name(self._directory.me)} does not keep {name(owner)}'s objects"
                    )
                if owner not in self.kept:
                    parts = self.parts(owner)
                    kept = KeptNamespace(
                        self._runtime, self._mesh, self._cluster, self._spreader, parts, epoch
                    )
                    self.kept[owner] = kept
                    self._unstarted.append(kept)
                    self._opened.ring()
        return self.kept[owner]

    def foreign(self, owner: str) -> ObjectReader:
        """A namespace whose keeper does not answer."""
        parts, keeper = self.parts(owner), self._directory.name(self._departures.keeper(owner))
        refresh = partial(parts.indexer.collect_labels, skip=self._departures.keeper(owner))
        return ObjectReader(
            owner,
            self._directory,
            parts.catalog,
            parts.segments,
            parts.indexer,
            parts.leases,
            refresh,
            lambda: (f"{keeper} does not answer: {parts.indexer.staleness()}",),
            foreign=True,
        )

    def parts(self, owner: str) -> Namespace:
        if owner not in self._parts:
            directory, cluster = self._directory, self._cluster
            catalog, cipher = Catalog(self._open_catalog(owner)), Cipher(self._secret, owner)
            segments = SegmentReader(self._runtime, cluster.reader, catalog, cipher, self._cache)
            indexer = Indexer(cluster, directory, catalog, segments, cipher)
            salvage = LossAssessor(owner, directory, catalog, segments, indexer)
            leases = Leases(self._runtime.random_bytes)
            self._parts[owner] = Namespace(cipher, catalog, segments, indexer, leases, salvage)
        return self._parts[owner]

    @asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """No segment is written during the block."""
        async with self._opening:
            try:
                for kept in list(self.kept.values()):
                    await kept.packer.close()
                yield
            finally:
                for kept in self.kept.values():
                    kept.packer.closed = False

    def transfers(self) -> list[Transfer]:
        return [t for owner, kept in self.kept.items() for t in kept.parts.leases.export(owner)]

    def take_over(self, transfers: Iterable[Transfer]) -> None:
        """Only before a namespace is kept, when none of their segments can have been collected."""
        for transfer in transfers:
            if transfer.owner not in self.kept:
                self.parts(transfer.owner).leases.take_over(transfer)

    def take_back(self, transfers: Iterable[Transfer]) -> None:
        """Go on with this peer's own transfers after a split, before anything is collected."""
        for transfer in transfers:
            self.parts(transfer.owner).leases.take_over(transfer)

    def _each(self, tell: Callable[[KeptNamespace], None]) -> None:
        for kept in self.kept.values():
            tell(kept)

    def _on_departure(self) -> None:
        for owner in self.kept.keys() - {*self._departures.kept_by(self._directory.me)}:
            kept = self.kept.pop(owner)
            kept.parts.indexer.skip = lambda _: False
            kept.parts.indexer.first_own = math.inf
            kept.packer.closed = True
            kept.dismissed.set()
        self._each(KeptNamespace.look_again)
        self.inheriting.wake()

    def _is_dead(self, label: Label) -> bool:
        if kept := self.kept.get(label.owner):
            return bool(kept.parts.catalog.segments.dead_span(label.segment))
        return self._cluster.guests.is_dead(label)

    def _is_settled(self, owner: str, number: int) -> bool:
        """Another keeper stores its own piece last, so it never judges a write by one held here."""
        return owner not in self.kept or self.kept[owner].keeper.has_settled(number)

    async def _list_dead(self, request: ListDead) -> Dead:
        return await (await self.keep(request.owner)).dead(request)
