"""One machine's disks, in memory. Names are durable only once their folder is flushed."""

import errno
import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import count
from pathlib import Path
from random import Random

from p2pstore.runtime.seam import AnyPath, Buffer, Space, Stamp

_TOTAL_BYTES = 1 << 40
_SICKNESS = 0.2


def _error(code: int) -> OSError:
    return OSError(code, os.strerror(code))


@lru_cache(maxsize=4096)
def _parts(path: AnyPath) -> tuple[str, ...]:
    return Path(path).parts[1:]


def _name(path: AnyPath) -> str:
    return _parts(path)[-1]


def _member(parts: Sequence[str]) -> str:
    return parts[2] if len(parts) > 2 and parts[1] == "disks" else ""


@dataclass
class SimulatedFile:
    """It is its own open handle: a write replaces `data`, and never changes it.

    While `data` has not been flushed, `on_disk` is what a power cut would leave.
    """

    data: bytes
    stamp: Stamp
    on_disk: bytes | None = None

    def read(self, offset: int, length: int) -> bytes:
        return self.data[offset : offset + length]

    def close(self) -> None:
        pass


@dataclass
class Folder:
    entries: dict[str, "SimulatedFile | Folder"] = field(default_factory=dict)
    durable: dict[str, "SimulatedFile | Folder"] = field(default_factory=dict)
    pending: list[dict[str, "SimulatedFile | Folder | None"]] = field(default_factory=list)
    holder: "SimulatedDisk | None" = None
    """The process that has locked it."""

    def change(self, names: dict[str, "SimulatedFile | Folder | None"]) -> None:
        _apply(self.entries, names)
        self.pending.append(names)

    def flush(self) -> None:
        self.durable, self.pending = dict(self.entries), []

    def lose_power(self, rng: Random) -> None:
        """Each change since the last flush either happened or did not."""
        for names in self.pending:
            if rng.random() < 0.5:
                _apply(self.durable, names)
        self.entries, self.pending = dict(self.durable), []
        for entry in self.entries.values():
            if isinstance(entry, Folder):
                entry.lose_power(rng)
            elif entry.on_disk is not None:
                entry.data, entry.on_disk = rng.choice([entry.data, entry.on_disk]), None

    def copy(self) -> "Folder":
        """What a backup of it would hold now."""
        entries: dict[str, SimulatedFile | Folder] = {
            name: entry.copy() if isinstance(entry, Folder) else replace(entry, on_disk=None)
            for name, entry in self.entries.items()
        }
        return Folder(entries, dict(entries))

    def files(self, path: str = "") -> Iterator[tuple[str, SimulatedFile]]:
        for name, entry in sorted(self.entries.items()):
            if isinstance(entry, Folder):
                yield from entry.files(f"{path}{name}/")
            else:
                yield path + name, entry


def _apply(
    entries: dict[str, SimulatedFile | Folder], names: dict[str, SimulatedFile | Folder | None]
) -> None:
    for name, entry in names.items():
        if entry is None:
            entries.pop(name, None)
        else:
            entries[name] = entry


@dataclass
class SimulatedLock:
    folder: Folder
    holder: "SimulatedDisk"

    def close(self) -> None:
        if self.folder.holder is self.holder:
            self.folder.holder = None


class Storage:
    """What outlives a process. `full` holds the names of the members whose disk is full."""

    def __init__(self, rng: Random, on_write: Callable[[bytes], None]) -> None:
        self.root = Folder()
        self.full: set[str] = set()
        self.failing: set[str] = set()
        """The members on which any operation may end in an I/O error."""
        self.unflushing: set[str] = set()
        """The members on which a flush may fail, though the change stays in the cache."""
        self.unequal = 0
        """If not 0, each member is a file system of its own, with a size that this decides."""
        self.indexes: dict[Path, bytes] = {}
        self.rng = rng
        self.on_write = on_write
        self.ticks = count(1)

    def folder(self, parts: Sequence[str]) -> Folder:
        folder = self.root
        for part in parts:
            entry = folder.entries.get(part)
            if not isinstance(entry, Folder):
                raise _error(errno.ENOENT)
            folder = entry
        return folder


