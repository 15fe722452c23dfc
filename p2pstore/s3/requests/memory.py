"""Bounds the memory that transfers hold, without letting slow clients keep others waiting."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

import trio

from p2pstore.runtime import tasks
from p2pstore.s3.errors import S3Error

MAX_TRANSFERS = 128
_FULL_SPEED_BYTES = 48 * 1024 * 1024
# A transfer at full speed holds a few pieces, however long it is.
_TRANSFER_BYTES = 24 * 1024 * 1024
_SMALL_BYTES = 256 * 1024
_PATIENCE_SECONDS = 30.0
# A transfer waits for its buffers about as long as a slow link would take to carry them.
_WAITING_BYTES_PER_SECOND = 4 * 1024 * 1024


class Memory:
    def __init__(self) -> None:
        self._buffers = tasks.Budget(_FULL_SPEED_BYTES)
        self._transfers = trio.Semaphore(MAX_TRANSFERS)

    @asynccontextmanager
    async def transfer(self, size: int) -> AsyncIterator[bool]:
        """Gives whether the transfer has to be lean."""
        if size <= _SMALL_BYTES:
            yield False
            return
        async with AsyncExitStack() as held:
            with trio.move_on_after(_PATIENCE_SECONDS) as waiting:
                await held.enter_async_context(self._transfers)
            if waiting.cancelled_caught:
                raise S3Error("SlowDown", f"{MAX_TRANSFERS} large transfers are under way")
            wanted = min(size, _TRANSFER_BYTES)
            with trio.move_on_after(wanted / _WAITING_BYTES_PER_SECOND) as waiting:
                await held.enter_async_context(self._buffers.hold(wanted))
            yield waiting.cancelled_caught
