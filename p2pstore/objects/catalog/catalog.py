"""Indexes one owner's records, to say what each key holds and which segments are still needed.

It has every record of every indexed segment, replaced ones too, until that segment dies. Compaction
copies a record with its sequence number, so one record may have several *copies*. The latest copy
of a key's highest sequence number is *current*, and a current put is a *live* object.

A segment is *needed* while it holds the record or any data of a live object, or the latest copy of
a delete that hides a put in another segment. A change that may end that need marks the segment as a
*suspect*, so the collector examines those and never scans the whole catalog.
"""

import sqlite3
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import takewhile

from p2pstore.model import codec
from p2pstore.model.manifest import Piece
from p2pstore.model.spans import Span
from p2pstore.objects.catalog import bucket_index, segment_index
from p2pstore.objects.catalog.bucket_index import LIVE, BucketIndex
from p2pstore.objects.catalog.flags import Flags
from p2pstore.objects.catalog.occupancy import RECORD_BYTES, Occupancy
from p2pstore.objects.catalog.segment_index import SegmentIndex, Stage
from p2pstore.objects.catalog.usage import Usage
from p2pstore.objects.format.records import (
    Delete,
    Extent,
    Put,
    Record,
    Table,
    segment_of,
    sequence_number,
)
from p2pstore.runtime.files import shrink_index
from p2pstore.wire.messages.objects import Attributes, ObjectInfo

VERSION = 4
# Keys are BLOBs, so that they compare byte by byte and may contain anything. A delete has no size.
# A record's id says where it is. Its sequence number is the id that it had before any compaction.
SCHEMA = f"""
{segment_index.SCHEMA};
{bucket_index.SCHEMA};
CREATE TABLE records (
    id INTEGER PRIMARY KEY, sequence INTEGER, segment INTEGER, bucket TEXT, key BLOB,
    current INTEGER, size INTEGER, digest BLOB, modified_ns INTEGER, attributes BLOB
);
CREATE INDEX records_by_key ON records (bucket, key, sequence);
CREATE INDEX records_by_sequence ON records (sequence);
CREATE TABLE extents (
    id INTEGER, start INTEGER, segment INTEGER, offset INTEGER, length INTEGER,
    PRIMARY KEY (id, start)
) WITHOUT ROWID;
CREATE INDEX extents_by_segment ON extents (segment);
CREATE TABLE suspects (segment INTEGER PRIMARY KEY);
CREATE TABLE flags (name TEXT PRIMARY KEY)
"""
_INFO = "key, size, digest, modified_ns, sequence, attributes"
_LATEST = (
    "SELECT sequence, id FROM records WHERE bucket = ? AND key = ? ORDER BY 1 DESC, 2 DESC LIMIT 1"
)
# The records that are in a segment, or whose data is.
_SERVED = """SELECT id FROM records WHERE id >= :first AND id < :stop
    UNION SELECT id FROM extents WHERE segment = :segment"""
# A delete that a put has replaced still hides: that put may be lost, and be given up.
_NEEDED = """CASE WHEN size IS NOT NULL THEN current ELSE
    id = (SELECT max(id) FROM records WHERE sequence = r.sequence)
    AND EXISTS (SELECT 1 FROM records WHERE bucket = r.bucket AND key = r.key
        AND sequence < r.sequence AND size IS NOT NULL AND segment != :segment) END"""


def _ids(segment: int) -> dict[str, int]:
    """Return the query parameters for a segment: its number, and the range of its records' ids."""
    first, stop = sequence_number(segment, 0), sequence_number(segment + 1, 0)
    return {"segment": segment, "first": first, "stop": stop}


def _info(row: tuple[bytes, int, bytes, int, int, bytes], *, brief: bool = False) -> ObjectInfo:
    attributes = codec.decode(row[5], Attributes)
    etag = attributes.etag(row[2])
    if brief and (attributes.headers or attributes.parts):
        attributes = codec.replace(attributes, headers=(), parts=())
    return ObjectInfo(row[0].decode(), *row[1:5], etag, attributes)


