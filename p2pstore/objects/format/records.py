"""What a segment says about itself: its records, and the note in its pieces' labels."""

from typing import Annotated, TypeAlias

import msgspec

from p2pstore.model.codec import Bytes32, Count, Value
from p2pstore.model.manifest import Piece
from p2pstore.model.spans import Span
from p2pstore.wire.messages.objects import Attributes, Placement

MAX_RECORDS = 2048
MAX_EXTENTS = 1_000_000
KEY_MARK_BYTES = 2
COPY_URGENCY = 1
"""In the label of a segment that was written to replace others."""
_SEQUENCE_BITS = 12

Extent: TypeAlias = tuple[Count, Count, Count]
"""A segment's number, and an offset and a length within its data."""


def sequence_number(segment: int, position: int) -> int:
    assert position < 1 << _SEQUENCE_BITS
    return segment << _SEQUENCE_BITS | position


def segment_of(sequence: int) -> int:
    """The segment in which a record was first written."""
    return sequence >> _SEQUENCE_BITS


class Put(Value, tag="put", tag_field="kind"):
    sequence: Count
    bucket: str
    key: str
    size: Count
    digest: Bytes32
    modified_ns: int
    extents: Annotated[tuple[Extent, ...], msgspec.Meta(max_length=MAX_EXTENTS)]
    attributes: Attributes = Attributes()


class Delete(Value, tag="delete", tag_field="kind"):
    sequence: Count
    bucket: str
    key: str


Record: TypeAlias = Put | Delete


class Bucket(Value):
    """Of a bucket's declarations, the one with the highest `revision` holds."""

    name: str
    created_ns: int
    placement: Placement = "home"
    revision: Count = 0
    deleted: bool = False


class Table(Value):
    """Of a key's records, in all of an owner's segments, the highest sequence number holds."""

    records: tuple[Record, ...] = ()
    buckets: tuple[Bucket, ...] = ()


class Outline(Value):
    """What is in a segment, for when it cannot be decoded: its `table`, if that is short.

    Otherwise `keys` has, for each bucket, bounds on the bytes of its keys in the table, and
    `refers` covers the other segments that hold its objects' data.
    """

    table: Table | None = None
    keys: tuple[tuple[str, bytes, bytes], ...] = ()
    refers: tuple[Span, ...] = ()


class Note(Value):
    """What can be known of a segment without decoding it.

    `table_end` is where its header and table end, or 0 if it has no table.
    `keys` has a short keyed hash of each key in the table. It tells which reads the segment could
    affect, without giving the keys away.
    `settled`: each segment below this number had been stored or declared dead when this one was
    begun. One of those that cannot be found is lost, not merely unfinished.
    `unsure` are the exceptions: earlier starts' last numbers, until it is known which they used.
    `dead` are segments that no longer count, whatever remains of them.
    `filler` marks a segment that holds no objects, and was written for its note.
    `spread` marks one of spread buckets. `abroad` are its pieces in other clusters, whose own
    labels have no note.
    `unused` are the latest runs of numbers that were declared dead because nobody had a piece.
    `outline` is a sealed Outline.
    """

    settled: Count
    table_end: Count = 0
    keys: bytes = b""
    dead: tuple[Span, ...] = ()
    filler: bool = False
    unsure: tuple[Span, ...] = ()
    spread: bool = False
    abroad: tuple[Piece, ...] = ()
    unused: tuple[Span, ...] = ()
    outline: bytes = b""
