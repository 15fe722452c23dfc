"""The shard files of a member that is a local folder.

| File under `rows/F/` | Is                           | After a crash                            |
|----------------------|------------------------------|------------------------------------------|
| `ROW`                | The current shard            | Judged by `row_state.resolve`            |
| `ROW.new`            | A staged shard               | Judged by `row_state.unfinished_commits` |
| `ROW.part`           | A shard that is being mended | Never read, and deleted by the next scan |
| `ROW.half`           | A shard prepared for a split | Put in place or deleted by `halves`      |
"""

import errno
import logging
from collections.abc import Callable, Collection
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import trio

from p2pstore.disks import floors, halves, marker, shard
from p2pstore.disks.files.floor_files import FloorFiles
from p2pstore.disks.files.unflushed import Unflushed
from p2pstore.disks.files.volume import Volume
from p2pstore.disks.floors import Floor
from p2pstore.disks.interface import (
    ROWS_PER_FOLDER,
    Holding,
    MemberError,
    Room,
    Stamps,
)
from p2pstore.disks.jobs import READ_SECONDS, WRITE_SECONDS, Job
from p2pstore.disks.marker import Marker
from p2pstore.disks.shard import Shard, ShardHeader
from p2pstore.errors import CorruptError
from p2pstore.runtime.files import read_file
from p2pstore.runtime.seam import Buffer, File, Stamp, T

log = logging.getLogger(__name__)

_UNREADABLE_SECONDS = 5.0
_MAX_ROTTEN = 65536
_STAGED = ".new"
_MENDING = ".part"
_DENIED = Stamp(0, 0, 0)
"""The stamp of a file that may not be read. It matches no index, so its row is looked at."""


