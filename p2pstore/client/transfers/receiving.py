"""Streams one object out, a few chunks at a time, and checks its hash."""

from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from io import BytesIO
from typing import TypeAlias

import trio
from blake3 import blake3

from p2pstore.client.session import Channel
from p2pstore.client.transfer import Progress, no_progress, pace
from p2pstore.client.transfers.streams import Writable as Writable
from p2pstore.client.transfers.streams import write_fully
from p2pstore.errors import CorruptError, InvalidError
from p2pstore.names import Address
from p2pstore.runtime import buffers, tasks
from p2pstore.runtime.host.threads import call_users_code
from p2pstore.runtime.seam import Buffer
from p2pstore.wire.messages import objects
from p2pstore.wire.messages.objects import ObjectInfo, Opened

Sink: TypeAlias = Callable[[Buffer], Awaitable[None]]


def sink_of(file: Writable) -> Sink:
    return lambda data: call_users_code(partial(write_fully, file, data))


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
        step, at_once = pace(opened.chunk_bytes, lean=lean)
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
