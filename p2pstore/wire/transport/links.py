"""Connections to other peers, dialled when first needed and found by id.

One whose TLS keys are worn is replaced: it carries calls until its successor is ready, and is
closed when the last of them has ended.
"""

import ssl
from collections.abc import Callable
from contextlib import closing
from enum import Enum, auto
from typing import NamedTuple

import trio

from p2pstore.errors import ProtocolError, UnreachableError
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Buffer, Network, Stream
from p2pstore.wire.identity import split_name
from p2pstore.wire.request import R, Request
from p2pstore.wire.transport.caller import Caller
from p2pstore.wire.transport.frames import Framer, Traffic
from p2pstore.wire.transport.timing import Timing

DIAL_SECONDS = 8.0
# A peer that timed out is not waited for again so soon, unless it shows a sign of life.
SHUN_SECONDS = 30.0
_RENEW_AGAIN_SECONDS = 5.0


class DialError(UnreachableError):
    """No connection could be made. `reason` is the message without the name of the peer."""

    reason = ""


class Contact(NamedTuple):
    """A peer is not dialled while there is an `obstacle`."""

    name: str
    address: str
    incarnation: int = 0
    obstacle: str = ""


class Lane(Enum):
    """Each kind of request waits for the kinds above it, so must not fill their connection."""

    CLUSTERS = auto()
    PIECES = auto()
    OBJECTS = auto()


class _Line(NamedTuple):
    peer: str
    lane: Lane = Lane.CLUSTERS


class _Connection(NamedTuple):
    caller: Caller
    incarnation: int
    running: trio.CancelScope
    """Cancelling it closes the stream, once no task waits on that any more."""


class _Failure(NamedTuple):
    at: float
    until: float
    message: str


class Links:
    def __init__(
        self,
        network: Network,
        nursery: trio.Nursery,
        locate: Callable[[str], Contact],
        traffic: Traffic | None = None,
    ) -> None:
        self.traffic = traffic or Traffic()
        self.timing = Timing()
        self._network = network
        self._nursery = nursery
        self._locate = locate
        self._connections: dict[_Line, _Connection] = {}
        self._renewing: set[_Line] = set()
        self._replaced: dict[_Connection, _Line] = {}
        self._failures: dict[str, _Failure] = {}
        self._dialling: tasks.Locks[_Line] = tasks.Locks()

    async def call(self, peer: str, request: Request[R], payload: Buffer = b"") -> R:
        return (await self.exchange(peer, request, payload))[0]

    async def exchange(
        self, peer: str, request: Request[R], payload: Buffer = b""
    ) -> tuple[R, Buffer]:
        caller, sent = await self._caller(_Line(peer)), trio.current_time()
        reply = await caller.exchange(request, payload)
        if request.times_link:
            self.timing.note(peer, trio.current_time() - sent)
        return reply

    async def forward(
        self, peer: str, request: Request[R], payload: Buffer, lane: Lane
    ) -> tuple[R, Buffer]:
        """Pass on work that waits for other peers in its turn."""
        return await (await self._caller(_Line(peer, lane))).exchange(request, payload)

    def forgive(self, peer: str) -> None:
        """Dial `peer` at the next call, even if it timed out lately."""
        self._failures.pop(peer, None)

    async def probe(self, peer: str) -> None:
        """Connect even to a shunned peer, while other calls to it still fail at once."""
        await self._caller(_Line(peer), patient=True)

    async def meet(self, address: str) -> str:
        """Connect to whichever peer is at `address`, and return its id."""
        return await self._dial(Contact(f"the peer at {address}", address), None)

    async def _caller(self, line: _Line, patient: bool = False) -> Caller:
        if caller := self._open(line):
            if caller.is_worn and line not in self._renewing:
                self._renewing.add(line)
                self._nursery.start_soon(self._renew, line)
            return caller
        asked = trio.current_time()
        failure = self._failures.get(line.peer)
        if failure and asked < failure.until and not patient:
            raise UnreachableError(failure.message)
        async with self._dialling[line]:
            failure = self._failures.get(line.peer)
            if not self._open(line):
                if failure and failure.at > asked:
                    raise UnreachableError(failure.message)
                await self._dial(self._locate(line.peer), line)
            return self._connections[line].caller

    def _open(self, line: _Line) -> Caller | None:
        for old, its_line in self._replaced.items():
            if its_line == line and self._is_fenced(line, old):
                old.running.cancel()
        found = self._connections.get(line)
        if not found or found.caller.failure:
            return None
        if self._is_fenced(line, found):
            self._connections.pop(line).running.cancel()
            return None
        return found.caller

    def _is_fenced(self, line: _Line, connection: _Connection) -> bool:
        contact = self._locate(line.peer)
        return bool(contact.obstacle) or connection.incarnation < contact.incarnation

    async def _renew(self, line: _Line) -> None:
        try:
            async with self._dialling[line]:
                if (caller := self._open(line)) and caller.is_worn:
                    await self._dial(self._locate(line.peer), line)
        except UnreachableError:
            await trio.sleep(_RENEW_AGAIN_SECONDS)
        finally:
            self._renewing.remove(line)

    async def _retire(self, old: _Connection) -> None:
        await old.caller.wait_idle()
        old.running.cancel()
        del self._replaced[old]

    async def _dial(self, contact: Contact, expected: _Line | None) -> str:
        shun = 0.0
        try:
            if contact.obstacle or not contact.address:
                raise OSError(contact.obstacle or "its address is not known yet")
            with trio.fail_after(DIAL_SECONDS):
                stream = await self._network.dial(contact.address)
                try:
                    peer, incarnation = split_name(await stream.authenticate())
                    if expected and expected.peer != peer:
                        raise ProtocolError(f"another peer answers at {contact.address}")
                    if incarnation < contact.incarnation:
                        raise ProtocolError(
                            f"a daemon that was replaced answers at {contact.address}"
                        )
                    framer = Framer(stream, self.traffic)
                    await framer.greet()
                except BaseException:
                    stream.close()
                    raise
        except trio.TooSlowError:
            reason, shun = f"no answer at {contact.address}", SHUN_SECONDS
        except ssl.SSLCertVerificationError:
            reason = f"the peer at {contact.address} belongs to another network"
        except (OSError, EOFError, ProtocolError) as error:
            reason = str(error)
        else:
            caller = Caller(framer, lambda: self._locate(peer).name)
            self._adopt(expected or _Line(peer), stream, caller, incarnation)
            return peer
        failure = DialError(f"{contact.name} is unreachable: {reason}")
        failure.reason = reason
        if expected:
            self._fail(expected.peer, str(failure), shun)
        raise failure

    def _adopt(self, line: _Line, stream: Stream, caller: Caller, incarnation: int) -> None:
        connection = _Connection(caller, incarnation, trio.CancelScope())

        async def attend() -> None:
            with closing(stream), connection.running:
                await caller.run()
            if caller.went_silent and caller.failure:
                self._fail(line.peer, caller.failure, SHUN_SECONDS)

        self.forgive(line.peer)
        if present := self._open(line):
            if not present.is_worn:
                stream.close()
                return
            self._replaced[old := self._connections[line]] = line
            self._nursery.start_soon(self._retire, old)
        self._connections[line] = connection
        self._nursery.start_soon(attend)

    def _fail(self, peer: str, message: str, shun: float) -> None:
        now = trio.current_time()
        self._failures[peer] = _Failure(now, now + shun, message)
