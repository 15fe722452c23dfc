"""Wires up a namespace that this peer keeps: its own, or one that it has inherited."""

from dataclasses import dataclass

import trio

from p2pstore.cluster.wiring import Cluster
from p2pstore.mesh.mesh import Mesh
from p2pstore.model.manifest import URGENT
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.catalog.leases import Leases
from p2pstore.objects.catalog.numbering import Numbering
from p2pstore.objects.format.segment import Cipher
from p2pstore.objects.read.indexer import Indexer
from p2pstore.objects.read.losses import Loss, LossAssessor
from p2pstore.objects.read.reader import ObjectReader
from p2pstore.objects.read.segment_reader import SegmentReader
from p2pstore.objects.reclaim.collector import Collector
from p2pstore.objects.reclaim.compactor import Compactor
from p2pstore.objects.reclaim.evacuator import Evacuator
from p2pstore.objects.reclaim.surrender import Surrender
from p2pstore.objects.reclaim.sweeper import Sweeper
from p2pstore.objects.write.catch_up import CatchUp
from p2pstore.objects.write.census import Census
from p2pstore.objects.write.hosts import Hosts
from p2pstore.objects.write.packer import Entry, Packer
from p2pstore.objects.write.spreader import Spreader
from p2pstore.objects.write.writer import ObjectWriter
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Runtime
from p2pstore.wire.messages.cluster import Dead, ListDead


@dataclass(frozen=True)
class Namespace:
    """What it takes to read a namespace, whoever keeps it."""

    cipher: Cipher
    catalog: Catalog
    segments: SegmentReader
    indexer: Indexer
    leases: Leases
    salvage: LossAssessor


class KeptNamespace:
    def __init__(
        self,
        runtime: Runtime,
        mesh: Mesh,
        cluster: Cluster,
        spreader: Spreader,
        parts: Namespace,
        epoch: int,
    ) -> None:
        owner, directory = parts.cipher.owner, mesh.directory
        catalog, segments, indexer, leases = (
            parts.catalog,
            parts.segments,
            parts.indexer,
            parts.leases,
        )
        self.parts = parts
        self._numbering = numbering = Numbering(epoch, directory.own.life)
        self.hosts = hosts = Hosts(owner, mesh, cluster, catalog.segments)
        self.packer = packer = Packer(
            runtime, cluster, catalog, parts.cipher, numbering, spreader, hosts
        )
        self.census = census = Census(owner, mesh, cluster, catalog.segments, segments, hosts)
        collector = Collector(catalog, packer, numbering, leases, hosts)
        sweeper = Sweeper(catalog, packer, runtime.wall_clock_ns)
        self.keeper = keeper = CatchUp(
            owner, mesh, cluster, catalog, indexer, numbering, packer, census, collector, sweeper
        )
        self.compactor = compactor = Compactor(
            owner, cluster, catalog, segments, packer, leases, keeper
        )
        self.evacuator = Evacuator(
            owner, directory, cluster, catalog, hosts, census, keeper, collector, compactor
        )
        self.surrender = Surrender(
            owner,
            directory.departures,
            cluster,
            catalog,
            indexer,
            packer,
            keeper,
            collector,
            compactor,
        )
        self.owner = ObjectWriter(runtime, cluster, catalog, indexer, keeper, packer, leases)
        self.namespace = ObjectReader(
            owner,
            directory,
            catalog,
            segments,
            indexer,
            leases,
            keeper.refresh,
            keeper.caveats,
            foreign=False,
        )
        self.chores = keeper.chore, hosts.chore, self.evacuator.chore
        self.dismissed = trio.Event()
        packer.on_written = leases.on_release = self.wake

    async def run(self) -> None:
        async with tasks.background() as nursery:
            for part in (self.packer, self.keeper, self.compactor, self.hosts, self.evacuator):
                nursery.start_soon(part.run)
            await self.dismissed.wait()
            await self.packer.close()

    def wake(self) -> None:
        self.keeper.chore.wake()
        self.evacuator.look_again()
        if self.hosts.chore.problem:
            self.hosts.chore.wake()

    def look_again(self) -> None:
        """The clusters may hold more than the catalog knows, or be departing."""
        self.keeper.look_again()
        self.evacuator.chore.wake()

    def review(self) -> None:
        """Pieces may have become lost or misplaced."""
        self.keeper.chore.wake()
        self.evacuator.chore.wake()

    async def dead(self, request: ListDead) -> Dead:
        numbering = self._numbering
        await self.keeper.refresh()
        if numbering.unsure:
            await self.keeper.chore.complete_pass()
        if request.declare and numbering.undeclared:
            await self.packer.write(Entry(urgency=URGENT))
        spans, more = self.hosts.dead(request.first)
        return Dead(spans, more, not numbering.unsure, numbering.undeclared)

    async def assess(self, *, stranded_only: bool = False) -> Loss:
        """What cannot be decoded now: of all its segments, or of those in departing clusters."""
        await self.keeper.chore.complete_pass()
        numbers = await self.evacuator.stranded() if stranded_only else None
        await self.parts.salvage.assess(loss := Loss(), numbers)
        return loss

    async def give_up(self, loss: Loss) -> None:
        try:
            await self.surrender.give_up(loss)
        finally:
            self.look_again()
