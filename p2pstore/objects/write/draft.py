"""One segment while it is being filled. Puts and moves are both packed by these rules."""

from collections.abc import Iterable, Sequence

from p2pstore.model import codec
from p2pstore.objects.format import segment
from p2pstore.objects.format.records import (
    MAX_RECORDS,
    Bucket,
    Extent,
    Put,
    Record,
    Table,
    sequence_number,
)
from p2pstore.runtime.seam import Buffer

HERE = 0
"""In an extent, stands for the segment that is being filled. No segment has this number."""

# What packing may add to a record or bucket: a sequence number, an extent, and map headers.
_RECORD_SLACK_BYTES = 64


def table_cost(item: Record | Bucket) -> int:
    """Return the most that this can add to a segment's table."""
    return len(codec.encode(item)) + _RECORD_SLACK_BYTES


def placed(extents: Iterable[Extent], number: int, base: int) -> list[Extent]:
    """Return the extents, with each that is HERE moved to offset `base` of segment `number`."""
    return [(number, base + o, n) if s == HERE else (s, o, n) for s, o, n in extents]


class Draft:
    """Gathers data and records, and says how much more would fit in a piece of `piece_bytes`."""

    def __init__(self, piece_bytes: int) -> None:
        self.parts: list[Buffer] = []
        self._piece_bytes = piece_bytes
        self._records: list[tuple[Record, int]] = []
        self._buckets: list[Bucket] = []
        self._data_bytes = self._table_bytes = self._listed = 0

    @property
    def records(self) -> list[Record]:
        return [record for record, _ in self._records]

    def room(self, table_bytes: int = 0) -> int:
        """Return how much more data fits, if the table grows by so much. It may be below 0."""
        capacity = segment.data_capacity(self._piece_bytes, self._table_bytes + table_bytes)
        return capacity - self._data_bytes

    def fits(self, data_bytes: int, table_bytes: int, records: int) -> bool:
        """Whether so much more fits. A write with no record counts as one, to bound the buckets."""
        return (
            data_bytes <= self.room(table_bytes) and self._listed + max(1, records) <= MAX_RECORDS
        )

    def add_data(self, data: Buffer) -> Extent:
        """Append `data`, and return where it lies."""
        self.parts.append(data)
        self._data_bytes += len(data)
        return HERE, self._data_bytes - len(data), len(data)

    def add_records(
        self,
        records: Sequence[Record],
        table_bytes: int,
        *,
        base: int = 0,
        buckets: Sequence[Bucket] = (),
    ) -> None:
        """Add records whose `HERE` extents count from `base`, and declarations of buckets.

        `table_bytes` is the sum of their `table_cost`.
        """
        self._records += ((record, base) for record in records)
        self._buckets += buckets
        self._table_bytes += table_bytes
        self._listed += max(1, len(records))

    def table(self, number: int) -> Table:
        """Return the draft's table, as segment `number`.

        A record with no sequence number gets the next one. A copied record keeps its own. Of a
        bucket's declarations, only the one with the highest revision is kept.
        """
        listed: list[Record] = []
        for record, base in self._records:
            if isinstance(record, Put):
                record = codec.replace(record, extents=tuple(placed(record.extents, number, base)))
            sequence = record.sequence or sequence_number(number, len(listed))
            listed.append(codec.replace(record, sequence=sequence))
        buckets = {
            bucket.name: bucket for bucket in sorted(self._buckets, key=lambda b: b.revision)
        }
        return Table(tuple(listed), tuple(buckets.values()))
