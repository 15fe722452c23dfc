"""The rows that repair has set aside, because a piece in them cannot be decoded by anybody.

They no longer count as work that is owed, so they hold up no rebuild. Nothing of them is removed
until an operator gives them up. If the index is lost, repair finds them again.
"""

import sqlite3

from p2pstore.model.spans import Span, coarsen

MAX_SPANS = 64


class LostRows:
    """The row index's table of lost rows.

    A row is listed as `own` if the cluster's own piece is lost, and otherwise for a neighbor's
    piece that its parity holds. `count`, `spans` and `segments` read an entry for each lost row.
    """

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
        """Take a row off the list, and return whether it was on it."""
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
        """Return at most MAX_SPANS spans that cover the rows whose own piece is lost.

        They are gossiped, so they are kept few, even if they then cover other rows too.
        """
        found = self._db.execute("SELECT row, row + 1 FROM lost WHERE own")
        return coarsen(found, MAX_SPANS)

    def segments(self) -> dict[str, list[int]]:
        """Return, for each owner and in order, the live segments of which a piece is lost."""
        found: dict[str, list[int]] = {}
        for owner, segment in self._db.execute(
            "SELECT DISTINCT owner, segment FROM lost CROSS JOIN pieces USING (row) "
            "WHERE own AND +cluster = ? AND NOT retiring ORDER BY 1, 2",
            (self._cluster,),
        ):
            found.setdefault(owner, []).append(segment)
        return found
