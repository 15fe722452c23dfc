"""The part of the row index that knows which neighbor has yet to fold which piece."""

import sqlite3
from collections.abc import Collection, Iterable

from p2pstore.model import codec
from p2pstore.model.manifest import Piece

SCHEMA = """
CREATE TABLE owed (neighbor TEXT, row INTEGER, id BLOB, PRIMARY KEY (neighbor, row)) WITHOUT ROWID;
CREATE INDEX owed_by_piece ON owed (id);
CREATE TABLE neighbors (neighbor TEXT PRIMARY KEY)
"""

# A piece that cannot be decoded stays owed, but is no work to be done.
_SENDABLE = "owed.row NOT IN (SELECT row FROM lost WHERE own)"


class OwedFolds:
    """Lists, for each neighbor, the cluster's pieces that it is not known to have folded.

    A new piece is owed to every neighbor until that one acknowledges it. An audit replaces the list
    with what the neighbor reports, so a stale or deleted index loses no fold.
    """

    def __init__(self, database: sqlite3.Connection, cluster: str) -> None:
        self._db = database
        self._cluster = cluster

    def set_neighbors(self, neighbors: Collection[str]) -> None:
        """Make these the neighbors to which pieces are owed, and forget any others.

        A new neighbor is owed every live piece, which writes an entry for each.
        """
        known = [neighbor for (neighbor,) in self._db.execute("SELECT neighbor FROM neighbors")]
        with self._db:
            for former in (neighbor for neighbor in known if neighbor not in neighbors):
                self._db.execute("DELETE FROM neighbors WHERE neighbor = ?", (former,))
                self._db.execute("DELETE FROM owed WHERE neighbor = ?", (former,))
            for new in (neighbor for neighbor in neighbors if neighbor not in known):
                self._db.execute("INSERT INTO neighbors VALUES (?)", (new,))
                self._owe(new, range(2**63 - 1))

    def add(self, piece: Piece) -> None:
        """Owe a piece to every neighbor, within the caller's transaction."""
        query = "INSERT OR REPLACE INTO owed SELECT neighbor, ?, ? FROM neighbors"
        self._db.execute(query, (piece.row, piece.id))

    def cancel(self, ids: Iterable[bytes]) -> None:
        """Owe these pieces to nobody, within the caller's transaction."""
        self._db.executemany("DELETE FROM owed WHERE id = ?", zip(ids))

    def audit(self, neighbor: str, rows: range, held: Iterable[tuple[int, bytes]]) -> None:
        """Owe `neighbor` each live piece in `rows`, except those that it has `held`.

        It writes an entry for each piece in `rows`.
        """
        with self._db:
            self._owe(neighbor, rows)
            self.settle(neighbor, held)

    def settle(self, neighbor: str, held: Iterable[tuple[int, bytes]]) -> None:
        """Record that `neighbor` has folded these pieces, each given by its row and id."""
        with self._db:
            self._db.executemany(
                "DELETE FROM owed WHERE neighbor = ? AND row = ? AND id = ?",
                ((neighbor, row, piece_id) for row, piece_id in held),
            )

    def in_row(self, neighbor: str, row: int) -> bytes | None:
        """Return the id of the piece that `neighbor` is owed in this row, if any."""
        query = "SELECT id FROM owed WHERE neighbor = ? AND row = ?"
        found = self._db.execute(query, (neighbor, row)).fetchone()
        return found[0] if found else None

    def pieces(self, neighbor: str, first_row: int, limit: int) -> list[Piece]:
        """Return a page of the pieces that `neighbor` is owed, by row, except lost ones."""
        found = self._db.execute(
            "SELECT packed FROM owed JOIN pieces USING (id) "
            f"WHERE neighbor = ? AND owed.row >= ? AND {_SENDABLE} ORDER BY owed.row LIMIT ?",
            (neighbor, first_row, limit),
        )
        return [codec.decode(packed, Piece) for (packed,) in found]

    def any_but(self, neighbor: str, rows: Collection[int]) -> bool:
        """Return whether `neighbor` is owed a piece that is not lost, outside these rows."""
        query = f"SELECT row FROM owed WHERE neighbor = ? AND {_SENDABLE} LIMIT ?"
        return any(row not in rows for (row,) in self._db.execute(query, (neighbor, len(rows) + 1)))

    def includes(self, owner: str, segment: int) -> bool:
        """Return whether any piece of this segment is owed to anybody, even a lost one."""
        query = "SELECT 1 FROM pieces JOIN owed USING (id) WHERE owner = ? AND segment = ?"
        return bool(self._db.execute(query, (owner, segment)).fetchone())

    def any_of(self, owner: str) -> bool:
        """Return whether any of `owner`'s pieces is owed, and not lost. It may read all entries."""
        query = f"SELECT 1 FROM owed CROSS JOIN pieces USING (id) WHERE owner = ? AND {_SENDABLE}"
        return bool(self._db.execute(query, (owner,)).fetchone())

    def segments(self, owner: str, limit: int) -> list[int]:
        """Return the lowest of `owner`'s segments with a piece that is owed, even a lost one.

        It may read an entry for each of the owner's pieces.
        """
        query = "SELECT DISTINCT segment FROM owed JOIN pieces USING (id) WHERE owner = ?"
        found = self._db.execute(f"{query} ORDER BY 1 LIMIT ?", (owner, limit))
        return [segment for (segment,) in found]

    def count(self) -> int:
        """Count the folds that are owed, except of lost pieces. It reads an entry for each."""
        return int(self._db.execute(f"SELECT count(*) FROM owed WHERE {_SENDABLE}").fetchone()[0])

    def _owe(self, neighbor: str, rows: range) -> None:
        self._db.execute(
            "INSERT OR REPLACE INTO owed SELECT ?, row, id FROM pieces "
            "WHERE cluster = ? AND row >= ? AND row < ? AND NOT retiring",
            (neighbor, self._cluster, rows.start, rows.stop),
        )
