"""Keeps a catalog true for its keeper: after a start, and whenever members come back.

Any start may be behind: it may have lost its last writes, or be a copy or a backup. So it looks at
what the neighbors hold before its first answer, and frees nothing until they have all been heard.
"""

from collections.abc import Iterable

import trio

from p2pstore.cluster.wiring import Cluster
from p2pstore.errors import IncompleteError, NotYetError, UnrecoverableError
from p2pstore.mesh.mesh import Mesh
from p2pstore.model.manifest import URGENT
from p2pstore.model.spans import without
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.catalog.numbering import Numbering
from p2pstore.objects.catalog.segment_index import Stage
from p2pstore.objects.format.records import Extent
from p2pstore.objects.read.indexer import Indexer
from p2pstore.objects.reclaim.collector import Collector
from p2pstore.objects.reclaim.sweeper import Sweeper
from p2pstore.objects.write.census import Census
from p2pstore.objects.write.packer import Entry, Packer
from p2pstore.runtime.workers import Chore

_COLLECT_SECONDS = 60.0
_BATCH_SECONDS = 1.0
_FIRST_LOOK_SECONDS = 2.0


class CatchUp:
    """The cluster's own manifests normally list every segment. The neighbors are asked as well
    when they may not: after the index was lost, or while members or segments are missing."""

    def __init__(
        self,
        owner: str,
        mesh: Mesh,
        cluster: Cluster,
        catalog: Catalog,
        indexer: Indexer,
        numbering: Numbering,
        packer: Packer,
        census: Census,
        collector: Collector,
        sweeper: Sweeper,
    ) -> None:
        self.chore = Chore(_COLLECT_SECONDS, rest=_BATCH_SECONDS)
        self.loss = ""
        """Why the catalog is incomplete, if it is."""
        self.dangling = 0
        """How many live objects have data in a segment that is dead."""
        self._checked = 0
        self._mesh = mesh
        self._cluster = cluster
        self._catalog = catalog
        self._indexer = indexer
        self._numbering = numbering
        self._packer = packer
        self._census = census
        self._collector = collector
        self._sweeper = sweeper
        self._owner = owner
        self._scans = 1
        self._surveyed = 0
        self._needs_neighbors = self._announced = False
        self._lock = trio.Lock()
        indexer.skip = numbering.is_unsettled

    @property
    def is_caught_up(self) -> bool:
        """Whether every neighbor has shown what earlier starts wrote."""
        return not (self._numbering.unsure or self._catalog.flags.withheld)

    def caveats(self) -> tuple[str, ...]:
        directory = self._mesh.directory
        if self.is_caught_up or self._indexer.vouched or not directory.helpers(directory.me):
            return ()
        return (
            f"no neighbor has confirmed what {directory.own.name} holds since it started: if it "
            "is back from a backup, later writes are not shown",
        )

    def check_reusable(self, extents: Iterable[Extent]) -> None:
        """A new record may name no data that is lost, or that a later history may have buried."""
        numbers = {extent[0] for extent in extents}
        if numbers.intersection(self._census.lost):
            raise UnrecoverableError("some of that data cannot be decoded: upload it again")
        if self.caveats() and any(number < self._numbering.first for number in numbers):
            raise NotYetError("data from before this start is reused only once a neighbor answers")

    def has_settled(self, number: int) -> bool:
        """Whether a note shows that this segment, and every earlier one, was written or is dead."""
        note = self._catalog.segments.newest_note
        return self.is_caught_up and number < note.settled and not note.unsure

    async def run(self) -> None:
        await self.chore.run(self._tend, "collecting deleted data")

    async def refresh(self) -> None:
        """Returns at once unless the catalog may be behind."""
        if self._surveyed != self._scans or self._needs_neighbors:
            await self._survey()

    def look_again(self) -> None:
        self._scans += 1
        self.chore.wake()

    async def _survey(self) -> None:
        async with self._lock:
            scans, indexer, index = self._scans, self._indexer, self._catalog.segments
            ask = self._needs_neighbors or not self._catalog.flags.confirmed
            if not ask:
                await indexer.collect_labels()
            if ask or indexer.has_gaps:
                await indexer.collect_labels(wide=True)
                if not set(indexer.silent) - {self._cluster.shape.id}:
                    self._catalog.flags.confirm()
            elif not self._surveyed:
                await indexer.look_from(index.newest_note.settled, _FIRST_LOOK_SECONDS)
            self._needs_neighbors = bool(indexer.unsound)
            self._numbering.resume(index.newest_note, index.stop)
            indexer.first_own = self._numbering.first
            if self._surveyed != scans:
                with self._catalog.transaction():
                    index.retry_unfinished()
                self._retire_dead()
                self._census.forget()
            self._surveyed = scans

    def _retire_dead(self) -> None:
        for first, stop in self._catalog.segments.dead_spans():
            self._cluster.reconciler.retire(self._owner, range(first, stop))

    async def _hear_neighbors(self) -> bool:
        """Collect what earlier starts may have left with them. False if any cannot tell yet."""
        mesh, me = self._mesh, self._mesh.directory.me
        # Once they have this start's record, they take no more from an earlier one.
        self._announced = self._announced or await mesh.gossip.publish(
            me, mesh.directory.helpers(me)
        )
        heard = await self._indexer.look_from(self._numbering.unsure[0][0])
        self._retire_dead()
        for claimant in (claimants := mesh.directory.claimants()):
            mesh.reviewer.prompt(claimant)
        flags = self._catalog.flags
        known = flags.confirmed and not (self._indexer.blind or flags.withheld)
        return self._announced and heard and known and not claimants

    def _account_for_earlier_starts(self) -> None:
        """Give up the numbers that they left unused or unfinished, if each can be judged.

        The next note settles all the others, so that their loss would be an error.
        """
        index, unsure = self._catalog.segments, self._numbering.unsure
        unread = (*index.at(Stage.SIGHTED, limit=-1), *index.at(Stage.UNREAD, limit=-1))
        if any(not (index.is_settled(n) or n in self._indexer.lost_tables) for n in unread):
            return
        unused = [gap for span in unsure for gap in index.gaps(*span)]
        self._catalog.flags.note_unused(unused)
        unfinished = index.at(Stage.UNFINISHED, limit=-1)
        carried = (span for number in unfinished for span in index.legacy(number))
        self._numbering.confirm([*unused, *without(carried, self._catalog.flags.spared)])
        self._census.forget()

    async def _settle_losses(self) -> None:
        """Bury the lost segments that held nothing, and make the loss of the others an error."""
        index, lost = self._catalog.segments, self._census.lost
        self._collector.doomed += (number for number in lost if index.note(number).filler)
        await self._collector.bury_useless()
        # The catalog lacks those of failed writes, which any note declares dead.
        if lost := sorted({*self._census.lost_here, *self._census.lost}):
            if not self.has_settled(lost[-1]):
                await self._packer.write(Entry(urgency=URGENT))
            self._cluster.completion.confirm_soon()

    async def _tend(self) -> None:
        indexer = self._indexer
        await self.refresh()
        if indexer.has_gaps or not self._catalog.flags.confirmed:
            withheld = self._catalog.flags.withheld
            await self._survey()
            if withheld:
                self._retire_dead()
        heard = bool(self._numbering.unsure) and await self._hear_neighbors()
        problem = self.loss = "" if indexer.complete else await indexer.read_all()
        if heard:
            self._account_for_earlier_starts()
        if not self.is_caught_up:
            silent = ", ".join(sorted(map(self._mesh.directory.name, indexer.silent)))
            who = silent or "a neighbor"
            raise IncompleteError(problem or f"it has had no whole list from {who} since its start")
        await self._settle_losses()
        if (unreadable := indexer.outlines()) is None:
            raise IncompleteError(problem) if problem else NotYetError("a table has yet to be read")
        if self.dangling or self._checked != self._surveyed:
            self.dangling, self._checked = len(self._catalog.without_data()), self._surveyed
        await self._collector.collect(unreadable)
        if not unreadable:
            await self._sweeper.sweep()
