"""A small file that is replaced whole."""

from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

import trio

from p2pstore.errors import UnwritableError
from p2pstore.runtime.files import read_file, replace_file
from p2pstore.runtime.seam import Runtime


class Cell:
    """`mirror` is given each new content once that is durable, and before `store` returns."""

    def __init__(
        self,
        runtime: Runtime,
        path: Path,
        mirror: Callable[[bytes], Awaitable[None]] | None = None,
    ) -> None:
        self.path = path
        self._mirror = mirror
        self._runtime = runtime
        self._writing = trio.StrictFIFOLock()

    def load(self) -> bytes:
        return read_file(self._runtime.disk, self.path)

    async def store(self, content: bytes) -> None:
        """Durable on return. Once begun it is not cancelled, so the caller learns the outcome."""
        async with self._writing:
            with trio.CancelScope(shield=True):
                write = partial(replace_file, self._runtime.disk, self.path, content)
                try:
                    await self._runtime.offload(write)
                except OSError as error:
                    raise UnwritableError(f"cannot write {self.path}: {error.strerror}") from error
                if self._mirror:
                    await self._mirror(content)
