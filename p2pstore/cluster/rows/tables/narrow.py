"""The folds that have fewer blocks than the cluster's δ, as those from before it was raised do."""

import sqlite3

from p2pstore.model.manifest import Manifest


class NarrowFolds:
    """The row index's table of such folds, with the blocks that each has."""

    def __init__(self, database: sqlite3.Connection, delta: int) -> None:
        """With a `delta` of 0 none is ever listed, and nothing is stored."""
        self._db = database
        self._delta = delta
        if delta:
            database.execute(
                "CREATE TABLE IF NOT EXISTS narrow "
                "(row INTEGER, cluster TEXT, blocks INTEGER, PRIMARY KEY (row, cluster))"
            )

    def record(self, row: int, manifest: Manifest) -> None:
        """Replace a row's entries, inside the caller's transaction."""
        if self._delta:
            self._db.execute("DELETE FROM narrow WHERE row = ?", (row,))
            for fold in (fold for fold in manifest.folds if len(fold.slots) < self._delta):
                entry = row, fold.piece.cluster, len(fold.slots)
                self._db.execute("INSERT OR REPLACE INTO narrow VALUES (?, ?, ?)", entry)

    def copy(self, row: int, cluster: str, half: str) -> None:
        """List a half's part of a fold as the whole was, inside the caller's transaction."""
        if self._delta:
            query = "INSERT OR REPLACE INTO narrow SELECT row, ?, blocks FROM narrow "
            self._db.execute(f"{query} WHERE row = ? AND cluster = ?", (half, row, cluster))

    def rows(self, cluster: str, rows: range, blocks: int) -> list[int]:
        """Return those of `rows` in which the fold of `cluster` has fewer than so many `blocks`."""
        query = "SELECT row FROM narrow WHERE row >= ? AND row < ? AND cluster = ? AND blocks < ?"
        found = (
            self._db.execute(query, (rows.start, rows.stop, cluster, blocks)) if self._delta else ()
        )
        return [row for (row,) in found]
