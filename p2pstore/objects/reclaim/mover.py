"""Copies what is still needed of some segments into new, full ones.

A copied record keeps its sequence number, so it can never undo a write that overtakes it. The old
segments then become garbage, and are collected once the new ones are folded everywhere.
"""

from collections.abc import Sequence
from contextlib import ExitStack

from p2pstore import names
from p2pstore.cluster.api import HiddenError
from p2pstore.errors import UnrecoverableError
from p2pstore.model import codec
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.catalog.leases import Leases
from p2pstore.objects.format.records import COPY_URGENCY, Extent, Put, Record
from p2pstore.objects.read.segment_reader import SegmentReader
from p2pstore.objects.write.draft import HERE, placed, table_cost
from p2pstore.objects.write.packer import Entry, Packer
from p2pstore.runtime.seam import Buffer

# Cutting an extent to use less room than this would cost more than it saves.
_MIN_CUT_BYTES = 1024


class Mover:
    """Carries out one round of moves: it copies what is needed of the `victims`, and is then done.

    It fills a draft of its own, and cuts objects where a segment ends, so that its segments are
    full.
    """

    def __init__(
        self,
        catalog: Catalog,
        segments: SegmentReader,
        packer: Packer,
        leases: Leases,
        victims: set[int],
    ) -> None:
        self.lost: set[int] = set()
        """The victims that hold an object which nobody can decode."""
        self._catalog = catalog
        self._segments = segments
        self._packer = packer
        self._leases = leases
        self._victims = victims
        self._held = ExitStack()
        self._lease = b""
        self._draft = packer.new_draft()
        self._spread = False

    async def run(self) -> None:
        """Copy every needed record of the victims, with the data that it has in them.

        An object that cannot be read is passed over, and an UnrecoverableError is raised once the
        rest are copied. A write that fails ends the round at once. Nothing is declared dead here.
        """
        moved: set[int] = set()
        failure = None
        with self._held:
            self._lease = self._leases.grant(private=True)
            self._held.callback(self._segments.cache.clear)
            self._held.callback(self._leases.release, self._lease)
            # Held, so that a delete of something here outlives the copy that is on its way.
            self._held.enter_context(self._leases.holding(self._victims))
            index = self._catalog.segments
            kinds = [(index.note(n).spread, n) for n in self._victims if index.stage(n) is not None]
            for spread, victim in sorted(kinds):
                if spread != self._spread:
                    await self._flush([])
                    self._spread = spread
                sequences = self._catalog.movable(victim, self._victims)
                for sequence in sequences:
                    if sequence not in moved and (record := self._catalog.current_record(sequence)):
                        moved.add(sequence)
                        try:
                            await self._move(record, bulk=len(sequences) > 3)
                        except UnrecoverableError as error:
                            address = names.Address("", record.bucket, record.key)
                            failure = failure or f"cannot read {address}: {error}"
                            if not isinstance(error, HiddenError):
                                self.lost |= self._catalog.segments_of([sequence]) & self._victims
            await self._flush([])
        if failure:
            raise UnrecoverableError(failure)

    async def _move(self, record: Record, *, bulk: bool) -> None:
        """Add a copy of a record to the draft. Its data outside the victims stays where it is."""
        extents: list[Extent] = []
        if isinstance(record, Put):
            if staying := self._catalog.segments_of([record.sequence]) - self._victims:
                self._held.enter_context(self._leases.holding(staying))
            for extent in record.extents:
                if extent[0] in self._victims:
                    await self._copy(await self._segments.data(extent, bulk=bulk), extents)
                else:
                    extents.append(extent)
        cost = table_cost(_with_extents(record, extents))
        if not self._draft.fits(0, cost, 1):
            await self._flush(extents)
        self._draft.add_records([_with_extents(record, extents)], cost)

    async def _copy(self, data: Buffer, extents: list[Extent]) -> None:
        """Write or gather `data`, and append where it lies to `extents`."""
        if len(data) == self._packer.chunk_bytes:
            extents.append(await self._write(data, ()))
            return
        rest = memoryview(data)
        while rest:
            if self._draft.room() < min(len(rest), _MIN_CUT_BYTES):
                await self._flush(extents)
            # Copied, since a view would keep the whole of its old segment in memory.
            _, offset, length = self._draft.add_data(bytes(rest[: self._draft.room()]))
            rest = rest[length:]
            if extents and extents[-1][0] == HERE and sum(extents[-1][1:]) == offset:
                extents[-1] = (HERE, extents[-1][1], extents[-1][2] + length)
            else:
                extents.append((HERE, offset, length))

    async def _flush(self, unfinished: list[Extent]) -> None:
        """Write the draft, and start a new one.

        `unfinished` are the extents of a record that is still to come. Those that lay in the draft
        are changed in place, to name the segment that was written.
        """
        data, records = b"".join(self._draft.parts), self._draft.records
        self._draft = self._packer.new_draft()
        if data or records:
            number, base, _ = await self._write(data, records)
            unfinished[:] = placed(unfinished, number, base)

    async def _write(self, data: Buffer, records: Sequence[Record]) -> Extent:
        """Write one entry, and return where its data lies. The round's lease keeps that alive."""
        stored: list[Extent] = []

        def on_stored(extent: Extent) -> None:
            stored.append(extent)
            kept[extent[0]] = extent

        kept = self._leases.renew(self._lease).extents
        await self._packer.write(
            Entry(data, records, urgency=COPY_URGENCY, spread=self._spread, on_stored=on_stored)
        )
        return stored[0]


def _with_extents(record: Record, extents: list[Extent]) -> Record:
    return codec.replace(record, extents=tuple(extents)) if isinstance(record, Put) else record
