"""Packs writes into segments. Small writes that arrive together share one."""

import logging
import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import trio

from p2pstore.cluster.api import Cluster
from p2pstore.errors import MovedError, P2PStoreError, UnwritableError
from p2pstore.model import codec
from p2pstore.model.manifest import URGENT, Label
from p2pstore.model.spans import Span, merge_spans
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.catalog.numbering import Numbering
from p2pstore.objects.format import segment
from p2pstore.objects.format.outlines import outline_of
from p2pstore.objects.format.records import COPY_URGENCY, Bucket, Extent, Note, Put, Record, Table
from p2pstore.objects.write.draft import Draft, placed, table_cost
from p2pstore.objects.write.hosts import Hosts
from p2pstore.objects.write.spreader import HostError, Spreader
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Buffer, Runtime
from p2pstore.runtime.signals import Signal
from p2pstore.wire.messages.cluster import Stored
from p2pstore.wire.messages.objects import Unprotected, by_neighbor

log = logging.getLogger(__name__)

_WRITERS = 3
_CROWD = 4
# So many entries cost about as much as their segment, so a wait for more would gain little.
_ENOUGH = 64
_MAX_PATIENCE_SECONDS = 0.02


class _UnprotectedCopyError(UnwritableError):
    """A neighbor did not fold a segment of copies, so the segment is given up.

    A copy that is less protected than its original could only get in the original's way.
    """


@dataclass
class Entry:
    """One write for the packer: data, records, declarations and deaths that go in one segment.

    A record whose sequence number is 0 is given the next one, and a copy keeps its own. An extent
    in segment `HERE` counts from the start of `data`. An empty entry writes a filler, for its note.
    """

    data: Buffer = b""
    records: Sequence[Record] = ()
    buckets: Sequence[Bucket] = ()
    dead: Sequence[Span] = ()
    urgency: int = 0
    spread: bool = False
    conditional: bool = False
    """Whether it depends on what its keys held. No later write of them may get a lower number."""
    on_stored: Callable[[Extent], None] = lambda _: None
    """Called with where `data` lies as the segment is indexed, before any other task can run."""
    outcome: tuple[Unprotected, ...] | P2PStoreError = ()
    """Once it is `done`: the neighbors that lack a fold, or why it failed."""
    done: trio.Event = field(default_factory=trio.Event)

    def __post_init__(self) -> None:
        self.table_bytes = sum(map(table_cost, (*self.records, *self.buckets)))


class _Company(NamedTuple):
    """How many entries are expected to be queued, and by when."""

    entries: int
    deadline: float


