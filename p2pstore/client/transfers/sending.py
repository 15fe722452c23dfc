"""Streams one object in, a few chunks at a time, with a hash from end to end."""

import hashlib
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import trio
from blake3 import blake3

from p2pstore.client.session import Channel
from p2pstore.client.transfer import Progress, no_progress, pace
from p2pstore.client.transfers.streams import Readable as Readable
from p2pstore.client.transfers.streams import bytes_left, read_fully
from p2pstore.errors import InvalidError, TooLargeError
from p2pstore.model import codec
from p2pstore.names import Address
from p2pstore.objects.format.records import MAX_EXTENTS
from p2pstore.runtime import tasks
from p2pstore.runtime.host.threads import call_users_code
from p2pstore.runtime.seam import Buffer
from p2pstore.wire.messages import objects
from p2pstore.wire.messages.objects import (
    INLINE_BYTES,
    Attributes,
    Placed,
    PutObject,
    Unprotected,
    Written,
)

MD5_BYTES = 8 * 1024 * 1024

Source: TypeAlias = Callable[[int], Awaitable[Buffer]]
"""Gives the next so many bytes: fewer only at the end."""


@dataclass(frozen=True)
class SizedSource:
    """A `Source` that expects to give `size` bytes. 0 if it cannot tell."""

    read: Source
    size: int

    def __call__(self, count: int) -> Awaitable[Buffer]:
        return self.read(count)


def source_of(content: Buffer | Readable) -> SizedSource:
    if isinstance(content, bytes | bytearray | memoryview):
        rest = memoryview(content).cast("B")

        async def take(size: int) -> Buffer:
            nonlocal rest
            taken, rest = rest[:size], rest[size:]
            return taken

        return SizedSource(take, len(rest))
    if not hasattr(content, "read"):
        raise InvalidError(f"cannot store a {type(content).__name__}: give bytes or a binary file")

    async def fill(size: int) -> Buffer:
        return await call_users_code(partial(read_fully, content, size))

    return SizedSource(fill, bytes_left(content))


async def upload(
    session: Channel, address: Address, source: SizedSource, progress: Progress
) -> Written:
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

    placed = await send(session, address, SizedSource(hashed, source.size), describe, progress)
    return Written(placed.unprotected)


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
    source: SizedSource,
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

    data: Buffer = b""
    if source.size < INLINE_BYTES:  # What is known to be larger may be refused before it is read.
        data = await source(INLINE_BYTES)
        if len(data) < INLINE_BYTES:
            return await finish(b"", 0, data)

    begun = await session.call(objects.BeginUpload(owner, address.bucket, address.key, source.size))
    step, at_once = pace(begun.chunk_bytes, lean=lean)
    window = trio.Semaphore(at_once)

    async def append(offset: int, chunk: Buffer) -> None:
        nonlocal missed
        written = await session.call(objects.Append(owner, begun.lease, offset), chunk)
        missed = objects.by_neighbor([missed, written.unprotected])
        progress(len(chunk), 0)
        window.release()

    async with session.leased(owner, begun.lease):
        _check_size(address, source.size, step, begun.chunk_bytes)
        data, offset = b"".join([data, await source(step - len(data))]), 0
        async with tasks.nursery() as nursery:
            while len(data) == step:
                digest.update(data)
                await window.acquire()
                nursery.start_soon(append, offset, data)
                data, offset = await source(step), offset + step
        return await finish(begun.lease, offset, data)


def _check_size(address: Address, size: int, step: int, piece_bytes: int) -> None:
    """Each request of `step` bytes is cut into pieces, and the record needs one more."""
    if size // step * -(-step // piece_bytes) + size % step // piece_bytes >= MAX_EXTENTS:
        raise TooLargeError(
            f"{size} bytes are too many for {address.key}: an object takes at most {MAX_EXTENTS} "
            f"pieces of {piece_bytes} bytes here, so store it as several"
        )
