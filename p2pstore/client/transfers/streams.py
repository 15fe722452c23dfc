"""Blocking reads and writes of files that may be in non-blocking mode.

That mode belongs to the open pipe or terminal, and so to every process that shares it: a parent
may have set it, and it is not ours to clear. A file that is not ready is waited for instead.
"""

import errno
import io
import os
import select
import stat
from contextlib import suppress
from typing import Any, Protocol

from p2pstore.errors import InvalidError
from p2pstore.runtime.seam import Buffer


class Readable(Protocol):
    def read(self, size: int, /) -> bytes | None: ...


class Writable(Protocol):
    def write(self, data: Buffer, /) -> int | None: ...


def read_some(file: Readable, size: int) -> bytes:
    """At least one byte, or none at the end of the file."""
    while True:
        with suppress(BlockingIOError):
            if (part := file.read(size)) is not None:
                if not isinstance(part, bytes | bytearray):
                    raise InvalidError("the file must be opened in binary mode")
                return part
        _wait(file, select.POLLIN)


def read_fully(file: Readable, size: int) -> bytes:
    """`size` bytes, or fewer at the end of the file."""
    parts = []
    while size > 0 and (part := read_some(file, size)):
        parts.append(part)
        size -= len(part)
    return b"".join(parts)


def write_fully(file: Writable, data: Buffer) -> None:
    rest = memoryview(data)
    while rest:
        try:
            count = file.write(rest)
        except BlockingIOError as error:
            count = getattr(error, "characters_written", 0)
        if count is None and not isinstance(file, io.RawIOBase):
            # From a raw file None means "nothing", and from a plain object it means "all".
            if (descriptor := _descriptor(file)) is not None and not os.get_blocking(descriptor):
                raise InvalidError("the file is non-blocking, and does not say how much it wrote")
            return
        if not count:
            _wait(file, select.POLLOUT)
        rest = rest[count or 0 :]


def bytes_left(file: object) -> int:
    """How much there is to read, or 0 if only reading can tell, as of a pipe or a gzip file."""
    if not isinstance(file, io.IOBase) or not isinstance(getattr(file, "raw", file), io.FileIO):
        return 0
    status = os.fstat(file.fileno())
    if stat.S_ISBLK(status.st_mode):
        position, end = file.tell(), file.seek(0, os.SEEK_END)
        return end - file.seek(position)
    return max(0, status.st_size - file.tell()) if stat.S_ISREG(status.st_mode) else 0


def _descriptor(file: Any) -> int | None:
    try:
        return int(file.fileno())
    except (AttributeError, OSError):
        return None


def _wait(file: object, event: int) -> None:
    if (descriptor := _descriptor(file)) is None:
        raise BlockingIOError(errno.EAGAIN, "the file is not ready, and cannot be waited for")
    poller = select.poll()
    poller.register(descriptor, event)
    poller.poll()
