"""The part of a catalog that knows which segments exist, where they are, and which are dead."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum

from p2pstore.model import codec
from p2pstore.model.manifest import Piece
from p2pstore.model.spans import Span
from p2pstore.objects.format.records import KEY_MARK_BYTES, Note

SCHEMA = """
CREATE TABLE segments (
    number INTEGER PRIMARY KEY, stage INTEGER, filler INTEGER, keys BLOB, header BLOB
);
CREATE INDEX segments_by_stage ON segments (stage, number);
CREATE INDEX fillers ON segments (number) WHERE filler;
CREATE TABLE pieces (
    segment INTEGER, part INTEGER, cluster TEXT, packed BLOB, PRIMARY KEY (segment, part)
);
CREATE INDEX pieces_by_cluster ON pieces (cluster, segment);
CREATE TABLE dead (first INTEGER PRIMARY KEY, stop INTEGER)
"""


class Stage(IntEnum):
    """How far a known segment has been indexed.

    | From | To | When |
    |---|---|---|
    | Unknown | SIGHTED | A label with its note is seen, and it is not dead |
    | SIGHTED | UNREAD | The deaths in its note have been applied |
    | SIGHTED | INDEXED | This peer has just written it |
    | UNREAD | INDEXED | Its table is read or taken from its outline, or it has none |
    | UNREAD | UNFINISHED | Its table cannot be read, and the write was cut short |
    | UNFINISHED | UNREAD | Labels were collected again, so it gets another try |
    | Any | Dead, with no stage | A note declares it dead |
    """

    SIGHTED = 0
    """A label has been seen, but its note has not been acted on."""
    UNREAD = 1
    """Its table has not been read."""
    UNFINISHED = 2
    """It cannot be read, and its keeper stopped before it could have been acknowledged as safe."""
    INDEXED = 3
    """Its records are in the catalog."""


class SegmentIndex:
    """The known segments with their pieces and stages, and the runs of dead numbers.

    The caller commits changes, with `Catalog.transaction`. `on_removed` is called with each span
    that is buried, in the same transaction.
    """

    def __init__(self, database: sqlite3.Connection, on_removed: Callable[[Span], None]) -> None:
        self._db = database
        self._on_removed = on_removed

    def sight(self, piece: Piece) -> None:
        """Record a piece, its segment, and the pieces abroad that its note names.

        A piece with no note, or of a dead segment, is ignored. Pieces are recorded as they were
        written, whatever has split since.
        """
        label = piece.label
        if not label.note or self.dead_span(label.segment):
            return
        note = codec.decode(label.note, Note)
        self._db.execute(
            "INSERT OR IGNORE INTO segments VALUES (?, ?, ?, ?, NULL)",
            (label.segment, Stage.SIGHTED, note.filler, note.keys),
        )
        self._db.executemany(
            "INSERT OR IGNORE INTO pieces VALUES (?, ?, ?, ?)",
            (
                (label.segment, p.label.part, p.cluster, codec.encode(p))
                for p in (piece.whole, *note.abroad)
            ),
        )

    def clusters(self) -> list[str]:
        """Return the clusters to which any live segment was written. It seeks once for each."""
        found = [""]
        query = "SELECT min(cluster) FROM pieces WHERE cluster > ?"
        while following := self._db.execute(query, (found[-1],)).fetchone()[0]:
            found.append(following)
        return found[1:]

    def clusters_of(self, span: Span) -> set[str]:
        """Return the clusters to which these segments were written. It reads each of the pieces."""
        query = "SELECT DISTINCT +cluster FROM pieces WHERE segment >= ? AND segment < ?"
        return {cluster for (cluster,) in self._db.execute(query, span)}

    def written_to(self, cluster: str, first: int, limit: int) -> list[int]:
        """Return a page of the segments that had a piece written to `cluster`, from `first` up."""
        query = "SELECT DISTINCT segment FROM pieces WHERE cluster = ? AND segment >= ?"
        found = self._db.execute(f"{query} ORDER BY 1 LIMIT ?", (cluster, first, limit))
        return [number for (number,) in found]

    def pieces(self, number: int) -> list[Piece]:
        """Return the segment's known pieces in order: none if it is unknown or dead."""
        query = "SELECT packed FROM pieces WHERE segment = ? ORDER BY part"
        return [codec.decode(packed, Piece) for (packed,) in self._db.execute(query, (number,))]

    def note(self, number: int) -> Note:
        """Return the note of a segment, which must be known and not dead."""
        return codec.decode(self.pieces(number)[0].label.note, Note)

    def stage(self, number: int) -> Stage | None:
        """Return the segment's stage, or None if it is unknown or dead."""
        found = self._db.execute(
            "SELECT stage FROM segments WHERE number = ?", (number,)
        ).fetchone()
        return Stage(found[0]) if found else None

    def set_stage(self, number: int, stage: Stage) -> None:
        self._db.execute("UPDATE segments SET stage = ? WHERE number = ?", (stage, number))

    def retry_unfinished(self) -> None:
        query = "UPDATE segments SET stage = ? WHERE stage = ?"
        self._db.execute(query, (Stage.UNREAD, Stage.UNFINISHED))

    def at(self, stage: Stage, below: int = 2**63 - 1, limit: int = 64) -> list[int]:
        """Return the segments at one stage, newest first. A `limit` of -1 gives them all."""
        query = "SELECT number FROM segments WHERE stage = ? AND number < ? ORDER BY 1 DESC LIMIT ?"
        return [number for (number,) in self._db.execute(query, (stage, below, limit))]

    def newest_with_mark(
        self, stage: Stage, mark: bytes, above: int, below: int = 2**63 - 1
    ) -> int | None:
        """Return the newest segment at `stage` that may have a record of the key with this mark.

        Both bounds are exclusive. At worst it reads the marks of every segment at that stage
        between them.
        """
        found = self._db.execute(
            "SELECT number, keys FROM segments "
            "WHERE stage = ? AND number > ? AND number < ? AND instr(keys, ?) ORDER BY 1 DESC",
            (stage, above, below, mark),
        )
        for number, keys in found:
            if any(keys.startswith(mark, at) for at in range(0, len(keys), KEY_MARK_BYTES)):
                return int(number)
        return None

    def numbers(self, first: int, limit: int) -> list[int]:
        query = "SELECT number FROM segments WHERE number >= ? ORDER BY 1 LIMIT ?"
        return [number for (number,) in self._db.execute(query, (first, limit))]

    def numbers_below(self, stop: int, limit: int) -> list[int]:
        query = "SELECT number FROM segments WHERE number < ? ORDER BY 1 DESC LIMIT ?"
        return [number for (number,) in self._db.execute(query, (stop, limit))]

    def numbers_in(self, span: Span) -> list[int]:
        query = "SELECT number FROM segments WHERE number >= ? AND number < ? ORDER BY 1"
        return [number for (number,) in self._db.execute(query, span)]

    def fillers(self, limit: int) -> list[int]:
        """Return the newest segments that have no records and no data."""
        query = "SELECT number FROM segments WHERE filler ORDER BY 1 DESC LIMIT ?"
        return [number for (number,) in self._db.execute(query, (limit,))]

    def header(self, number: int) -> bytes | None:
        """Return the segment's packed header, if this peer wrote it or has decoded its table."""
        found = self._db.execute(
            "SELECT header FROM segments WHERE number = ?", (number,)
        ).fetchone()
        return found[0] if found else None

    def set_header(self, number: int, header: bytes) -> None:
        self._db.execute("UPDATE segments SET header = ? WHERE number = ?", (header, number))

    @property
    def newest_note(self) -> Note:
        """The note of the highest live segment, or one that settles nothing if there is none.

        Within a start, `settled` only rises, so the newest note vouches for the most.
        """
        (number,) = self._db.execute("SELECT max(number) FROM segments").fetchone()
        return Note(settled=0) if number is None else self.note(number)

    def is_settled(self, number: int) -> bool:
        """Whether the newest note shows that this number was stored or declared dead."""
        note = self.newest_note
        return number < note.settled and not any(a <= number < b for a, b in note.unsure)

    def missing(self) -> Iterator[Span]:
        """Yield the gaps: the runs of settled numbers that are neither a known segment nor dead.

        It reads an entry for every settled segment and every run of dead ones.
        """
        note, first = self.newest_note, 0
        for stop, resume in (*note.unsure, (note.settled, 0)):
            yield from self.gaps(first, stop)
            first = resume

    @property
    def stop(self) -> int:
        """A number above that of every segment known, live or dead. It reads every dead run."""
        (highest,) = self._db.execute("SELECT max(number) + 1 FROM segments").fetchone()
        (dead,) = self._db.execute("SELECT max(stop) FROM dead").fetchone()
        return max(highest or 0, dead or 0)

    def dead_span(self, number: int) -> Span | None:
        """Return the whole run of dead segments around `number`, or None if it is not dead."""
        query = "SELECT first, stop FROM dead WHERE first <= ? ORDER BY first DESC LIMIT 1"
        found = self._db.execute(query, (number,)).fetchone()
        return found if found and number < found[1] else None

    def dead_spans(self, first: int = 0, limit: int = -1) -> list[Span]:
        """Return the runs of dead segments that end above `first`, in order.

        It also reads past the runs below `first`.
        """
        query = "SELECT first, stop FROM dead WHERE stop > ? ORDER BY first LIMIT ?"
        return self._db.execute(query, (first, limit)).fetchall()

    def widen(self, span: Span) -> Span:
        """Return `span` extended by the runs of dead segments that touch it."""
        before, after = self.dead_span(span[0] - 1), self.dead_span(span[1])
        return before[0] if before else span[0], after[1] if after else span[1]

    def spans_to_bury(self, number: int) -> list[Span]:
        """Return the spans that a note must declare dead in order to bury this segment.

        They are the segment itself and the deaths in its own note, which would otherwise be
        forgotten with it. Each is widened, so that neighboring runs merge and notes stay short.
        """
        return [self.widen(span) for span in ((number, number + 1), *self.note(number).dead)]

    def bury(self, spans: Iterable[Span]) -> None:
        """Record these spans as dead, and forget their segments, pieces and records."""
        for span in spans:
            first, stop = self.widen(span)
            self._db.execute("DELETE FROM dead WHERE first >= ? AND first < ?", (first, stop))
            self._db.execute("INSERT INTO dead VALUES (?, ?)", (first, stop))
            self._db.execute("DELETE FROM segments WHERE number >= ? AND number < ?", span)
            self._db.execute("DELETE FROM pieces WHERE segment >= ? AND segment < ?", span)
            self._on_removed(span)

    def gaps(self, first: int, stop: int) -> Iterator[Span]:
        """Yield the runs of numbers in this range that are neither a known segment nor dead.

        It reads an entry for each segment in the range, and for each dead run below `stop`.
        """
        known = self._db.execute(
            "SELECT number, number + 1 FROM segments WHERE number >= ?1 AND number < ?2 "
            "UNION ALL SELECT first, stop FROM dead WHERE stop > ?1 AND first < ?2 ORDER BY 1",
            (first, stop),
        )
        for start, end in known:
            if start > first:
                yield first, start
            first = max(first, end)
        if first < stop:
            yield first, stop
