"""The values that describe a segment: its table of records, and the note in its labels."""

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
"""The urgency in the label of a segment of copies, by which such a segment is also recognized."""
_SEQUENCE_BITS = 12

Extent: TypeAlias = tuple[Count, Count, Count]
"""A segment's number, and an offset and a length within its data."""


def sequence_number(segment: int, position: int) -> int:
    """Return the sequence number of the record at `position` in a segment's table.

    Records are thus ordered by segment and then by position, with no clock involved.
    """
    assert position < 1 << _SEQUENCE_BITS
    return segment << _SEQUENCE_BITS | position


def segment_of(sequence: int) -> int:
    """Return the segment in which the record with this sequence number was first written."""
    return sequence >> _SEQUENCE_BITS


class Put(Value, tag="put", tag_field="kind"):
    """A record that gives a key to an object, whose bytes are its `extents` end to end."""

    sequence: Count
    bucket: str
    key: str
    size: Count
    digest: Bytes32
    modified_ns: int
    extents: Annotated[tuple[Extent, ...], msgspec.Meta(max_length=MAX_EXTENTS)]
    attributes: Attributes = Attributes()


class Delete(Value, tag="delete", tag_field="kind"):
    """A record that hides every put of its key with a lower sequence number."""

    sequence: Count
    bucket: str
    key: str


Record: TypeAlias = Put | Delete


class Bucket(Value):
    """A declaration that a bucket exists or is deleted. The highest `revision` holds."""

    name: str
    created_ns: int
    placement: Placement = "home"
    revision: Count = 0
    deleted: bool = False


class Table(Value):
    """The records and bucket declarations of one segment.

    Of a key's records, in all of an owner's segments, the one with the highest sequence number
    holds.
    """

    records: tuple[Record, ...] = ()
    buckets: tuple[Bucket, ...] = ()


class Outline(Value):
    """A summary of a segment's table, kept in its note for when the segment cannot be decoded.

    It is the `table` itself, if that is short. Otherwise `keys` has, for each bucket, inclusive
    bounds on the bytes of its keys in the table, and `refers` covers the other segments that hold
    its objects' data.
    """

    table: Table | None = None
    keys: tuple[tuple[str, bytes, bytes], ...] = ()
    refers: tuple[Span, ...] = ()


class Note(Value):
    """What can be known of a segment, and of those before it, without decoding it.

    - `settled`: each segment below this number had been stored or declared dead when this one was
      begun. One of those that cannot be found is lost, not merely unfinished.
    - `unsure` are the exceptions: earlier starts' last numbers, until it is known which they used.
    - `table_end` is where its header and table end, or 0 if it has no table.
    - `keys` has a *mark*, a short keyed hash, of each key in the table. It tells which reads the
      segment could affect, without giving the keys away.
    - `dead` are segments that no longer count, whatever remains of them.
    - `filler` marks a segment with no records and no data, written for its note or its buckets.
    - `spread` marks one of spread buckets. `abroad` are its pieces in other clusters, whose own
      labels have no note.
    - `unused` are the latest runs of numbers that were declared dead because nobody had a piece.
    - `outline` is a sealed Outline, or is empty.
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