class Packer:
    """Writes queued entries as segments, in order of arrival and a few segments at a time.

    A segment costs a flush on every member and a fold at every neighbor, however small it is. So
    only one part-filled segment is written at a time, and entries that arrive meanwhile share the
    next. Nothing is written unless `run` is running.

    The methods that say what is being written each read every entry that is queued or under way.
    """

    def __init__(
        self,
        runtime: Runtime,
        cluster: Cluster,
        catalog: Catalog,
        cipher: segment.Cipher,
        numbering: Numbering,
        spreader: Spreader,
        hosts: Hosts,
    ) -> None:
        self.closed = False
        """Whether new entries are refused."""
        self._spreader = spreader
        self._hosts = hosts
        self.written: Signal[[]] = Signal()
        """Emitted when a segment with records or deaths has been written, or has failed."""
        self._runtime = runtime
        self._cluster = cluster
        self._catalog = catalog
        self._cipher = cipher
        self._numbering = numbering
        self._queue: deque[Entry] = deque()
        self._batches: dict[int, list[Entry]] = {}
        self._posted = tasks.Bell()
        self._gathering = False
        self._company = _Company(0, -math.inf)

    @property
    def chunk_bytes(self) -> int:
        """The amount of data that exactly fills one piece, with no table."""
        return self.room(0)

    def room(self, table_bytes: int) -> int:
        """Return how much data fits in one piece beside a table of this size."""
        return self.new_draft().room(table_bytes)

    def new_draft(self) -> Draft:
        return Draft(self._cluster.writer.piece_bytes)

    def referenced(self) -> set[int]:
        """Return the segments that hold data of puts which are not in the catalog yet."""
        puts = (record for record in self._pending() if isinstance(record, Put))
        return {extent[0] for put in puts for extent in put.extents}

    def copying(self) -> set[int]:
        """Return the sequence numbers of the records whose copies are not in the catalog yet."""
        return {record.sequence for record in self._pending() if record.sequence}

    def new_puts(self) -> list[Put]:
        """Return the puts that have yet to finish, but for copies."""
        return [put for put in self._pending() if isinstance(put, Put) and not put.sequence]

    def declaring(self, bucket: str) -> Entry | None:
        """Return an entry that has yet to finish and has a declaration of the bucket."""
        return next((e for e in self._entries() if any(b.name == bucket for b in e.buckets)), None)

    def writing(self, bucket: str, key: str | None = None) -> Entry | None:
        """Return an entry that has yet to finish and writes this key, or any key of the bucket."""
        for entry in self._entries():
            if any(r.bucket == bucket and key in (None, r.key) for r in entry.records):
                return entry
        return None

    async def close(self) -> None:
        """Take no more entries, and return when the last is written."""
        self.closed = True
        while entries := [*self._queue, *(batch[0] for batch in self._batches.values())]:
            await entries[0].done.wait()

    def _entries(self) -> list[Entry]:
        return [*self._queue, *(entry for batch in self._batches.values() for entry in batch)]

    def _pending(self) -> list[Record]:
        return [record for entry in self._entries() for record in entry.records]

    async def write(self, entry: Entry) -> tuple[Unprotected, ...]:
        """Queue an entry, and return the neighbors that lack its fold once it is durable here.

        It is queued before the first await, so what the caller has just checked still holds. Raises
        a MovedError if the packer is closed, or whatever stopped the write. If the caller is
        cancelled, the entry may still be written.
        """
        assert not entry.done.is_set(), "an entry is written once"
        if self.closed:
            entry.done.set()
            raise MovedError("the namespace is being handed to an heir")
        self._queue.append(entry)
        self._posted.ring()
        await entry.done.wait()
        if isinstance(entry.outcome, P2PStoreError):
            raise type(entry.outcome)(*entry.outcome.args)
        return entry.outcome

    async def run(self) -> None:
        """Cut the queue into batches and start a task to write each, until cancelled."""
        async with trio.open_nursery() as nursery:
            while True:
                await self._posted.wait(math.inf)
                await self._wait_for_company()
                while self._queue and len(self._batches) < _WRITERS:
                    count, full = self._measure()
                    # While one part-filled segment is being written, the next goes on filling.
                    if not count or (not full and self._gathering):
                        break
                    self._gathering |= not full
                    batch = [self._queue.popleft() for _ in range(count)]
                    self._batches[id(batch)] = batch
                    nursery.start_soon(self._write_batch, batch, full)

    async def _wait_for_company(self) -> None:
        """Wait briefly for the writers of the last crowded segment to queue their next entries.

        They will probably be back at once. Without a wait for them, those that are queued would
        always go in a segment of their own.
        """
        with trio.move_on_at(self._company.deadline):
            while 0 < len(self._queue) < self._company.entries and not self._measure()[1]:
                await self._posted.wait(math.inf)

    def _measure(self) -> tuple[int, bool]:
        """Return how many queued entries go into the next segment, and whether that is full.

        The batch ends at the first entry that does not fit, or has another urgency or placement,
        and counts as full. A first entry that is too large goes alone, in a segment of several
        pieces. The batch also ends, without being full, before a key whose conditional write is
        under way.
        """
        draft = self.new_draft()
        under_way = (entry for batch in self._batches.values() for entry in batch)
        claimed = {(r.bucket, r.key) for e in under_way if e.conditional for r in e.records}
        for count, entry in enumerate(self._queue):
            if claimed and any((record.bucket, record.key) in claimed for record in entry.records):
                return count, False
            if not draft.fits(len(entry.data), entry.table_bytes, len(entry.records)):
                return max(count, 1), True
            if (entry.urgency, entry.spread) != (self._queue[0].urgency, self._queue[0].spread):
                return count, True
            _add(draft, entry)
        return len(self._queue), draft.room() == 0

    async def _write_batch(self, batch: list[Entry], full: bool) -> None:
        """Write a batch as one segment, and give every entry the outcome.

        The first row that fits decides.

        | The write | Next | The entries get |
        |---|---|---|
        | Is folded everywhere | Nothing | Success |
        | Misses a fold, and is of copies | A filler declares it dead | An UnwritableError |
        | Misses a fold, and has no record | Nothing | The neighbors that missed it |
        | Misses a fold, and has records | A filler settles it | Those, or the filler's error |
        | Is not taken by a host | It is written again, unspread | The outcome of that |
        | Fails otherwise | The next note declares it dead | The error |
        """
        outcome: tuple[Unprotected, ...] | P2PStoreError
        began = trio.current_time()
        try:
            try:
                number, outcome = await self._write_segment(batch)
            except HostError as error:
                log.warning("a spread segment stays at home: %s", error)
                number, outcome = await self._write_segment(batch, stay_home=True)
            if outcome and any(entry.records for entry in batch):
                # Folded at only some neighbors, this looks like a write cut short by a crash. A
                # later note shows that it was acknowledged, so that its loss would be an error.
                await self._numbering.wait_until_past(number)
                await self._write_segment([])
        except _UnprotectedCopyError as error:
            outcome = error
            with suppress(P2PStoreError):
                await self._write_segment([])  # Its note declares the copy dead.
        except P2PStoreError as error:
            outcome = error
        except Exception as error:
            log.exception("writing a segment failed")
            outcome = P2PStoreError(f"the write failed inside the peer ({error!r}): see its log")
        for entry in batch:
            entry.outcome = outcome
            entry.done.set()
        del self._batches[id(batch)]
        self._gathering &= full
        if not full and len(batch) >= _CROWD:
            now = trio.current_time()
            patience = min(now - began, _MAX_PATIENCE_SECONDS)
            expected = min(len(self._queue) + len(batch), _ENOUGH)
            self._company = _Company(expected, now + patience)
        self._posted.ring()
        if any(entry.records or entry.dead for entry in batch):
            self.written.emit()

    async def _write_segment(
        self, batch: list[Entry], *, stay_home: bool = False
    ) -> tuple[int, tuple[Unprotected, ...]]:
        """Seal, store and index one segment. Return its number, and who lacks a fold of it.

        An empty batch gives a filler. If it fails or is cancelled, the number is given up. Segments
        that its note declares dead are retired only once that note is stored.
        """
        assert len({(e.urgency, e.spread) for e in batch}) <= 1, "a batch is of one kind"
        dead = [span for entry in batch for span in entry.dead]
        number, begun = self._numbering.begin()
        declared, urgency = None, batch[0].urgency if batch else URGENT
        try:
            draft = self.new_draft()
            extents = placed([_add(draft, entry) for entry in batch], number, 0)
            table, parts = draft.table(number), draft.parts
            packed = codec.encode(table) if table.records or table.buckets else b""
            salt = self._runtime.random_bytes(segment.SALT_BYTES)
            seal = partial(self._cipher.seal, number, salt, packed, parts)
            sealed = memoryview(await self._runtime.compute(sum(map(len, parts)), seal))
            header = segment.Header.parse(sealed)
            marks = {self._cipher.key_mark(record.bucket, record.key) for record in table.records}
            note = codec.replace(
                begun,
                table_end=header.data_start if packed else 0,
                keys=b"".join(sorted(marks)),
                dead=tuple(merge_spans([*dead, *begun.dead])),
                filler=not (table.records or header.data_bytes),
                spread=bool(batch) and batch[0].spread,
                unused=self._catalog.flags.unused if dead or begun.dead else (),
                outline=self._outline(number, salt, table, len(packed)),
            )
            label = Label(self._cipher.owner, number, urgency=urgency)
            stored = await self._store(label, note, sealed, stay_home)
            if urgency == COPY_URGENCY and (missed := by_neighbor(s.unprotected for s in stored)):
                raise _UnprotectedCopyError(f"{missed[0].neighbor} cannot fold: {missed[0].reason}")
            if note.dead:
                self._hosts.note_deaths(note.dead, unfinished=bool(begun.dead))
            self._catalog.add_written([s.piece for s in stored], header.pack(), table)
            declared = begun
        finally:
            self._numbering.end(number, declared)
        for entry, extent in zip(batch, extents, strict=True):
            entry.on_stored(extent)
        for first, stop in note.dead:
            self._cluster.folding.retire(self._cipher.owner, range(first, stop))
        return number, by_neighbor(s.unprotected for s in stored)

    def _outline(self, number: int, salt: bytes, table: Table, table_bytes: int) -> bytes:
        """Return the sealed outline of a table, or no bytes if it gets none."""
        outline = outline_of(number, table, table_bytes) if table_bytes else None
        return self._cipher.seal_outline(number, salt, codec.encode(outline)) if outline else b""

    async def _store(
        self, label: Label, note: Note, sealed: memoryview, stay_home: bool
    ) -> list[Stored]:
        """Store a sealed segment: spread if it should be and fits one piece, and otherwise here."""
        size = self._cluster.writer.piece_bytes
        count = -(-len(sealed) // size)
        if note.spread and count == 1 and not stay_home:
            return await self._spreader.store(label, note, sealed)
        label = codec.replace(label, parts=count, note=codec.encode(note))
        return [
            await self._cluster.writer.store(
                codec.replace(label, part=part), sealed[part * size :][:size], aside=note.filler
            )
            for part in range(count)
        ]


def _add(draft: Draft, entry: Entry) -> Extent:
    """Put an entry in a draft, and return where its data lies."""
    extent = draft.add_data(entry.data)
    draft.add_records(entry.records, entry.table_bytes, base=extent[1], buckets=entry.buckets)
    return extent
