"""Running totals of how wide the rows' parity is, and of whose pieces share it.

Rows are added up in *zones*, which grow with the row's number: 16 to each doubling. So a few
hundred entries describe any cluster, and still say where its parity lies to within 6%.

Triggers list each row whose pieces change, and those rows are counted again in batches. The
triggers are part of the database, so they also list what an earlier release changes in it.
"""

import sqlite3
from collections import Counter
from typing import NamedTuple

from p2pstore.model import codec
from p2pstore.model.manifest import Piece

_ZONE_BITS = 5
_BATCH_ROWS = 128
_ALL = ""
_INSTALL = (
    "BEGIN",
    "CREATE TABLE uncounted (row INTEGER PRIMARY KEY)",
    "CREATE TABLE counted (row INTEGER PRIMARY KEY, parity, own, shared, own_bytes, clusters)",
    "CREATE TABLE zones (cluster, first, rows, parity, PRIMARY KEY (cluster, first)) WITHOUT ROWID",
    "CREATE TABLE widths (parity, own, shared, own_bytes)",
    "INSERT INTO widths VALUES (0, 0, 0, 0)",
    "INSERT INTO uncounted SELECT DISTINCT row FROM pieces",
    "CREATE TRIGGER widened AFTER INSERT ON pieces "
    "BEGIN INSERT OR IGNORE INTO uncounted VALUES (new.row); END",
    "CREATE TRIGGER narrowed AFTER DELETE ON pieces "
    "BEGIN INSERT OR IGNORE INTO uncounted VALUES (old.row); END",
)


class Widths(NamedTuple):
    """The bytes in one slot of a row, or the sums of those over all rows.

    `parity` is the width of the widest piece, and `own` that of this cluster's. `shared` is as much
    of `own` as some neighbor's piece uses too. `own_bytes` is the own piece's whole size.
    """

    parity: int = 0
    own: int = 0
    shared: int = 0
    own_bytes: int = 0

    @property
    def lent(self) -> int:
        """The parity that is there only for the neighbors."""
        return self.parity - self.own


class Zone(NamedTuple):
    """The rows from `first` to `stop`, as one cluster finds them.

    It has a piece in `taken` of them. Others have one in `occupied` more, whose `parity` widths add
    up to this. The rest are empty.
    """

    first: int
    stop: int
    taken: int
    occupied: int
    parity: int


def _zone_size(row: int) -> int:
    return 1 << max(0, row.bit_length() - _ZONE_BITS)


class RowWidths:
    """The totals of one row index. If it has none yet, one pass over its pieces makes them."""

    def __init__(self, database: sqlite3.Connection, cluster: str) -> None:
        self._db = database
        self._cluster = cluster
        self._changes = 0
        if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'widths'").fetchone():
            with database:
                for statement in _INSTALL:
                    database.execute(statement)
        self._catch_up()

    def note_change(self) -> None:
        """Count the changed rows now and then, so that no query finds many left to count."""
        self._changes += 1
        if self._changes >= _BATCH_ROWS:
            self._catch_up()

    def of(self, row: int) -> Widths:
        self._catch_up()
        return self._counted(row)[0]

    def total(self) -> Widths:
        self._catch_up()
        return Widths(*self._db.execute("SELECT * FROM widths").fetchone())

    def zones(self, cluster: str) -> list[Zone]:
        """Return every zone up to the last that has a piece, as `cluster` finds them."""
        self._catch_up()
        query = "SELECT first, rows, parity FROM zones WHERE cluster = ? AND rows"
        every, its = (
            {first: (rows, parity) for first, rows, parity in self._db.execute(query, (name,))}
            for name in (_ALL, cluster)
        )
        found, first, last = [], 0, max(every, default=-1)
        while first <= last:
            (rows, parity), (taken, its_parity) = every.get(first, (0, 0)), its.get(first, (0, 0))
            stop = first + _zone_size(first)
            found.append(Zone(first, stop, taken, rows - taken, parity - its_parity))
            first = stop
        return found

    def _catch_up(self) -> None:
        self._changes = 0
        query = "SELECT row FROM uncounted ORDER BY row LIMIT ?"
        while rows := [row for (row,) in self._db.execute(query, (_BATCH_ROWS,))]:
            with self._db:
                self._count(rows)
                self._db.execute("DELETE FROM uncounted WHERE row <= ?", (rows[-1],))

    def _count(self, rows: list[int]) -> None:
        """Take what these rows were out of the totals, and put in what they are."""
        total, counts, parity = [0] * 4, Counter[tuple[str, int]](), Counter[tuple[str, int]]()
        for row in rows:
            before, now = self._counted(row), self._measure(row)
            for sign, (widths, clusters) in ((-1, before), (1, now)):
                total = [sum_ + sign * width for sum_, width in zip(total, widths, strict=True)]
                for cluster in (_ALL, *clusters) if clusters else ():
                    counts[zone := (cluster, row - row % _zone_size(row))] += sign
                    parity[zone] += sign * widths.parity
            if now[1]:
                values = row, *now[0], " ".join(now[1])
                self._db.execute("INSERT OR REPLACE INTO counted VALUES (?, ?, ?, ?, ?, ?)", values)
            else:
                self._db.execute("DELETE FROM counted WHERE row = ?", (row,))
        self._db.executemany(
            "INSERT INTO zones VALUES (?, ?, ?, ?) ON CONFLICT (cluster, first) "
            "DO UPDATE SET rows = rows + excluded.rows, parity = parity + excluded.parity",
            [(*zone, count, parity[zone]) for zone, count in counts.items()],
        )
        self._db.execute(
            "UPDATE widths SET parity = parity + ?, own = own + ?, shared = shared + ?, "
            "own_bytes = own_bytes + ?",
            total,
        )

    def _counted(self, row: int) -> tuple[Widths, list[str]]:
        found = self._db.execute("SELECT * FROM counted WHERE row = ?", (row,)).fetchone()
        return (Widths(*found[1:5]), found[5].split()) if found else (Widths(), [])

    def _measure(self, row: int) -> tuple[Widths, list[str]]:
        found = self._db.execute("SELECT packed FROM pieces WHERE row = ?", (row,))
        pieces = [codec.decode(packed, Piece) for (packed,) in found]
        own = [piece for piece in pieces if piece.cluster == self._cluster]
        width = max((piece.width for piece in own), default=0)
        folded = max((p.width for p in pieces if p.cluster != self._cluster), default=0)
        widths = Widths(max(width, folded), width, min(width, folded), sum(p.size for p in own))
        return widths, sorted({piece.cluster for piece in pieces})
