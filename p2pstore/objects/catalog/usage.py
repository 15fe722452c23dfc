"""Running totals of what each bucket holds, so that no request has to add up its records.

Triggers keep them, in the transaction that changes a record. They are part of the database, so the
totals stay true even while an earlier release, which knows nothing of them, uses the same file.
"""

import sqlite3
from typing import NamedTuple

from p2pstore import names

# Users' buckets have one total. Each upload has its own: one for its marker, one for its parts.
_ITEM = f"""CASE
    WHEN {{0}}.bucket LIKE '%{names.UPLOADS}' THEN {{0}}.key
    WHEN {{0}}.bucket LIKE '%{names.PARTS}' THEN substr({{0}}.key, 1, instr({{0}}.key, x'2f'))
    ELSE x'' END"""
_LIVE = "{0}.current AND {0}.size IS NOT NULL"
_ROW = f"bucket = {{0}}.bucket AND item = {_ITEM}"
_ADD = f"""WHEN {_LIVE} BEGIN
    INSERT OR IGNORE INTO usage VALUES ({{0}}.bucket, {_ITEM}, 0, 0);
    UPDATE usage SET objects = objects + 1, size = size + {{0}}.size WHERE {_ROW};
END""".format("new")
_SUBTRACT = f"""WHEN {_LIVE} BEGIN
    UPDATE usage SET objects = objects - 1, size = size - {{0}}.size WHERE {_ROW};
    DELETE FROM usage WHERE {_ROW} AND objects = 0;
END""".format("old")
_INSTALL = (
    "BEGIN",
    "CREATE TABLE usage (bucket TEXT, item BLOB, objects INTEGER, size INTEGER, "
    "PRIMARY KEY (bucket, item)) WITHOUT ROWID",
    f"INSERT INTO usage SELECT bucket, {_ITEM.format('r')}, count(*), sum(size) "
    f"FROM records AS r WHERE {_LIVE.format('r')} GROUP BY 1, 2",
    f"CREATE TRIGGER usage_inserted AFTER INSERT ON records {_ADD}",
    f"CREATE TRIGGER usage_restored AFTER UPDATE OF current ON records {_ADD}",
    f"CREATE TRIGGER usage_replaced AFTER UPDATE OF current ON records {_SUBTRACT}",
    f"CREATE TRIGGER usage_deleted AFTER DELETE ON records {_SUBTRACT}",
)


class Total(NamedTuple):
    objects: int
    size: int


class Unfinished(NamedTuple):
    """A multipart upload: the key that it is for, and the bytes in its parts so far."""

    key: str
    size: int


class Usage:
    """The totals of one catalog. If it has none yet, one pass over its records makes them."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._db = database
        if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'usage'").fetchone():
            with database:
                for statement in _INSTALL:
                    database.execute(statement)

    def of(self, bucket: str) -> Total:
        """Return the number and bytes of a bucket's live objects."""
        query = "SELECT coalesce(sum(objects), 0), coalesce(sum(size), 0) FROM usage"
        return Total(*self._db.execute(f"{query} WHERE bucket = ?", (bucket,)).fetchone())

    def size(self, bucket: str, key: str) -> int:
        """Return the bytes in a key's live object, or 0 if it has none."""
        query = (
            "SELECT size FROM records WHERE bucket = ? AND key = ? ORDER BY sequence DESC LIMIT 1"
        )
        found = self._db.execute(query, (bucket, key.encode())).fetchone()
        return int(found[0] or 0) if found else 0

    def live_bytes(self) -> int:
        """Return the bytes in all live objects. It reads an entry for each bucket and upload."""
        return int(self._db.execute("SELECT coalesce(sum(size), 0) FROM usage").fetchone()[0])

    def uploads(self, bucket: str) -> dict[str, Unfinished]:
        """Return a bucket's uploads under way, by id. Parts that have no marker are left out."""
        query = "SELECT item, size FROM usage WHERE bucket = ?"
        sizes = dict(self._db.execute(query, (bucket + names.PARTS,)).fetchall())
        markers = self._db.execute(query, (bucket + names.UPLOADS,)).fetchall()
        return {
            upload: Unfinished(key, sizes.get(names.part_key(upload).encode(), 0))
            for key, upload in (names.split_marker(marker.decode()) for marker, _ in markers)
        }
