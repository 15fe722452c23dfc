"""Keeps a keeper's own pieces from dying by a note that another history of its home wrote.

A home's history forks when a copy of it is started, or when it is put back from a backup. The other
history's notes may then declare dead what this one still has and needs.

| The note was written | And declares dead | The segment is | Until |
|---|---|---|---|
| By a copy that ran meanwhile | What that never saw | Spared | It has been written anew |
| After this home's backup | What that moved or deleted | Withheld | The moved data decodes |

A backup is wanted when the rest has gone wrong, so it may have the only copy that can be read.
"""

import logging
from collections.abc import Iterable
from contextlib import suppress

from p2pstore.cluster.api import Inventory
from p2pstore.errors import P2PStoreError
from p2pstore.model.spans import Span, merge_spans, span_at
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.catalog.segment_index import Stage
from p2pstore.objects.format.records import COPY_URGENCY, Note
from p2pstore.objects.read.segment_reader import SegmentReader

log = logging.getLogger(__name__)

_PAGE_SEGMENTS = 256


class Reprieves:
    """Decides which segments are spared or withheld, and records that in the catalog's flags."""

    def __init__(self, inventory: Inventory, catalog: Catalog, segments: SegmentReader) -> None:
        self._inventory = inventory
        self._catalog = catalog
        self._flags = catalog.flags
        self._index = catalog.segments
        self._segments = segments

    def grant(self, number: int, note: Note) -> list[int]:
        """Return the segments that the note of segment `number` may not bury yet, and flag them.

        Earlier reprieves stand. For any other segment that is in this cluster, the first row that
        fits decides:

        | The segment | It is |
        |---|---|
        | Is in the note's `unused`, though it was stored whole | Spared |
        | Has no table, and holds data of a spared one | Spared |
        | Is in `dead` and is no filler, and segment `number` is not here | Withheld |
        | Any other | Not reprieved |
        """
        flags, index = self._flags, self._index
        flags.note_unused(note.unused)
        spared = {*flags.spared}.union(*map(self._written_here, note.unused))
        spared |= self._data_of(spared)
        withheld = {*flags.withheld}
        if not self._is_here(number):
            hit = (n for span in note.dead for n in index.numbers_in(span))
            withheld.update(n for n in hit if self._is_here(n) and not index.note(n).filler)
        if spared != {*flags.spared}:
            flags.set_spared(spared)
        if withheld - spared != {*flags.withheld}:
            flags.set_withheld(withheld - spared)
        return sorted(spared | withheld)

    async def release(self) -> None:
        """Bury the withheld segments, if every later settled segment of copies can be decoded.

        The caller must have found no gap, or a copy could go unchecked. While any is withheld, it
        reads the label of every later segment, and plans a read of each copy.
        """
        if self._flags.withheld:
            await self._spare_data()
        withheld = self._flags.withheld
        first = min(withheld, default=2**63 - 1)
        while page := self._index.numbers(first, _PAGE_SEGMENTS):
            first = page[-1] + 1
            copies = [(n, 0, 0) for n in page if n not in withheld and self._is_needed_copy(n)]
            if await self._segments.problem(copies):
                return
        if withheld and withheld == self._flags.withheld:
            with self._catalog.transaction():
                self._index.bury(merge_spans((number, number + 1) for number in withheld))
            self._flags.set_withheld(())

    def keep_withheld(self) -> None:
        """Spare the withheld segments: go back to the backup, where nothing later can be read."""
        if withheld := self._flags.withheld:
            log.warning("keeping %d segments that were deleted after the backup", len(withheld))
            self._flags.set_spared({*withheld, *self._flags.spared})
            self._flags.set_withheld(())

    def _data_of(self, spared: Iterable[int]) -> set[int]:
        """Return the segments here that have no table and hold data of these.

        The other history may have taken them for the data of an upload that was never finished.
        """
        data = set[int]().union(*map(self._catalog.referred_to, spared))
        return {n for n in data if self._is_here(n) and not self._index.note(n).table_end}

    async def _spare_data(self) -> None:
        """Read the spared segments' tables, and spare the withheld segments that hold their data.

        After the loss of the index, only those tables tell which data they need.
        """
        spared = self._flags.spared
        for number in spared:
            if self._index.stage(number) is Stage.UNREAD:
                with suppress(P2PStoreError):
                    self._catalog.add_read(number, *await self._segments.table(number))
        if data := self._data_of(spared).intersection(self._flags.withheld):
            self._flags.set_spared(data.union(self._flags.spared))
            self._flags.set_withheld({*self._flags.withheld} - data)

    def _is_needed_copy(self, number: int) -> bool:
        """Whether it is a settled segment of copies. One that no note settles replaced nothing."""
        label = self._index.pieces(number)[0].label
        return label.urgency == COPY_URGENCY and self._index.is_settled(number)

    def _written_here(self, span: Span) -> list[int]:
        """Return the segments in `span` that are in this cluster and were stored whole.

        That is shown by being indexed, or by a later one of them whose note settles it, if none of
        their notes declares it dead.
        """
        index = self._index
        notes = {n: index.note(n) for n in index.numbers_in(span) if self._is_here(n)}
        settled = max((note.settled for note in notes.values()), default=0)
        failed = merge_spans(dead for note in notes.values() for dead in note.dead)
        return [
            number
            for number in notes
            if index.stage(number) is Stage.INDEXED
            or (number < settled and not span_at(failed, number))
        ]

    def _is_here(self, number: int) -> bool:
        """Whether some member of this cluster still has a shard of the segment's first piece."""
        pieces = self._index.pieces(number)
        return bool(pieces) and self._inventory.has_shard_of(pieces[0])
