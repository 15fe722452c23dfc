"""The rows that may have garbage left. It is the one list from which tidying is tried again.

| Attempts left | The row is opened and tidied |
|---|---|
| Above 0 | At each check of the members, every few seconds |
| 0 | At the next scan. Its garbage has only been noticed so far, or would not go |
"""

import sqlite3

_ATTEMPTS = 3


class UntidyRows:
    """The row index's table of untidy rows, each with the attempts that it has left."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._db = database
        # The first release's index lacks it. It gives such a row a fingerprint of no files.
        database.execute(
            "CREATE TABLE IF NOT EXISTS untidy (row INTEGER PRIMARY KEY, attempts INTEGER)"
        )
        database.execute("CREATE INDEX IF NOT EXISTS untidy_due ON untidy (row) WHERE attempts")

    def __contains__(self, row: int) -> bool:
        return bool(self._db.execute("SELECT 1 FROM untidy WHERE row = ?", (row,)).fetchone())

    def note(self, row: int) -> None:
        """List a row for the next scan, unless it is listed."""
        if row not in self:
            self._set(row, 0)

    def retry_soon(self, row: int) -> None:
        """List a row for the next few checks of the members, unless it has attempts left."""
        query = "SELECT 1 FROM untidy WHERE row = ? AND attempts"
        if not self._db.execute(query, (row,)).fetchone():
            self._set(row, _ATTEMPTS)

    def count_attempt(self, row: int) -> None:
        with self._db:
            query = "UPDATE untidy SET attempts = attempts - 1 WHERE row = ? AND attempts"
            self._db.execute(query, (row,))

    def discard(self, row: int) -> None:
        if row in self:
            with self._db:
                self._db.execute("DELETE FROM untidy WHERE row = ?", (row,))

    def due(self, limit: int) -> list[int]:
        """Return the lowest rows that have attempts left, up to `limit` of them."""
        query = "SELECT row FROM untidy WHERE attempts ORDER BY row LIMIT ?"
        return [row for (row,) in self._db.execute(query, (limit,))]

    def within(self, rows: range) -> set[int]:
        query = "SELECT row FROM untidy WHERE row >= ? AND row < ?"
        return {row for (row,) in self._db.execute(query, (rows.start, rows.stop))}

    def _set(self, row: int, attempts: int) -> None:
        with self._db:
            self._db.execute("INSERT OR REPLACE INTO untidy VALUES (?, ?)", (row, attempts))
