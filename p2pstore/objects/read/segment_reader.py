"""Reads and decrypts parts of one owner's segments, wherever their pieces are."""

from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterable
from functools import partial

from p2pstore.cluster.api import PieceReader, UnfinishedError
from p2pstore.code.decoding.steps import Plan
from p2pstore.errors import CorruptError, UnrecoverableError
from p2pstore.model import codec
from p2pstore.model.manifest import Piece, overlaps
from p2pstore.objects.catalog.catalog import Catalog
from p2pstore.objects.format.records import Extent, Outline, Table
from p2pstore.objects.format.segment import HEADER_BYTES, Cipher, Header
from p2pstore.runtime import buffers, tasks
from p2pstore.runtime.seam import Buffer, Runtime
from p2pstore.wire.messages.objects import ObjectInfo

_CACHE_BYTES = 25 * 1024 * 1024
# Fetching this much more than was asked for is cheaper than a second request.
_SLACK_BYTES = 4096


class SegmentCache:
    """Holds the segments that were last fetched whole, still encrypted, within a fixed size.

    They are named by the id of their first piece. Reading many small objects of one segment then
    costs one decode.
    """

    def __init__(self) -> None:
        self._kept: OrderedDict[bytes, Buffer] = OrderedDict()
        self._fetching: tasks.Locks[bytes] = tasks.Locks()

    def clear(self) -> None:
        self._kept.clear()

    async def get(self, name: bytes, fetch: Callable[[], Awaitable[Buffer]]) -> Buffer:
        """Return the segment with this name, calling `fetch` if it is not here.

        Callers that ask for the same one wait for each other, and so share one fetch.
        """
        async with self._fetching[name]:
            sealed = self._kept.pop(name) if name in self._kept else await fetch()
            self._kept[name] = sealed
            while len(self._kept) > 256 or sum(map(len, self._kept.values())) > _CACHE_BYTES:
                self._kept.popitem(last=False)
            return sealed


class SegmentReader:
    """Reads one owner's segments by number, from the pieces that the catalog lists for them.

    A read raises an UnrecoverableError if the bytes cannot be decoded, and a CorruptError if they
    fail authentication.
    """

    def __init__(
        self,
        runtime: Runtime,
        reader: PieceReader,
        catalog: Catalog,
        cipher: Cipher,
        cache: SegmentCache,
    ) -> None:
        self._runtime = runtime
        self._reader = reader
        self._catalog = catalog
        self._cipher = cipher
        self.cache = cache

    async def table(self, number: int) -> tuple[bytes, Table]:
        """Fetch and return the segment's packed header and its table."""
        pieces = self._pieces(number)
        start = await self._fetch(pieces, range(self._catalog.segments.note(number).table_end))
        table = codec.decode(self._cipher.open_table(number, start), Table)
        return bytes(start[:HEADER_BYTES]), table

    def outline(self, number: int) -> Outline | None:
        """Return the outline in a known segment's note, or None if that has none.

        The first release wrote none, nor does every table get one: see `format.outlines`.
        """
        sealed = self._catalog.segments.note(number).outline
        return codec.decode(self._cipher.open_outline(number, sealed), Outline) if sealed else None

    async def problem(self, extents: Iterable[Extent]) -> UnrecoverableError | None:
        """Return why some of these extents cannot be read now, or None if all can.

        It only plans the reads, so no data is fetched. An empty extent stands for its whole
        segment.
        """
        try:
            await tasks.gather(self.explain, extents, 4)
        except UnrecoverableError as error:
            return error
        return None

    async def readable_copy(self, info: ObjectInfo) -> list[Extent] | None:
        """Return the extents of a version's latest copy that can be read now, or None."""
        for extents in self._catalog.copies(info.sequence, 0, info.size):
            if not await self.problem(extents):
                return extents
        return None

    async def older_version(self, bucket: str, key: str) -> ObjectInfo | None:
        """Return the newest of a key's replaced versions that can be read now, or None."""
        for info in self._catalog.older_versions(bucket, key):
            if await self.readable_copy(info) is not None and self._catalog.info(info.sequence):
                return info
        return None

    async def data(self, extent: Extent, *, bulk: bool = False) -> Buffer:
        """Fetch, verify and return the bytes of one extent.

        With `bulk`, it fetches the whole segment and caches it for the objects beside this one. It
        also fetches the whole if the extent is nearly all of it. If that fails and the header is
        known, it tries the extent's own frames.
        """
        number, offset, length = extent
        pieces = self._pieces(number)
        whole = range(sum(piece.size for piece in pieces))
        sealed = None
        try:
            if bulk:
                sealed = [await self.cache.get(pieces[0].id, partial(self._fetch, pieces, whole))]
            elif length + len(whole) // 512 + _SLACK_BYTES >= len(whole):
                sealed = await self._fetch_parts(pieces, whole)
        except UnrecoverableError:
            if not self._catalog.segments.header(number):
                raise
        if sealed:
            header = Header.parse(b"".join(buffers.select(sealed, range(HEADER_BYTES))))
            frames = buffers.select(sealed, header.frames(offset, length))
        else:  # The range may be in blocks that are left, though others are lost.
            header = await self._header(number, pieces)
            frames = await self._fetch_parts(pieces, header.frames(offset, length))
        decrypt = partial(self._cipher.open_data, number, header, frames, offset, length)
        return await self._runtime.compute(length, decrypt)

    async def explain(self, extent: Extent) -> list[tuple[Piece, Plan]]:
        """Return the plans that a read of the extent would follow, or raise as the read would.

        They cover the whole segment if the extent is empty or the header is not known.
        """
        number, offset, length = extent
        pieces = self._pieces(number)
        packed = self._catalog.segments.header(number)
        span = range(sum(piece.size for piece in pieces))
        if packed and length:
            span = Header.parse(packed).frames(offset, length)
        return [
            (piece, plan)
            for piece, start, size in overlaps(pieces, span)
            for plan in await self._reader.explain(piece, start, size)
        ]

    def _pieces(self, number: int) -> list[Piece]:
        """Return all of a segment's pieces, or raise an UnrecoverableError if any has no label."""
        pieces = self._catalog.segments.pieces(number)
        if not pieces:
            raise UnrecoverableError(f"no peer that answers holds anything of segment {number}")
        if len(pieces) < pieces[0].label.parts:
            raise UnfinishedError(f"only {len(pieces)} pieces of segment {number} can be found")
        return pieces

    async def _header(self, number: int, pieces: list[Piece]) -> Header:
        if packed := self._catalog.segments.header(number):
            return Header.parse(packed)
        # Not stored: until a frame has been opened with it, nothing vouches for it.
        return Header.parse(await self._fetch(pieces, range(HEADER_BYTES)))

    async def _fetch(self, pieces: list[Piece], span: range) -> Buffer:
        return buffers.join(await self._fetch_parts(pieces, span))

    async def _fetch_parts(self, pieces: list[Piece], span: range) -> list[Buffer]:
        parts = []
        for overlap in overlaps(pieces, span):
            parts += await self._reader.read_parts(*overlap)
        if buffers.size(parts) != len(span):
            raise CorruptError(f"segment {pieces[0].label.segment} is shorter than it says")
        return parts
