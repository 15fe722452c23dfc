"""Standard input, output and error that lose nothing, however the caller has set them up."""

import io
import os
import sys
from typing import Any, TextIO

from p2pstore.client.transfers import streams


class _Patient(io.RawIOBase):
    """A descriptor that is waited for, and is always written whole.

    Nothing is buffered, so what could not be written does not fail a second time at the exit.
    """

    def __init__(self, descriptor: int, mode: str, name: str) -> None:
        self.name = name
        self._file = io.FileIO(descriptor, mode, closefd=False)

    def fileno(self) -> int:
        return self._file.fileno()

    def isatty(self) -> bool:
        return self._file.isatty()

    def readable(self) -> bool:
        return self._file.readable()

    def writable(self) -> bool:
        return self._file.writable()

    def readinto(self, buffer: Any) -> int:
        data = streams.read_some(self._file, len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def write(self, data: Any) -> int:
        try:
            streams.write_fully(self._file, data)
        except OSError as error:
            raise OSError(error.errno, error.strerror, self.name) from error
        return len(data)


def prepare() -> None:
    """Call it before any file is opened."""
    _occupy_closed_descriptors()
    sys.stdin = _text(sys.stdin, 0, "r", "standard input")
    sys.stdout = _text(sys.stdout, 1, "w", "standard output")
    sys.stderr = _text(sys.stderr, 2, "w", "standard error")


def _occupy_closed_descriptors() -> None:
    """Otherwise the next file or socket would get the number, and with it an object's bytes.

    Input and output are opened the wrong way round, so that using them is still an error.
    """
    for descriptor, flags in enumerate((os.O_WRONLY, os.O_RDONLY, os.O_WRONLY)):
        try:
            os.fstat(descriptor)
        except OSError:
            os.open(os.devnull, flags)  # It takes the lowest number that is free.


def _text(before: TextIO | None, descriptor: int, mode: str, name: str) -> TextIO:
    if before not in (None, (sys.__stdin__, sys.__stdout__, sys.__stderr__)[descriptor]):
        return before  # Redirected by a program that embeds the command.
    return io.TextIOWrapper(
        _Patient(descriptor, mode, name),
        before.encoding if before else None,
        "backslashreplace",
        line_buffering=True,
    )
