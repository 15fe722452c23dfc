"""Lists the multipart uploads under way, and their parts."""

from contextlib import aclosing

from p2pstore import names
from p2pstore.client.transfers import multipart
from p2pstore.names import Address
from p2pstore.s3 import xml
from p2pstore.s3.operations.listing import Page, version_fields
from p2pstore.s3.operations.multipart import open_upload, place_fields
from p2pstore.s3.requests import checksums
from p2pstore.s3.requests.call import Call
from p2pstore.wire.messages.objects import MAX_PARTS, PAGE_KEYS


async def list_parts(call: Call) -> None:
    after = call.target.number("part-number-marker", 0)
    limit = min(call.target.number("max-parts", PAGE_KEYS), PAGE_KEYS)
    upload, begun = await open_upload(call)
    found = [part async for part in upload.parts(min(after, MAX_PARTS))]
    fields: list[xml.Field] = [
        *place_fields(call),
        ("UploadId", upload.id),
        *_people(call),
        *checksums.described(begun.checksum),
        ("PartNumberMarker", after),
        ("NextPartNumberMarker", max((number for number, _ in found[:limit]), default=after)),
        ("MaxParts", limit),
        ("IsTruncated", len(found) > limit > 0),
    ]
    for number, info in found[:limit]:
        checksum = checksums.as_fields(begun.checksum and info.attributes.checksum)
        fields.append(("Part", [("PartNumber", number), *version_fields(info), *checksum]))
    await call.respond.document("ListPartsResult", fields)


async def list_uploads(call: Call) -> None:
    page, given = Page(call.target, "max-uploads"), call.target.parameters
    key_marker, id_marker = given.get("key-marker", ""), given.get("upload-id-marker", "")
    after = key_marker and names.marker_key(key_marker, id_marker or "~")
    uploads: list[xml.Field] = []
    prefixes: list[str] = []
    last, more = (key_marker, id_marker), False
    await call.check_bucket()
    place = Address(call.owner, call.target.bucket, page.prefix)
    async with aclosing(multipart.list_uploads(call.channel, place, after)) as found:
        async for upload, marker in found:
            key = upload.address.key
            end = key.find(page.delimiter, len(page.prefix)) if page.delimiter else -1
            common = key[:end] + page.delimiter if end >= 0 else ""
            if common and common <= last[0]:
                continue
            if more := len(uploads) + len(prefixes) == page.limit:
                break
            last = (common, "") if common else (key, upload.id)
            if common:
                prefixes.append(common)
                continue
            entry: list[xml.Field] = [
                ("Key", page.encode(key)),
                ("UploadId", upload.id),
                ("Initiated", xml.timestamp(marker.modified_ns)),
                *_people(call),
                *checksums.described(marker.attributes.checksum),
            ]
            uploads.append(("Upload", entry))
    fields: list[xml.Field] = [
        ("Bucket", call.target.bucket),
        ("KeyMarker", page.encode(key_marker)),
        ("UploadIdMarker", id_marker),
        ("NextKeyMarker", page.encode(last[0])),
        ("NextUploadIdMarker", last[1]),
        ("MaxUploads", page.limit),
        *page.fields(prefixes, more=more and page.limit > 0),
        *uploads,
    ]
    await call.respond.document("ListMultipartUploadsResult", fields)


def _people(call: Call) -> list[xml.Field]:
    owner = call.owner_fields
    return [("Initiator", owner), ("Owner", owner), ("StorageClass", "STANDARD")]
