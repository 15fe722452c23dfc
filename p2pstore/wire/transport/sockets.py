"""Streams over non-blocking sockets, with or without TLS.

trio.SSLStream copies through memory buffers and yields for every 16 KiB record. Driving the
socket directly avoids both.
"""

import socket
import ssl
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby

import trio

from p2pstore.errors import InvalidError
from p2pstore.runtime.seam import Buffer, Stream, T
from p2pstore.wire.transport.admission import Quota

# How much one task moves before others get a turn.
_TURN_BYTES = 1024 * 1024
_JOINED_BYTES = 16 * 1024


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    host = host.removeprefix("[").removesuffix("]")
    if not (host and port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 65536):
        raise InvalidError(f"{address[:80]!r} is not an address: write it as HOST:PORT")
    return host, int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


async def bind(address: str) -> socket.socket:
    """A socket that listens. [::] stands for every address, those of IPv4 too."""
    host, port = split_address(address)
    family, *_, target = (await trio.socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))[0]
    both = family == socket.AF_INET6 and target[0] == "::" and socket.has_dualstack_ipv6()
    bound = socket.create_server(target, family=family, backlog=512, dualstack_ipv6=both)
    bound.setblocking(False)
    return bound


async def accept(bound: socket.socket) -> socket.socket:
    while True:
        await trio.lowlevel.wait_readable(bound)
        with suppress(BlockingIOError, ConnectionError):
            return bound.accept()[0]


def _joined(parts: Sequence[Buffer]) -> Iterator[Buffer]:
    """Small parts go out together: each system call may also have to wake the receiver."""
    for small, run in groupby(parts, lambda part: len(part) <= _JOINED_BYTES):
        listed = list(run)
        yield from [b"".join(listed)] if small else listed


class SocketStream:
    def __init__(self, connected: socket.socket) -> None:
        connected.setblocking(False)
        self._socket = connected
        # TLS can make the sender wait to read, or the receiver wait to write.
        self._reading = trio.Lock()
        self._writing = trio.Lock()
        self._moved = 0

    async def authenticate(self) -> str:
        return ""

    async def send(self, *parts: Buffer) -> None:
        for part in _joined(parts):
            rest = memoryview(part)
            while rest:
                count = await self._attempt(self._socket.send, rest[:_TURN_BYTES], writes=True)
                rest = rest[count:]
                await self._share(count)

    async def receive_into(self, buffer: memoryview) -> int:
        count = await self._attempt(self._receive_now, buffer, writes=False)
        await self._share(count)
        return count

    async def receive(self, limit: int) -> bytes:
        data = await self._attempt(self._socket.recv, limit, writes=False)
        await self._share(len(data))
        return data

    async def wait_readable(self) -> None:
        await trio.lowlevel.wait_readable(self._socket)

    def end_sending(self) -> None:
        """Let the other side see the end, and go on receiving. TLS has no such half-close here."""
        if not isinstance(self._socket, ssl.SSLSocket):
            self._socket.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        if self._socket.fileno() != -1:
            trio.lowlevel.notify_closing(self._socket)
            self._socket.close()

    def _receive_now(self, buffer: memoryview) -> int:
        return self._socket.recv_into(buffer)

    async def _share(self, count: int) -> None:
        self._moved += max(count, 4096)
        if self._moved >= _TURN_BYTES:
            self._moved = 0
            await trio.lowlevel.checkpoint()

    async def _attempt(self, operation: Callable[..., T], *arguments: object, writes: bool) -> T:
        while True:
            try:
                return operation(*arguments)
            except (ssl.SSLWantReadError, ssl.SSLWantWriteError, BlockingIOError) as error:
                blocked = isinstance(error, BlockingIOError)
                to_write = writes if blocked else isinstance(error, ssl.SSLWantWriteError)
            async with self._writing if to_write else self._reading:
                if self._socket.fileno() == -1:  # trio would keep this task as a waiter on -1.
                    raise OSError("this side closed the connection")
                wait = trio.lowlevel.wait_writable if to_write else trio.lowlevel.wait_readable
                try:
                    await wait(self._socket)
                except (trio.ClosedResourceError, ValueError) as closed:
                    raise OSError("this side closed the connection") from closed


class SocketListener:
    def __init__(
        self,
        bound: socket.socket,
        address: str,
        wrap: Callable[[socket.socket], Stream],
        quota: Quota,
    ) -> None:
        bound.setblocking(False)
        self.quota = quota
        self._socket = bound
        self._wrap = wrap
        self.address = address

    async def accept(self) -> Stream:
        while True:
            connected = await accept(self._socket)
            with suppress(OSError):  # The caller has already gone.
                return self._wrap(connected)
            connected.close()

    def close(self) -> None:
        self._socket.close()
