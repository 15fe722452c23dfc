"""Makes, sets and deletes the buckets of a namespace that this peer keeps."""

from collections.abc import Callable

from blake3 import blake3

from p2pstore import names
from p2pstore.errors import IncompleteError, NoBucketError, NotEmptyError
from p2pstore.model import codec
from p2pstore.model.manifest import DELETING
from p2pstore.objects.catalog.bucket_index import BucketIndex
from p2pstore.objects.format import bucket_settings
from p2pstore.objects.format.bucket_settings import SETTINGS
from p2pstore.objects.format.records import Bucket, Delete, Put
from p2pstore.objects.read.indexer import Indexer
from p2pstore.objects.write.packer import Entry, Packer
from p2pstore.wire.messages.objects import Attributes, Placement, Unprotected


class Buckets:
    """Writes the declarations of buckets, and checks for other writes that a bucket exists.

    A deletion counts from the moment that it is queued, so that a later put either fails or
    declares the bucket again. A method that needs the whole catalog raises an IncompleteError if
    something unread may bear on the bucket.
    """

    def __init__(
        self, index: BucketIndex, indexer: Indexer, packer: Packer, now_ns: Callable[[], int]
    ) -> None:
        self._index = index
        self._indexer = indexer
        self._packer = packer
        self._now_ns = now_ns
        self._deleting: dict[str, Entry] = {}

    def is_spread(self, name: str) -> bool:
        """Whether the bucket's new objects are to be spread.

        Until its declaration has been indexed, they stay in this cluster.
        """
        return self._index.placement(name) == "spread"

    def undeclared(self, name: str) -> list[Bucket]:
        """Return the declaration, if any, that a write must carry for the bucket to exist."""
        old = self._tombstone(name) or self._index.declaration(name)
        if old:
            return [Bucket(name, self._now_ns(), revision=old.revision + 1)] if old.deleted else []
        known = names.is_internal(name) or self._index.exists(name)
        return [] if known else [Bucket(name, self._now_ns())]

    async def require(self, name: str) -> None:
        """Raise a NoBucketError unless the bucket exists. If it seems not to, read every table."""
        if not self._index.exists(names.served_bucket(name)):
            await self._read_all(name)
        self.check(name)

    def check(self, name: str) -> None:
        """Raise a NoBucketError unless the catalog has the bucket, and no deletion is queued."""
        name = names.served_bucket(name)
        if self._tombstone(name) or not self._index.exists(name):
            raise NoBucketError(f"there is no bucket named {name}: `bucket create` makes one")

    async def create(self, name: str, placement: Placement | None) -> tuple[Unprotected, ...]:
        """Make a bucket or change its placement. Nothing is written if it is so already."""
        if placement or self.undeclared(name):
            await self._read_all(name)  # It may have been declared, or deleted, out of sight.
        buckets = self.undeclared(name)
        if placement and (buckets or placement != self._index.placement(name)):
            old = next(iter(buckets), self._index.declaration(name)) or Bucket(name, self._now_ns())
            buckets = [codec.replace(old, placement=placement, revision=old.revision + 1)]
        return await self._packer.write(Entry(buckets=buckets)) if buckets else ()

    async def change_settings(self, name: str, change: Attributes) -> tuple[Unprotected, ...]:
        """Change the settings that `change` names, or raise a NoBucketError.

        The settings name the bucket by when it was made. So it is declared again beside them, above
        any declaration that a keeper would make for a put while it has yet to read this one.
        """
        bucket_settings.check_change(change)
        await self._read_all(name)
        while entry := self._packer.declaring(name):
            await entry.done.wait()
        self.check(name)
        now = self._now_ns()
        old = next(iter(self.undeclared(name)), self._index.declaration(name)) or Bucket(name, now)
        before = self._index.settings(name) or Attributes()
        after = bucket_settings.changed(before, change, old.created_ns)
        record = Put(0, SETTINGS, name, 0, blake3().digest(), now, (), after)
        declared = codec.replace(old, revision=old.revision + 1)
        # Like a delete, it may use the reserve: a full disk is when a quota is wanted.
        return await self._packer.write(Entry(b"", [record], [declared], urgency=DELETING))

    async def delete(self, name: str) -> tuple[Unprotected, ...]:
        """Delete an empty bucket and its settings, or raise a NoBucketError or NotEmptyError.

        It waits for the writes to the bucket that are under way, since one may put an object in it.
        """
        await self._read_all(name)
        while not self._index.has_objects(name) and (
            entry := self._packer.writing(name) or self._packer.writing(SETTINGS, name)
        ):
            await entry.done.wait()
        self.check(name)
        if self._index.has_objects(name):
            raise NotEmptyError(f"the bucket {name} has objects: delete them first")
        old = self._index.declaration(name) or Bucket(name, 0)
        gone = Bucket(name, 0, revision=old.revision + 1, deleted=True)
        self._deleting = {n: entry for n, entry in self._deleting.items() if self._tombstone(n)}
        records = [Delete(0, SETTINGS, name)] if self._index.has_stored_settings(name) else []
        self._deleting[name] = Entry(b"", records, [gone], urgency=DELETING)
        return await self._packer.write(self._deleting[name])

    def _tombstone(self, name: str) -> Bucket | None:
        """Return the bucket's deletion if one is being written, even if its caller has given up."""
        entry = self._deleting.get(name)
        return entry.buckets[0] if entry and not entry.done.is_set() else None

    async def _read_all(self, name: str) -> None:
        problem = "" if self._indexer.complete else await self._indexer.read_all()
        if problem and self._indexer.may_hide(name):
            raise IncompleteError(f"cannot tell what the bucket {name} holds: {problem}")
