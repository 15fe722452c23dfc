"""Which operation a request is.

Each lists all that it understands. A request with any other parameter, or any other header that
would change its meaning, is not implemented: so it can never pass for a plain put or delete.
"""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from p2pstore.s3.errors import not_implemented
from p2pstore.s3.operations import (
    buckets,
    copying,
    listing,
    multipart,
    reading,
    upload_listing,
    writing,
)
from p2pstore.s3.requests import checksums, metadata
from p2pstore.s3.requests.call import Call
from p2pstore.s3.requests.headers import first_unsupported
from p2pstore.s3.requests.target import Target


class Operation(NamedTuple):
    """Names are separated by spaces. It `needs` parameters, or the header of a copy."""

    name: str
    run: Callable[[Call], Awaitable[None]]
    needs: str = ""
    parameters: str = ""
    headers: str = ""


_SOURCE = "x-amz-copy-source"
_PAGE = "prefix delimiter encoding-type"
_READ_CONDITIONS = "if-match if-none-match if-modified-since if-unmodified-since"
_WRITE_CONDITIONS = "if-match if-none-match"
_SUMS = " ".join(checksums.HEADERS)
_BODY = f"{_SUMS} x-amz-sdk-checksum-algorithm x-amz-trailer x-amz-decoded-content-length"
_COPY = " ".join((_SOURCE, *(f"{_SOURCE}-{name}" for name in _READ_CONDITIONS.split())))
_READ = (
    " ".join(("versionId partNumber", *(f"response-{name}" for name in metadata.CONTENT))),
    f"{_READ_CONDITIONS} if-range",
)

# By method, and by what the path names. The first whose needs are met is the one.
_OPERATIONS = {
    ("GET", "service"): [
        Operation("ListBuckets", buckets.list_buckets, "", "prefix max-buckets continuation-token")
    ],
    ("PUT", "bucket"): [Operation("CreateBucket", buckets.create_bucket, headers=_BODY)],
    ("HEAD", "bucket"): [Operation("HeadBucket", buckets.head_bucket)],
    ("DELETE", "bucket"): [Operation("DeleteBucket", buckets.delete_bucket)],
    ("POST", "bucket"): [Operation("DeleteObjects", writing.delete_objects, "delete", "", _BODY)],
    ("GET", "bucket"): [
        Operation("GetBucketLocation", buckets.get_location, "location"),
        Operation("GetBucketVersioning", buckets.get_versioning, "versioning"),
        Operation(
            "ListMultipartUploads",
            upload_listing.list_uploads,
            "uploads",
            f"{_PAGE} max-uploads key-marker upload-id-marker",
        ),
        Operation(
            "ListObjectVersions",
            listing.list_versions,
            "versions",
            f"{_PAGE} max-keys key-marker version-id-marker",
        ),
        Operation(
            "ListObjectsV2",
            listing.list_objects_v2,
            "list-type",
            f"{_PAGE} max-keys continuation-token start-after fetch-owner",
        ),
        Operation("ListObjects", listing.list_objects, "", f"{_PAGE} max-keys marker"),
    ],
    ("HEAD", "object"): [Operation("HeadObject", reading.get_object, "", *_READ)],
    ("GET", "object"): [
        Operation(
            "ListParts", upload_listing.list_parts, "uploadId", "max-parts part-number-marker"
        ),
        Operation("GetObjectTagging", reading.get_tagging, "tagging", "versionId"),
        Operation("GetObject", reading.get_object, "", *_READ),
    ],
    ("PUT", "object"): [
        Operation(
            "UploadPartCopy",
            copying.copy_part,
            f"uploadId partNumber {_SOURCE}",
            headers=f"{_COPY} {_SOURCE}-range",
        ),
        Operation(
            "UploadPart",
            multipart.upload_part,
            "uploadId partNumber",
            headers=f"{_BODY} x-amz-checksum-algorithm x-amz-checksum-type",
        ),
        Operation(
            "CopyObject",
            copying.copy_object,
            _SOURCE,
            headers=f"{_COPY} {_WRITE_CONDITIONS} x-amz-metadata-directive "
            "x-amz-checksum-algorithm",
        ),
        Operation("PutObject", writing.put_object, headers=f"{_BODY} {_WRITE_CONDITIONS}"),
    ],
    ("POST", "object"): [
        Operation(
            "CreateMultipartUpload",
            multipart.create_upload,
            "uploads",
            headers="x-amz-checksum-algorithm x-amz-checksum-type x-amz-sdk-checksum-algorithm",
        ),
        Operation(
            "CompleteMultipartUpload",
            multipart.complete_upload,
            "uploadId",
            headers=f"{_SUMS} {_WRITE_CONDITIONS} x-amz-checksum-type x-amz-mp-object-size",
        ),
    ],
    ("DELETE", "object"): [
        Operation("AbortMultipartUpload", multipart.abort_upload, "uploadId"),
        Operation("DeleteObject", writing.delete_object, "", "versionId", "if-match"),
    ],
}


def route(method: str, target: Target) -> Operation:
    level = "object" if target.key else "bucket" if target.bucket else "service"
    present = {*target.parameters, *({_SOURCE} & target.headers.keys())}
    for operation in _OPERATIONS.get((method, level), ()):
        if present.issuperset(operation.needs.split()):
            _check_understood(operation, target, changes=method not in ("GET", "HEAD"))
            return operation
    raise not_implemented(f"{method} on a {level} with these parameters")


def _check_understood(operation: Operation, target: Target, *, changes: bool) -> None:
    known = f"{operation.needs} {operation.parameters}".split()
    if unknown := target.parameters.keys() - {*known}:
        raise not_implemented(f"?{min(unknown)} here")
    if name := first_unsupported(target.headers, operation.headers.split(), changes=changes):
        raise not_implemented(f"the header {name} with this value, on {operation.name}")