class Catalog:
    """One namespace's database: its records, and its `segments`, `buckets`, `usage` and `flags`."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._db = database
        self.segments = SegmentIndex(database, self._remove)
        self.usage = Usage(database)
        self.buckets = BucketIndex(database, self.usage, self.find)
        self.flags = Flags(database)

    def transaction(self) -> sqlite3.Connection:
        """Return a context that commits changes to `segments`. It must not span an await."""
        return self._db

    def add_written(self, pieces: Sequence[Piece], header: bytes, table: Table) -> None:
        """Index a segment that this peer has just stored, and bury what its note declares dead."""
        number = pieces[0].label.segment
        with self._db:
            for piece in pieces:
                self.segments.sight(piece)
            self.segments.bury(self.segments.note(number).dead)
            self._index(number, header, table)

    def add_read(self, number: int, header: bytes | None, table: Table) -> None:
        """Index the table of a sighted segment, unless it has died or been indexed since.

        `header` is None if the segment itself was not read: it has no table, or that came from its
        outline.
        """
        with self._db:
            if self.segments.stage(number) not in (None, Stage.INDEXED):
                self._index(number, header, table)

    def newest(self, bucket: str, key: str) -> int | None:
        """Return the sequence number of the key's latest put or delete, or None if it has none."""
        query = "SELECT max(sequence) FROM records WHERE bucket = ? AND key = ?"
        (sequence,) = self._db.execute(query, (bucket, key.encode())).fetchone()
        return None if sequence is None else int(sequence)

    def info(self, sequence: int | None) -> ObjectInfo | None:
        """Return the version with this sequence number, or None if that is a delete or unknown."""
        query = f"SELECT {_INFO} FROM records WHERE sequence = ? AND size IS NOT NULL"
        found = self._db.execute(query, (sequence,)).fetchone()
        return _info(found) if found else None

    def older_versions(self, bucket: str, key: str) -> list[ObjectInfo]:
        """Return the key's replaced versions that remain, newest first, back to a delete."""
        found = self._db.execute(
            "SELECT DISTINCT sequence FROM records WHERE bucket = ? AND key = ? ORDER BY 1 DESC",
            (bucket, key.encode()),
        )
        infos = [self.info(sequence) for (sequence,) in found][1:]
        return [info for info in takewhile(bool, infos) if info]

    def copies(self, sequence: int, offset: int, length: int) -> list[list[Extent]]:
        """Return the extents of this range of a version in each of its copies, latest first."""
        query = "SELECT id FROM records WHERE sequence = ? ORDER BY 1 DESC"
        found = self._db.execute(query, (sequence,)).fetchall()
        return [self._extents(record_id, offset, length) for (record_id,) in found]

    def deletes_in(self, segment: int) -> list[tuple[str, str]]:
        """Return the bucket and key of each delete in the segment's table."""
        query = "SELECT bucket, key FROM records WHERE id >= :first AND id < :stop AND size IS NULL"
        return [(bucket, key.decode()) for bucket, key in self._db.execute(query, _ids(segment))]

    def find(self, bucket: str, key: str) -> ObjectInfo | None:
        """Return the key's live object, or None if it has no record or is deleted."""
        return self.info(self.newest(bucket, key))

    def extents(self, sequence: int, offset: int, length: int) -> list[Extent]:
        """Return the extents of this range of a version, in its latest copy."""
        query = "SELECT max(id) FROM records WHERE sequence = ?"
        return self._extents(self._db.execute(query, (sequence,)).fetchone()[0], offset, length)

    def _extents(self, record_id: int, offset: int, length: int) -> list[Extent]:
        found = self._db.execute(
            "SELECT start, segment, offset, length FROM extents WHERE id = ?1 AND start < ?3 "
            "AND start >= (SELECT max(start) FROM extents WHERE id = ?1 AND start <= ?2)",
            (record_id, offset, offset + length),
        )
        extents = []
        for start, segment, position, size in found:
            first, stop = max(start, offset), min(start + size, offset + length)
            if first < stop:
                extents.append((segment, position + first - start, stop - first))
        return extents

    def entries(
        self, bucket: str, prefix: str = "", after: str = "", delimiter: str = ""
    ) -> Iterator[ObjectInfo | str]:
        """Yield a bucket's live objects after `after`, and common prefixes, in byte order.

        Keys with `delimiter` after the prefix are yielded as one string, and skipped with one seek.
        Replaced and deleted records in the range are read and passed over. The objects lack their
        headers and parts. The iterator holds a cursor, so it must not be kept across an await.
        """
        # No UTF-8 holds the byte FF, so it sorts after every key that has the prefix.
        start, stop = max(prefix.encode(), after.encode() + b"\0"), prefix.encode() + b"\xff"
        query = (
            f"SELECT {_INFO} FROM records WHERE bucket = ? AND key >= ? AND key < ? AND {LIVE} "
            "ORDER BY key"
        )
        while True:
            for row in self._db.execute(query, (bucket, start, stop)):
                end = row[0].find(delimiter.encode(), len(stop) - 1) if delimiter else -1
                if end >= 0:
                    common = row[0][:end] + delimiter.encode()
                    if common > after.encode():
                        yield common.decode()
                    start = common + b"\xff"
                    break
                yield _info(row, brief=True)
            else:
                return

    def live_bytes(self) -> int:
        """Return the total size of the live objects."""
        return self.usage.live_bytes()

    def suspects(self, first: int, limit: int) -> list[int]:
        """Return a page of the segments that may have become garbage since they were cleared."""
        query = "SELECT segment FROM suspects WHERE segment >= ? ORDER BY 1 LIMIT ?"
        return [segment for (segment,) in self._db.execute(query, (first, limit))]

    def clear_suspects(self, segments: Iterable[int]) -> None:
        with self._db:
            self._db.executemany("DELETE FROM suspects WHERE segment = ?", zip(segments))

    def is_needed(self, segment: int) -> bool:
        """Whether the segment holds a live object or part of one, or a delete that hides a put.

        At worst it reads every record that is in the segment or has data there.
        """
        query = f"SELECT 1 FROM ({_SERVED}) JOIN records AS r USING (id) WHERE {_NEEDED} LIMIT 1"
        return bool(self._db.execute(query, _ids(segment)).fetchone())

    def movable(self, segment: int, leaving: Collection[int]) -> list[int]:
        """Return the sequence numbers of the records to copy for this segment to become garbage.

        A delete is left out if all the puts that it hides are in segments that are `leaving` too.
        It reads every record that is in the segment or has data there.
        """
        query = (
            f"SELECT * FROM ({_SERVED}) JOIN records AS r USING (id) WHERE {_NEEDED} ORDER BY id"
        )
        hidden = (
            "SELECT segment FROM records "
            "WHERE bucket = ? AND key = ? AND sequence < ? AND size IS NOT NULL"
        )
        return [
            sequence
            for _, sequence, _, bucket, key, _, size, *_ in self._db.execute(query, _ids(segment))
            if size is not None
            or any(s not in leaving for (s,) in self._db.execute(hidden, (bucket, key, sequence)))
        ]

    def current_record(self, sequence: int) -> Record | None:
        """Return the record with this sequence number, if it is a live put or any delete."""
        columns = "bucket, key, size, digest, modified_ns, attributes"
        query = f"SELECT {columns} FROM records WHERE sequence = ? AND (current OR size IS NULL)"
        found = self._db.execute(query, (sequence,)).fetchone()
        if not found:
            return None
        bucket, key, size, digest, modified_ns, packed = found
        if size is None:
            return Delete(sequence, bucket, key.decode())
        extents, attributes = (
            tuple(self.extents(sequence, 0, size)),
            codec.decode(packed, Attributes),
        )
        return Put(sequence, bucket, key.decode(), size, digest, modified_ns, extents, attributes)

    def occupancies(self, first: int, limit: int, cluster: str) -> list[Occupancy]:
        """Return how much is needed of each of a page of segments, and its rows in `cluster`.

        It reads every record and extent of those segments.
        """
        data = (
            "SELECT total(length) FROM extents AS e JOIN records USING (id) "
            "WHERE e.segment = ? AND current"
        )
        table = (
            "SELECT count(*), total(length(bucket) + length(key)) + total(length(attributes)) "
            f"FROM records AS r WHERE id >= :first AND id < :stop AND {_NEEDED}"
        )
        found = []
        for number in self.segments.numbers(first, limit):
            pieces = self.segments.pieces(number)
            count, names = self._db.execute(table, _ids(number)).fetchone()
            needed = (
                int(self._db.execute(data, (number,)).fetchone()[0] + names) + count * RECORD_BYTES
            )
            rows = [piece.row for piece in pieces if piece.cluster == cluster]
            size, spread = sum(piece.size for piece in pieces), self.segments.note(number).spread
            row = max(rows, default=0)
            found.append(Occupancy(number, row, len(rows), size, needed, count, spread))
        return found

    def without_data(self) -> list[int]:
        """Return the sequence numbers of the live objects with data in no known segment.

        It reads every extent in the catalog.
        """
        found = self._db.execute(
            "SELECT DISTINCT sequence FROM extents AS e JOIN records USING (id) "
            "WHERE current AND e.segment NOT IN (SELECT number FROM segments)"
        )
        return [sequence for (sequence,) in found]

    def replacements(self, segment: int) -> tuple[set[int], set[int]]:
        """Return the other segments that now hold the keys which this segment served.

        The first set has the current deletes of those keys, and the second the current puts and
        their data. It reads every record of every such key.
        """
        found = self._db.execute(
            f"SELECT DISTINCT new.id, new.size FROM ({_SERVED}) JOIN records AS old USING (id) "
            "JOIN records AS new USING (bucket, key) WHERE new.current",
            _ids(segment),
        )
        deletes, puts = set[int](), set[int]()
        for record_id, size in found.fetchall():
            (deletes if size is None else puts).add(segment_of(record_id))
            puts.update(extent[0] for extent in self._extents(record_id, 0, size or 0))
        return deletes - {segment}, puts - {segment}

    def holder(self, sequence: int | None) -> int | None:
        """Return the segment that has the latest copy of a record, or None if none has."""
        query = "SELECT max(segment) FROM records WHERE sequence = ?"
        (segment,) = self._db.execute(query, (sequence,)).fetchone()
        return None if segment is None else int(segment)

    def has_data(self, segment: int) -> bool:
        """Whether any bytes of a live object are in the segment."""
        query = "SELECT 1 FROM extents AS e JOIN records USING (id) WHERE e.segment = ? AND current"
        return bool(self._db.execute(query, (segment,)).fetchone())

    def referred_to(self, segment: int) -> set[int]:
        """Return the segments that hold data of the records in this one's table."""
        query = "SELECT DISTINCT segment FROM extents WHERE id >= :first AND id < :stop"
        return {number for (number,) in self._db.execute(query, _ids(segment))}

    def segments_of(self, sequences: Collection[int]) -> set[int]:
        """Return the segments that hold any copy of these records, or of their data."""
        query = (
            "SELECT segment FROM records WHERE sequence = ?1 UNION "
            "SELECT extents.segment FROM records JOIN extents USING (id) WHERE sequence = ?1"
        )
        return {row[0] for sequence in sequences for row in self._db.execute(query, (sequence,))}

    def shrink(self) -> None:
        """Give the database's unused pages back to the disk."""
        shrink_index(self._db)

    def _index(self, number: int, header: bytes | None, table: Table) -> None:
        self.segments.set_stage(number, Stage.INDEXED)
        if header:
            self.segments.set_header(number, header)
        self._suspect([number])
        for bucket in table.buckets:
            self.buckets.add(number, bucket)
        for position, record in enumerate(table.records):
            self._add(sequence_number(number, position), record)

    def _add(self, record_id: int, record: Record) -> None:
        """Insert a record, settle which is current for its key, and suspect the loser's segments.

        Tables are read in any order, so the loser may be the new record.
        """
        key = record.key.encode()
        content: tuple[object, ...] = (None,) * 4
        if isinstance(record, Put):
            content, start = (
                (record.size, record.digest, record.modified_ns, codec.encode(record.attributes)),
                0,
            )
            for extent in record.extents:
                row = (record_id, start, *extent)
                self._db.execute("INSERT INTO extents VALUES (?, ?, ?, ?, ?)", row)
                start += extent[2]
        previous = self._db.execute(_LATEST, (record.bucket, key)).fetchone()
        current = previous is None or previous < (record.sequence, record_id)
        self._db.execute(
            "INSERT INTO records VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (
                record_id,
                record.sequence,
                segment_of(record_id),
                record.bucket,
                key,
                current,
                *content,
            ),
        )
        if previous is not None:
            sequence, loser = min(previous, (record.sequence, record_id))
            self._db.execute("UPDATE records SET current = 0 WHERE id = ?", (loser,))
            self._suspect(self.segments_of([sequence]))

    def _remove(self, span: Span) -> None:
        """Drop the records of segments that have died, and settle again what their keys hold."""
        within, ids = "id >= ? AND id < ?", [sequence_number(end, 0) for end in span]
        keys = self._db.execute(f"SELECT bucket, key FROM records WHERE {within}", ids).fetchall()
        # An index that is behind learns that a record is gone without seeing it replaced.
        served = self._db.execute(f"SELECT DISTINCT segment FROM extents WHERE {within}", ids)
        self._suspect([n for (n,) in served if self.segments.stage(n) is not None])
        self._db.execute(f"DELETE FROM extents WHERE {within}", ids)
        self._db.execute(f"DELETE FROM records WHERE {within}", ids)
        self._db.execute("DELETE FROM suspects WHERE segment >= ? AND segment < ?", span)
        self.buckets.remove(span)
        for name in dict.fromkeys(keys):
            # What is left of the key may be a delete that no longer hides anything.
            if latest := self._db.execute(_LATEST, name).fetchone():
                self._db.execute("UPDATE records SET current = 1 WHERE id = ?", (latest[1],))
                self._suspect([segment_of(latest[1])])
                deletes = (
                    "SELECT segment FROM records WHERE bucket = ? AND key = ? AND size IS NULL"
                )
                self._suspect([number for (number,) in self._db.execute(deletes, name)])

    def _suspect(self, segments: Iterable[int]) -> None:
        self._db.executemany("INSERT OR IGNORE INTO suspects VALUES (?)", zip(segments))
