"""The calling side of a connection: many calls at once, each with a deadline."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count

import trio

from p2pstore import errors
from p2pstore.errors import CorruptError, ProtocolError, UnreachableError, UnsupportedError
from p2pstore.model import codec
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Buffer
from p2pstore.wire.request import R, Request, reply_type
from p2pstore.wire.transport import frames
from p2pstore.wire.transport.frames import Call, Failure, Framer, Reply

SILENCE_SECONDS = 10.0
_BURST_BYTES = 64 * 1024


@dataclass
class _Pending:
    frame: list[Buffer]
    into: memoryview | None
    done: trio.Event = field(default_factory=trio.Event)
    answer: Reply | Failure | None = None
    payload: Buffer = b""


class Caller:
    """Calls a peer over a greeted connection, for as long as `run` is running.

    A busy peer sends beats, so one that is silent while calls wait is dead. That is noticed after
    `silence` seconds, however long the calls' own deadlines are.
    """

    def __init__(
        self, framer: Framer, name: Callable[[], str], silence: float = SILENCE_SECONDS
    ) -> None:
        self._framer = framer
        self._name = name
        self._silence = silence
        self._ids = count()
        self._slots = trio.Semaphore(frames.MAX_CALLS)
        self._pending: dict[int, _Pending] = {}
        self._outbox: deque[_Pending] = deque()
        self._posted = tasks.Bell()
        self._watchdog = trio.CancelScope()
        self._calls = 0
        self._idle = tasks.Bell()
        self.failure: str | None = None
        framer.received.connect(self._heard)

    @property
    def went_silent(self) -> bool:
        return self._watchdog.cancelled_caught

    @property
    def is_worn(self) -> bool:
        return self._framer.is_worn

    async def wait_idle(self) -> None:
        """Until no call is under way, or waiting for its turn."""
        while self._calls:
            await self._idle.wait(math.inf)

    async def run(self) -> None:
        """Returns when the connection fails, having failed every waiting call."""
        reason = "the connection was closed"
        try:
            with self._watchdog:
                async with tasks.background() as nursery:
                    nursery.start_soon(self._send)
                    await self._receive()
            reason = f"it was silent for {self._silence:g} seconds"
        except (OSError, EOFError, ProtocolError) as error:
            reason = str(error)
        finally:
            self.failure = f"{self._name()} is unreachable: {reason}"
            for pending in self._pending.values():
                pending.done.set()

    async def call(self, request: Request[R], payload: Buffer = b"") -> R:
        return (await self.exchange(request, payload))[0]

    async def exchange(
        self, request: Request[R], payload: Buffer = b"", into: memoryview | None = None
    ) -> tuple[R, Buffer]:
        """The reply, and its payload: `into` itself, if that has the payload's size.

        UnsupportedError: the other side is of a release that lacks the method, and did nothing, or
        it has met data of a later format.
        """
        with trio.move_on_after(request.seconds):
            pending = await self._take_turn(request, payload, into)
            if pending.answer is None:
                raise UnreachableError(self.failure)
            if isinstance(pending.answer, Failure):
                code, message = pending.answer.code, pending.answer.message
                if code == UnsupportedError.code:  # The operator must know which one to upgrade.
                    message = f"{self._name()} answers: {message}"
                raise errors.from_code(code, message)
            try:
                reply: R = codec.convert(pending.answer.body, reply_type(type(request)))
            except CorruptError as error:
                raise ProtocolError(f"a reply from {self._name()} is {error}") from error
            return reply, pending.payload
        raise UnreachableError(f"{self._name()} did not answer within {request.seconds:g} seconds")

    async def _take_turn(
        self, request: Request[R], payload: Buffer, into: memoryview | None
    ) -> _Pending:
        self._calls += 1
        try:
            await tasks.acquire(self._slots)
            try:
                return await self._post(request, payload, into)
            finally:
                self._slots.release()
        finally:
            self._calls -= 1
            if not self._calls:
                self._idle.ring()

    async def _post(
        self, request: Request[R], payload: Buffer, into: memoryview | None
    ) -> _Pending:
        await trio.lowlevel.checkpoint_if_cancelled()
        if self.failure:
            raise UnreachableError(self.failure)
        left = max(0.0, trio.current_effective_deadline() - trio.current_time())
        header = Call(next(self._ids), type(request).__name__, math.ceil(left * 1000), request)
        pending = _Pending(frames.encode(header, payload), into)
        if not self._pending:
            self._watchdog.deadline = trio.current_time() + self._silence
        self._pending[header.id] = pending
        # One task does all the sending, so that a cancelled call never leaves half a frame.
        self._outbox.append(pending)
        self._posted.ring()
        try:
            await pending.done.wait()
        finally:
            pending.frame = []
            del self._pending[header.id]
            if not self._pending:
                self._watchdog.deadline = math.inf
        return pending

    def _heard(self) -> None:
        if self._pending:
            self._watchdog.deadline = trio.current_time() + self._silence

    async def _send(self) -> None:
        while True:
            await self._posted.wait(math.inf)
            while self._outbox:
                await self._framer.send(self._next_frames())

    def _next_frames(self) -> list[Buffer]:
        """Small ones go together. Any after a large one stay, and so can still be withdrawn."""
        parts = self._outbox.popleft().frame[:]
        size = sum(map(len, parts))
        while self._outbox and size < _BURST_BYTES:
            parts += (frame := self._outbox.popleft().frame)
            size += sum(map(len, frame))
        return parts

    async def _receive(self) -> None:
        while True:
            await self._receive_one()

    async def _receive_one(self) -> None:
        header, size = await self._framer.receive_header()
        asked = self._pending.get(header.id) if isinstance(header, Reply) else None
        payload: Buffer
        if asked and asked.into and len(asked.into) == size:
            await self._framer.receive_into(payload := asked.into)
        else:
            payload = await self._framer.receive_bytes(size)
        if isinstance(header, Call):
            raise ProtocolError("it sent a call on a connection that it did not open")
        if isinstance(header, Reply | Failure) and (pending := self._pending.get(header.id)):
            pending.answer, pending.payload = header, payload
            pending.done.set()
