"""One client's connection: h11 parses and frames, and this does the waiting and sets the limits.

A body is read only as the handler asks for it. So `100 Continue` goes out when the handler has
accepted the head, and a client that waits for it never sends a body that is refused.
"""

from contextlib import suppress
from email.utils import formatdate
from http import HTTPStatus
from typing import Any

import h11
import trio

from p2pstore.http.exchange import CutShortError, Exchange, Handler, Headers
from p2pstore.runtime.seam import Buffer
from p2pstore.wire.transport.admission import Seat
from p2pstore.wire.transport.sockets import SocketStream

MAX_HEAD_BYTES = 64 * 1024
IDLE_SECONDS = 120.0
STALL_SECONDS = 60.0
_LINGER_SECONDS = 30.0
_STEP_BYTES = 256 * 1024


class Connection:
    """It is the `Transport` of each of its exchanges in turn."""

    def __init__(self, stream: SocketStream, seat: Seat) -> None:
        self._stream = stream
        self._seat = seat
        self._http = h11.Connection(h11.SERVER, max_incomplete_event_size=MAX_HEAD_BYTES)
        self._received = 0
        self._head_only = False
        self._owes_continue = False
        self._cut: CutShortError | None = None

    async def run(self, handler: Handler) -> None:
        with trio.move_on_after(IDLE_SECONDS) as silence:
            await self._stream.wait_readable()
        if silence.cancelled_caught:
            return
        self._seat.rest()  # It has begun to speak, and a TLS handshake takes round trips.
        while exchange := await self._next_request():
            self._seat.work()
            await handler(exchange)
            await self._send(h11.EndOfMessage())
            self._seat.rest()
            if not await self._skip_body():
                return
            self._http.start_next_cycle()

    async def receive(self) -> bytes:
        if self._owes_continue:
            self._owes_continue = False
            await self._send(
                h11.InformationalResponse(status_code=100, headers=[], reason="Continue")
            )
        while self._http.their_state is h11.SEND_BODY and not self._cut:
            try:
                with trio.fail_after(STALL_SECONDS):
                    event = await self._next_event()
            except (h11.RemoteProtocolError, trio.TooSlowError) as error:
                self._cut = CutShortError(stalled=isinstance(error, trio.TooSlowError))
            else:
                if isinstance(event, h11.Data) and event.data:
                    return event.data
        if self._cut:
            raise self._cut
        return b""

    async def begin(self, status: int, headers: Headers) -> None:
        raw = [
            (name.encode("latin-1"), value.strip(" \t").encode("latin-1"))
            for name, value in headers
        ]
        raw.append((b"date", formatdate(usegmt=True).encode()))
        if self._owes_continue or self._cut:
            # Whether the body will come is now up to the client, so nothing can follow it.
            self._owes_continue = False
            raw.append((b"connection", b"close"))
        # Older botocore takes a status line with no reason for no answer at all.
        reason = HTTPStatus(status).phrase
        await self._send(h11.Response(status_code=status, headers=raw, reason=reason))

    async def send(self, data: Buffer) -> None:
        view: Any = memoryview(b"" if self._head_only else data)
        for start in range(0, len(view), _STEP_BYTES):
            await self._send(h11.Data(data=view[start : start + _STEP_BYTES]))

    async def _next_request(self) -> Exchange | None:
        self._received = len(self._http.trailing_data[0])
        with trio.move_on_after(IDLE_SECONDS):
            try:
                request = await self._next_event()
                if not isinstance(request, h11.Request):
                    return None
                # h11 limits only a head that has yet to end.
                if self._received - len(self._http.trailing_data[0]) > MAX_HEAD_BYTES:
                    raise h11.RemoteProtocolError("the head is too long", 431)
            except h11.RemoteProtocolError as error:
                await self._refuse(error.error_status_hint)
                return None
            self._head_only = request.method == b"HEAD"
            self._owes_continue = self._http.they_are_waiting_for_100_continue
            return Exchange(request.method, request.target, request.headers, self)
        return None

    async def _refuse(self, status: int) -> None:
        await self.begin(status, [("content-length", "0"), ("connection", "close")])
        await self._send(h11.EndOfMessage())
        with trio.move_on_after(_LINGER_SECONDS):
            # Closing with bytes unread would reset the connection, and lose the answer.
            self._stream.end_sending()
            while await self._stream.receive(_STEP_BYTES):
                pass

    async def _skip_body(self) -> bool:
        """Read what is left of a refused body, and say whether another request may follow.

        Most clients look at no answer before they have sent all of it.
        """
        with trio.move_on_after(_LINGER_SECONDS), suppress(CutShortError):
            if self._http.our_state is h11.MUST_CLOSE:
                self._stream.end_sending()
            while await self.receive():
                self._seat.rest()
        return self._http.our_state is h11.DONE and self._http.their_state is h11.DONE

    async def _next_event(self) -> object:
        while (event := self._http.next_event()) is h11.NEED_DATA:
            try:
                data = await self._stream.receive(_STEP_BYTES)
            except OSError:
                data = b""
            self._received += len(data)
            self._http.receive_data(data)
        return event

    async def _send(self, event: h11.Event) -> None:
        """If the client has gone or has stalled, the handler is cancelled."""
        parts = self._http.send_with_data_passthrough(event) or []
        try:
            with trio.fail_after(STALL_SECONDS):
                await self._stream.send(*parts)
        except (OSError, trio.TooSlowError):
            self._seat.scope.cancel()
            await trio.lowlevel.checkpoint()
