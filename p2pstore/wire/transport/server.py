"""The answering side: accepts connections, and runs a handler for each call."""

import logging
import math
from collections.abc import Awaitable, Callable
from contextlib import closing
from typing import Any, NamedTuple, TypeAlias, TypeVar

import trio

from p2pstore.errors import (
    CorruptError,
    InvalidError,
    P2PStoreError,
    ProtocolError,
    UnreachableError,
    UnsupportedError,
)
from p2pstore.model import codec
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Buffer, Listener, Stream
from p2pstore.wire.request import Request
from p2pstore.wire.transport import admission, frames
from p2pstore.wire.transport.admission import Seat, Seats
from p2pstore.wire.transport.frames import Beat, Call, Failure, Framer, Reply, Traffic
from p2pstore.wire.transport.sockets import SocketListener

log = logging.getLogger(__name__)

HANDSHAKE_SECONDS = 10.0
MAX_HANDSHAKES = 128
_MAX_MESSAGE_CHARACTERS = 8192
_BEAT_SECONDS = 1.0
_SEND_SECONDS = 300.0
_MAX_CALL_SECONDS = 7 * 24 * 3600.0
_PAYLOAD_BUDGET_BYTES = 25 * 1024 * 1024

Q = TypeVar("Q", bound=Request[Any])


class Incoming(NamedTuple):
    sender: str
    payload: Buffer


class Loaded(NamedTuple):
    """A reply with a payload."""

    reply: object
    payload: Buffer


Handler: TypeAlias = Callable[[Q, Incoming], Awaitable[object]]
Dispatch: TypeAlias = Callable[[Call, Incoming], Awaitable[Loaded]]


class Routes:
    def __init__(self) -> None:
        self._routes: dict[str, tuple[type[Request[Any]], Handler[Any]]] = {}

    def __contains__(self, method: str) -> bool:
        return method in self._routes

    def add(self, kind: type[Q], handler: Handler[Q]) -> None:
        assert kind.__name__ not in self._routes
        self._routes[kind.__name__] = kind, handler

    async def dispatch(self, call: Call, incoming: Incoming) -> Loaded:
        if call.method not in self._routes:
            raise UnsupportedError(f"this peer has no method {call.method[:40]!r}: upgrade it")
        kind, handler = self._routes[call.method]
        try:
            request = codec.convert(call.body, kind)
        except CorruptError as error:
            raise InvalidError(f"the {call.method} request is {error}") from error
        result = await handler(request, incoming)
        return result if isinstance(result, Loaded) else Loaded(result, b"")


def anyone(_sender: str) -> bool:
    """The `admits` for a listener that only the right callers can reach, as a control socket is."""
    return True


async def serve(
    listener: Listener,
    dispatch: Dispatch,
    traffic: Traffic,
    admits: Callable[[str], bool],
    on_connect: Callable[[str], None] = lambda _: None,
) -> None:
    """Answer calls until cancelled. A fault on one connection closes that connection only.

    `admits` is asked about each sender that the transport has authenticated.
    """
    if isinstance(listener, SocketListener):
        seats = Seats(listener.quota.connections(), listener.quota.grace_seconds)
    else:
        seats = Seats(admission.PEERS.most, admission.PEERS.grace_seconds)
    handshakes: dict[trio.CancelScope, None] = {}

    async def admit(stream: Stream, framer: Framer) -> str | None:
        # Strangers that connect and say nothing push each other out, not the peers.
        if len(handshakes) >= MAX_HANDSHAKES:
            oldest = next(iter(handshakes))
            oldest.cancel()
            del handshakes[oldest]
        with trio.move_on_after(HANDSHAKE_SECONDS) as scope:
            handshakes[scope] = None
            try:
                sender = await stream.authenticate()
                if not admits(sender):
                    raise PermissionError(f"{sender} has no business here")
                await framer.greet()
                return sender
            finally:
                handshakes.pop(scope, None)
        return None

    async def attend(stream: Stream, seat: Seat) -> None:
        sender = None
        try:
            with seat.held(), closing(stream):
                framer = Framer(stream, traffic)
                if (sender := await admit(stream, framer)) is not None:
                    seat.rest()
                    on_connect(sender)
                    await _Connection(framer, sender, dispatch, seat).run()
        except ProtocolError as error:
            log.warning("closed a connection from %s: %s", sender or "a caller", error)
        except (OSError, EOFError) as error:
            log.debug("a connection from %s ended: %s", sender or "a stranger", error)
        except Exception:
            log.exception("a connection from %s failed", sender or "a stranger")

    await seats.serve(listener.accept, attend)


class _Connection:
    """Stops reading while it has too many calls or payload bytes, which slows the caller."""

    def __init__(self, framer: Framer, sender: str, dispatch: Dispatch, seat: Seat) -> None:
        self._seat = seat
        self._framer = framer
        self._sender = sender
        self._dispatch = dispatch
        self._slots = trio.Semaphore(frames.MAX_CALLS)
        self._budget = tasks.Budget(_PAYLOAD_BUDGET_BYTES)
        self._sending = trio.StrictFIFOLock()
        self._outbox: list[Buffer] = []
        self._outbox_sent = trio.Event()
        self._working = 0
        self._busy = tasks.Bell()

    async def run(self) -> None:
        async with tasks.background() as nursery:
            nursery.start_soon(self._beat)
            while True:
                call, size = await self._framer.receive_header()
                if not isinstance(call, Call):
                    raise ProtocolError("it sent something other than a call")
                self._working += 1
                self._seat.work()
                self._busy.ring()
                await tasks.acquire(self._slots)
                await self._budget.take(size)
                nursery.start_soon(self._answer, call, await self._framer.receive_bytes(size))

    async def _answer(self, call: Call, payload: Buffer) -> None:
        try:
            await self._send(await self._result(call, Incoming(self._sender, payload)))
        finally:
            self._working -= 1
            if not self._working:
                self._seat.rest()
            self._slots.release()
            self._budget.give_back(len(payload))

    async def _result(self, call: Call, incoming: Incoming) -> list[Buffer]:
        try:
            with trio.move_on_after(min(call.timeout_ms / 1000, _MAX_CALL_SECONDS)):
                reply, payload = await self._dispatch(call, incoming)
                return frames.encode(Reply(call.id, reply), payload)
            raise UnreachableError(f"{call.method} did not finish before its deadline")
        except P2PStoreError as error:
            return frames.encode(Failure(call.id, error.code, str(error)[:_MAX_MESSAGE_CHARACTERS]))
        except Exception as error:
            log.exception("%s failed", call.method)
            message = f"{call.method} failed inside the peer ({error!r:.200}): see its log"
            return frames.encode(Failure(call.id, P2PStoreError.code, message))

    async def _send(self, frame: list[Buffer]) -> None:
        """Small frames that are ready together are sent together, by the task of the first."""
        if len(frame) > 1:
            async with self._sending:
                await self._write(frame)
            return
        first, sent = not self._outbox, self._outbox_sent
        self._outbox += frame
        if not first:
            await sent.wait()
            return
        async with self._sending:
            parts, self._outbox, self._outbox_sent = self._outbox, [], trio.Event()
            await self._write(parts)
            sent.set()

    async def _write(self, parts: list[Buffer]) -> None:
        with trio.move_on_after(_SEND_SECONDS):
            await self._framer.send(parts)
            return
        raise TimeoutError("the caller stopped reading")

    async def _beat(self) -> None:
        while True:
            if not self._working:
                await self._busy.wait(math.inf)
            await trio.sleep(_BEAT_SECONDS)
            if self._working:
                await self._send(frames.encode(Beat()))
