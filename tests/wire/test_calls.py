"""Calls over a real socket, with time under the test's control."""

from contextlib import closing
from typing import ClassVar

import pytest
import trio
import trio.testing
from hypothesis import given
from hypothesis import strategies as st

from p2pstore import NotFoundError, P2PStoreError, UnreachableError
from p2pstore.errors import ProtocolError
from p2pstore.runtime.tasks import gather
from p2pstore.wire.request import Done, Request
from p2pstore.wire.transport import control, frames, server
from p2pstore.wire.transport.caller import Caller
from p2pstore.wire.transport.frames import Call, Framer, Traffic
from p2pstore.wire.transport.server import Loaded, Routes
from tests.support import content


class Echo(Request[Done]):
    seconds: ClassVar[float] = 1000.0
    wait: float = 0.0
    fail: str = ""


class Echoer:
    def __init__(self):
        self.running = self.peak = self.cancelled = 0

    async def handle(self, request, incoming):
        self.running += 1
        self.peak = max(self.peak, self.running)
        try:
            await trio.sleep(request.wait)
        except trio.Cancelled:
            self.cancelled += 1
            raise
        finally:
            self.running -= 1
        if request.fail:
            raise {"expected": NotFoundError, "bug": KeyError}[request.fail]("as asked")
        return Loaded(Done(), incoming.payload)


@pytest.fixture
async def line(tmp_path, nursery, mock_clock):
    mock_clock.autojump_threshold = 0.01
    echoer, routes = Echoer(), Routes()
    routes.add(Echo, echoer.handle)
    control.run_folder(tmp_path).mkdir()
    with (
        closing(control.listen(tmp_path)) as listener,
        closing(await control.dial(tmp_path)) as stream,
    ):
        async with trio.open_nursery() as tasks:
            tasks.start_soon(server.serve, listener, routes.dispatch, Traffic(), server.anyone)
            framer = Framer(stream, Traffic())
            await framer.greet()
            caller = Caller(framer, lambda: "the echo")
            tasks.start_soon(caller.run)
            yield caller, echoer
            tasks.cancel_scope.cancel()


async def test_calls_share_a_connection_and_finish_in_any_order(line, mock_clock):
    caller, _ = line
    finished = []

    async def call(wait):
        _, payload = await caller.exchange(Echo(wait), bytes([wait]) * 300_000)
        finished.append((wait, set(payload)))

    async with trio.open_nursery() as nursery:
        for wait in (3, 1, 2):
            nursery.start_soon(call, wait)
    assert finished == [(1, {1}), (2, {2}), (3, {3})]


async def test_a_burst_of_frames_of_every_size_keeps_each_reply_with_its_call(line):
    caller, _ = line
    sizes = [0, 1, 4000, 16 * 1024 - 60, 16 * 1024, 16 * 1024 + 1, 64 * 1024, 64 * 1024 + 1] * 12

    async def call(number):
        payload, room = content(number, sizes[number]), None
        if number % 3:  # Of the right size, or else of one that must be left alone.
            room = memoryview(bytearray(len(payload) + number % 3 - 1))
        _, reply = await caller.exchange(Echo(), payload, room)
        assert reply == payload
        assert (reply is room) == bool(number % 3 == 1 and payload)
        assert number % 3 != 2 or not any(room)

    await gather(call, range(len(sizes)))


@pytest.mark.parametrize(("calls", "size", "peak"), [(600, 0, frames.MAX_CALLS), (9, 8 << 20, 3)])
async def test_a_flood_waits_for_room_and_none_of_it_is_lost(line, mock_clock, calls, size, peak):
    caller, echoer = line
    payload = bytes(size)
    async with trio.open_nursery() as nursery:
        for _ in range(calls):
            nursery.start_soon(caller.call, Echo(30), payload)
    assert echoer.peak == peak


async def test_a_slow_peer_is_waited_for_until_the_deadline_and_then_stops_too(line, mock_clock):
    caller, echoer = line
    await caller.call(Echo(15))
    with trio.move_on_after(5) as patience:
        await caller.call(Echo(15))
    await trio.sleep(1)
    assert (patience.cancelled_caught, echoer.cancelled) == (True, 1)
    await caller.call(Echo())


async def test_errors_keep_their_kind_and_a_bug_fails_only_its_call(line, mock_clock):
    caller, _ = line
    with pytest.raises(NotFoundError, match="as asked"):
        await caller.call(Echo(fail="expected"))
    with pytest.raises(P2PStoreError, match="see its log"):
        await caller.call(Echo(fail="bug"))
    await caller.call(Echo())


class Trickle:
    """A stream that gives its bytes one at a time, and then ends or stays silent."""

    def __init__(self, data=b"", ends=True):
        self.data, self.ends = bytearray(data), ends

    async def send(self, *parts):
        await trio.lowlevel.checkpoint()

    async def receive_into(self, buffer):
        if not self.data:
            return 0 if self.ends else await trio.sleep_forever()
        buffer[0] = self.data.pop(0)
        return 1


async def test_a_silent_peer_is_given_up_long_before_the_deadline(nursery, autojump_clock):
    caller = Caller(Framer(Trickle(ends=False), Traffic()), lambda: "p9")
    nursery.start_soon(caller.run)
    with pytest.raises(UnreachableError, match="p9 is unreachable: it was silent for 10 seconds"):
        await caller.call(Echo())
    assert trio.current_time() == 10


async def test_a_frame_arrives_whole_a_byte_at_a_time():
    call = Call(1, "Echo", 5, {"wait": 2})
    framer = Framer(Trickle(b"".join(frames.encode(call, b"payload"))), Traffic())
    assert await framer.receive_header() == (call, 7)
    assert await framer.receive_bytes(7) == b"payload"


@given(st.binary(max_size=40))
async def test_any_other_header_is_a_protocol_error(junk):
    framer = Framer(Trickle(len(junk).to_bytes(4) + bytes(4) + junk), Traffic())
    with pytest.raises(ProtocolError):
        await framer.receive_header()
