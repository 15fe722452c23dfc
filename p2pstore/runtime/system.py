"""The runtime of a real machine."""

import ctypes
import fcntl
import os
import resource
import sqlite3
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from p2pstore.errors import RefusedError
from p2pstore.runtime.seam import Buffer, Runtime, Space, Stamp
from p2pstore.runtime.threads import Threads

_OPEN_FILES = 8192


def _stamp(status: os.stat_result) -> Stamp:
    return Stamp(status.st_size, status.st_mtime_ns, status.st_ino)


def _flush(descriptor: int) -> None:
    if sys.platform == "darwin":  # There, fsync stops at the drive's cache.
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    else:
        os.fsync(descriptor)


class _SystemFile:
    def __init__(self, path: Path, flags: int) -> None:
        self.descriptor = os.open(path, flags, 0o600)
        try:
            self.stamp = _stamp(os.fstat(self.descriptor))
        except OSError:
            self.close()
            raise

    def read(self, offset: int, length: int) -> bytes:
        length = max(0, min(length, self.stamp.size - offset))
        data = os.pread(self.descriptor, length, offset)
        while len(data) < length and (
            more := os.pread(self.descriptor, length - len(data), offset + len(data))
        ):
            data += more
        return data

    def close(self) -> None:
        os.close(self.descriptor)


class SystemDisk:
    def open(self, path: Path) -> _SystemFile:
        return _SystemFile(path, os.O_RDONLY)

    def write(self, path: Path, parts: Sequence[Buffer]) -> Stamp:
        with closing(_SystemFile(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)) as file:
            for part in parts:
                rest = memoryview(part)
                while rest:
                    rest = rest[os.write(file.descriptor, rest) :]
            _flush(file.descriptor)
            return _stamp(os.fstat(file.descriptor))

    def write_at(self, path: Path, offset: int, data: bytes) -> None:
        with closing(_SystemFile(path, os.O_WRONLY | os.O_CREAT)) as file:
            while data:
                count = os.pwrite(file.descriptor, data, offset)
                data, offset = data[count:], offset + count
            _flush(file.descriptor)

    def rename(self, source: Path, target: Path) -> None:
        os.replace(source, target)

    def remove(self, path: Path) -> None:
        with suppress(FileNotFoundError):
            os.unlink(path)

    def make_folder(self, path: Path) -> None:
        with suppress(FileExistsError):
            os.mkdir(path, 0o700)

    def sync_folder(self, path: Path) -> None:
        with closing(_SystemFile(path, os.O_RDONLY | os.O_DIRECTORY)) as folder:
            _flush(folder.descriptor)

    def names(self, folder: Path) -> list[str]:
        return sorted(os.listdir(folder))

    def stamp(self, path: Path) -> Stamp:
        return _stamp(os.stat(path))

    def space(self, path: Path) -> Space:
        found = os.statvfs(path)
        free_files = found.f_favail if found.f_files else None
        free, total = found.f_bavail * found.f_frsize, found.f_blocks * found.f_frsize
        return Space(free, total, free_files, os.stat(path).st_dev)

    def database(self, path: Path) -> sqlite3.Connection:
        return sqlite3.connect(path)


@contextmanager
def locked(path: Path, refusal: str) -> Iterator[None]:
    """Hold a lock that ends with the process, or raise `refusal` if another process has it."""
    with open(path, "ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RefusedError(refusal) from None
        yield


def allow_many_files() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < _OPEN_FILES:
        with suppress(ValueError, OSError):
            wanted = _OPEN_FILES if hard < 0 else min(hard, _OPEN_FILES)
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def share_one_heap() -> None:
    """Make glibc reuse large buffers across threads.

    By default each thread keeps its own freed buffers, so memory grows with the number of threads,
    and the largest are unmapped at once, so that each new one is paid for in page faults.
    """
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt and sys.platform == "linux":
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8
        mallopt(arena_max, 1)
        mallopt(mmap_threshold, 32 * 1024 * 1024)
        mallopt(trim_threshold, 64 * 1024 * 1024)


def system_runtime() -> Runtime:
    return Runtime(SystemDisk(), Threads(), os.urandom, time.time_ns)
