"""Streams one object in or out, a few chunks at a time, with a hash from end to end."""

import hashlib
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from io import BytesIO
from typing import Protocol, TypeAlias

import trio
from blake3 import blake3

from p2pstore.client.session import Channel
from p2pstore.errors import CorruptError, InvalidError
from p2pstore.names import Address
from p2pstore.runtime import buffers, tasks
from p2pstore.runtime.seam import Buffer
from p2pstore.wire import codec
from p2pstore.wire.messages import objects
from p2pstore.wire.messages.objects import (
    INLINE_BYTES,
    Attributes,
    ObjectInfo,
    Opened,
    Placed,
    PutObject,
    Unprotected,
    Written,
)

MD5_BYTES = 8 * 1024 * 1024
_CHUNKS_AT_ONCE = 3

Progress: TypeAlias = Callable[[int, int], None]
"""Told how many more bytes are done, and how many more are now known to be coming."""
Source: TypeAlias = Callable[[int], Awaitable[Buffer]]
"""Gives the next so many bytes: fewer only at the end."""
Sink: TypeAlias = Callable[[Buffer], Awaitable[None]]


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


class Writable(Protocol):
    def write(self, data: Buffer, /) -> int | None: ...


def no_progress(_done: int, _expected: int) -> None:
    pass


def source_of(content: Buffer | Readable) -> Source:
    if isinstance(content, bytes | bytearray | memoryview):
        rest = memoryview(content).cast("B")

        async def take(size: int) -> Buffer:
            nonlocal rest
            taken, rest = rest[:size], rest[size:]
            return taken

        return take
    if not hasattr(content, "read"):
        raise InvalidError(f"cannot store a {type(content).__name__}: give bytes or a binary file")

    def fill(size: int) -> Buffer:
        parts = []
        while size and (part := content.read(size)) != b"":
            if not isinstance(part, bytes | bytearray):
                raise InvalidError("the file must be opened in binary, blocking mode")
            parts.append(part)
            size -= len(part)
        return b"".join(parts)

    return lambda size: trio.to_thread.run_sync(fill, size, abandon_on_cancel=True)


def sink_of(file: Writable) -> Sink:
    def drain(data: Buffer) -> None:
        rest = memoryview(data)
        while rest:
            count = file.write(rest)
            rest = rest[len(rest) if count is None else count :]

    return lambda data: trio.to_thread.run_sync(drain, data, abandon_on_cancel=True)


async def upload(session: Channel, address: Address, source: Source, progress: Progress) -> Written:
    """An object that is small enough gets an MD5, by which S3 clients compare files."""
    md5: hashlib._Hash | None = hashlib.md5(usedforsecurity=False)
    size = 0

    async def hashed(count: int) -> Buffer:
        nonlocal md5, size
        data = await source(count)
        size += len(data)
        md5 = md5 if size <= MD5_BYTES else None
        if md5:
            md5.update(data)
        return data

    def describe(put: PutObject) -> PutObject:
        return codec.replace(put, attributes=Attributes(md5.digest() if md5 else b""))

    return Written((await send(session, address, hashed, describe, progress)).unprotected)


async def put_attributes(
    session: Channel, address: Address, attributes: Attributes, *, must_exist: bool = False
) -> None:
    """Store an object that has no content."""

    def describe(put: PutObject) -> PutObject:
        return codec.replace(put, attributes=attributes, must_exist=must_exist)

    await send(session, address, source_of(b""), describe)


async def send(
    session: Channel,
    address: Address,
    source: Source,
    describe: Callable[[PutObject], PutObject],
    progress: Progress = no_progress,
    *,
    lean: bool = False,
) -> Placed:
    """`describe` completes the last request. A `lean` transfer is slower, and holds little."""
    owner, digest = address.peer, blake3()
    missed: tuple[Unprotected, ...] = ()

    async def finish(lease: bytes, offset: int, tail: Buffer) -> Placed:
        digest.update(tail)
        size = offset + len(tail)
        put = PutObject(owner, address.bucket, address.key, size, digest.digest(), lease)
        placed = await session.call(describe(put), tail)
        unprotected = objects.by_neighbor([missed, placed.unprotected])
        progress(len(tail), 0)
        session.report(unprotected)
        return Placed(unprotected, placed.modified_ns)

    data = await source(INLINE_BYTES)
    if len(data) < INLINE_BYTES:
        return await finish(b"", 0, data)

    begun = await session.call(objects.BeginUpload(owner, address.bucket))
    step, at_once = _pace(begun.chunk_bytes, lean=lean)
    window = trio.Semaphore(at_once)

    async def append(offset: int, chunk: Buffer) -> None:
        nonlocal missed
        written = await session.call(objects.Append(owner, begun.lease, offset), chunk)
        missed = objects.by_neighbor([missed, written.unprotected])
        progress(len(chunk), 0)
        window.release()

    async with session.leased(owner, begun.lease):
        data, offset = b"".join([data, await source(step - len(data))]), 0
        async with tasks.nursery() as nursery:
            while len(data) == step:
                digest.update(data)
                await window.acquire()
                nursery.start_soon(append, offset, data)
                data, offset = await source(step), offset + step
        return await finish(begun.lease, offset, data)


