"""Beginning, adding to, completing and aborting a multipart upload."""

import os
import re
import time
from contextlib import suppress
from functools import partial
from itertools import pairwise
from urllib.parse import quote
from xml.etree.ElementTree import Element

from p2pstore.client.transfers.multipart import Multipart
from p2pstore.errors import ChangedError, NotFoundError
from p2pstore.model import codec
from p2pstore.names import Address
from p2pstore.s3 import xml
from p2pstore.s3.errors import S3Error
from p2pstore.s3.operations.writing import store_body
from p2pstore.s3.requests import checksums, metadata
from p2pstore.s3.requests.call import Call
from p2pstore.wire.messages.objects import MAX_PARTS, Attributes, ObjectInfo, OpenObject

MIN_PART_BYTES = 5 * 1024 * 1024


async def open_upload(call: Call) -> tuple[Multipart, Attributes]:
    upload = Multipart(call.channel, call.address, call.target.parameters["uploadId"])
    if re.fullmatch("[0-9a-f]{32}", upload.id):
        with suppress(NotFoundError):
            return upload, await upload.attributes()
    await call.check_bucket()
    raise S3Error("NoSuchUpload", "the upload was completed or aborted, or never began")


async def open_part(call: Call) -> tuple[Address, str | None]:
    """Where the part goes, and the algorithm of the checksum that it must have."""
    number = call.target.number("partNumber", 0, 1, MAX_PARTS)
    upload, begun = await open_upload(call)
    return upload.part(number), begun.checksum.algorithm if begun.checksum else None


async def create_upload(call: Call) -> None:
    given = call.target.headers
    wanted = checksums.for_upload(
        given.get("x-amz-checksum-algorithm"), given.get("x-amz-checksum-type")
    )
    # The uploads of one key are listed by id, and should be in the order in which they began.
    upload = Multipart(call.channel, call.address, f"{time.time_ns():016x}{os.urandom(8).hex()}")
    await upload.begin(Attributes(headers=metadata.to_store(given), checksum=wanted))
    headers = []
    if wanted:
        headers.append(("x-amz-checksum-algorithm", wanted.algorithm))
        headers.append(("x-amz-checksum-type", checksums.kind_of(wanted)))
    fields = [*place_fields(call), ("UploadId", upload.id)]
    await call.respond.document("InitiateMultipartUploadResult", fields, headers=headers)


async def upload_part(call: Call) -> None:
    address, wanted = await open_part(call)
    body = call.body(wanted or checksums.DEFAULT)
    if wanted not in (None, body.algorithm):
        raise S3Error("InvalidRequest", f"the upload began with {wanted}, not {body.algorithm}")
    etag, checksum, _ = await store_body(call, address, body)
    await call.respond.empty(200, [etag, checksum])


async def abort_upload(call: Call) -> None:
    upload, _ = await open_upload(call)
    await upload.abort()
    await call.respond.empty(204)


async def complete_upload(call: Call) -> None:
    # Here the checksum in the headers is the object's, not the body's.
    headers = {n: v for n, v in call.target.headers.items() if n not in checksums.HEADERS}
    named = _named_parts(await call.read_xml("CompleteMultipartUpload", headers))
    await call.respond.patiently("CompleteMultipartUploadResult", partial(_result, call, named))


async def _result(call: Call, named: dict[int, dict[str, str]]) -> list[xml.Field]:
    try:
        made = await _complete(call, named)
    except (S3Error, ChangedError):
        # A client that did not hear the first answer asks again.
        if (earlier := await _completed(call, named)) is None:
            raise
        made = earlier
    return [
        ("Location", quote(f"/{call.target.bucket}/{call.target.key}")),
        *place_fields(call),
        ("ETag", metadata.quoted(made.etag(b""))),
        *checksums.as_fields(made.checksum, len(made.parts)),
        *checksums.described(made.checksum)[1:],
    ]


def place_fields(call: Call) -> list[xml.Field]:
    key = call.target.key
    return [("Bucket", call.target.bucket), ("Key", key if xml.can_hold(key) else quote(key))]


def _named_parts(tree: Element) -> dict[int, dict[str, str]]:
    parts = [{n: v.strip() for n, v in xml.fields(p).items()} for p in tree.findall("Part")]
    if not 0 < len(parts) <= MAX_PARTS:
        raise xml.malformed(f"it must name from 1 to {MAX_PARTS} parts")
    if not all("ETag" in p and re.fullmatch("[0-9]{1,9}", p.get("PartNumber", "")) for p in parts):
        raise xml.malformed("each part needs its PartNumber and ETag")
    numbers = [int(part["PartNumber"]) for part in parts]
    if any(first >= second for first, second in pairwise(numbers)):
        raise S3Error("InvalidPartOrder", "the parts must be named in ascending order")
    return dict(zip(numbers, parts, strict=True))


async def _complete(call: Call, named: dict[int, dict[str, str]]) -> Attributes:
    headers = call.target.headers
    upload, begun = await open_upload(call)
    stored = {number: info async for number, info in upload.parts()}
    parts = [_match(number, fields, stored.get(number)) for number, fields in named.items()]
    if any(part.size < MIN_PART_BYTES for part in parts[:-1]):
        raise S3Error("EntityTooSmall", f"each part but the last needs {MIN_PART_BYTES} bytes")
    size = str(sum(part.size for part in parts))
    if headers.get("x-amz-mp-object-size", size) != size:
        raise S3Error("InvalidRequest", f"the parts have {size} bytes, not x-amz-mp-object-size")
    checksum, claimed = checksums.of_parts(parts, begun.checksum), checksums.given(headers)
    if claimed and not (checksum and claimed == codec.replace(checksum, composite=False)):
        raise S3Error("BadDigest", f"the parts do not give that {claimed.algorithm} checksum")
    if headers.get("x-amz-checksum-type") not in (None, checksum and checksums.kind_of(checksum)):
        raise S3Error("BadDigest", "the upload began with another x-amz-checksum-type")
    md5 = checksums.md5(b"".join(part.attributes.md5 for part in parts)).digest()
    attributes = Attributes(md5, begun.headers, checksum)
    return await upload.complete(parts, attributes, metadata.write_condition(headers))


def _match(number: int, fields: dict[str, str], info: ObjectInfo | None) -> ObjectInfo:
    claims = [(name, value) for name, value in fields.items() if name.startswith("Checksum")]
    if (
        info is None
        or fields["ETag"].strip('"') != info.etag
        or claims not in ([], checksums.as_fields(info.attributes.checksum))
    ):
        raise S3Error("InvalidPart", f"there is no part {number} with that ETag and checksum")
    return info


async def _completed(call: Call, named: dict[int, dict[str, str]]) -> Attributes | None:
    """The object's attributes, if it was made by this very request."""
    with suppress(NotFoundError, ValueError):
        request = OpenObject(call.owner, call.target.bucket, call.target.key, length=0)
        found = (await call.channel.call(request)).info.attributes
        md5s = b"".join(bytes.fromhex(fields["ETag"].strip('"')) for fields in named.values())
        if (found.upload, found.md5) == (
            call.target.parameters["uploadId"],
            checksums.md5(md5s).digest(),
        ):
            return found
    return None
