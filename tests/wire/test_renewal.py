"""No TLS key is used past its budget of records, and renewing it fails no call."""

from contextlib import closing
from types import SimpleNamespace
from typing import ClassVar

import pytest
import trio

from p2pstore import UnreachableError
from p2pstore.daemon import enrol
from p2pstore.daemon.member_process import open_member
from p2pstore.runtime.tasks import gather
from p2pstore.wire.request import Done, Request
from p2pstore.wire.transport import frames, server
from p2pstore.wire.transport.frames import Traffic
from p2pstore.wire.transport.links import Contact, Links
from p2pstore.wire.transport.server import Loaded, Routes
from p2pstore.wire.transport.tls import TlsNetwork
from tests.support import content
from tests.support.grid import until
from tests.wire.test_connections import credentials

RECORD = 16 * 1024
BUDGET = 40


class Move(Request[Done]):
    seconds: ClassVar[float] = 60.0
    reply_bytes: int = 0
    held: bool = False


class Watched:
    """A stream that tells how much it has carried, and whether it is closed."""

    def __init__(self, stream):
        self._stream, self.authenticate = stream, stream.authenticate
        self.sent = self.received = 0
        self.closed = self._receiving = False

    async def send(self, *parts):
        self.sent += sum(map(len, parts))
        await self._stream.send(*parts)

    async def receive_into(self, buffer):
        self._receiving = True
        try:
            count = await self._stream.receive_into(buffer)
        finally:
            self._receiving = False
        self.received += count
        return count

    def close(self):
        assert not self._receiving, "a task that is about to wait would wait on no descriptor"
        self.closed = True
        self._stream.close()


@pytest.fixture
def dialled(monkeypatch):
    """Each TLS connection that is made from here on, with its address."""
    made, dial = [], TlsNetwork.dial

    async def watched(network, address):
        made.append(stream := Watched(await dial(network, address)))
        stream.address = address
        return stream

    monkeypatch.setattr(TlsNetwork, "dial", watched)
    monkeypatch.setattr(frames, "RENEW_RECORDS", BUDGET)
    return made


@pytest.fixture
async def line(tmp_path, nursery, dialled):
    network, routes = TlsNetwork(*credentials(tmp_path, bytes(32))), Routes()
    line = SimpleNamespace(release=trio.Event(), held=0)

    async def move(request, _):
        if request.held:
            line.held += 1
            await line.release.wait()
        return Loaded(Done(), content("reply", request.reply_bytes))

    routes.add(Move, move)
    with closing(await network.listen("127.0.0.1:0")) as listener:
        async with trio.open_nursery() as serving:
            serving.start_soon(server.serve, listener, routes.dispatch, Traffic(), server.anyone)
            line.contact = Contact("it", listener.address)
            line.links = Links(network, serving, lambda _: line.contact)
            line.peer = await line.links.meet(listener.address)
            yield line
            serving.cancel_scope.cancel()


async def wear_out(line, dialled):
    await line.links.call(line.peer, Move(BUDGET * RECORD))
    await line.links.call(line.peer, Move())
    await until(lambda: len(dialled) == 2 and dialled[1].received)


@pytest.mark.parametrize(("up", "down"), [(3 * RECORD, 0), (0, 3 * RECORD), (0, 0)])
async def test_traffic_in_either_direction_moves_to_new_keys_and_no_call_fails(
    line, dialled, up, down
):
    async def call(_):
        _, reply = await line.links.exchange(line.peer, Move(down), bytes(up))
        assert reply == content("reply", down)

    await gather(call, range(600), 4)
    assert len(dialled) >= 4
    assert max(max(s.sent, s.received) for s in dialled) < 4 * BUDGET * RECORD
    await until(lambda: sum(not stream.closed for stream in dialled) == 1)


async def test_calls_under_way_or_waiting_their_turn_end_on_the_old_connection(
    line, dialled, monkeypatch
):
    calls = frames.MAX_CALLS + 10
    monkeypatch.setattr(frames, "RENEW_RECORDS", 10 * calls)
    async with trio.open_nursery() as nursery:
        for _ in range(calls):
            nursery.start_soon(line.links.call, line.peer, Move(held=True))
        await until(lambda: line.held == frames.MAX_CALLS)
        monkeypatch.setattr(frames, "RENEW_RECORDS", BUDGET)
        await line.links.probe(line.peer)
        await until(lambda: len(dialled) == 2 and dialled[1].received)
        await line.links.call(line.peer, Move())
        assert not dialled[0].closed
        line.release.set()
    assert line.held == calls
    await until(lambda: dialled[0].closed)


async def test_a_replaced_connection_is_closed_too_when_its_daemon_is_fenced(line, dialled):
    async def held():
        with pytest.raises(UnreachableError, match="closed"):
            await line.links.call(line.peer, Move(held=True))

    async with trio.open_nursery() as nursery:
        nursery.start_soon(held)
        await until(lambda: line.held)
        await wear_out(line, dialled)
        line.contact = line.contact._replace(obstacle="it has gone")
        with pytest.raises(UnreachableError, match="it has gone"):
            await line.links.call(line.peer, Move())


@pytest.mark.parametrize(("up", "down"), [(RECORD, 0), (0, RECORD)])
async def test_a_connection_that_is_not_renewed_serves_until_the_limit_and_no_longer(
    line, dialled, monkeypatch, up, down
):
    monkeypatch.setattr(frames, "MAX_RECORDS", 4 * BUDGET)
    address, line.contact = line.contact.address, line.contact._replace(address="")
    for _ in range(2 * BUDGET - 1):
        await line.links.call(line.peer, Move(down), bytes(up))
    with pytest.raises(UnreachableError):
        await line.links.call(line.peer, Move(2 * down), bytes(2 * up))
    line.contact = line.contact._replace(address=address)
    await line.links.call(line.peer, Move())
    assert [stream.closed for stream in dialled] == [True, False]


async def test_the_control_socket_has_no_limit(grid, monkeypatch):
    await grid.up("complete:1")
    monkeypatch.setattr(frames, "MAX_RECORDS", 5)
    await grid["p1"].put("bucket/key", value := content(1, 20 * RECORD))
    assert await grid["p1"].get("bucket/key") == value


async def test_peers_and_remote_members_renew_keys_under_load_unnoticed(grid, dialled, tmp_path):
    await grid.up()
    grid.erase("p1", [0])
    async with open_member(tmp_path / "remote", enrol.invite_member(grid.home("p1"), 0)) as member:
        await grid["p1"].replace_member(0, f"tcp://{member}")
        dialled.clear()
        stored = {f"p1:bucket/{number}": content(number, 200_000) for number in range(12)}
        await gather(lambda address: grid["p2"].put(address, stored[address]), stored, 4)
        assert await grid.read("p3", stored) == stored
        assert grid.warnings == []
        assert (await grid["p1"].status()).problems == ()
        for address in (member, *map(grid.address, grid.peers)):
            assert sum(stream.address == address for stream in dialled) >= 2
