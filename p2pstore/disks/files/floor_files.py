"""Reads and writes one member's floors on its disk."""

from contextlib import suppress
from pathlib import Path

from p2pstore.disks import floors
from p2pstore.disks.files.unflushed import Unflushed
from p2pstore.disks.floors import Floor
from p2pstore.disks.interface import ROWS_PER_FOLDER
from p2pstore.disks.marker import Marker
from p2pstore.runtime.seam import Disk


class FloorFiles:
    """The floor files of one member: one for each folder of rows. Every call blocks."""

    def __init__(self, disk: Disk, root: Path, identity: Marker, unflushed: Unflushed) -> None:
        self._disk = disk
        self._root = root
        self._folder = str(root / floors.FOLDER)
        self._identity = identity
        self._history = identity.history
        self._unflushed = unflushed
        self._durable: set[str] = set()
        """The files whose names have been flushed."""

    def get(self, row: int) -> Floor:
        """Return a row's floor, or NO_FLOOR. One that was written before a split counts too."""
        if row in self._unflushed.floors:
            return self._unflushed.floors[row]
        try:
            entry = self._disk.read(*self._place(row), floors.ENTRY_BYTES)
        except FileNotFoundError:
            return floors.NO_FLOOR
        return max(floors.decode(was, row, entry) for was in self._history)

    def put(self, row: int, floor: Floor) -> None:
        """Durably write a row's floor. After an OSError, `get` goes on returning the old one."""
        self._unflushed.check_limit()
        (path, offset), before = self._place(row), self.get(row)
        self._disk.make_folder(self._folder)
        try:
            self._disk.write_at(path, offset, floors.encode(self._identity, row, floor))
            self._flush_name(path)
        except OSError:
            self._unflushed.floors[row] = before
            with suppress(OSError):  # The kernel's cache outlives this process.
                self._disk.write_at(path, offset, floors.encode(self._identity, row, before))
            raise
        self._unflushed.floors.pop(row, None)

    def rows(self, folder: int) -> list[int]:
        """Return the rows of a folder for which an entry was ever written."""
        size = floors.ENTRY_BYTES
        try:
            table = self._disk.read(f"{self._folder}/{folder}", 0, ROWS_PER_FOLDER * size)
        except FileNotFoundError:
            return []
        return [folder * ROWS_PER_FOLDER + at for at, first in enumerate(table[::size]) if first]

    def flush(self, folder: int) -> None:
        """Make durable what an earlier process wrote for this folder's rows."""
        if (path := f"{self._folder}/{folder}") not in self._durable:
            with suppress(FileNotFoundError):
                self._disk.sync_file(path)
                self._flush_name(path)

    def _flush_name(self, path: str) -> None:
        """Flush the directory entries that lead to a floor file, unless that has been done."""
        if path not in self._durable:
            self._disk.sync_folder(self._folder)
            self._disk.sync_folder(self._root)
            self._durable.add(path)

    def _place(self, row: int) -> tuple[str, int]:
        """Return the path and the offset of a row's entry."""
        folder, position = divmod(row, ROWS_PER_FOLDER)
        return f"{self._folder}/{folder}", position * floors.ENTRY_BYTES