class FolderMember:
    """The `Member` for a local folder. Each operation returns a `Job`, which has yet to be run.

    What it learns of bad shards is kept in memory only. A shard that fails a checksum is *rotten*,
    and is not usable until its file is replaced. One whose read fails with EIO is *suspect*, since
    that may pass: see `_look`.
    """

    def __init__(self, volume: Volume, root: Path, identity: Marker, unflushed: Unflushed) -> None:
        """`root` has the `rows` and `floors` of the slot `identity`, somewhere on `volume`."""
        self._volume = volume
        self._access = volume.access
        self._unflushed = unflushed
        self.root, self._root = root, str(root)
        self._rows = str(root / marker.ROWS_FOLDER)
        self._floors = FloorFiles(volume.disk, root, identity, unflushed)
        self._marker = volume.guard
        self._disk = volume.disk
        self._queue = volume.queue
        self._identity = identity
        self._durable_folders: set[int] = set()
        self._rotten: dict[int, Stamp] = {}
        self._suspects: dict[int, float] = {}
        self._mending: set[int] = set()

    def probe(self, row: int) -> Job[Holding]:
        def probe() -> Holding:
            if row in self._unflushed.staged or row in self._unflushed.current:
                self._write_again(row)
            current, whole, stamp = self._inspect(row, self._path(row), verify=bool(suspect))
            staged, _, staged_stamp = self._inspect(row, self._path(row, _STAGED), verify=False)
            floor = self._floors.get(row)
            # Checked last, so that "no file" cannot mean that the disk has just gone.
            self._marker.check()
            usable = whole and self._rotten.get(row) != stamp
            if suspect:
                self._suspects.pop(row, None)
            return Holding(current, usable, staged, (stamp, staged_stamp), floor)

        suspect = self._suspects.get(row, 0.0)
        if suspect and suspect > trio.current_time():
            raise MemberError("its shard cannot be read just now")
        return self._look(row, probe)

    def read(self, row: int, offset: int, length: int) -> Job[tuple[ShardHeader, Buffer]]:
        def read() -> tuple[ShardHeader, Buffer]:
            with closing(self._disk.open(self._path(row))) as file:
                try:
                    opened = self._parse(row, file)
                    return opened.header, opened.read(offset, length)
                except CorruptError as error:
                    self._condemn(row, file.stamp, error)
                    raise

        return self._look(row, read)

    def stage(self, header: ShardHeader, body: Buffer, reserve: int) -> Job[Stamp]:
        def stage() -> Stamp:
            path, unflushed = self._path(header.row, _STAGED), self._unflushed
            with unflushed.unless_done(unflushed.staged, header.row):
                stamp = self._write(path, header, body, reserve)
                self._disk.sync_folder(self._folder_of(header.row))
            return stamp

        assert self._is_own(header)
        return self._queue.job(stage, WRITE_SECONDS)

    def mend(self, header: ShardHeader, body: Buffer, reserve: int) -> Job[Stamp]:
        def mend() -> Stamp:
            # Not staged: a torn file of a committed generation would be taken for a whole one.
            path, partial = self._path(header.row), self._path(header.row, _MENDING)
            self._mending.add(header.row)
            try:
                stamp = self._write(partial, header, body, reserve)
                self._disk.rename(partial, path)
            finally:
                self._mending.discard(header.row)
            self._flush_current(header.row)
            return stamp

        assert self._is_own(header)
        return self._queue.job(mend, WRITE_SECONDS)

    def try_write(self) -> Job[None]:
        return self._volume.try_write()

    def room(self) -> Job[Room]:
        return self._volume.room()

    def prepare(self, header: ShardHeader, body: Buffer, reserve: int) -> Job[None]:
        def prepare() -> None:
            self._write(self._path(header.row, halves.SUFFIX), header, body, reserve)
            self._disk.sync_folder(self._folder_of(header.row))

        return self._queue.job(prepare, WRITE_SECONDS)

    def unprepare(self, row: int | None) -> Job[None]:
        def unprepare() -> None:
            self._marker.check()
            if row is None:
                halves.discard(self._disk, self.root)
            else:
                self._disk.remove(self._path(row, halves.SUFFIX))
                self._disk.sync_folder(self._folder_of(row))

        return self._queue.job(unprepare, halves.SECONDS if row is None else WRITE_SECONDS)

    def commit(self, row: int) -> Job[None]:
        def commit() -> None:
            self._marker.check()
            self._disk.rename(self._path(row, _STAGED), self._path(row))
            self._flush_current(row)
            self._access.note_shard(self._path(row))

        return self._queue.job(commit, WRITE_SECONDS)

    def remove(self, row: int, *, current: bool) -> Job[None]:
        def remove() -> None:
            self._marker.check()
            self._disk.remove(self._path(row, _STAGED))
            if current:
                self._disk.remove(self._path(row, _MENDING))
                self._disk.remove(self._path(row))
                self._flush_current(row)
            else:
                self._disk.sync_folder(self._folder_of(row))
            self._unflushed.staged.discard(row)

        return self._queue.job(remove, WRITE_SECONDS)

    def set_floor(self, row: int, floor: Floor) -> Job[None]:
        def set_floor() -> None:
            self._marker.check()
            self._volume.make_tree(self.root)
            self._floors.put(row, floor)

        return self._queue.job(set_floor, WRITE_SECONDS)

    def folders(self) -> Job[list[int]]:
        def folders() -> list[int]:
            names = {*self._names(self._rows), *self._names(f"{self._root}/{floors.FOLDER}")}
            return sorted(int(name) for name in names if shard.FOLDER_NAME.fullmatch(name))

        return self._queue.job(folders, READ_SECONDS)

    def occupied(self, folder: int) -> Job[list[int]]:
        def occupied() -> list[int]:
            floored = self._floors.rows(folder)
            files = map(shard.FILE_NAME.fullmatch, self._names(self._folder(folder)))
            return sorted({*floored, *(int(match[1]) for match in files if match)})

        return self._queue.job(occupied, WRITE_SECONDS)

    def scan(self, folder: int) -> Job[dict[int, Stamps]]:
        def scan() -> dict[int, Stamps]:
            found: dict[int, Stamps] = {}
            for name in self._names(self._folder(folder)):
                match = shard.FILE_NAME.fullmatch(name)
                if match and match[2] == _MENDING:
                    self._discard_partial(int(match[1]))
                elif match and match[2] != halves.SUFFIX:
                    path = f"{self._folder(folder)}/{name}"
                    try:
                        stamp = self._disk.stamp(path) if self._access.can_read(path) else _DENIED
                    except FileNotFoundError:
                        continue
                    self._access.note_shard(path)
                    current, staged = found.get(int(match[1]), (None, None))
                    found[int(match[1])] = (current, stamp) if match[2] else (stamp, staged)
            self._flush_leftovers(folder, shards=bool(found))
            return found

        return self._queue.job(scan, WRITE_SECONDS)

    def read_layout(self) -> Job[bytes]:
        return self._volume.read_layout()

    def keep_layout(self, content: bytes) -> Job[None]:
        return self._volume.keep_layout(content)

    def keep_copy(self, content: bytes) -> Job[None]:
        return self._volume.keep_copy(content)

    def prune(self, codes: Collection[int]) -> Job[bool]:
        return self._volume.prune(codes)

    def erase(self) -> Job[None]:
        return self._volume.erase()

    def _is_own(self, header: ShardHeader) -> bool:
        return (header.cluster, header.member) == (self._identity.cluster, self._identity.member)

    def _flush_leftovers(self, folder: int, *, shards: bool) -> None:
        """Flush a folder's renames and floors, unless the file system is read-only or cannot.

        A killed process may have left some that are visible, but not durable.
        """
        try:
            if shards:
                self._disk.sync_folder(self._folder(folder))
            self._floors.flush(folder)
        except OSError as error:
            if error.errno not in (errno.EROFS, errno.EINVAL):
                raise

    def _flush_current(self, row: int) -> None:
        """Flush a change of the row's current file, and if that fails, note it in `Unflushed`."""
        with self._unflushed.unless_done(self._unflushed.current, row):
            self._disk.sync_folder(self._folder_of(row))

    def _write_again(self, row: int) -> None:
        """Make the disk agree with what is visible of a row whose flush failed.

        The staged file is removed. The current one is copied, renamed into place and flushed.
        """
        self._marker.check()
        if row in self._unflushed.staged:
            with suppress(FileNotFoundError):
                self._disk.stamp(self._path(row, _STAGED))
                self._disk.remove(self._path(row, _STAGED))
            self._unflushed.staged.discard(row)
        if row in self._unflushed.current:
            path, partial = self._path(row), self._path(row, _MENDING)
            self._mending.add(row)
            try:
                content = read_file(self._disk, Path(path))
            except FileNotFoundError:
                pass
            else:
                self._disk.write(partial, [content])
                self._disk.rename(partial, path)
            finally:
                self._mending.discard(row)
            self._flush_current(row)

    def _discard_partial(self, row: int) -> None:
        """Delete what an interrupted mend left. Errors are ignored, as the disk may be read-only.

        A mend that starts between the check and the removal at worst fails, and is tried again.
        """
        if row not in self._mending:
            with suppress(OSError):
                self._disk.remove(self._path(row, _MENDING))

    def _write(self, path: str, header: ShardHeader, body: Buffer, reserve: int) -> Stamp:
        """Write and flush a shard file, but not its folder. A write that fails is removed again."""
        self._marker.check()
        self._unflushed.check_limit()
        self._volume.check_room(reserve, len(body))
        parts, folder = shard.encode(header, body), header.row // ROWS_PER_FOLDER
        if folder not in self._durable_folders:
            self._make_folder(folder)
        try:
            try:
                stamp = self._disk.write(path, parts)
            except FileNotFoundError:
                self._make_folder(folder)
                stamp = self._disk.write(path, parts)
            # Again, because other members or peers may share the disk and have written meanwhile.
            self._volume.check_room(reserve, 0)
        except OSError:
            with suppress(OSError):
                self._disk.remove(path)
            raise
        return stamp

    def _folder(self, folder: int) -> str:
        return f"{self._rows}/{folder}"

    def _folder_of(self, row: int) -> str:
        return f"{self._rows}/{row // ROWS_PER_FOLDER}"

    def _path(self, row: int, suffix: str = "") -> str:
        return f"{self._rows}/{row // ROWS_PER_FOLDER}/{row}{suffix}"

    def _names(self, folder: str) -> list[str]:
        """List a folder, which may be absent. The marker then proves that the disk was there."""
        try:
            names = self._disk.names(folder)
        except FileNotFoundError:
            names = []
        self._marker.check()
        return names

    def _make_folder(self, folder: int) -> None:
        self._volume.make_tree(self.root, again=True)
        for parent, path in ((self._root, self._rows), (self._rows, self._folder(folder))):
            self._disk.make_folder(path)
            self._disk.sync_folder(parent)
        self._durable_folders.add(folder)

    def _parse(self, row: int, file: File) -> Shard:
        """Open a shard as it reads after any splits. Raises CorruptError if it is misplaced."""
        opened = Shard.parse(file)
        header = self._identity.claim(opened.header)
        if header.row != row:
            raise CorruptError("it belongs to another row")
        return opened if header is opened.header else replace(opened, header=header)

    def _look(self, row: int, work: Callable[[], T]) -> Job[T]:
        """Return a job that reads a row, and makes the row suspect if it fails with EIO.

        Such an error may pass. So `probe` refuses the row for a few seconds, and then reads the
        whole shard to find out whether it is bad.
        """

        def suspect(error: OSError) -> None:
            if error.errno == errno.EIO and len(self._suspects) < _MAX_ROTTEN:
                self._suspects.setdefault(row, trio.current_time() + _UNREADABLE_SECONDS)

        return self._queue.job(work, READ_SECONDS, suspect)

    def _condemn(self, row: int, stamp: Stamp, error: Exception) -> None:
        """Remember that the row's file with this stamp is bad. A full list is started afresh."""
        log.warning("%s is bad, and counts as erased: %s", self._path(row), error)
        if len(self._rotten) >= _MAX_ROTTEN:
            self._rotten = {}
        self._rotten[row] = stamp

    def _inspect(
        self, row: int, path: str, *, verify: bool
    ) -> tuple[ShardHeader | None, bool, Stamp | None]:
        """Return a shard file's header, whether it is whole, and its stamp.

        With `verify` the whole body is read too, and a file that fails is condemned.

        | The file                                    | Header              | Whole | Stamp |
        |---------------------------------------------|---------------------|-------|-------|
        | Is absent                                   | None                | No    | None  |
        | Has a damaged or misplaced header           | None                | No    | Its   |
        | Is cut short, or with `verify` has bad data | Its                 | No    | Its   |
        | Gives EIO, with `verify` or while rotten    | Its, if it was read | No    | Its   |
        | Is sound, as far as it was read             | Its                 | Yes   | Its   |

        Any other error is raised, as is one from opening the file, and hides the member.
        """
        try:
            file = self._disk.open(path)
        except FileNotFoundError:
            return None, False, None
        header = None
        with closing(file):
            try:
                header = (opened := self._parse(row, file)).header
                if verify:
                    opened.read(0, header.size)
                return header, opened.whole, file.stamp
            except (CorruptError, OSError) as error:
                proven = verify or self._rotten.get(row) == file.stamp
                if isinstance(error, OSError) and not (proven and error.errno == errno.EIO):
                    raise
                if verify:
                    self._condemn(row, file.stamp, error)
                return header, False, file.stamp