class SimulatedDisk:
    """One process's view of a machine's storage. After its crash, nothing that it does lands."""

    def __init__(self, storage: Storage, on_crash: Callable[[], None]) -> None:
        self.crash_in = -1
        """The process dies in the middle of the change that takes this to 0."""
        self.dead = False
        self.last_member = ""
        """The member that the last operation was on, if any."""
        self._storage = storage
        self._on_crash = on_crash
        self._databases: dict[Path, sqlite3.Connection] = {}

    def snapshot_indexes(self) -> dict[Path, bytes]:
        return self._storage.indexes | {
            path: db.serialize() for path, db in self._databases.items()
        }

    def open(self, path: AnyPath) -> SimulatedFile:
        file = self._parent(path).entries.get(_name(path))
        if not isinstance(file, SimulatedFile):
            raise _error(errno.ENOENT)
        return SimulatedFile(file.data, file.stamp)

    def read(self, path: AnyPath, offset: int, length: int) -> bytes:
        return self.open(path).read(offset, length)

    def write(self, path: AnyPath, parts: Sequence[Buffer]) -> Stamp:
        data = b"".join(parts)
        if self._is_full(path):
            self._store(path, b"", b"")
            raise _error(errno.ENOSPC)
        return self._store(path, data, self._torn(data, b""))

    def write_at(self, path: AnyPath, offset: int, data: bytes) -> None:
        file = self._parent(path).entries.get(_name(path))
        old = file.data if isinstance(file, SimulatedFile) else b""
        head, replaced, tail = (
            old[:offset].ljust(offset, b"\0"),
            old[offset:][: len(data)],
            old[offset + len(data) :],
        )
        torn = head + self._torn(data, replaced) + tail
        self._store(path, head + data + tail, torn, in_place=True)

    def rename(self, source: AnyPath, target: AnyPath) -> None:
        folder = self._parent(source)
        if _name(source) not in folder.entries:
            raise _error(errno.ENOENT)
        self._step()
        if isinstance(moved := folder.entries[_name(source)], SimulatedFile):
            assert folder is self._parent(target)
            folder.change({_name(target): moved, _name(source): None})
            return
        if (
            isinstance(old := self._parent(target).entries.get(_name(target)), Folder)
            and old.entries
        ):
            raise _error(errno.ENOTEMPTY)
        # A journal makes the two ends of a move durable together.
        for parent, name, entry in (
            (folder, _name(source), None),
            (self._parent(target), _name(target), moved),
        ):
            parent.change({name: entry})
            parent.flush()

    def remove(self, path: AnyPath) -> None:
        try:
            folder = self._parent(path)
        except FileNotFoundError:
            return
        if _name(path) in folder.entries:
            self._step()
            folder.change({_name(path): None})

    def make_folder(self, path: AnyPath) -> None:
        folder = self._parent(path)
        if _name(path) not in folder.entries:
            self._step()
            folder.change({_name(path): Folder()})

    def sync_folder(self, path: AnyPath) -> None:
        folder = self._folder(_parts(path))
        if folder.pending:
            self._step()
            self._flush(path)
            folder.flush()

    def remove_folder(self, path: AnyPath) -> None:
        found = self._parent(path).entries.get(_name(path))
        if isinstance(found, Folder) and found.entries:
            raise _error(errno.ENOTEMPTY)
        self.remove(path)

    def sync_file(self, path: AnyPath) -> None:
        self.open(path)
        file = self._parent(path).entries[_name(path)]
        if isinstance(file, SimulatedFile) and file.on_disk is not None:
            self._step()
            self._flush(path)
            file.on_disk = None

    def allows(self, path: AnyPath, *, write: bool) -> bool:
        return True

    def names(self, folder: AnyPath) -> list[str]:
        return sorted(self._folder(_parts(folder)).entries)

    def stamp(self, path: AnyPath) -> Stamp:
        return self.open(path).stamp

    def space(self, path: AnyPath) -> Space:
        if not (self._storage.unequal and (name := _member(_parts(path)))):
            return Space(_TOTAL_BYTES, _TOTAL_BYTES, None)
        size = _TOTAL_BYTES * (1 + int(name) * self._storage.unequal % 4)
        return Space(size, size, None, int(name))

    def lock(self, folder: AnyPath) -> "SimulatedLock":
        found = self._folder(_parts(folder))
        if found.holder and not found.holder.dead:
            raise _error(errno.EWOULDBLOCK)
        found.holder = self
        return SimulatedLock(found, self)

    def database(self, path: Path) -> sqlite3.Connection:
        disk = self

        class Database(sqlite3.Connection):
            def close(self) -> None:
                if not disk.dead:
                    disk._storage.indexes = disk._storage.indexes | {path: self.serialize()}
                del disk._databases[path]
                super().close()

        database = self._databases[path] = sqlite3.connect(":memory:", factory=Database)
        if saved := self._storage.indexes.get(path):
            database.deserialize(saved)
        return database

    def _folder(self, parts: Sequence[str]) -> Folder:
        if self.dead:
            raise _error(errno.EIO)
        self.last_member = _member(parts)
        if self.last_member in self._storage.failing and self._storage.rng.random() < _SICKNESS:
            raise _error(errno.EIO)
        return self._storage.folder(parts)

    def _flush(self, path: AnyPath) -> None:
        sick = _member(_parts(path)) in self._storage.unflushing
        if sick and self._storage.rng.random() < 2 * _SICKNESS:
            raise _error(errno.EIO)

    def _parent(self, path: AnyPath) -> Folder:
        return self._folder(_parts(path)[:-1])

    def _is_full(self, path: AnyPath) -> bool:
        return _member(_parts(path)) in self._storage.full

    def _torn(self, data: bytes, old: bytes) -> bytes:
        """What a write that is cut off leaves: a part of it, perhaps at the full length."""
        cut = self._storage.rng.randint(0, len(data))
        return data[:cut] + (old[cut:] or bytes(len(data) - cut) * (cut % 2))

    def _store(self, path: AnyPath, data: bytes, torn: bytes, *, in_place: bool = False) -> Stamp:
        """A write that is cut short is torn, or else is whole in the cache and not flushed."""
        folder = self._parent(path)
        file, tick = folder.entries.get(_name(path)), next(self._storage.ticks)
        # After a failed flush, a member writes a file again as it is, with any rot in it.
        is_new = all(data != getattr(entry, "data", None) for entry in folder.entries.values())
        if not isinstance(file, SimulatedFile):
            folder.change({_name(path): (file := SimulatedFile(b"", Stamp(0, tick, tick)))})
        seen = data if tick % 2 else torn
        file.on_disk = (file.on_disk or torn) if in_place else torn
        file.data, file.stamp = seen, Stamp(len(seen), tick, file.stamp.inode)
        if is_new and seen is data and self.crash_in == 1:
            self._storage.on_write(data)
        self._step()
        file.data, file.stamp = data, Stamp(len(data), next(self._storage.ticks), file.stamp.inode)
        if is_new:
            self._storage.on_write(data)
        self._flush(path)
        file.on_disk = None
        return file.stamp

    def _step(self) -> None:
        self.crash_in -= 1
        if self.crash_in == 0:
            self._on_crash()
            raise _error(errno.EIO)
