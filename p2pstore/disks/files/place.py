"""A local folder at which some member may be."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from p2pstore.disks import halves, marker
from p2pstore.disks.files.access import Access, denial
from p2pstore.disks.files.member import FolderMember
from p2pstore.disks.files.unflushed import Unflushed
from p2pstore.disks.files.volume import Volume
from p2pstore.disks.interface import InUse, Member
from p2pstore.disks.jobs import READ_SECONDS, WRITE_SECONDS, JobQueue
from p2pstore.disks.marker import Marker
from p2pstore.errors import RefusedError
from p2pstore.model.lineage import Division
from p2pstore.runtime.folder_lock import FolderLock
from p2pstore.runtime.seam import Runtime, Stamp


class FolderPlace:
    """The `Place` for a local folder.

    A disk must have one writer. So the folder stays locked for as long as `identify` finds a
    marker there that `is_ours`.
    """

    def __init__(self, runtime: Runtime, root: Path, is_ours: Callable[[Marker], bool]) -> None:
        self.name = str(root)
        self._runtime = runtime
        self._disk = runtime.disk
        self._root = root
        self._is_ours = is_ours
        self._access = Access(runtime.disk, root)
        self._unflushed: defaultdict[Path, Unflushed] = defaultdict(Unflushed)
        self._queue = JobQueue(runtime.pool, self._access.note_error)
        self._lock = FolderLock(runtime.disk, root)
        self._stamp: Stamp | None = None
        """Of the marker that was last found, unless this object has written one since."""
        self._swaps = 0
        """How often another copy of a marker was found, as when a backup is mounted over a disk."""

    @property
    def visits(self) -> int:
        return self._access.regained + self._queue.interruptions + self._swaps

    @property
    def trouble(self) -> str:
        return self._access.trouble

    async def identify(self) -> Marker | InUse | str:
        def identify() -> Marker | InUse | str:
            found, path = marker.read(self._disk, self._root), self._root / marker.FILE_NAME
            if not (isinstance(found, Marker) and self._is_ours(found)):
                self._lock.release()
                return found if self._disk.allows(path, write=False) else denial(path)
            try:
                self._lock.take(stamp := self._disk.stamp(path))
            except BlockingIOError:
                return InUse()
            self._swaps += self._stamp not in (None, stamp)
            self._stamp = stamp
            self._access.review()
            return found

        return await self._queue.job(identify, READ_SECONDS)

    def member(self, identity: Marker, slot: int | None = None) -> Member:
        volume, tree = (
            Volume(self._disk, self._queue, self._root, identity, self._access),
            self._root,
        )
        if slot is not None:
            tree, identity = identity.tree(tree, slot), identity.slot(slot)
        return FolderMember(volume, tree, identity, self._unflushed[tree])

    async def check_unused(self, identity: Marker) -> None:
        def check_unused() -> None:
            marker.check_unused(self._disk, self._root, identity)
            if not self._disk.allows(self._root, write=True):
                raise RefusedError(denial(self._root))

        await self._queue.job(check_unused, READ_SECONDS)

    async def mark(self, identity: Marker, *, adopt: bool) -> None:
        """Write the marker `identity`, or raise MemberError if the folder is not that member's.

        | The folder has             | Without `adopt` | With `adopt`                     |
        |----------------------------|-----------------|----------------------------------|
        | This member's marker       | Written         | Written                          |
        | Its own from before a pool | Written         | Written                          |
        | Another marker             | Refused         | Refused                          |
        | No marker that can be read | Refused         | As `marker.check_unused` decides |
        """
        disk, root = self._disk, self._root

        def mark() -> None:
            found = marker.read(disk, root)
            if isinstance(found, Marker) and identity.pooled:
                found = found.in_pool()
            if not (isinstance(found, Marker) and found.is_same(identity)):
                if isinstance(found, Marker):
                    raise RefusedError(f"{root} is another member's disk")
                if not adopt:
                    raise RefusedError(f"{root} has no marker that can be read")
                marker.check_unused(disk, root, identity)
            with self._writing():
                marker.adopt(disk, root, identity)

        await self._queue.job(mark, WRITE_SECONDS)

    async def divide(self, identity: Marker, division: Division, side: str = "") -> None:
        def divide() -> None:
            with self._writing():
                halves.divide(self._disk, self._root, identity, division, side)

        await self._queue.job(divide, halves.SECONDS)

    async def read_copy(self) -> bytes:
        return await self._queue.job(lambda: marker.read_copy(self._disk, self._root), READ_SECONDS)

    def close(self) -> None:
        self._lock.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Hold the folder's lock for the length of the block, unless it is held already."""
        self._stamp = None
        with nullcontext() if self._lock.is_held else sole_writer(self._runtime, self._root):
            yield


@contextmanager
def sole_writer(runtime: Runtime, root: Path) -> Iterator[None]:
    """Lock a member's folder, if it exists, for the length of the block.

    Raises RefusedError if the lock is held elsewhere.
    """
    lock = FolderLock(runtime.disk, root)
    try:
        lock.take(root)
    except BlockingIOError:
        raise in_use(root) from None
    except FileNotFoundError:
        pass
    try:
        yield
    finally:
        lock.close()


def in_use(root: Path | str) -> RefusedError:
    """Return the error for a folder that another process has locked."""
    return RefusedError(f"{root} is {InUse()}, and a disk has one writer: stop that one first")