def _pace(chunk_bytes: int, *, lean: bool) -> tuple[int, int]:
    """The bytes in one request, and the requests at once. It is whole pieces, unless lean."""
    if lean:
        return INLINE_BYTES, 1
    return chunk_bytes * -(-INLINE_BYTES // chunk_bytes), _CHUNKS_AT_ONCE


@dataclass(frozen=True)
class Selection:
    """Which bytes of an object to read, and how."""

    offset: int = 0
    length: int | None = None
    allow_stale: bool = False
    bulk: bool = False

    def __post_init__(self) -> None:
        if not (0 <= self.offset < 2**62 and 0 <= (self.length or 0) < 2**62):
            raise InvalidError("a range's offset and length cannot be negative, or that large")

    def span(self, size: int) -> range:
        """What it selects of an object of this size."""
        return range(self.offset, size)[: self.length]


@dataclass
class _Chunk:
    data: Buffer = b""
    arrived: trio.Event = field(default_factory=trio.Event)


class _Digest:
    """Hashes an object as it was hashed when it was stored: whole, or part by part."""

    def __init__(self, parts: Sequence[int]) -> None:
        self._left = deque(parts)
        self._whole = blake3()
        self._part = blake3()

    def update(self, data: Buffer) -> None:
        rest = memoryview(data)
        while self._left and len(rest) >= self._left[0]:
            self._whole.update(self._part.update(rest[: self._left[0]]).digest())
            self._part, rest = blake3(), rest[self._left.popleft() :]
        if self._left:
            self._left[0] -= len(rest)
        (self._part if self._left else self._whole).update(rest)

    def digest(self) -> bytes:
        return self._whole.digest()


async def download(
    session: Channel, address: Address, selection: Selection, sink: Sink, progress: Progress
) -> ObjectInfo:
    opened, inline = await _open_range(session, address, selection)
    await receive(session, address, selection, opened, inline, sink, progress)
    return opened.info


class _Result(BytesIO):
    def __del__(self) -> None:
        """BytesIO would complain of the views of it that a failed download's traceback holds."""


async def download_bytes(session: Channel, address: Address, selection: Selection) -> bytes:
    """Large objects are received straight into the result, which BytesIO gives up with no copy."""
    opened, inline = await _open_range(session, address, selection)
    whole, filled = _Result(bytes(len(selection.span(opened.info.size)))), 0
    buffers.prefer_huge_pages(room := whole.getbuffer())

    async def keep(data: Buffer) -> None:
        nonlocal filled
        if not (isinstance(data, memoryview) and data.obj is room.obj):
            room[filled : filled + len(data)] = data
        filled += len(data)

    with room:
        await receive(session, address, selection, opened, inline, keep, room=room)
    return whole.getvalue()


async def _open_range(
    session: Channel, address: Address, selection: Selection
) -> tuple[Opened, Buffer]:
    opened, inline = await open_object(session, address, selection)
    if selection.offset and selection.offset >= opened.info.size:
        raise InvalidError(
            f"the range starts at byte {selection.offset}, and {address} has "
            f"{opened.info.size} bytes"
        )
    return opened, inline


async def open_object(
    session: Channel, address: Address, selection: Selection
) -> tuple[Opened, Buffer]:
    """What is opened with a lease must be passed to `receive`, or else be released."""
    request = objects.OpenObject(
        address.peer,
        address.bucket,
        address.key,
        selection.offset,
        selection.length,
        selection.allow_stale,
        selection.bulk,
    )
    opened, inline = await session.exchange(request)
    for warning in opened.warnings:
        session.warn(warning)
    return opened, inline


async def receive(
    session: Channel,
    address: Address,
    selection: Selection,
    opened: Opened,
    inline: Buffer,
    sink: Sink,
    progress: Progress = no_progress,
    *,
    lean: bool = False,
    room: memoryview | None = None,
) -> None:
    """What `sink` is given may be in its place in `room` already."""
    owner, info, first = address.peer, opened.info, selection.offset
    stop = first + len(selection.span(info.size))
    progress(0, stop - first)
    digest, received = _Digest(info.attributes.parts), 0

    async def deliver(data: Buffer) -> None:
        nonlocal received
        received += len(data)
        if received > stop - first:
            raise CorruptError(f"{address} gave more than the {stop - first} bytes asked for")
        if stop - first == info.size:
            digest.update(data)
            # Checked before the last bytes are handed over, so no sink gets a whole wrong object.
            if received == info.size and digest.digest() != info.digest:
                raise CorruptError(f"{address} does not match the hash that it was stored with")
        await sink(data)
        progress(len(data), 0)

    async def fetch(chunk: _Chunk, start: int, end: int) -> None:
        read = objects.ReadObject(
            owner, address.bucket, info.key, info.sequence, start, end - start
        )
        chunk.data = await session.fill(read, room and room[start - first : end - first])
        chunk.arrived.set()

    if not opened.lease:
        await deliver(inline)
    else:
        step, at_once = _pace(opened.chunk_bytes, lean=lean)
        waiting: deque[_Chunk] = deque()
        async with session.leased(owner, opened.lease), tasks.nursery() as nursery:
            for start in range(first - first % step, stop, step):
                waiting.append(_Chunk())
                nursery.start_soon(fetch, waiting[-1], max(start, first), min(start + step, stop))
                while len(waiting) > (0 if start + step >= stop else at_once - 1):
                    await waiting[0].arrived.wait()
                    await deliver(waiting.popleft().data)
    if received != stop - first:
        raise CorruptError(f"{address} gave {received} bytes in place of {stop - first}")
