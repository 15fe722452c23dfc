"""A client's connection to its peer, opened when needed and again after the peer restarts."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path

import trio

from p2pstore.errors import P2PStoreError, ProtocolError, UnreachableError
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Buffer, Stream
from p2pstore.wire.messages.objects import LEASE_SECONDS, KeepLease, Unprotected
from p2pstore.wire.request import R, Request
from p2pstore.wire.transport import control
from p2pstore.wire.transport.caller import Caller
from p2pstore.wire.transport.frames import Framer, Traffic

_SILENCE_SECONDS = 60.0
_RELEASE_SECONDS = 2.0


class P2PStoreWarning(UserWarning):
    """A write is not fully protected yet, or a read may not show the latest write."""


def warn_with_python(message: str) -> None:
    warnings.warn(message, P2PStoreWarning, stacklevel=2)


class Channel(ABC):
    """A way to call a peer as the owner of its home."""

    warn: Callable[[str], None]

    async def call(self, request: Request[R], payload: Buffer = b"") -> R:
        return (await self.exchange(request, payload))[0]

    @abstractmethod
    async def exchange(self, request: Request[R], payload: Buffer = b"") -> tuple[R, Buffer]:
        """The reply, and its payload."""

    async def fill(self, request: Request[R], room: memoryview | None) -> Buffer:
        """The reply's payload. That is `room` itself, if it could be received straight into it."""
        return (await self.exchange(request))[1]

    def report(self, unprotected: Iterable[Unprotected]) -> None:
        for neighbor, reason in ((item.neighbor, item.reason) for item in unprotected):
            self.warn(f"stored, but not yet protected by {neighbor} ({reason}). The fold is owed")

    @asynccontextmanager
    async def leased(self, owner: str, lease: bytes) -> AsyncIterator[None]:
        """Keep a lease alive, however slowly the caller's own file or pipe moves."""

        async def renew() -> None:
            while True:
                await trio.sleep(LEASE_SECONDS / 5)
                with suppress(P2PStoreError):
                    await self.call(KeepLease(owner, lease, keep=True))

        try:
            async with tasks.background() as nursery:
                nursery.start_soon(renew)
                yield
        finally:
            with trio.move_on_after(_RELEASE_SECONDS, shield=True), suppress(P2PStoreError):
                await self.call(KeepLease(owner, lease, keep=False))


class Session(Channel):
    def __init__(
        self,
        home: Path,
        nursery: trio.Nursery,
        warn: Callable[[str], None],
        dial: Callable[[Path], Awaitable[Stream]] = control.dial,
    ) -> None:
        self._open = dial
        self.warn = warn
        self._home = home
        self._nursery = nursery
        self._caller: Caller | None = None
        self._dialling = trio.Lock()

    async def exchange(self, request: Request[R], payload: Buffer = b"") -> tuple[R, Buffer]:
        return await (await self.connected()).exchange(request, payload)

    async def fill(self, request: Request[R], room: memoryview | None) -> Buffer:
        return (await (await self.connected()).exchange(request, into=room))[1]

    async def connected(self) -> Caller:
        if self._caller and not self._caller.failure:
            return self._caller
        async with self._dialling:
            if not self._caller or self._caller.failure:
                self._caller = await self._dial()
            return self._caller

    async def _dial(self) -> Caller:
        name = f"the peer in {self._home}"
        try:
            with trio.fail_after(_SILENCE_SECONDS):
                stream = await self._open(self._home)
                framer = Framer(stream, Traffic())
                try:
                    await framer.greet()
                except BaseException:
                    stream.close()
                    raise
        except PermissionError as error:
            raise UnreachableError(f"{name} answers only the user who owns that folder") from error
        except trio.TooSlowError as error:
            raise UnreachableError(f"{name} does not answer: see its log") from error
        except ProtocolError as error:
            raise UnreachableError(f"{name} cannot be used: {error}") from error
        except (OSError, EOFError) as error:
            raise UnreachableError(
                f"no peer is running in {self._home}: start it with `serve` or `local up`, "
                "or pick another with --home"
            ) from error
        caller = Caller(framer, lambda: name, _SILENCE_SECONDS)

        async def attend() -> None:
            with closing(stream):
                await caller.run()

        self._nursery.start_soon(attend)
        return caller
