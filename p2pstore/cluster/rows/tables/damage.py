"""The rows that lack shards, by kind of damage. It is the queue from which they are repaired."""

import sqlite3
from collections.abc import Collection

_NOT_LOST = "row NOT IN (SELECT row FROM lost)"


class DamagedRows:
    """Queries of the row index, none of which counts lost rows.

    A *kind* of damage is a set of members whose shards a row lacks, with a byte for each.
    """

    def __init__(self, database: sqlite3.Connection, bands: int) -> None:
        self._db = database
        self._bands = bands
        if bands > 1:
            database.execute(
                f"CREATE INDEX IF NOT EXISTS rows_by_band_{bands} ON rows (missing, row % {bands})"
            )

    def __bool__(self) -> bool:
        return self._after(b"") is not None

    def kinds(self) -> dict[bytes, list[int]]:
        """Return each kind, with the bands that have it. It takes a query for each of those."""
        found, kind = {}, b""
        while kind := self._after(kind) or b"":
            found[kind] = self._bands_with(kind) if self._bands > 1 else [0]
        return found

    def count(self, kind: bytes, bands: Collection[int]) -> int:
        """Count the rows of these bands that have this kind. It reads an entry for each."""
        query = f"SELECT count(*) FROM rows WHERE missing = ? AND {self._within(bands)}"
        return int(self._db.execute(query, (kind,)).fetchone()[0])

    def rows(self, kind: bytes, bands: Collection[int], first: int, limit: int) -> list[int]:
        """Return a page of the rows of these bands that have this kind."""
        which = f"missing = ? AND row >= ? AND {self._within(bands)}"
        query = f"SELECT row FROM rows INDEXED BY rows_by_damage WHERE {which} ORDER BY row LIMIT ?"
        return [row for (row,) in self._db.execute(query, (kind, first, limit))]

    def _after(self, kind: bytes) -> bytes | None:
        query = f"SELECT min(missing) FROM rows WHERE missing > ? AND {_NOT_LOST}"
        following: bytes | None = self._db.execute(query, (kind,)).fetchone()[0]
        return following

    def _bands_with(self, kind: bytes) -> list[int]:
        band, found = f"row % {self._bands}", [-1]
        query = f"SELECT {band} FROM rows WHERE missing = ? AND {band} > ? AND {_NOT_LOST} "
        query += f"ORDER BY {band} LIMIT 1"
        while following := self._db.execute(query, (kind, found[-1])).fetchone():
            found += following
        return found[1:]

    def _within(self, bands: Collection[int]) -> str:
        if len(bands) == self._bands:
            return _NOT_LOST
        return f"row % {self._bands} IN ({', '.join(map(str, bands))}) AND {_NOT_LOST}"
