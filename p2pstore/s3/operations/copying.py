"""CopyObject and UploadPartCopy."""

import re
from contextlib import AbstractAsyncContextManager

import trio

from p2pstore.model import codec
from p2pstore.names import Address
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Buffer
from p2pstore.s3 import xml
from p2pstore.s3.errors import S3Error
from p2pstore.s3.operations.multipart import open_part
from p2pstore.s3.operations.reading import Source, open_source
from p2pstore.s3.operations.writing import MAX_PUT_BYTES, store
from p2pstore.s3.requests import checksums, metadata
from p2pstore.s3.requests.body import Content
from p2pstore.s3.requests.call import Call
from p2pstore.wire.messages.objects import (
    Attributes,
    Checksum,
    ComposeObject,
    Condition,
    ObjectInfo,
)


async def copy_object(call: Call) -> None:
    headers = call.target.headers
    directive = headers.get("x-amz-metadata-directive", "COPY").upper()
    if directive not in ("COPY", "REPLACE"):
        raise S3Error("InvalidArgument", "x-amz-metadata-directive is COPY or REPLACE")
    named = headers.get("x-amz-checksum-algorithm")
    in_place = call.target.copy_source() == (call.target.bucket, call.target.key) and not named
    if in_place and directive == "COPY":
        raise S3Error("InvalidRequest", "a copy onto itself must replace the metadata")
    replaced = metadata.to_store(headers) if directive == "REPLACE" else None
    condition = metadata.write_condition(headers)

    async def work() -> list[xml.Field]:
        async with _open(call, metadata_only=in_place) as source:
            old = source.opened.info.attributes
            kept = old.headers if replaced is None else replaced
            if in_place:
                return await _relabel(call, source.opened.info, kept, condition)
            algorithm = named or (old.checksum or Checksum(checksums.DEFAULT)).algorithm
            return await _copy(call, source, call.address, algorithm, kept, condition)

    await call.respond.patiently("CopyObjectResult", work)


async def copy_part(call: Call) -> None:
    address, wanted = await open_part(call)

    async def work() -> list[xml.Field]:
        async with _open(call) as source:
            fields = await _copy(call, source, address, wanted or checksums.DEFAULT)
        return [field for field in fields if field[0] != "ChecksumType"]

    await call.respond.patiently("CopyPartResult", work)


def _open(call: Call, *, metadata_only: bool = False) -> AbstractAsyncContextManager[Source]:
    bucket, key = call.target.copy_source()
    call.check_reach(bucket)

    def choose(info: ObjectInfo) -> range:
        if not metadata.is_modified(info, call.target.headers, "x-amz-copy-source-"):
            raise metadata.precondition_failed()
        span = _range(call.target.headers.get("x-amz-copy-source-range"), info.size)
        if len(span) > MAX_PUT_BYTES and not metadata_only:
            raise S3Error("InvalidRequest", f"one request copies at most {MAX_PUT_BYTES} bytes")
        return range(0) if metadata_only else span

    return open_source(call, Address(call.owner, bucket, key), choose)


def _range(text: str | None, size: int) -> range:
    if text is None:
        return range(size)
    match = re.fullmatch("bytes=([0-9]{1,19})-([0-9]{1,19})", text)
    if not (match and int(match[1]) <= int(match[2]) < size):
        raise S3Error("InvalidArgument", f"the range must be bytes=FIRST-LAST, below {size}")
    return range(int(match[1]), int(match[2]) + 1)


async def _copy(
    call: Call,
    source: Source,
    address: Address,
    algorithm: str,
    headers: tuple[tuple[str, str], ...] = (),
    condition: Condition | None = None,
) -> list[xml.Field]:
    sender, receiver = trio.open_memory_channel[Buffer](0)
    content = Content(receiver.receive, len(source.span), checksums.algorithm(algorithm))

    async def pour(lean: bool) -> None:
        if source.span:
            await source.pour(sender.send, lean=lean)
        await sender.send(b"")

    async with (
        call.memory.transfer(content.size) as lean,
        tasks.background() as nursery,
    ):
        nursery.start_soon(pour, lean)
        placed = await store(call, address, content, headers, condition, lean=lean)
    return _result(content.attributes.md5.hex(), content.attributes, placed.modified_ns)


async def _relabel(
    call: Call, info: ObjectInfo, headers: tuple[tuple[str, str], ...], condition: Condition | None
) -> list[xml.Field]:
    """The data stays where it is. This is how rclone changes a file's time."""
    attributes = codec.replace(info.attributes, headers=headers)
    bucket, sources = call.target.bucket, ((info.key, info.sequence),)
    placed = await call.channel.call(
        ComposeObject(call.owner, bucket, info.key, info.digest, attributes, sources, "", condition)
    )
    call.channel.report(placed.unprotected)
    return _result(info.etag, attributes, placed.modified_ns)


def _result(etag: str, attributes: Attributes, modified_ns: int) -> list[xml.Field]:
    return [
        ("ETag", metadata.quoted(etag)),
        ("LastModified", xml.timestamp(modified_ns)),
        *checksums.as_fields(attributes.checksum, len(attributes.parts)),
        *checksums.described(attributes.checksum)[1:],
    ]
