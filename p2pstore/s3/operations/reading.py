"""GetObject and HeadObject."""

import re
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, nullcontext
from dataclasses import dataclass
from functools import partial

from p2pstore.client.transfers import receiving
from p2pstore.client.transfers.receiving import Selection, Sink
from p2pstore.errors import ChangedError, NotFoundError
from p2pstore.http.exchange import Headers
from p2pstore.names import Address
from p2pstore.runtime.host.threads import in_thread
from p2pstore.runtime.seam import Buffer
from p2pstore.s3.errors import S3Error
from p2pstore.s3.requests import checksums, metadata
from p2pstore.s3.requests.call import Call
from p2pstore.s3.requests.target import Target, check_version, header_value
from p2pstore.wire.messages.objects import MAX_PARTS, Checksum, ObjectInfo, Opened

# The answer waits until the part has been summed, and clients wait for a minute.
MAX_SUMMED_PART_BYTES = 256 * 1024 * 1024
_ATTEMPTS = 8
_CACHING = ("cache-control", "expires")
_PICKY = ("if-", "range")
_RANGE = re.compile(r"bytes=([0-9]{0,30})-([0-9]{0,30})")


@dataclass(frozen=True)
class Source:
    """One version of an object, and a range of it that is kept until it has been read."""

    call: Call
    address: Address
    opened: Opened
    span: range
    inline: Buffer

    async def pour(self, sink: Sink, *, lean: bool) -> None:
        selection, channel = Selection(self.span.start, len(self.span)), self.call.channel
        await receiving.receive(
            channel, self.address, selection, self.opened, self.inline, sink, lean=lean
        )


@asynccontextmanager
async def open_source(
    call: Call, address: Address, choose: Callable[[ObjectInfo], range], *, whole: bool = False
) -> AsyncIterator[Source]:
    """The range depends on the version, so a guess is opened first: the `whole`, or nothing."""
    offset, length = 0, None if whole else 0
    for _ in range(_ATTEMPTS):
        try:
            selection = Selection(offset, length)
            opened, inline = await receiving.open_object(call.channel, address, selection)
        except NotFoundError:
            await call.check_bucket(address.bucket)
            raise
        async with call.channel.leased(call.owner, opened.lease) if opened.lease else nullcontext():
            span, size = choose(opened.info), opened.info.size
            if span == range(offset, size)[:length]:
                yield Source(call, address, opened, span, inline)
                return
        offset, length = span.start, None if span.stop == size else len(span)
    raise ChangedError(f"{address.key} keeps being replaced")


async def get_object(call: Call) -> None:
    target, head = call.target, call.respond.exchange.method == "HEAD"
    check_version(target.parameters.get("versionId"))
    overrides = {
        name: header_value(target.parameters[f"response-{name}"].encode())
        for name in metadata.CONTENT
        if f"response-{name}" in target.parameters
    }

    def choose(info: ObjectInfo) -> range:
        if not metadata.is_modified(info, target.headers) or head:
            return range(0)
        return _range(target, info) or range(info.size)

    plain = not (head or target.parameters or any(n.startswith(_PICKY) for n in target.headers))
    async with open_source(call, call.address, choose, whole=plain) as source:
        info = source.opened.info
        if not metadata.is_modified(info, target.headers):
            kept = (metadata.stored(info) | overrides).items()
            caching = {name: value for name, value in kept if name in _CACHING}
            await call.respond.empty(304, (caching | metadata.validators(info)).items())
            return
        span = _range(target, info)
        headers = _headers(target, info, span) | overrides
        if target.headers.get("x-amz-checksum-mode", "").upper() == "ENABLED":
            headers.update(await _checksum_headers(call, info, span))

        async def send(data: Buffer) -> None:
            if not call.respond.exchange.status:  # Until now, a failure could still be told.
                await call.respond.begin(206 if span else 200, headers.items())
            await call.respond.exchange.send(data)

        if not source.span:
            await send(b"")
            return
        async with call.memory.transfer(len(source.span)) as lean:
            await source.pour(send, lean=lean)


async def get_tagging(call: Call) -> None:
    """No object has tags. The AWS CLI asks before it copies a large one."""
    check_version(call.target.parameters.get("versionId"))
    async with open_source(call, call.address, lambda _: range(0)):
        await call.respond.document("Tagging", [("TagSet", "")])


def _headers(target: Target, info: ObjectInfo, span: range | None) -> dict[str, str]:
    headers = metadata.stored(info) | metadata.validators(info)
    headers |= {"accept-ranges": "bytes", "content-length": str(len(span) if span else info.size)}
    parts = len(info.attributes.parts)
    if span:
        headers["content-range"] = f"bytes {span.start}-{span.stop - 1}/{info.size}"
    if parts and "partNumber" in target.parameters:
        headers["x-amz-mp-parts-count"] = str(parts)
    return headers


async def _checksum_headers(call: Call, info: ObjectInfo, span: range | None) -> Headers:
    """Those of the whole object, or of one of its parts. No other range has any."""
    checksum, parts = info.attributes.checksum, len(info.attributes.parts)
    if checksum and span and parts and "partNumber" in call.target.parameters:
        if len(span) > MAX_SUMMED_PART_BYTES:
            return []
        of_part = await _sum(call, info, span, checksum.algorithm)
        return [checksums.as_headers(of_part)[0], checksums.as_headers(checksum)[1]]
    return checksums.as_headers(checksum, parts) if not span or len(span) == info.size else []


async def _sum(call: Call, info: ObjectInfo, span: range, algorithm: str) -> Checksum:
    """An object does not keep its parts' checksums, so this costs a read of the part."""
    hasher = checksums.ALGORITHMS[algorithm]()

    def choose(found: ObjectInfo) -> range:
        if found.sequence != info.sequence:
            raise ChangedError(f"{info.key} was replaced meanwhile")
        return span

    async def update(data: Buffer) -> None:
        await in_thread(partial(hasher.update, data))

    async with (
        open_source(call, call.address, choose) as source,
        call.memory.transfer(len(span)) as lean,
    ):
        await source.pour(update, lean=lean)
    return Checksum(algorithm, hasher.digest())


def _range(target: Target, info: ObjectInfo) -> range | None:
    """None for the whole. A Range that is not one range of bytes is ignored, as AWS does."""
    if "partNumber" in target.parameters:
        return _part(target, info)
    match = _RANGE.fullmatch(target.headers.get("range", ""))
    if not match or not any(match.groups()):
        return None
    if target.headers.get("if-range") not in (None, *metadata.validators(info).values()):
        return None
    first, last = (int(text) if text else None for text in match.groups())
    if first is None:
        span = range(max(0, info.size - (last or 0)), info.size)
    elif last is not None and last < first:
        return None
    else:
        span = range(min(first, info.size), info.size if last is None else min(last + 1, info.size))
    if not span:
        whole = "content-range", f"bytes */{info.size}"
        raise S3Error("InvalidRange", f"the object has only {info.size} bytes", whole)
    return span


def _part(target: Target, info: ObjectInfo) -> range | None:
    if "range" in target.headers:
        raise S3Error("InvalidRequest", "give Range or partNumber, not both")
    number, sizes = target.number("partNumber", 1, 1, MAX_PARTS), info.attributes.parts
    sizes = sizes or (info.size,)
    if number > len(sizes) or (info.size and not sizes[number - 1]):
        raise S3Error("InvalidPartNumber", f"the object has no bytes in a part {number}")
    return range(sum(sizes[: number - 1]), sum(sizes[:number])) or None
