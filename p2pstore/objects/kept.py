"""Builds and connects the parts of a namespace that this peer keeps, as its owner or its heir."""

import trio

from p2pstore.cluster.api import Cluster
from p2pstore.errors import NotYetError
from p2pstore.mesh.mesh import Mesh
from p2pstore.model.manifest import URGENT, Label
from p2pstore.objects.catalog.numbering import Numbering
from p2pstore.objects.namespace import Namespace
from p2pstore.objects.read.losses import Loss
from p2pstore.objects.read.reader import ObjectReader
from p2pstore.objects.reclaim.collector import Collector
from p2pstore.objects.reclaim.compactor import Compactor
from p2pstore.objects.reclaim.evacuator import Evacuator
from p2pstore.objects.reclaim.reclaimer import Reclaimer
from p2pstore.objects.reclaim.surrender import Surrender
from p2pstore.objects.reclaim.uploads import UploadExpiry
from p2pstore.objects.write.catch_up import CatchUp
from p2pstore.objects.write.census import Census
from p2pstore.objects.write.hosts import Hosts
from p2pstore.objects.write.packer import Entry, Packer
from p2pstore.objects.write.spreader import Spreader
from p2pstore.objects.write.writer import ObjectWriter
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Runtime
from p2pstore.runtime.workers import Workers
from p2pstore.wire.messages.cluster import Dead, ListDead


