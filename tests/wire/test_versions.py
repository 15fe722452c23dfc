"""Two releases agree on a protocol version, and say plainly what one of them lacks."""

import socket
from contextlib import closing

import pytest
import trio
import trio.testing

from p2pstore.client.asynchronous import open_session
from p2pstore.errors import ProtocolError, UnsupportedError
from p2pstore.wire import capabilities
from p2pstore.wire.messages.control import GetStatus
from p2pstore.wire.request import Done, Request
from p2pstore.wire.transport import control, frames
from p2pstore.wire.transport.caller import Caller
from p2pstore.wire.transport.frames import Framer, Traffic
from p2pstore.wire.transport.sockets import SocketStream
from tests.protocol.sources import table_rows


class FromALaterRelease(Request[Done]):
    pass


@pytest.fixture
def ends():
    first, second = socket.socketpair()
    with first, second:
        yield SocketStream(first), SocketStream(second)


@pytest.mark.parametrize(
    ("ours", "theirs", "agreed"), [((1, 1), (1, 1), 1), ((1, 3), (1, 1), 1), ((2, 4), (1, 3), 3)]
)
async def test_both_sides_speak_the_lower_version(ends, ours, theirs, agreed):
    framers = [
        Framer(end, Traffic(), range(oldest, latest + 1))
        for end, (oldest, latest) in zip(ends, (ours, theirs), strict=True)
    ]
    async with trio.open_nursery() as nursery:
        for framer in framers:
            nursery.start_soon(framer.greet)
    assert [framer.version for framer in framers] == [agreed, agreed]


async def test_a_version_that_is_too_old_is_named_on_both_sides(ends, nursery):
    old, new = Framer(ends[0], Traffic()), Framer(ends[1], Traffic(), range(7, 9))
    nursery.start_soon(old.greet)
    with pytest.raises(ProtocolError, match=r"speaks protocol version 1, .* below 7: upgrade it"):
        await new.greet()
    await trio.testing.wait_all_tasks_blocked()
    ends[1].close()
    with pytest.raises(EOFError, match=r"has protocol version 8: .* upgrade this side"):
        await old.receive_header()


async def test_version_0_is_not_the_protocol(ends):
    await ends[1].send(frames.MAGIC + bytes(2))
    with pytest.raises(ProtocolError, match="does not speak"):
        await Framer(ends[0], Traffic()).greet()


async def test_a_client_of_a_later_version_calls_todays_daemon(grid, nursery):
    await grid.up("complete:1")
    with closing(await control.dial(grid.home("p1"))) as stream:
        framer = Framer(stream, Traffic(), range(frames.OLDEST_VERSION, frames.VERSION + 2))
        await framer.greet()
        nursery.start_soon((caller := Caller(framer, lambda: "p1")).run)
        assert (framer.version, (await caller.call(GetStatus())).name) == (frames.VERSION, "p1")


async def test_an_unknown_method_is_a_typed_error_that_names_the_peer_and_fails_alone(grid):
    await grid.up("complete:2")
    with pytest.raises(UnsupportedError, match=r"^p2 answers: .*FromALaterRelease.*upgr"):
        await grid.peers["p1"].mesh.links.call(grid.id("p2"), FromALaterRelease())
    async with open_session(grid.home("p1")) as session:
        with pytest.raises(UnsupportedError, match=r"^the peer in .*p1 answers: .*upgr"):
            await session.call(FromALaterRelease())
        assert (await session.call(GetStatus())).neighbors == ("p2",)


async def test_capabilities_reach_a_peer_that_is_no_neighbor(grid):
    await grid.up("ring:4")
    record = grid.peers["p1"].mesh.directory.record(grid.id("p3"))
    assert record.capabilities == capabilities.OWN != ()


def test_the_protocol_lists_every_capability():
    assert {row[0] for row in table_rows("Name", "The daemon")} == {*capabilities.OWN}
