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
    SIGHTED = 0
    """A label has been seen, but its note has not been acted on."""
    UNREAD = 1
    """Its table has not been read."""
    UNFINISHED = 2
    """It cannot be read, and its owner died before it could have been acknowledged as safe."""
    INDEXED = 3


class SegmentIndex:
    """The caller commits. `on_removed` is told of each span whose segments have died."""

    def __init__(self, database: sqlite3.Connection, on_removed: Callable[[Span], None]) -> None:
        self._db = database
        self._on_removed = on_removed

    def sight(self, piece: Piece) -> None:
        """Pieces are kept as they were written, whatever has split since."""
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
        """Those to which any live segment was written."""
        found = [""]
        query = "SELECT min(cluster) FROM pieces WHERE cluster > ?"
        while following := self._db.execute(query, (found[-1],)).fetchone()[0]:
            found.append(following)
        return found[1:]

    def clusters_of(self, span: Span) -> set[str]:
        query = "SELECT DISTINCT +cluster FROM pieces WHERE segment >= ? AND segment < ?"
        return {cluster for (cluster,) in self._db.execute(query, span)}

    def written_to(self, cluster: str, first: int, limit: int) -> list[int]:
        query = "SELECT DISTINCT segment FROM pieces WHERE cluster = ? AND segment >= ?"
        found = self._db.execute(f"{query} ORDER BY 1 LIMIT ?", (cluster, first, limit))
        return [number for (number,) in found]

    def pieces(self, number: int) -> list[Piece]:
        query = "SELECT packed FROM pieces WHERE segment = ? ORDER BY part"
        return [codec.decode(packed, Piece) for (packed,) in self._db.execute(query, (number,))]

    def note(self, number: int) -> Note:
        return codec.decode(self.pieces(number)[0].label.note, Note)

    def stage(self, number: int) -> Stage | None:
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
        """The segments at one stage, newest first."""
        query = "SELECT number FROM segments WHERE stage = ? AND number < ? ORDER BY 1 DESC LIMIT ?"
        return [number for (number,) in self._db.execute(query, (stage, below, limit))]

    def touching(self, stage: Stage, mark: bytes, above: int, below: int = 2**63 - 1) -> int | None:
        """The newest segment at one stage that may have a record of the key with this mark."""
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
        query = "SELECT number FROM segments WHERE filler ORDER BY 1 DESC LIMIT ?"
        return [number for (number,) in self._db.execute(query, (limit,))]

    def header(self, number: int) -> bytes | None:
        found = self._db.execute(
            "SELECT header FROM segments WHERE number = ?", (number,)
        ).fetchone()
        return found[0] if found else None

    def set_header(self, number: int, header: bytes) -> None:
        self._db.execute("UPDATE segments SET header = ? WHERE number = ?", (header, number))

    @property
    def newest_note(self) -> Note:
        """Within a start, `settled` only rises, so the newest note vouches for the most."""
        (number,) = self._db.execute("SELECT max(number) FROM segments").fetchone()
        return Note(settled=0) if number is None else self.note(number)

    def is_settled(self, number: int) -> bool:
        note = self.newest_note
        return number < note.settled and not any(a <= number < b for a, b in note.unsure)

    def missing(self) -> Iterator[Span]:
        """The settled numbers that are neither a known segment nor dead."""
        note, first = self.newest_note, 0
        for stop, resume in (*note.unsure, (note.settled, 0)):
            yield from self.gaps(first, stop)
            first = resume

    @property
    def stop(self) -> int:
        """A number above that of every segment known, live or dead."""
        (highest,) = self._db.execute("SELECT max(number) + 1 FROM segments").fetchone()
        (dead,) = self._db.execute("SELECT max(stop) FROM dead").fetchone()
        return max(highest or 0, dead or 0)

    def dead_span(self, number: int) -> Span | None:
        """The whole run of dead segments around `number`, if it is dead."""
        query = "SELECT first, stop FROM dead WHERE first <= ? ORDER BY first DESC LIMIT 1"
        found = self._db.execute(query, (number,)).fetchone()
        return found if found and number < found[1] else None

    def dead_spans(self, first: int = 0, limit: int = -1) -> list[Span]:
        query = "SELECT first, stop FROM dead WHERE stop > ? ORDER BY first LIMIT ?"
        return self._db.execute(query, (first, limit)).fetchall()

    def widen(self, span: Span) -> Span:
        """`span` with the dead segments that touch it."""
        before, after = self.dead_span(span[0] - 1), self.dead_span(span[1])
        return before[0] if before else span[0], after[1] if after else span[1]

    def legacy(self, number: int) -> list[Span]:
        """The segment, and the deaths that its own note records and that must outlive it."""
        return [self.widen(span) for span in ((number, number + 1), *self.note(number).dead)]

    def bury(self, spans: Iterable[Span]) -> None:
        for span in spans:
            first, stop = self.widen(span)
            self._db.execute("DELETE FROM dead WHERE first >= ? AND first < ?", (first, stop))
            self._db.execute("INSERT INTO dead VALUES (?, ?)", (first, stop))
            self._db.execute("DELETE FROM segments WHERE number >= ? AND number < ?", span)
            self._db.execute("DELETE FROM pieces WHERE segment >= ? AND segment < ?", span)
            self._on_removed(span)

    def gaps(self, first: int, stop: int) -> Iterator[Span]:
        """The numbers in this range that are neither a known segment nor dead."""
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
