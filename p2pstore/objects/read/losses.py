"""Finds out what cannot be decoded of a namespace. It fetches tables and manifests, and no data."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from p2pstore import names
from p2pstore.cluster.api import HiddenError
from p2pstore.errors import UnrecoverableError
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.model.spans import Span
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.catalog.numbering import Tenure
from p2pstore.objects.catalog.segment_index import Stage
from p2pstore.objects.format import outlines
from p2pstore.objects.format.records import Put
from p2pstore.objects.read.indexer import Indexer
from p2pstore.objects.read.segment_reader import SegmentReader
from p2pstore.runtime import tasks

_PAGE = 256


@dataclass
class Loss:
    """What cannot be decoded of one namespace. It may be given up only if it has no `doubts`."""

    objects: dict[int, str] = field(default_factory=dict)
    """The addresses of the lost objects, by sequence number."""
    substitutes: dict[int, Put] = field(default_factory=dict)
    """What can be read in place of a record, by that record's sequence number.

    It is an earlier version of an object that is lost, or an earlier copy of one that therefore is
    not.
    """
    segments: set[int] = field(default_factory=set)
    """The needed segments, and those of substitutes, of which some part cannot be decoded."""
    tables: list[int] = field(default_factory=list)
    """The segments whose table cannot be read."""
    gaps: list[Span] = field(default_factory=list)
    """Segments of which not even a label is left."""
    blind: bool = False
    """Whether there may have been other segments, of which nobody knows."""
    descriptions: list[str] = field(default_factory=list)
    """A phrase for each table, for each gap, for being blind, and for what is withheld."""
    doubts: dict[str, None] = field(default_factory=dict)
    """The reasons why some of it may yet turn up, as an ordered set."""


class LossAssessor:
    """Checks which objects of a namespace can be decoded now, by planning their reads.

    It costs a plan for every needed segment that it is asked about, and another for each object in
    a damaged one.
    """

    def __init__(
        self,
        owner: str,
        directory: Directory,
        catalog: Catalog,
        segments: SegmentReader,
        indexer: Indexer,
        tenure: Tenure,
    ) -> None:
        self._name = directory.name(owner)
        self._directory = directory
        self._catalog = catalog
        self._segments = segments
        self._indexer = indexer
        self._tenure = tenure

    async def check(self, numbers: Collection[int] | None = None) -> None:
        """Raise an UnrecoverableError unless every object in these segments, or all, can be read.

        It also raises if the catalog is incomplete.
        """
        if problem := await self._indexer.read_all():
            raise UnrecoverableError(f"the catalog of {self._name} is incomplete: {problem}")
        for page in self._pages() if numbers is None else [numbers]:
            for record, error in await self._unreadable(page, set()):
                raise UnrecoverableError(f"cannot read {self._address(record)}: {error}")

    async def assess(self, loss: Loss, numbers: Collection[int] | None, skip: str = "") -> None:
        """Add to `loss` what cannot be read of the catalog, and of these segments or of all.

        It goes from the newest to the oldest. `skip` is a keeper that does not answer.
        """
        await self._assess_catalog(loss, skip)
        for page in self._pages() if numbers is None else [numbers]:
            for number in page:
                if self._catalog.segments.stage(number) is Stage.UNREAD:
                    await self._assess_table(loss, number)
            for record, error in await self._unreadable(page, loss.segments):
                await self._indexer.read_older(record.bucket, record.key)
                await self._add(loss, record)
                if isinstance(error, HiddenError):
                    loss.doubts[error.causes or str(error)] = None
        # An object goes with the segment that has its data, even if only the table is lost.
        buried = (s for number in loss.tables for s in self._catalog.movable(number, ()))
        for sequence in (*self._catalog.without_data(), *buried):
            if isinstance(found := self._catalog.current_record(sequence), Put):
                await self._add(loss, found)

    async def _assess_catalog(self, loss: Loss, skip: str) -> None:
        """List widely, try every table, and add the gaps and the blindness that remain."""
        indexer, name = self._indexer, self._directory.name
        await indexer.collect_labels(wide=True, skip=skip)
        await indexer.read_all()
        loss.gaps = [
            gap for gap in self._catalog.segments.missing() if not self._tenure.is_in_flight(gap[0])
        ]
        loss.blind = indexer.blind
        loss.descriptions += (f"writes of {self._name} that no neighbor has" for _ in loss.gaps)
        if loss.blind:
            loss.descriptions.append(f"any writes of {self._name} that its neighbors have lost")
        if self._catalog.flags.withheld:
            loss.descriptions.append(f"what {self._name} has moved or deleted since its backup")
        for peer in indexer.unseeing if loss.descriptions else ():
            loss.doubts[f"{name(peer)} cannot list the segments of {self._name}"] = None

    async def _assess_table(self, loss: Loss, number: int) -> None:
        """Add an unread table to `loss`, with a doubt unless it is known to be lost."""
        outline = self._segments.outline(number)
        if outline and outline.table:
            keys = (names.Address(self._name, r.bucket, r.key) for r in outline.table.records)
            loss.descriptions.append(f"a write to {', '.join(map(str, keys)) or 'a bucket'}")
        elif outline:
            loss.descriptions.append(outlines.describe(outline, self._name))
        else:
            loss.descriptions.append(f"the writes in segment {number} of {self._name}")
        loss.tables.append(number)
        if number not in self._indexer.lost_tables:
            error = await self._segments.problem([(number, 0, 0)])
            loss.doubts[str(error or f"segment {number} could not be read a moment ago")] = None

    async def _add(self, loss: Loss, record: Put) -> None:
        """Add a record whose latest copy cannot be relied on, with a substitute if there is one.

        | The first that can be read | In `objects` | In `substitutes` |
        |---|---|---|
        | A copy of the same version | No | That copy |
        | An earlier version | Yes | That version |
        | Nothing | Yes | No |

        Data in a segment whose table is lost does not count, as that segment will be buried. An
        earlier version that is merely hidden adds a doubt.
        """
        if record.sequence in loss.objects or record.sequence in loss.substitutes:
            return
        same, older = self._catalog.info(record.sequence), self._catalog.older_versions
        for info in filter(None, (same, *older(record.bucket, record.key))):
            extents = await self._segments.readable_copy(info)
            if extents is not None and not any(extent[0] in loss.tables for extent in extents):
                content = info.size, info.digest, info.modified_ns, tuple(extents), info.attributes
                loss.substitutes[record.sequence] = Put(0, record.bucket, record.key, *content)
                for number in sorted({extent[0] for extent in extents}):
                    if await self._segments.problem([(number, 0, 0)]):
                        loss.segments.add(number)
                if info is same:
                    return
                break
            problem = await self._segments.problem(
                self._catalog.extents(info.sequence, 0, info.size)
            )
            if isinstance(problem, HiddenError) and info is not same:
                loss.doubts[f"an earlier version of {self._address(record)} may turn up"] = None
        loss.objects[record.sequence] = self._address(record)

    def _pages(self) -> Iterator[list[int]]:
        below = 2**63 - 1
        while page := self._catalog.segments.numbers_below(below, _PAGE):
            yield page
            below = page[-1]

    async def _unreadable(
        self, numbers: Collection[int], damaged: set[int]
    ) -> list[tuple[Put, UnrecoverableError]]:
        """Return the live objects whose data in these segments cannot be read, each with why.

        Needed segments that cannot be read whole are added to `damaged`.
        """
        problem = self._segments.problem

        async def unreadable(number: int) -> list[tuple[Put, UnrecoverableError]]:
            if not (self._catalog.is_needed(number) and await problem([(number, 0, 0)])):
                return []
            damaged.add(number)
            found = []
            for sequence in self._catalog.movable(number, ()):
                if isinstance(record := self._catalog.current_record(sequence), Put):
                    here = [extent for extent in record.extents if extent[0] == number]
                    if cause := await problem(here):
                        found.append((record, cause))
            return found

        return [item for found in await tasks.gather(unreadable, numbers, 4) for item in found]

    def _address(self, record: Put) -> str:
        return str(names.Address(self._name, record.bucket, record.key))
