"""How many connections a listener holds, and which one gives way to the next.

Every connection is an open file, and so is every shard while it is read or written. Each listener
therefore has its own share of the process's limit: no crowd at one port can starve another port,
the disks, or the calls that this peer makes. The shares add up to 60% of what is left after a
fixed reserve.

A listener that is full closes a connection to admit the next one:

| The connection | Gives way |
|---|---|
| Has not introduced itself | First, the oldest, after a short grace |
| Is idle | Only if there is none of those: the one idle for longest, after a second |
| Is at work | Never. Newcomers wait in the kernel's queue |
"""

import logging
import math
import resource
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol, TypeVar

import trio

log = logging.getLogger(__name__)

# Indexes, locks, listeners and the event loop's own.
_RESERVED_FILES = 64
_IDLE_SECONDS = 1.0
_POLL_SECONDS = 0.01
_RETRY_SECONDS = 0.25
_QUIET_SECONDS = 60.0


class Quota(NamedTuple):
    """A listener's `share` of the open files, and the time that a newcomer has to speak."""

    share: float
    least: int
    most: int
    grace_seconds: float

    def connections(self) -> int:
        open_files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        if open_files == resource.RLIM_INFINITY:
            return self.most
        return max(self.least, min(self.most, int((open_files - _RESERVED_FILES) * self.share)))


PEERS = Quota(0.30, 8, 2048, grace_seconds=0.1)
CONTROL = Quota(0.13, 4, 2048, grace_seconds=0.5)
S3 = Quota(0.13, 4, 1024, grace_seconds=0.1)
WEB = Quota(0.04, 4, 1024, grace_seconds=0.1)


class _Closable(Protocol):
    def close(self) -> None: ...


C = TypeVar("C", bound=_Closable)


class Seat:
    """One connection's place at a listener. It begins as a newcomer's."""

    def __init__(self, taken: dict["Seat", None], grace_seconds: float) -> None:
        self.scope = trio.CancelScope()
        self.introduced = False
        self.kept_until = trio.current_time() + grace_seconds
        self._taken = taken
        taken[self] = None

    def work(self) -> None:
        self.introduced, self.kept_until = True, math.inf

    def rest(self) -> None:
        self.introduced, self.kept_until = True, trio.current_time() + _IDLE_SECONDS

    @contextmanager
    def held(self) -> Iterator[None]:
        """The block is cancelled if the connection has to give way."""
        try:
            with self.scope:
                yield
        finally:
            del self._taken[self]


class Seats:
    def __init__(self, count: int, grace_seconds: float) -> None:
        self._count = count
        self._grace_seconds = grace_seconds
        self._taken: dict[Seat, None] = {}
        self._quiet_until: dict[str, float] = {}

    async def serve(
        self, accept: Callable[[], Awaitable[C]], attend: Callable[[C, Seat], Awaitable[None]]
    ) -> None:
        """Accept until cancelled, whatever `accept` fails with. `attend` must hold its seat."""
        async with trio.open_nursery() as nursery:
            while True:
                await trio.lowlevel.checkpoint()
                try:
                    connection = await accept()
                except OSError as error:
                    self._warn(f"cannot accept a connection: {error}")
                    self._close_one()
                    await trio.sleep(_RETRY_SECONDS)
                    continue
                try:
                    await self._make_room()
                except BaseException:
                    connection.close()
                    raise
                nursery.start_soon(attend, connection, Seat(self._taken, self._grace_seconds))

    async def _make_room(self) -> None:
        while len(self._taken) >= self._count:
            self._warn(
                f"a port has all the {self._count} connections that it may, so idle ones are "
                "closed. The number follows the limit on open files (ulimit -n)"
            )
            closed = self._close_one()
            with trio.move_on_after(_POLL_SECONDS):
                while len(self._taken) >= self._count:
                    await trio.sleep(0 if closed else _POLL_SECONDS)

    def _close_one(self) -> bool:
        seat = min(self._taken, key=lambda s: (s.introduced, s.kept_until), default=None)
        if seat is None or seat.kept_until > trio.current_time():
            return False
        seat.scope.cancel()
        return True

    def _warn(self, message: str) -> None:
        if (now := trio.current_time()) >= self._quiet_until.get(message, -math.inf):
            self._quiet_until[message] = now + _QUIET_SECONDS
            log.warning("%s", message)
