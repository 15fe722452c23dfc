"""Declares segments dead once nothing in them is needed.

A segment is first named as dead in a later segment's note, and only then unfolded and dropped. So
whatever is left of it along the way, on any peer or disk, is known not to count.
"""

from collections.abc import Collection, Sequence

import trio

from p2pstore.model.manifest import URGENT
from p2pstore.model.spans import merge_spans, span_at, without
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.catalog.leases import Leases
from p2pstore.objects.catalog.numbering import Numbering
from p2pstore.objects.catalog.segment_index import Stage
from p2pstore.objects.format.outlines import may_have
from p2pstore.objects.format.records import Outline
from p2pstore.objects.write.hosts import Exposure, Hosts
from p2pstore.objects.write.packer import Entry, Packer

_MAX_SPANS = 256
_PAGE_SEGMENTS = 128
# Fillers are tiny. They go with other garbage, or when there are this many.
_MIN_FILLERS = 8


class Collector:
    """Decides which segments may die, and writes the notes that declare them dead.

    | Segment | It dies | In |
    |---|---|---|
    | Spared | Once all the spared are copied and safely replaced | `bury_useless` |
    | Unfinished, or a doomed filler | At once, if none is spared | `bury_useless` |
    | Any other filler | With other garbage, or once there are enough | Any burial |
    | With records or data | When it is garbage, if none is spared | `collect` |
    | With a lost table | When an operator gives it up | `bury` |

    The keeper must have caught up before anything is collected.
    """

    def __init__(
        self,
        catalog: Catalog,
        packer: Packer,
        numbering: Numbering,
        leases: Leases,
        hosts: Hosts,
    ) -> None:
        self.doomed: list[int] = []
        """Fillers that are to go in the next pass, however few they are."""
        self._catalog = catalog
        self._packer = packer
        self._numbering = numbering
        self._leases = leases
        self._hosts = hosts

    async def bury_useless(self) -> None:
        """Bury the spared, the unfinished and the doomed, whatever else the catalog may lack.

        No object can need them. Nothing is buried while a spared segment has yet to be replaced.
        """
        index, (doomed, self.doomed) = self._catalog.segments, (self.doomed, [])
        if not await self._bury_spared():
            return
        # Their notes may have been believed, so they die like any other garbage.
        while unfinished := index.at(Stage.UNFINISHED):
            await self.bury(unfinished)
        await self.bury([n for n in doomed if index.stage(n) is Stage.INDEXED])

    async def collect(self, unreadable: Sequence[Outline]) -> None:
        """Bury every suspect that is garbage, unless some segment is spared.

        The catalog must lack only the tables with these outlines: what cannot be seen is not
        garbage. The work grows with the number of suspects, and not with the catalog. For each, the
        first row that fits decides:

        | The segment | It is | Still a suspect |
        |---|---|---|
        | Is at or above a write under way, or in an upload | Kept | Yes |
        | Is not indexed, is a filler, or is needed | Kept | No |
        | Is being read or copied, or a queued put names it | Kept | Yes |
        | Has a replacement that lacks a fold, or is a frail put | Kept | Yes |
        | May serve one of the `unreadable` tables | Kept | Yes |
        | Any other | Buried | No |
        """
        for _ in range(2):  # The first pass may free deletes, by burying what they hid.
            if not self._catalog.flags.spared:
                await self._pass(unreadable)

    async def bury(self, numbers: Sequence[int]) -> None:
        """Declare these segments dead, without checking whether they are needed."""
        for start in range(0, len(numbers), _PAGE_SEGMENTS):
            page = numbers[start : start + _PAGE_SEGMENTS]
            await self._bury([n for n in page if self._catalog.segments.stage(n) is not None])

    async def _bury_spared(self) -> bool:
        """Bury the spared segments if all are safely replaced, and return whether none is left.

        Any note may carry their deaths on, so they go before all other garbage.
        """
        flags, index = self._catalog.flags, self._catalog.segments
        if not (spared := flags.spared):
            return True
        exposure = await self._hosts.exposure(self._numbering.lowest_writing)
        spared = [number for number in spared if index.stage(number) is not None]
        for number in spared:
            moved = index.stage(number) is Stage.INDEXED and not self._catalog.movable(
                number, spared
            )
            if not (moved and self._is_safely_replaced(number, exposure, spared)):
                return False
        await self.bury(spared)
        flags.set_spared(())
        return True

    async def _pass(self, unreadable: Sequence[Outline]) -> None:
        if not self._catalog.suspects(0, 1):
            return
        exposure = await self._hosts.exposure(self._numbering.lowest_writing)
        # No upload can take up a segment again once it has let go of it, so one look will do.
        settled = self._numbering.lowest_writing
        uploading = self._leases.uploaded()
        position = 0
        while suspects := self._catalog.suspects(position, _PAGE_SEGMENTS):
            position = suspects[-1] + 1
            free = [n for n in suspects if n < settled and n not in uploading]
            garbage = self._garbage(free, exposure)
            await self._bury([n for n in garbage if not self._may_serve(n, unreadable)])
            await trio.lowlevel.checkpoint()

    def _garbage(self, suspects: list[int], exposure: Exposure) -> list[int]:
        """Return the suspects that are unneeded, unused and safely replaced.

        Those that are needed, not indexed, or fillers cease to be suspects.
        """
        index = self._catalog.segments
        unneeded = {
            number
            for number in suspects
            if index.stage(number) is Stage.INDEXED
            and not index.note(number).filler
            and not self._catalog.is_needed(number)
        }
        self._catalog.clear_suspects(number for number in suspects if number not in unneeded)
        if not unneeded:
            return []
        segments, sequences = self._leases.being_read()
        # An original outlasts its copy's journey, and so does any delete that hides them both.
        sequences |= self._packer.copying()
        # An object that is being composed has taken up its parts, which may be gone already.
        segments |= self._packer.referenced()
        unread = unneeded - segments - self._catalog.segments_of(sequences)
        # What replaced a segment must be protected before the segment stops being so.
        return sorted(n for n in unread if self._is_safely_replaced(n, exposure))

    def _is_safely_replaced(
        self, number: int, exposure: Exposure, leaving: Collection[int] = ()
    ) -> bool:
        """Whether all that replaces this segment is folded everywhere, and none of its puts frail.

        Folds that are owed of segments which are `leaving` with it do not count.
        """
        deletes, puts = self._catalog.replacements(number)
        owed = map(exposure.is_owed, (deletes | puts).difference(leaving))
        return not (any(owed) or any(map(exposure.is_frail, puts)))

    def _may_serve(self, number: int, unreadable: Sequence[Outline]) -> bool:
        """Whether it may have data of a put in an unreadable table, or a delete that hides one."""
        deletes = self._catalog.deletes_in(number) if unreadable else []
        return any(
            span_at(outline.refers, number) or any(may_have(outline, *name) for name in deletes)
            for outline in unreadable
        )

    async def _bury(self, garbage: list[int]) -> None:
        """Write one note that declares these live segments dead, with the fillers that fit in it.

        The note repeats the deaths in their own notes, and its table the declarations of buckets
        that would die with them. With no garbage, it is written only if there are enough fillers.
        """
        assert all(self._catalog.segments.stage(number) is not None for number in garbage)
        spans = merge_spans(
            [span for number in garbage for span in self._catalog.segments.spans_to_bury(number)]
        )
        fillers = []
        for number in self._catalog.segments.fillers(4 * _MIN_FILLERS):
            wider = merge_spans([*spans, *self._catalog.segments.spans_to_bury(number)])
            if len(wider) <= _MAX_SPANS and self._catalog.segments.stage(number) is Stage.INDEXED:
                spans = wider
                fillers.append(number)
        if garbage or len(fillers) >= _MIN_FILLERS:
            needed = self._catalog.buckets.needed_from
            buckets = [bucket for n in (*garbage, *fillers) for bucket in needed(n)]
            dead = without(spans, {*self._catalog.flags.spared} - {*garbage, *fillers})
            await self._packer.write(Entry(buckets=buckets, dead=dead, urgency=URGENT))
