"""Buckets and keys: from a client to its peer, and from that peer to the owner."""

from collections.abc import Iterable
from typing import Annotated, ClassVar, Literal, TypeAlias

import msgspec

from p2pstore.code.decoding.steps import Method
from p2pstore.model.codec import Bytes32, Count, Value
from p2pstore.wire.request import Done, R, Request

PAGE_KEYS = 1000
INLINE_BYTES = 1024 * 1024
MAX_READ_BYTES = 32 * 1024 * 1024
LEASE_SECONDS = 300.0
MAX_PARTS = 10_000

Placement: TypeAlias = Literal["home", "spread"]


class ObjectRequest(Request[R]):
    """`owner` is the name of a peer, or empty for the peer that is asked."""

    seconds: ClassVar[float] = 3600.0
    owner: str


class Checksum(Value):
    """As S3 names it. A `composite` one is the checksum of the parts' checksums."""

    algorithm: str
    value: bytes = b""
    composite: bool = False


class Grant(Value):
    """What an access key allows. With no `buckets`, all. `peer` is another namespace to read."""

    name: str = ""
    read_only: bool = False
    buckets: tuple[str, ...] = ()
    peer: str = ""
    revoked: bool = False


class Attributes(Value):
    """What is stored with an object, for S3.

    One that was uploaded in `parts`, of these sizes, has the hashes of their hashes as its `md5`
    and its digest. `headers` are the content headers and the user's metadata.
    """

    md5: bytes = b""
    headers: tuple[tuple[str, str], ...] = ()
    checksum: Checksum | None = None
    parts: Annotated[tuple[Count, ...], msgspec.Meta(max_length=MAX_PARTS)] = ()
    upload: str = ""
    grant: Grant | None = None

    def etag(self, digest: bytes) -> str:
        """The dash tells S3 clients that an ETag is not the content's MD5."""
        if self.parts or not self.md5:
            return f"{(self.md5 or digest[:16]).hex()}-{len(self.parts) or 1}"
        return self.md5.hex()


class Condition(Value):
    """A key must be `absent`, or else have one of these `etags`, of which "*" matches any."""

    absent: bool = False
    etags: tuple[str, ...] = ()


class ObjectInfo(Value):
    """`digest` is the content's BLAKE3. A later version of a key has a higher `sequence`.

    In a listing, `attributes` lacks the headers and the parts.
    """

    key: str
    size: Count
    digest: Bytes32
    modified_ns: int
    sequence: Count
    etag: str = ""
    attributes: Attributes = Attributes()


class Unprotected(Value):
    """A neighbor that has not folded a write yet, and why."""

    neighbor: str
    reason: str


def by_neighbor(groups: Iterable[Iterable[Unprotected]]) -> tuple[Unprotected, ...]:
    """One entry for each neighbor that any of several writes missed."""
    return tuple({item.neighbor: item for group in groups for item in group}.values())


class Written(Value):
    unprotected: tuple[Unprotected, ...] = ()


class Placed(Value):
    unprotected: tuple[Unprotected, ...] = ()
    modified_ns: int = 0


class Upload(Value):
    lease: bytes
    chunk_bytes: Count


class BeginUpload(ObjectRequest[Upload]):
    """`key` and `size` are those of the object to come, for the quota. 0 is an unknown size."""

    bucket: str = ""
    key: str = ""
    size: Count = 0


class Append(ObjectRequest[Written]):
    """Stores the payload as the upload's bytes from `offset`."""

    lease: bytes
    offset: Count


class PutObject(ObjectRequest[Placed]):
    """Gives a key to the bytes appended under `lease`, followed by the payload.

    It makes the bucket if need be, unless that `must_exist`.
    """

    bucket: str
    key: str
    size: Count
    digest: Bytes32
    lease: bytes = b""
    attributes: Attributes = Attributes()
    condition: Condition | None = None
    must_exist: bool = False


