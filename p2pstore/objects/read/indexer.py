"""Brings a catalog up to date from the labels in manifests, and knows what it could not see.

The same code indexes a peer's own segments after a start, a departed peer's on its heir, and a dead
keeper's on any other peer. It works in two steps:

1. A *listing* collects labels from the namespace's bases or their helpers, and applies the notes.
2. Tables are read when a request needs them. `Indexer._read` decides about one that cannot be.

What is still out of sight then casts doubt on a key as follows. Its *origin* is the segment in
which its newest known record was first written, and a key with no record has the lowest possible.

| Doubt | Meaning | A key is in doubt |
|---|---|---|
| Blind | Neither a base nor a helper gave a whole list | Unless this start, as keeper, wrote it |
| Gap | A settled number is no segment, and not dead | If the gap is above its origin |
| Unread | A table cannot be read | If that is above its origin, and may name it |
| Withheld | See `reprieves` | If its newest record is in such a segment |
| Unfinished | A write was cut short | Never, but `warnings` mentions it |
"""

import logging
import math
from datetime import UTC, datetime
from functools import partial

import trio

from p2pstore.cluster.api import HiddenError, Inventory, UnfinishedError
from p2pstore.errors import InvalidError, P2PStoreError, UnrecoverableError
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
    """Fills one namespace's catalog, and says how far the catalog can be trusted.

    The methods that read tables return a problem in words, or "" if there is none, since the caller
    decides whether that is an error or a warning.
    """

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
        """The clusters that the last listing asked and that gave no whole list."""
        self.unsound: list[str] = []
        """The bases that gave no whole list, so that their helpers had to be asked."""
        self.forfeited: set[str] = set()
        """Bases that are gone, and whose segments are given up if no helper lists them."""
        self.failed_at = -math.inf
        """When `read_all` last ended with a table unread, or -inf if it has read them all since."""
        self._unheard: list[str] = []
        self.blind = True
        """Whether there may be segments of which no label has been seen."""
        self.vouched = False
        """Whether a neighbor has listed all that it was sent, since this peer started."""
        self.current_ns = 0
        """When the keeper last told a neighbor that it was owed nothing."""
        self.lost_tables: set[int] = set()
        """The segments whose table could not be read, though every peer and member answered."""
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
        self._listing = trio.Lock()
        self._reading: tasks.Locks[int] = tasks.Locks()

    @property
    def has_gaps(self) -> bool:
        """Whether the set of live segments is in doubt: it is blind, has a gap, or withholds."""
        return self.blind or self._gap is not None or bool(self._catalog.flags.withheld)

    @property
    def complete(self) -> bool:
        """Whether every segment is known, and every table but the unfinished has been indexed."""
        return not self.has_gaps and not self._catalog.segments.at(Stage.UNREAD, limit=1)

    @property
    def unseeing(self) -> list[str]:
        """The `silent` clusters, less this one if it can see all of its own pieces."""
        sees_own = self._inventory.sees_own_pieces
        return [peer for peer in self.silent if not (peer == self._directory.me and sees_own)]

    async def collect_labels(self, *, wide: bool = False, skip: str = "") -> None:
        """List the namespace's bases, but for `skip`, which is known not to answer.

        A base's helpers are asked if it gives no whole list, or if the listing is to be `wide`. A
        cluster that has not changed sends nothing, and one that has sends all its labels of the
        namespace. A cluster that fails is noted in `silent`.
        """
        async with self._listing:
            await self._ask(wide, skip, None)

    async def look_from(self, first: int, patience: float = math.inf) -> bool:
        """List bases and helpers from segment `first` on. Return whether all gave a whole list.

        A neighbor that has not begun to answer after `patience` seconds counts as silent.
        """
        async with self._listing:
            await self._ask(True, "", first, patience)
            return not self.silent

    async def _ask(
        self, wide: bool, skip: str, first: int | None, patience: float = math.inf
    ) -> None:
        """Make one listing, apply the new notes, and record who could not answer.

        | Asked | When | Its list is whole if |
        |---|---|---|
        | A base | Unless skipped, or gone for good | It says `all_own` |
        | Its helpers | The base gave no whole list, or `wide` | It says `all_folded` |
        | Others linked to it | The base gave no whole list | Never, but silence is no doubt |

        The indexer is then blind if some base gave no whole list, is not forfeited, and has no
        helper whose whole list names it as `linked`. It starts again if the replies change the
        bases.
        """
        assert self._listing.locked()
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
        """Return the outlines of the lost tables, or None if the catalog lacks anything else.

        An empty list means that the catalog is complete. A lost table with no outline gives None.
        """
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
        """Read the tables that could hold the key's latest record, and return any doubt about it.

        It reads only those with the key's mark, newest first, and stops once the rest are older
        than a known record. A result of "" means that the catalog has the last word on the key.
        """
        mark, index, below = self._cipher.key_mark(bucket, key), self._catalog.segments, 2**63 - 1
        while True:
            newest = self._catalog.newest(bucket, key)
            known = -1 if newest is None else segment_of(newest)
            number = index.newest_with_mark(Stage.UNREAD, mark, known, below)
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
        """Read every readable table that may mention the key, so that its older versions show."""
        mark = self._cipher.key_mark(bucket, key)
        below = 2**63 - 1
        while (
            number := self._catalog.segments.newest_with_mark(Stage.UNREAD, mark, -1, below)
        ) is not None:
            await self._read(number)
            below = number

    async def read_all(self) -> str:
        """Try every unread table, and return why the catalog is still incomplete, or "".

        It costs a read for each such table, which is a decode if the segment's own cluster is gone.
        """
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
        """Return warnings of last writes that may be out of sight, to this key or else to any."""
        segments = self._catalog.segments
        if key:
            known = segment_of(self._catalog.newest(bucket, key) or 0)
            cut = segments.newest_with_mark(
                Stage.UNFINISHED, self._cipher.key_mark(bucket, key), known
            )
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
        """Return the warning for a namespace that was put together from its helpers' labels."""
        name = self._directory.name(self._directory.departures.bases(self._cipher.owner)[0])
        since = ""
        if self.current_ns:
            moment = datetime.fromtimestamp(self.current_ns // 10**9, UTC)
            since = f" after {moment:%Y-%m-%d %H:%M:%S} UTC"
        return f"writes that {name} made{since} are missing if they warned and reached no neighbor"

    def _unseen(self, above: int) -> str:
        """Return why a segment above this number may exist with no label in sight, or ""."""
        names = ", ".join(sorted(map(self._directory.name, self.silent)))
        silent = f" ({names} did not answer, or lost too many members)" if names else ""
        if self.blind and above < self._tenure.first_own:
            return f"nobody can list the segments{silent or ' (no neighbor has them all)'}"
        if self._gap and self._gap[1] - 1 > above:
            return f"segment {self._gap[1] - 1} cannot be found{silent}"
        return ""

    async def _collect(self, first: int | None, patience: float, cluster: str) -> Sighted | None:
        """Add one cluster's labels to the catalog. Return its first page, or None if it failed.

        Segments that this peer is still writing, or has given up, are passed over.
        """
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
                        if not self._tenure.is_in_flight(piece.label.segment):
                            self._catalog.segments.sight(piece)
                if not page.more:
                    break
                if not page.pieces:
                    raise InvalidError("an empty page says that more follow")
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
        """Apply the deaths in the notes of all sighted segments, and find the highest gap.

        It goes newest first, so that a segment which a later one gave up is never believed. Finding
        the gap reads an entry for every segment.
        """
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
        gaps = (gap for gap in index.missing() if not self._tenure.is_in_flight(gap[0]))
        self._gap = max(gaps, default=None)

    def _is_unfinished(self, failure: P2PStoreError) -> bool:
        """Whether the failure shows a write cut short. Any helper that it rests on must vouch."""
        if not isinstance(failure, UnfinishedError):
            return False
        return not failure.provided or not self._vouching.isdisjoint(failure.provided)

    async def _read(self, number: int) -> str:
        """Try to index an unread table. Return why it is still unread, or "".

        The first row that fits decides. *Settled* is by the newest note.

        | Reading the table | Settled | Outline has the table | The segment becomes |
        |---|---|---|---|
        | Succeeds | Either | Either | Indexed |
        | Shows a write cut short | No | Either | Unfinished |
        | Fails in any way | Yes | Yes | Indexed, from the outline |
        | Cannot decode, with nothing hidden | No | Yes | Indexed, from the outline |
        | Fails in any way | Either | Either | Still unread |

        A write was cut short if a part has no label, if a helper that vouches never had the piece,
        or if this peer has given the number up. An unsettled segment's outline is not used while a
        peer or member is hidden, since that one may yet show the write to be unfinished.

        A table that cannot be decoded with nothing hidden also joins `lost_tables`. Any other
        failure, such as bytes that are corrupt, takes it out.
        """
        index = self._catalog.segments
        async with self._reading[number]:
            if index.stage(number) is not Stage.UNREAD:
                return ""
            try:
                if self._tenure.is_in_flight(number):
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
