"""A kept namespace's regular pass: catch the catalog up, and then free what nothing needs."""

from p2pstore.cluster.api import Vouching
from p2pstore.errors import IncompleteError, NotYetError
from p2pstore.model.manifest import URGENT
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.read.indexer import Indexer
from p2pstore.objects.reclaim.collector import Collector
from p2pstore.objects.reclaim.uploads import UploadExpiry
from p2pstore.objects.write.catch_up import CatchUp
from p2pstore.objects.write.census import Census
from p2pstore.objects.write.packer import Entry, Packer
from p2pstore.runtime.workers import Duty, Worker, Workers

_COLLECT_SECONDS = 60.0
_BATCH_SECONDS = 1.0


class Reclaimer:
    """The worker that catches a keeper up, and then frees as much as its catalog can justify.

    Each step needs more of the catalog than the one before, and a pass ends at the first step whose
    need is not met.

    | Step | Needs |
    |---|---|
    | Bury unfinished writes and lost fillers | Every neighbor's list since this start |
    | Collect garbage | Every table, or else its outline |
    | Expire abandoned uploads | Every table |
    """

    def __init__(
        self,
        name: str,
        vouching: Vouching,
        catalog: Catalog,
        indexer: Indexer,
        catch_up: CatchUp,
        packer: Packer,
        census: Census,
        collector: Collector,
        expiry: UploadExpiry,
        workers: Workers,
    ) -> None:
        name = f"collecting deleted data of {name}"
        self.worker = workers.add(
            Worker(name, Duty.RECLAIM, self._reclaim, _COLLECT_SECONDS, rest=_BATCH_SECONDS)
        )
        self.dangling = 0
        """How many live objects have data in a segment that is dead."""
        self._counted_at = 0
        self._vouching = vouching
        self._catalog = catalog
        self._indexer = indexer
        self._catch_up = catch_up
        self._packer = packer
        self._census = census
        self._collector = collector
        self._expiry = expiry

    def look_again(self) -> None:
        """Have the labels collected anew, before the next pass or request."""
        self._catch_up.invalidate()
        self.worker.wake()

    async def _reclaim(self) -> None:
        catch_up = self._catch_up
        await catch_up.advance()
        assert catch_up.is_caught_up
        await self._settle_losses()
        if (unreadable := self._indexer.outlines()) is None:
            problem = catch_up.doubt
            raise IncompleteError(problem) if problem else NotYetError("a table has yet to be read")
        if self.dangling or self._counted_at != catch_up.listing_version:
            self.dangling, self._counted_at = (
                len(self._catalog.without_data()),
                catch_up.listing_version,
            )
        await self._collector.collect(unreadable)
        if not unreadable:
            await self._expiry.sweep()

    async def _settle_losses(self) -> None:
        """Bury the lost segments that held nothing, and make the loss of the others an error.

        Until a note settles it, a lost segment could pass for an unfinished write, which readers
        leave out with only a warning. So a filler is written if no note does.
        """
        index, lost = self._catalog.segments, self._census.lost
        self._collector.doomed += (number for number in lost if index.note(number).filler)
        await self._collector.bury_useless()
        # The catalog lacks those of failed writes, which any note declares dead.
        if lost := sorted({*self._census.lost_here, *self._census.lost}):
            if not self._catch_up.has_settled(lost[-1]):
                await self._packer.write(Entry(urgency=URGENT))
            self._vouching.confirm_soon()