class ComposeObject(ObjectRequest[Placed]):
    """Gives a key to the data of other objects end to end, and moves none of it.

    `sources` are keys in the bucket's parts, with their sequence numbers. `marker` is the upload's
    own key, which is deleted in the same write. Without one, the source is the key itself.
    """

    bucket: str
    key: str
    digest: Bytes32
    attributes: Attributes
    sources: Annotated[tuple[tuple[str, Count], ...], msgspec.Meta(max_length=MAX_PARTS)]
    marker: str = ""
    condition: Condition | None = None


class KeepLease(ObjectRequest[Done]):
    """Renews a lease, or ends it."""

    seconds: ClassVar[float] = 60.0
    lease: bytes
    keep: bool


class CreateBucket(ObjectRequest[Written]):
    """With a `placement`, it also changes that of a bucket which exists."""

    bucket: str
    placement: Placement | None = None


class DeleteBucket(ObjectRequest[Written]):
    bucket: str


class Deleted(Value):
    absent: tuple[str, ...] = ()
    unprotected: tuple[Unprotected, ...] = ()


class DeleteObjects(ObjectRequest[Deleted]):
    bucket: str
    keys: Annotated[tuple[str, ...], msgspec.Meta(max_length=PAGE_KEYS)]
    condition: Condition | None = None


class Opened(Value):
    """With a `lease`, the range is to be read in chunks. Without, it is the payload."""

    info: ObjectInfo
    lease: bytes = b""
    chunk_bytes: Count = 0
    warnings: tuple[str, ...] = ()


class OpenObject(ObjectRequest[Opened]):
    """`allow_stale` accepts a version that an unreadable segment may have replaced.

    `bulk` says that objects stored beside this one will be read too.
    """

    bucket: str
    key: str
    offset: Count = 0
    length: Count | None = None
    allow_stale: bool = False
    bulk: bool = False


class ReadObject(ObjectRequest[Done]):
    bucket: str
    key: str
    sequence: Count
    offset: Count
    length: Annotated[int, msgspec.Meta(ge=0, le=MAX_READ_BYTES)]


class Listing(Value):
    """`incomplete` says why keys may be missing or out of date."""

    objects: tuple[ObjectInfo, ...]
    more: bool
    incomplete: str = ""
    warnings: tuple[str, ...] = ()
    prefixes: tuple[str, ...] = ()


class ListObjects(ObjectRequest[Listing]):
    """Keys with the `delimiter` after the prefix are listed as one, up to its end."""

    bucket: str
    prefix: str = ""
    after: str = ""
    delimiter: str = ""
    limit: Annotated[int, msgspec.Meta(ge=0, le=PAGE_KEYS)] = PAGE_KEYS


class BucketInfo(Value):
    """`size` is the bytes in its objects, and `uploading` in its unfinished multipart uploads."""

    name: str
    objects: Count
    size: Count
    placement: Placement = "home"
    created_ns: int = 0
    quota: Count | None = None
    uploading: Count = 0


class Buckets(Value):
    buckets: tuple[BucketInfo, ...]
    more: bool
    incomplete: str = ""
    warnings: tuple[str, ...] = ()


class ListBuckets(ObjectRequest[Buckets]):
    """A `brief` list counts nothing."""

    after: str = ""
    brief: bool = False


class Node(Value):
    """One step of a decoding graph: `peer` combines `members` and its children into `blocks`.

    `link_ms` is the round trip between `peer` and the one that asks it, or 0 if that is negligible.
    """

    peer: str
    role: str
    about: str
    members: tuple[Count, ...]
    blocks: Count
    children: tuple["Node", ...]
    link_ms: Count = 0


class Explanation(Value):
    """`method`, `row` and `graph` are those of the piece that is hardest to decode."""

    recoverable: bool
    method: Method | None = None
    pieces: dict[str, Count] = {}  # noqa: RUF012 (msgspec copies the default)
    row: Count | None = None
    graph: Node | None = None
    problem: str = ""


class Explain(ObjectRequest[Explanation]):
    bucket: str
    key: str
