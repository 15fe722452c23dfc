"""The rows that repair has set aside, because a piece in them cannot be decoded by anybody.

They no longer count as work that is owed, so they hold up no rebuild. Nothing of them is removed
until an operator gives them up. If the index is lost, repair finds them again.
"""

import sqlite3

from p2pstore.model.spans import Span, coarsen

MAX_SPANS = 64


class LostRows:
    """A row is here for the cluster's `own` piece, or for a neighbor's that its parity holds."""

    def __init__(self, database: sqlite3.Connection, cluster: str) -> None:
        self._db = database
        self._cluster = cluster
        # The first release's index lacks it, and is good all the same.
        database.execute("CREATE TABLE IF NOT EXISTS lost (row INTEGER PRIMARY KEY, own INTEGER)")

    def __contains__(self, row: int) -> bool:
        return bool(self._db.execute("SELECT 1 FROM lost WHERE row = ?", (row,)).fetchone())

    def add(self, row: int, *, own: bool) -> None:
        with self._db:
            self._db.execute("INSERT OR REPLACE INTO lost VALUES (?, ?)", (row, own))

    def discard(self, row: int) -> bool:
        """Whether it was there."""
        if found := row in self:
            with self._db:
                self._db.execute("DELETE FROM lost WHERE row = ?", (row,))
        return found

    def count(self, *, own: bool) -> int:
        query = "SELECT count(*) FROM lost WHERE own = ?"
        return int(self._db.execute(query, (own,)).fetchone()[0])

    def rows(self, first: int, limit: int) -> list[int]:
        query = "SELECT row FROM lost WHERE row >= ? ORDER BY row LIMIT ?"
        return [row for (row,) in self._db.execute(query, (first, limit))]

    def spans(self) -> list[Span]:
        """A few spans that cover the rows whose own piece is lost."""
        found = self._db.execute("SELECT row, row + 1 FROM lost WHERE own")
        return coarsen(found, MAX_SPANS)

    def segments(self) -> dict[str, list[int]]:
        """For each owner, in order, the live segments of which a piece is lost."""
        found: dict[str, list[int]] = {}
        for owner, segment in self._db.execute(
            "SELECT DISTINCT owner, segment FROM lost CROSS JOIN pieces USING (row) "
            "WHERE own AND +cluster = ? AND NOT retiring ORDER BY 1, 2",
            (self._cluster,),
        ):
            found.setdefault(owner, []).append(segment)
        return found
