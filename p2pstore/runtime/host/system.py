"""The runtime of a real machine."""

import ctypes
import fcntl
import os
import resource
import sqlite3
import stat
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from p2pstore.errors import RefusedError
from p2pstore.runtime.host import volumes
from p2pstore.runtime.host.threads import Threads
from p2pstore.runtime.seam import AnyPath, Buffer, Runtime, Space, Stamp, T
from p2pstore.runtime.shortage import is_shortage

_OPEN_FILES = 8192
_SHORTAGE_DELAYS = (0.001, 0.004, 0.015, 0.05, 0.15)


def _stamp(status: os.stat_result) -> Stamp:
    return Stamp(status.st_size, status.st_mtime_ns, status.st_ino)


def _flush(descriptor: int) -> None:
    if sys.platform == "darwin":  # There, fsync stops at the drive's cache.
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    else:
        os.fsync(descriptor)


def _patiently(call: Callable[..., T], *arguments: object) -> T:
    """Descriptors are mostly held for moments, so a lack of them is worth a short wait."""
    for delay in _SHORTAGE_DELAYS:
        try:
            return call(*arguments)
        except OSError as error:
            if not is_shortage(error):
                raise
        time.sleep(delay)
    return call(*arguments)


def _open(path: AnyPath, flags: int, mode: int = 0o600) -> int:
    return _patiently(os.open, path, flags, mode)


def _sync(path: AnyPath, flags: int) -> None:
    descriptor = _open(path, os.O_RDONLY | flags)
    try:
        _flush(descriptor)
    finally:
        os.close(descriptor)


def _write_all(descriptor: int, data: memoryview, offset: int) -> None:
    while data:
        count = os.pwrite(descriptor, data, offset)
        data, offset = data[count:], offset + count


class _SystemFile:
    def __init__(self, path: AnyPath) -> None:
        self.descriptor = _open(path, os.O_RDONLY)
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
    def open(self, path: AnyPath) -> _SystemFile:
        return _SystemFile(path)

    def read(self, path: AnyPath, offset: int, length: int) -> bytes:
        descriptor = _open(path, os.O_RDONLY)
        try:
            return os.pread(descriptor, length, offset)
        finally:
            os.close(descriptor)

    def write(self, path: AnyPath, parts: Sequence[Buffer]) -> Stamp:
        descriptor = _open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        try:
            written = os.writev(descriptor, parts)
            if written < sum(map(len, parts)):
                _write_all(descriptor, memoryview(b"".join(parts))[written:], written)
            _flush(descriptor)
            return _stamp(os.fstat(descriptor))
        except OSError as error:
            error.filename = os.fspath(path)
            raise
        finally:
            os.close(descriptor)

    def write_at(self, path: AnyPath, offset: int, data: bytes) -> None:
        descriptor = _open(path, os.O_WRONLY | os.O_CREAT)
        try:
            _write_all(descriptor, memoryview(data), offset)
            _flush(descriptor)
        except OSError as error:
            error.filename = os.fspath(path)
            raise
        finally:
            os.close(descriptor)

    def rename(self, source: AnyPath, target: AnyPath) -> None:
        os.replace(source, target)

    def remove(self, path: AnyPath) -> None:
        with suppress(FileNotFoundError):
            os.unlink(path)

    def make_folder(self, path: AnyPath) -> None:
        with suppress(FileExistsError):
            os.mkdir(path, 0o700)

    def remove_folder(self, path: AnyPath) -> None:
        with suppress(FileNotFoundError):
            os.rmdir(path)

    def sync_folder(self, path: AnyPath) -> None:
        _sync(path, os.O_DIRECTORY)

    def sync_file(self, path: AnyPath) -> None:
        _sync(path, 0)

    def allows(self, path: AnyPath, *, write: bool) -> bool:
        if not write and os.access(path, os.R_OK):
            return True
        try:
            wanted = os.R_OK | (os.X_OK if stat.S_ISDIR(os.stat(path).st_mode) else 0)
            if write and not os.statvfs(path).f_flag & os.ST_RDONLY:
                wanted |= os.W_OK
            # `access` gives no reason, and the file may just have been removed.
            return os.access(path, wanted) or not os.stat(path)
        except OSError as error:
            return not isinstance(error, PermissionError)

    def names(self, folder: AnyPath) -> list[str]:
        return sorted(_patiently(os.listdir, folder))

    def stamp(self, path: AnyPath) -> Stamp:
        return _stamp(os.stat(path))

    def space(self, path: AnyPath) -> Space:
        return volumes.space(path)

    def lock(self, folder: AnyPath) -> _SystemFile:
        opened = _SystemFile(folder)
        try:
            fcntl.flock(opened.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            opened.close()
            raise
        return opened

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
