"""Keeps a catalog true for its keeper: after a start, and whenever members come back.

Any start may be behind: it may have lost its last writes, or be a copy or a backup. So it looks at
what the neighbors hold before its first answer, and frees nothing until they have all been heard.
"""

from collections.abc import Iterable

import trio

from p2pstore.cluster.api import Folding
from p2pstore.errors import IncompleteError, NotYetError, UnrecoverableError
from p2pstore.mesh.mesh import Mesh
from p2pstore.model.spans import without
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.catalog.numbering import Numbering, Tenure
from p2pstore.objects.catalog.segment_index import Stage
from p2pstore.objects.format.records import Extent
from p2pstore.objects.read.indexer import Indexer
from p2pstore.objects.write.census import Census

_FIRST_LOOK_SECONDS = 2.0


class CatchUp:
    """Compares the keeper's catalog with the labels that clusters hold, and fills in what it lacks.

    Requests wait for `refresh`, which does the first three rows. The reclaimer calls `advance`,
    which does the last.

    | When | It lists | Before |
    |---|---|---|
    | The cluster has scanned its members | The cluster's own labels | The next answer |
    | A start | Also the neighbors' newest, from those that answer within 2 s | The first answer |
    | A new catalog, a gap, lost members | Also all the neighbors' labels | The next answer |
    | A start | What every neighbor has of earlier starts | Anything is freed |
    """

    def __init__(
        self,
        owner: str,
        mesh: Mesh,
        folding: Folding,
        catalog: Catalog,
        indexer: Indexer,
        numbering: Numbering,
        tenure: Tenure,
        census: Census,
    ) -> None:
        self.doubt = ""
        """Why the catalog was incomplete at the last `advance`, or ""."""
        self.listing_version = 0
        """A version that rises once labels are collected after `invalidate`. It is 0 at first."""
        self._wanted = 1
        self._owner = owner
        self._mesh = mesh
        self._folding = folding
        self._catalog = catalog
        self._indexer = indexer
        self._numbering = numbering
        self._tenure = tenure
        self._census = census
        self._needs_neighbors = self._announced = False
        self._lock = trio.Lock()

    @property
    def is_caught_up(self) -> bool:
        """Whether earlier starts' numbers are all accounted for, and no segment is withheld."""
        return not (self._numbering.unsure or self._catalog.flags.withheld)

    def caveats(self) -> tuple[str, ...]:
        """Return a warning if this start has helpers, and none has yet confirmed what it holds."""
        directory = self._mesh.directory
        if self.is_caught_up or self._indexer.vouched or not directory.helpers(directory.me):
            return ()
        return (
            f"no neighbor has confirmed what {directory.own.name} holds since it started: if it "
            "is back from a backup, later writes are not shown",
        )

    def check_reusable(self, extents: Iterable[Extent]) -> None:
        """Raise unless a new record may name these extents.

        Lost data gives an UnrecoverableError. Data of an earlier start gives a NotYetError while
        there are `caveats`, since a later history may have buried it.
        """
        numbers = {extent[0] for extent in extents}
        if numbers.intersection(self._census.lost):
            raise UnrecoverableError("some of that data cannot be decoded: upload it again")
        if self.caveats() and any(number < self._numbering.first for number in numbers):
            raise NotYetError("data from before this start is reused only once a neighbor answers")

    def has_settled(self, number: int) -> bool:
        """Whether a note shows that this segment, and every earlier one, was written or is dead."""
        note = self._catalog.segments.newest_note
        return self.is_caught_up and number < note.settled and not note.unsure

    async def refresh(self) -> None:
        """Collect labels if the catalog may be behind, and otherwise return at once."""
        if self.listing_version != self._wanted or self._needs_neighbors:
            await self._collect_labels()

    def invalidate(self) -> None:
        """Have the next `refresh` collect labels: clusters may hold more than the catalog has."""
        self._wanted += 1

    async def advance(self) -> None:
        """Hear the neighbors, try every table, and account for earlier starts if that is possible.

        Raises an IncompleteError unless it is then caught up. The catalog may still lack tables
        when it returns, and `doubt` then says why.
        """
        indexer = self._indexer
        await self.refresh()
        if indexer.has_gaps or not self._catalog.flags.confirmed:
            withheld = self._catalog.flags.withheld
            await self._collect_labels()
            if withheld:
                self._retire_dead()
        heard = bool(self._numbering.unsure) and await self._hear_neighbors()
        self.doubt = "" if indexer.complete else await indexer.read_all()
        if heard:
            self._account_for_earlier_starts()
        if not self.is_caught_up:
            who = ", ".join(sorted(map(self._mesh.directory.name, indexer.silent))) or "a neighbor"
            raise IncompleteError(
                self.doubt or f"it has had no whole list from {who} since its start"
            )

    async def _collect_labels(self) -> None:
        """List as widely as the class's table says, and number above all that is found."""
        async with self._lock:
            wanted, indexer, index = self._wanted, self._indexer, self._catalog.segments
            ask = self._needs_neighbors or not self._catalog.flags.confirmed
            if not ask:
                await indexer.collect_labels()
            if ask or indexer.has_gaps:
                await indexer.collect_labels(wide=True)
                if not set(indexer.silent) - {self._mesh.directory.me}:
                    self._catalog.flags.confirm()
            elif not self.listing_version:
                await indexer.look_from(index.newest_note.settled, _FIRST_LOOK_SECONDS)
            self._needs_neighbors = bool(indexer.unsound)
            self._numbering.resume(index.newest_note, index.stop)
            self._tenure.first_own = self._numbering.first
            if self.listing_version != wanted:
                with self._catalog.transaction():
                    index.retry_unfinished()
                self._retire_dead()
                self._census.forget()
            self.listing_version = wanted

    def _retire_dead(self) -> None:
        """Have the cluster drop whatever it still has of dead segments. It reads every dead run."""
        for first, stop in self._catalog.segments.dead_spans():
            self._folding.retire(self._owner, range(first, stop))

    async def _hear_neighbors(self) -> bool:
        """Collect what earlier starts left with the neighbors, and return whether that is all.

        It is all only if each of these holds:

        - Every helper has this start's record.
        - Every base and helper gave a whole list of the unsure numbers.
        - The helpers have listed the whole namespace since the catalog was made.
        - The indexer is not blind, and no segment is withheld.
        - No peer claims an agreement that this one does not know of.
        """
        mesh, me = self._mesh, self._mesh.directory.me
        # Once they have this start's record, they take no more from an earlier one.
        self._announced = self._announced or await mesh.gossip.publish(
            me, mesh.directory.helpers(me)
        )
        heard = await self._indexer.look_from(self._numbering.unsure[0][0])
        self._retire_dead()
        for claimant in (claimants := mesh.directory.claimants()):
            mesh.disputed.emit(claimant)
        flags = self._catalog.flags
        known = flags.confirmed and not (self._indexer.blind or flags.withheld)
        return self._announced and heard and known and not claimants

    def _account_for_earlier_starts(self) -> None:
        """Decide what became of each number that earlier starts may have used, if all can be told.

        | The number has | Decision |
        |---|---|
        | No label anywhere, and is not dead | Given up, and noted as unused |
        | An unfinished segment | Given up with the deaths in its note, but for the spared |
        | An indexed segment, or a lost table | Kept |
        | Any other unread table, if settled | Kept |
        | Any other unread table | Nothing at all is decided, until a later pass |

        The next note declares dead what is given up. It settles what is kept, so that its loss
        would be an error.
        """
        index, unsure = self._catalog.segments, self._numbering.unsure
        unread = (*index.at(Stage.SIGHTED, limit=-1), *index.at(Stage.UNREAD, limit=-1))
        if any(not (index.is_settled(n) or n in self._indexer.lost_tables) for n in unread):
            return
        unused = [gap for span in unsure for gap in index.gaps(*span)]
        self._catalog.flags.note_unused(unused)
        unfinished = index.at(Stage.UNFINISHED, limit=-1)
        carried = (span for number in unfinished for span in index.spans_to_bury(number))
        self._numbering.confirm([*unused, *without(carried, self._catalog.flags.spared)])
        self._census.forget()
