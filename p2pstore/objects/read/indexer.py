"""Brings a catalog up to date from the labels in manifests, and knows what it could not see.

The same code indexes a peer's own segments after a start, a departed peer's on its heir, and a
dead keeper's on any other peer.
Tables are read only when a request needs them.
"""

import logging
import math
from datetime import UTC, datetime
from functools import partial

import trio

from p2pstore.cluster.api import HiddenError, Inventory, UnfinishedError
from p2pstore.errors import P2PStoreError, UnrecoverableError
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.model.spans import Span, without
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.catalog.numbering import Tenure
from p2pstore.objects.catalog.segment_index import Stage
from p2pstore.objects.format.outlines import may_have
from p2pstore.objects.format.records import Outline, Table, segment_of
from p2pstore.objects.format.segment import Cipher
from p2pstore.objects.read.reprieves import Reprieves
from p2pstore.objects.read.segment_reader import SegmentReader
from p2pstore.runtime import tasks
from p2pstore.wire.messages.cluster import ListPieces, Sighted

log = logging.getLogger(__name__)

_TABLES_AT_ONCE = 4
_WITHHELD = "this site is back from a backup, and data that was moved since cannot be decoded"


class Indexer:
    def __init__(
        self,
        inventory: Inventory,
        directory: Directory,
        catalog: Catalog,
        segments: SegmentReader,
        cipher: Cipher,
        tenure: Tenure,
    ) -> None:
        self.silent: list[str] = []
        """The clusters that the last survey asked and that gave no whole list."""
        self.unsound: list[str] = []
        """The namespace's bases that gave none, so that their neighbors had to."""
        self.forfeited: set[str] = set()
        """Homes that are gone, and whose segments are given up if no neighbor lists them."""
        self.failed_at = -math.inf
        """When reading every table last failed."""
        self._unheard: list[str] = []
        self.blind = True
        """Whether there may be segments of which no label has been seen."""
        self.vouched = False
        """Whether a neighbor has listed all that it was sent, since this peer started."""
        self.current_ns = 0
        """When the keeper last told a neighbor that it was owed nothing."""
        self.lost_tables: set[int] = set()
        """Those that could not be read, though every peer and member answered."""
        self.reprieves = Reprieves(inventory, catalog, segments)
        self._vouching: set[str] = set()
        self._inventory = inventory
        self._tenure = tenure
        self._directory = directory
        self._catalog = catalog
        self._segments = segments
        self._cipher = cipher
        self._versions: dict[str, bytes] = {}
        self._noted: tuple[dict[str, bytes], list[str]] | None = None
        self._gap: Span | None = None
        self._surveying = trio.Lock()
        self._reading: tasks.Locks[int] = tasks.Locks()

    @property
    def has_gaps(self) -> bool:
        return self.blind or self._gap is not None or bool(self._catalog.flags.withheld)

    @property
    def complete(self) -> bool:
        return not self.has_gaps and not self._catalog.segments.at(Stage.UNREAD, limit=1)

    @property
    def unseeing(self) -> list[str]:
        """Those of the `silent` that may hold more than they showed."""
        sees_own = self._inventory.sees_own_pieces
        return [peer for peer in self.silent if not (peer == self._directory.me and sees_own)]

    async def collect_labels(self, *, wide: bool = False, skip: str = "") -> None:
        """Collect the labels in the namespace's bases, but for `skip`, which does not answer.

        Their neighbors are asked if they give no whole list, or if the survey is to be `wide`.
        A cluster that has not changed sends nothing.
        """
        async with self._surveying:
            await self._ask(wide, skip, None)

    async def look_from(self, first: int, patience: float = math.inf) -> bool:
        """Collect the labels from segment `first` on. True if every cluster gave a whole list.

        A neighbor that has not begun to answer after `patience` seconds counts as silent.
        """
        async with self._surveying:
            await self._ask(True, "", first, patience)
            return not self.silent

    async def _ask(
        self, wide: bool, skip: str, first: int | None, patience: float = math.inf
    ) -> None:
        assert self._surveying.locked()
        directory, answers = self._directory, dict[str, Sighted | None]()

        async def ask(clusters: list[str]) -> None:
            new = [cluster for cluster in dict.fromkeys(clusters) if cluster not in answers]
            found = await tasks.gather(partial(self._collect, first, patience), new)
            answers.update(zip(new, found, strict=True))

        def lists_folds(helper: str, base: str = "") -> bool:
            answer = answers[helper]
            return bool(answer and answer.all_folded and base in ("", *answer.linked))

        bases = directory.departures.bases(self._cipher.owner)
        direct = [h for h in bases if h != skip and not directory.departures.is_final(h)]
        answers[skip] = None
        await ask(direct)
        unsound = [h for h in bases if not ((answer := answers.get(h)) and answer.all_own)]
        helpers = {base: directory.helpers(base) for base in (bases if wide else unsound)}
        await ask(asked := [helper for group in helpers.values() for helper in group])
        # Those that are unlinking promise nothing, but may still hold what the others missed.
        linked = (other for base in unsound for other in directory.linked(base))
        await ask([other for other in linked if not directory.departures.is_final(other)])
        if bases != directory.departures.bases(self._cipher.owner):
            return await self._ask(wide, skip, first, patience)
        silent = [*(h for h in unsound if h in direct), *(h for h in asked if not lists_folds(h))]
        view = dict(self._versions), silent
        if view != self._noted or self._catalog.segments.at(Stage.SIGHTED, limit=1):
            await self._read_notes()
            self._noted = view
        self.silent, self.unsound = list(dict.fromkeys(silent)), unsound
        self._unheard = [h for h in self.silent if any(h in helpers[base] for base in unsound)]
        self.blind = any(
            not (base in self.forfeited or any(lists_folds(h, base) for h in helpers[base]))
            for base in unsound
        )
        if not (self.blind or self._gap):
            await self.reprieves.release()
        if helpers:
            self._vouching = {h for base in helpers for h in helpers[base] if lists_folds(h, base)}
            self.vouched |= bool(self._vouching)
        self.current_ns = max([0, *(answer.current_ns for answer in answers.values() if answer)])
        return None

    def outlines(self) -> list[Outline] | None:
        """Those of the tables that are lost. None if anything else keeps the catalog short."""
        unread = self._catalog.segments.at(Stage.UNREAD, limit=len(self.lost_tables) + 1)
        if self.has_gaps or not self.lost_tables.issuperset(unread):
            return None
        found = [outline for number in unread if (outline := self._segments.outline(number))]
        return found if len(found) == len(unread) else None

    def may_hide(self, bucket: str, prefix: str = "") -> bool:
        """Whether what could not be read may bear on the keys with this prefix."""
        outlines = self.outlines()
        return outlines is None or any(may_have(o, bucket, prefix, prefix=True) for o in outlines)

    async def read_for(self, bucket: str, key: str) -> str:
        """Read the tables that could hold the key's latest record. Says why if one cannot be."""
        mark, index, below = self._cipher.key_mark(bucket, key), self._catalog.segments, 2**63 - 1
        while True:
            newest = self._catalog.newest(bucket, key)
            known = -1 if newest is None else segment_of(newest)
            number = index.touching(Stage.UNREAD, mark, known, below)
            if number is None:
                withheld = self._catalog.flags.withheld
                held = withheld and self._catalog.holder(newest) in withheld
                return self._unseen(known) or (_WITHHELD if held else "")
            if (problem := await self._read(number)) and index.stage(number) is Stage.UNREAD:
                outline = self._segments.outline(number)
                if not outline or outline.table or may_have(outline, bucket, key):
                    return problem
                below = number  # Another key has the same mark.

    async def read_older(self, bucket: str, key: str) -> None:
        """Read every table that can be read and that may mention the key."""
        mark = self._cipher.key_mark(bucket, key)
        below = 2**63 - 1
        while (
            number := self._catalog.segments.touching(Stage.UNREAD, mark, -1, below)
        ) is not None:
            await self._read(number)
            below = number

    async def read_all(self) -> str:
        """Read every table. Says why if the catalog is still incomplete."""
        first, count, below = "", 0, 2**63 - 1
        while numbers := self._catalog.segments.at(Stage.UNREAD, below):
            below = numbers[-1]
            for problem in filter(None, await tasks.gather(self._read, numbers, _TABLES_AT_ONCE)):
                first, count = first or problem, count + 1
        self.failed_at = trio.current_time() if count else -math.inf
        if count > 1:
            return f"{count} segments cannot be read. The newest: {first}"
        return first or self._unseen(-1) or (_WITHHELD if self._catalog.flags.withheld else "")

    def warnings(self, bucket: str = "", key: str = "") -> tuple[str, ...]:
        """Says if the owner's last writes, to this key or else to any, may be out of sight."""
        segments = self._catalog.segments
        if key:
            known = segment_of(self._catalog.newest(bucket, key) or 0)
            cut = segments.touching(Stage.UNFINISHED, self._cipher.key_mark(bucket, key), known)
        else:
            cut = next(iter(segments.at(Stage.UNFINISHED, limit=1)), None)
        owner, name = self._cipher.owner, self._directory.name
        found = []
        if cut is not None:
            found.append(
                f"{name(owner)} stopped in the middle of a later write, which is not shown"
            )
        if others := sorted(map(name, self._unheard)):
            found.append(
                f"writes of {name(owner)} that reached only {', '.join(others)} are not shown"
            )
        return tuple(found)

    def staleness(self) -> str:
        """What a reader must know of a namespace that was put together from its neighbors."""
        name = self._directory.name(self._directory.departures.bases(self._cipher.owner)[0])
        since = ""
        if self.current_ns:
            moment = datetime.fromtimestamp(self.current_ns // 10**9, UTC)
            since = f" after {moment:%Y-%m-%d %H:%M:%S} UTC"
        return f"writes that {name} made{since} are missing if they warned and reached no neighbor"

    def _unseen(self, above: int) -> str:
        names = ", ".join(sorted(map(self._directory.name, self.silent)))
        silent = f" ({names} did not answer, or lost too many members)" if names else ""
        if self.blind and above < self._tenure.first_own:
            return f"nobody can list the segments{silent or ' (no neighbor has them all)'}"
        if self._gap and self._gap[1] - 1 > above:
            return f"segment {self._gap[1] - 1} cannot be found{silent}"
        return ""

    async def _collect(self, first: int | None, patience: float, cluster: str) -> Sighted | None:
        owner = self._cipher.owner
        told = self._directory.departures.along(owner)
        request = ListPieces(owner, version=self._versions.get(cluster, b""), departures=told)
        if first is not None:
            request = ListPieces(owner, (first, b""), departures=told)
        try:
            with trio.fail_after(math.inf if cluster == self._directory.me else patience):
                page = opening = await self._inventory.list_pieces(cluster, request)
            for departure in opening.departures:
                self._directory.learn(departure)
            while True:
                with self._catalog.transaction():
                    for piece in page.pieces:
                        if not self._tenure.is_unsettled(piece.label.segment):
                            self._catalog.segments.sight(piece)
                if not page.more:
                    break
                await trio.lowlevel.checkpoint()
                after = page.pieces[-1].label.segment, page.pieces[-1].id
                page = await self._inventory.list_pieces(cluster, ListPieces(owner, after))
        except (P2PStoreError, trio.TooSlowError) as error:
            log.debug("no list of pieces from %s: %s", self._directory.name(cluster), error)
            return None
        if first is None:
            self._versions[cluster] = opening.version
        return opening

    async def _read_notes(self) -> None:
        """Newest first, so that a segment which a later one gave up is never believed."""
        index = self._catalog.segments
        kept = self._directory.departures.keeper(self._cipher.owner) == self._directory.me
        self._segments.cache.clear()
        while numbers := index.at(Stage.SIGHTED):
            for number in numbers:
                if index.stage(number) is Stage.SIGHTED:
                    note = index.note(number)
                    reprieved = self.reprieves.grant(number, note) if kept and note.dead else ()
                    with self._catalog.transaction():
                        index.bury(without(note.dead, reprieved))
                        index.set_stage(number, Stage.UNREAD)
                    if not note.table_end:
                        self._catalog.add_read(number, None, Table())
            await trio.lowlevel.checkpoint()
        with self._catalog.transaction():
            index.retry_unfinished()
        gaps = (gap for gap in index.missing() if not self._tenure.is_unsettled(gap[0]))
        self._gap = max(gaps, default=None)

    def _is_unfinished(self, failure: P2PStoreError) -> bool:
        if not isinstance(failure, UnfinishedError):
            return False
        return not failure.provided or not self._vouching.isdisjoint(failure.provided)

    async def _read(self, number: int) -> str:
        """Index a table. Says why if it cannot be, unless its write was never finished.

        | The table | Settled | A helper that vouches lacks it | Otherwise, all answered | Else |
        |---|---|---|---|---|
        | Is in the label | Indexed | Unfinished | Indexed | Unread |
        | Is not | Unread | Unfinished | Unread | Unread |
        """
        index = self._catalog.segments
        async with self._reading[number]:
            if index.stage(number) is not Stage.UNREAD:
                return ""
            try:
                if self._tenure.is_unsettled(number):
                    raise UnfinishedError("it is about to be declared dead")
                self._catalog.add_read(number, *await self._segments.table(number))
                return ""
            except P2PStoreError as error:
                failure = error
            if index.stage(number) is not Stage.UNREAD:
                return ""
            settled, outline = index.is_settled(number), self._segments.outline(number)
            final = isinstance(failure, UnrecoverableError) and not isinstance(failure, HiddenError)
            (self.lost_tables.add if final else self.lost_tables.discard)(number)
            if self._is_unfinished(failure) and not settled:
                with self._catalog.transaction():
                    index.set_stage(number, Stage.UNFINISHED)
            elif outline and outline.table and (settled or final):
                self._catalog.add_read(number, None, outline.table)
            else:
                return str(failure)
        return ""