class KeptNamespace:
    """A namespace that this peer keeps: its reader, its writer and its background workers.

    Building one begins the tenure and registers the workers, and `dismiss` ends both. Its segments
    are numbered within `epoch`, which no earlier keeper or start has used.
    """

    def __init__(
        self,
        runtime: Runtime,
        mesh: Mesh,
        cluster: Cluster,
        spreader: Spreader,
        namespace: Namespace,
        epoch: int,
        workers: Workers,
    ) -> None:
        owner, directory, catalog = namespace.owner, mesh.directory, namespace.catalog
        segments, indexer, leases = namespace.segments, namespace.indexer, namespace.leases
        self.namespace = namespace
        self._numbering = numbering = Numbering(epoch, directory.own.life)
        namespace.tenure.begin(numbering)

        self.hosts = hosts = Hosts(owner, mesh, cluster, catalog.segments, workers)
        self.packer = packer = Packer(
            runtime, cluster, catalog, namespace.cipher, numbering, spreader, hosts
        )
        self.census = census = Census(
            owner, mesh, cluster.inventory, catalog.segments, segments, hosts
        )
        self.catch_up = catch_up = CatchUp(
            owner, mesh, cluster.folding, catalog, indexer, numbering, namespace.tenure, census
        )
        self.writer = ObjectWriter(
            runtime, cluster.writer, catalog, indexer, catch_up, packer, leases
        )
        self.reader = ObjectReader(
            owner,
            directory,
            catalog,
            segments,
            indexer,
            leases,
            catch_up.refresh,
            catch_up.caveats,
            foreign=False,
        )

        collector = Collector(catalog, packer, numbering, leases, hosts)
        expiry = UploadExpiry(catalog, packer, runtime.wall_clock_ns)
        self.reclaimer = reclaimer = Reclaimer(
            directory.name(owner),
            cluster.vouching,
            catalog,
            indexer,
            catch_up,
            packer,
            census,
            collector,
            expiry,
            workers,
        )
        self.compactor = compactor = Compactor(
            owner,
            directory.name(owner),
            cluster,
            catalog,
            segments,
            packer,
            leases,
            reclaimer,
            workers,
        )
        self.evacuator = Evacuator(
            owner,
            directory,
            cluster,
            catalog,
            hosts,
            census,
            catch_up,
            reclaimer,
            collector,
            compactor,
            workers,
        )
        self._surrender = Surrender(
            owner,
            directory.departures,
            cluster.vouching,
            catalog,
            indexer,
            packer,
            reclaimer,
            collector,
            compactor,
        )

        self._dismissed = trio.Event()
        packer.written.connect(self.wake)
        leases.released.connect(self.wake)
        workers.spawn(self._serve)

    @property
    def is_indexed(self) -> bool:
        """Whether every neighbor has been heard since the start, and the catalog lacks nothing."""
        return self.catch_up.is_caught_up and self.namespace.indexer.complete

    async def check_inheritable(self) -> None:
        """Raise unless an heir would find all that this keeper has, after one try to make it so.

        Only this catalog knows what is spared or withheld. An heir would believe the notes that
        declare those segments dead.
        """
        flags = self.namespace.catalog.flags
        await self.reclaimer.worker.complete_pass()
        if flags.spared:
            await self.evacuator.worker.complete_pass()
            await self.reclaimer.worker.complete_pass()
        await self.namespace.assessor.check()
        if flags.spared or not self.catch_up.is_caught_up:
            why = self.evacuator.worker.problem or self.reclaimer.worker.problem
            raise NotYetError(
                f"it has yet to settle what its earlier starts wrote{why and f' ({why})'}: "
                "run `sync` first"
            )

    def dismiss(self) -> None:
        """Stop keeping the namespace. Queued writes still finish, and then the workers stop."""
        self.namespace.tenure.end()
        self.namespace.leases.released.disconnect(self.wake)
        self.packer.closed = True
        self._dismissed.set()

    def wake(self) -> None:
        """Look for new garbage, and retry what was held up: a write, fold or transfer has ended."""
        self.reclaimer.worker.wake()
        self.evacuator.look_again()
        if self.hosts.worker.problem:
            self.hosts.worker.wake()

    def look_again(self) -> None:
        """Have the labels collected anew: a cluster may have found more pieces, or be departing."""
        self.reclaimer.look_again()
        self.evacuator.worker.wake()

    def review(self) -> None:
        """Have the workers check again which pieces are lost or misplaced."""
        self.reclaimer.worker.wake()
        self.evacuator.worker.wake()

    async def dead(self, request: ListDead) -> Dead:
        """Return a page of the dead segments, for a cluster that holds pieces of this namespace.

        With `request.declare`, first write a note for the numbers of failed writes. Raises a
        NotYetError while this cluster owes folds, as the notes that declare the deaths may be among
        them.
        """
        numbering = self._numbering
        await self.catch_up.refresh()
        if numbering.unsure:
            await self.reclaimer.worker.complete_pass()
        if request.declare and numbering.undeclared:
            await self.packer.write(Entry(urgency=URGENT))
        spans, more = self.hosts.dead(request.first)
        return Dead(spans, more, not numbering.unsure, numbering.undeclared)

    async def assess(self, *, stranded_only: bool = False) -> Loss:
        """Return what cannot be decoded now: of all segments, or of those in departing clusters."""
        await self.reclaimer.worker.complete_pass()
        numbers = await self.evacuator.stranded() if stranded_only else None
        await self.namespace.assessor.assess(loss := Loss(), numbers)
        return loss

    async def give_up(self, loss: Loss) -> None:
        """Give up what `assess` found, for good. The loss must have no doubts."""
        try:
            await self._surrender.give_up(loss)
        finally:
            self.look_again()

    async def _serve(self) -> None:
        """Run the packer until the namespace is dismissed, drain it, and stop the workers."""
        async with tasks.background() as nursery:
            nursery.start_soon(self.packer.run)
            await self._dismissed.wait()
            await self.packer.close()
        for part in (self.hosts, self.reclaimer, self.compactor, self.evacuator):
            part.worker.stop()


class KeptNamespaces(dict[str, KeptNamespace]):
    """The namespaces that this peer keeps, by owner.

    It answers the cluster's questions, as `cluster.api.Keepers`. It is apart from `Store` because
    it must exist before the cluster, which `Store` needs.
    """

    def keeps(self, owner: str) -> bool:
        return owner in self

    def is_dead(self, label: Label) -> bool:
        return bool(self[label.owner].namespace.catalog.segments.dead_span(label.segment))

    def has_settled(self, owner: str, segment: int) -> bool:
        return self[owner].catch_up.has_settled(segment)
