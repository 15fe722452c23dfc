"""The part of a catalog that knows which buckets exist."""

import sqlite3
from collections.abc import Callable, Iterator
from functools import lru_cache

from p2pstore import names
from p2pstore.model import codec
from p2pstore.model.spans import Span
from p2pstore.objects.catalog.usage import Usage
from p2pstore.objects.format.bucket_settings import SETTINGS, BucketSettings
from p2pstore.objects.format.records import Bucket
from p2pstore.wire.messages.objects import Attributes, BucketInfo, ObjectInfo, Placement

SCHEMA = """
CREATE TABLE buckets (
    name TEXT, segment INTEGER, revision INTEGER, packed BLOB, PRIMARY KEY (name, segment)
) WITHOUT ROWID;
CREATE INDEX buckets_by_segment ON buckets (segment)
"""
LIVE = "current AND size IS NOT NULL"


class BucketIndex:
    """Every declaration of a bucket in a live segment, and what follows from them.

    The declaration with the highest revision holds, and of equal ones, that in the later segment.
    The caller commits changes. `find` returns the live object of a bucket and a key.
    """

    def __init__(
        self,
        database: sqlite3.Connection,
        usage: Usage,
        find: Callable[[str, str], ObjectInfo | None],
    ) -> None:
        self._db = database
        self._usage = usage
        self._find = find
        # Every put asks several times.
        self.declaration = lru_cache(maxsize=256)(self._declaration)

    def add(self, segment: int, bucket: Bucket) -> None:
        row = bucket.name, segment, bucket.revision, codec.encode(bucket)
        self._db.execute("INSERT OR REPLACE INTO buckets VALUES (?, ?, ?, ?)", row)
        self.declaration.cache_clear()

    def remove(self, span: Span) -> None:
        self._db.execute("DELETE FROM buckets WHERE segment >= ? AND segment < ?", span)
        self.declaration.cache_clear()

    def _declaration(self, name: str) -> Bucket | None:
        """Return the declaration that holds, perhaps a deletion, or None if none is indexed."""
        found = self._declarations(name)
        return codec.decode(found[0][1], Bucket) if found else None

    def exists(self, name: str) -> bool:
        """Whether the bucket exists.

        An object is never hidden, whatever became of its bucket's declaration:

        | The declaration that holds | The bucket exists |
        |---|---|
        | Makes it | Always |
        | Deletes it | If it has a live object |
        | None is indexed | If any record names it |
        """
        if declared := self.declaration(name):
            return not declared.deleted or self.has_objects(name)
        return self._has_records(name)

    def has_objects(self, name: str) -> bool:
        """Whether the bucket has a live object."""
        return bool(self._usage.of(name).objects)

    def settings(self, name: str) -> Attributes | None:
        """Return the bucket's stored settings, or None if it has none.

        A keeper of the first release leaves them behind when it deletes the bucket. They then do
        not count, for that bucket or for a later one of the same name.
        """
        if not (found := self._find(SETTINGS, name)) or not self.exists(name):
            return None
        declared, stored = self.declaration(name), BucketSettings.unpack(found.attributes)
        return None if declared and declared.created_ns != stored.created_ns else found.attributes

    def has_stored_settings(self, name: str) -> bool:
        """Whether any settings are stored under this name, even ones that no longer count."""
        return bool(self._find(SETTINGS, name))

    def quota(self, name: str) -> int | None:
        """Return the most bytes that the bucket may hold, or None if there is no limit."""
        settings = self.settings(name)
        return BucketSettings.unpack(settings).quota if settings else None

    def placement(self, name: str) -> Placement:
        """Return where the bucket's objects go. An internal bucket follows the one it serves."""
        declared = self.declaration(names.served_bucket(name))
        return declared.placement if declared else "home"

    def mentioned(self, after: str = "") -> Iterator[str]:
        """Yield every bucket name in a declaration or a record, in order, with a seek for each."""
        query = (
            "SELECT min(name) FROM (SELECT min(name) AS name FROM buckets WHERE name > ?1 "
            "UNION ALL SELECT min(bucket) FROM records WHERE bucket > ?1)"
        )
        while after := self._db.execute(query, (after,)).fetchone()[0]:
            yield after

    def listed(self, after: str, *, brief: bool) -> Iterator[BucketInfo]:
        """Yield the users' buckets that exist, in order of name. A `brief` one has no figures."""
        for name in self.mentioned(after):
            if not names.is_internal(name) and self.exists(name):
                declared = self.declaration(name) or Bucket(name, 0)
                info = BucketInfo(name, 0, 0, declared.placement, declared.created_ns)
                yield info if brief else self._with_figures(info)

    def needed_from(self, segment: int) -> list[Bucket]:
        """Return the declarations that must be written again before this segment dies.

        Those are the ones that hold. A deletion is needed only while it hides another declaration
        or a record.
        """
        needed = []
        for (name,) in self._db.execute("SELECT name FROM buckets WHERE segment = ?", (segment,)):
            (holder, packed), *others = self._declarations(name)
            bucket = codec.decode(packed, Bucket)
            if holder == segment and (not bucket.deleted or others or self._has_records(name)):
                needed.append(bucket)
        return needed

    def _with_figures(self, info: BucketInfo) -> BucketInfo:
        (objects, size), quota = self._usage.of(info.name), self.quota(info.name)
        uploading = sum(upload.size for upload in self._usage.uploads(info.name).values())
        return codec.replace(info, objects=objects, size=size, quota=quota, uploading=uploading)

    def _declarations(self, name: str) -> list[tuple[int, bytes]]:
        """Return the segment and bytes of the declaration that holds, and of the runner-up."""
        query = "SELECT segment, packed FROM buckets WHERE name = ? ORDER BY revision DESC, 1 DESC"
        return self._db.execute(f"{query} LIMIT 2", (name,)).fetchall()

    def _has_records(self, name: str) -> bool:
        query = "SELECT 1 FROM records WHERE bucket = ? LIMIT 1"
        return bool(self._db.execute(query, (name,)).fetchone())
