"""Calls to the peer in this process, as a client would make them but with no socket."""

from collections.abc import Callable
from typing import cast

import trio

from p2pstore.client.session import Channel
from p2pstore.errors import UnreachableError
from p2pstore.runtime.seam import Buffer
from p2pstore.wire.request import R, Request
from p2pstore.wire.transport.frames import Call
from p2pstore.wire.transport.server import Dispatch, Incoming


class Inside(Channel):
    """Requests are not checked against their types' limits, as they are when they are decoded."""

    def __init__(self, dispatch: Dispatch, warn: Callable[[str], None] = lambda _: None) -> None:
        self._dispatch = dispatch
        self.warn = warn

    async def exchange(self, request: Request[R], payload: Buffer = b"") -> tuple[R, Buffer]:
        call = Call(0, type(request).__name__, 0, request)
        with trio.move_on_after(request.seconds):
            reply, data = await self._dispatch(call, Incoming("", payload))
            return cast(R, reply), data
        raise UnreachableError(f"{call.method} did not finish before its deadline")
