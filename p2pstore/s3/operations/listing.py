"""The three ways to list a bucket's objects."""

import base64
from urllib.parse import quote

from p2pstore.s3 import xml
from p2pstore.s3.errors import S3Error
from p2pstore.s3.requests import checksums, metadata
from p2pstore.s3.requests.call import Call, check_complete
from p2pstore.s3.requests.target import Target, check_version
from p2pstore.wire.messages.objects import PAGE_KEYS, Listing, ListObjects, ObjectInfo


class Page:
    """What all listings have in common. `encode` is for any text that may be part of a key."""

    def __init__(self, target: Target, limit_name: str) -> None:
        self.prefix = target.parameters.get("prefix", "")
        self.delimiter = target.parameters.get("delimiter", "")
        self.asked = target.number(limit_name, PAGE_KEYS)
        self.limit = min(self.asked, PAGE_KEYS)
        self._encoding = target.parameters.get("encoding-type")
        if self._encoding not in (None, "url"):
            raise S3Error("InvalidArgument", "the only encoding-type is url")

    def encode(self, text: str | None) -> str | None:
        return quote(text) if text and self._encoding else text

    def fields(self, prefixes: tuple[str, ...] | list[str], *, more: bool) -> list[xml.Field]:
        return [
            ("Prefix", self.encode(self.prefix)),
            ("Delimiter", self.encode(self.delimiter) or None),
            ("EncodingType", self._encoding),
            ("IsTruncated", more),
            *(("CommonPrefixes", [("Prefix", self.encode(prefix))]) for prefix in prefixes),
        ]


async def list_objects(call: Call) -> None:
    page, marker = Page(call.target, "max-keys"), call.target.parameters.get("marker", "")
    found, last, fields = await _list(call, page, marker)
    fields += [
        ("Marker", page.encode(marker)),
        ("NextMarker", page.encode(last) if page.delimiter else None),
        *(("Contents", _entry(call, page, info)) for info in found.objects),
    ]
    await call.respond.document("ListBucketResult", fields)


async def list_objects_v2(call: Call) -> None:
    page, given = Page(call.target, "max-keys"), call.target.parameters
    if given["list-type"] != "2":
        raise S3Error("InvalidArgument", "the only list-type is 2")
    token, after = given.get("continuation-token"), given.get("start-after", "")
    try:
        after = base64.b64decode(token, b"-_", validate=True).decode() if token else after
    except ValueError as error:
        raise S3Error("InvalidArgument", "the continuation token is not one of ours") from error
    found, last, fields = await _list(call, page, after)
    with_owner = given.get("fetch-owner", "").lower() == "true"
    fields += [
        ("KeyCount", len(found.objects) + len(found.prefixes)),
        ("ContinuationToken", token),
        ("NextContinuationToken", last and base64.urlsafe_b64encode(last.encode()).decode()),
        ("StartAfter", page.encode(given.get("start-after"))),
        *(("Contents", _entry(call, page, info, with_owner=with_owner)) for info in found.objects),
    ]
    await call.respond.document("ListBucketResult", fields)


async def list_versions(call: Call) -> None:
    page, given = Page(call.target, "max-keys"), call.target.parameters
    check_version(given.get("version-id-marker") or None)
    found, last, fields = await _list(call, page, given.get("key-marker", ""))
    only: list[xml.Field] = [("VersionId", "null"), ("IsLatest", True)]
    fields += [
        ("KeyMarker", page.encode(given.get("key-marker", ""))),
        ("VersionIdMarker", given.get("version-id-marker", "")),
        ("NextKeyMarker", page.encode(last)),
        ("NextVersionIdMarker", last and "null"),
        *(("Version", [*_entry(call, page, info), *only]) for info in found.objects),
    ]
    await call.respond.document("ListVersionsResult", fields)


async def _list(call: Call, page: Page, after: str) -> tuple[Listing, str | None, list[xml.Field]]:
    """A page, where the next begins if there is one, and the fields that do not differ."""
    bucket = call.target.bucket
    found = await call.channel.call(
        ListObjects(call.owner, bucket, page.prefix, after, page.delimiter, page.limit)
    )
    check_complete(found.incomplete)
    for warning in found.warnings:
        call.channel.warn(warning)
    names = [*(info.key for info in found.objects[-1:]), *found.prefixes[-1:]]
    last = max(names, default=None) if found.more else None
    common = page.fields(found.prefixes, more=last is not None)
    return found, last, [("Name", bucket), ("MaxKeys", page.asked), *common]


def _entry(call: Call, page: Page, info: ObjectInfo, *, with_owner: bool = True) -> list[xml.Field]:
    return [
        ("Key", page.encode(info.key)),
        *version_fields(info),
        *checksums.described(info.attributes.checksum),
        ("StorageClass", "STANDARD"),
        ("Owner", call.owner_fields if with_owner else None),
    ]


def version_fields(info: ObjectInfo) -> list[xml.Field]:
    return [
        ("LastModified", xml.timestamp(info.modified_ns)),
        ("ETag", metadata.quoted(info.etag)),
        ("Size", info.size),
    ]
