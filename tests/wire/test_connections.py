"""What a running peer does with callers that it should not trust, and with bad frames."""

import os
import socket
import ssl
import stat
import struct
from contextlib import closing, suppress

import msgpack
import pytest
import trio

from p2pstore.wire.identity import Identity
from p2pstore.wire.messages.mesh import Compare
from p2pstore.wire.transport import control, frames
from p2pstore.wire.transport.frames import Call, Failure, Framer, Traffic
from p2pstore.wire.transport.sockets import split_address
from p2pstore.wire.transport.tls import TlsNetwork

REQUEST = frames.PREAMBLE + frames.encode(Call(0, "Compare", 5000, Compare(b"")))[0]


def credentials(folder, secret):
    identity = Identity(secret, "f" * 16, os.urandom(32))
    (folder / "caller.pem").write_bytes(identity.pem)
    return identity.authority, folder / "caller.pem"


async def answer_to(grid, context):
    """Whatever p1 sends to a caller with this TLS set-up, or with none, that asks for gossip."""

    def ask():
        received = b""
        with suppress(OSError), socket.create_connection(split_address(address), 30) as plain:
            with context.wrap_socket(plain) if context else plain as connection:
                connection.sendall(REQUEST)
                while b"buckets" not in received and (data := connection.recv(4096)):
                    received += data
        return received

    address = grid.address("p1")
    return await trio.to_thread.run_sync(ask)


def unchecking_context(pem=None, version=ssl.TLSVersion.TLSv1_3):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.maximum_version = version
    if pem:
        context.load_cert_chain(pem)
    return context


async def test_only_a_caller_with_the_secret_gets_anything(grid, tmp_path):
    await grid.up("complete:2")
    _, pem = credentials(tmp_path, grid.secret)
    assert b"buckets" in await answer_to(grid, unchecking_context(pem))
    assert await answer_to(grid, unchecking_context(pem, ssl.TLSVersion.TLSv1_2)) == b""
    assert await answer_to(grid, unchecking_context()) == b""
    assert frames.MAGIC not in await answer_to(grid, None)
    _, pem = credentials(tmp_path, os.urandom(32))
    assert await answer_to(grid, unchecking_context(pem)) == b""


async def test_a_peer_does_not_talk_to_a_listener_of_another_network(grid, tmp_path):
    await grid.up("complete:2")
    stranger = TlsNetwork(*credentials(tmp_path, os.urandom(32)))
    with closing(await stranger.dial(grid.address("p1"))) as stream:
        with pytest.raises(ssl.SSLCertVerificationError):
            await stream.authenticate()


async def test_the_control_endpoint_and_the_secret_are_for_the_homes_owner_alone(grid):
    await grid.up("complete:2")
    for name in ("run", "run/control", "identity", "index"):
        assert stat.S_IMODE((grid.home("p1") / name).stat().st_mode) & 0o077 == 0


@pytest.fixture
async def dial(grid, tmp_path):
    """Opens connections to p1: as another peer, or as its client."""
    await grid.up("complete:2")
    network, streams = TlsNetwork(*credentials(tmp_path, grid.secret)), []

    async def dial(endpoint="peer", greet=True):
        as_peer = endpoint == "peer"
        streams.append(
            await (network.dial(grid.address("p1")) if as_peer else control.dial(grid.home("p1")))
        )
        await streams[-1].authenticate()
        framer = Framer(streams[-1], Traffic())
        if greet:
            await framer.greet()
        return framer

    yield dial
    for stream in streams:
        stream.close()


def framed(header):
    return struct.pack(">II", len(header), 0) + header


async def failure_of(framer, method, body):
    await framer.send(frames.encode(Call(7, method, 5000, body)))
    header, _ = await framer.receive_header()
    assert isinstance(header, Failure)
    return header.code


BAD_FRAMES = {
    "an oversized header": struct.pack(">II", frames.MAX_HEADER_BYTES + 1, 0),
    "an oversized payload": struct.pack(">II", 1, frames.MAX_PAYLOAD_BYTES + 1),
    "not msgpack": framed(b"\xc1\xc1"),
    "an empty header": framed(b""),
    "a list that claims four billion items": framed(b"\xdd\xff\xff\xff\xff"),
    "endless nesting": framed(b"\x91" * 100_000 + b"\x00"),
    "the wrong shape": framed(msgpack.packb({"frame": "call", "id": "seven"})),
    "a reply to nothing": framed(msgpack.packb({"frame": "reply", "id": 1, "body": {}})),
}


@pytest.mark.parametrize("endpoint", ["peer", "control"])
async def test_a_bad_frame_closes_that_connection_only(grid, dial, endpoint):
    bystander = await dial(endpoint)
    for frame in BAD_FRAMES.values():
        offender = await dial(endpoint)
        await offender.send([frame])
        with trio.fail_after(30), pytest.raises((EOFError, OSError)):
            await offender.receive_header()
        assert await failure_of(bystander, "NoSuchMethod", {}) == "unsupported"
    assert not (await grid["p2"].put("p1:bucket/key", b"still serving")).unprotected


async def test_a_later_protocol_version_is_served_in_ours_and_another_protocol_is_closed(dial):
    later, other = await dial(greet=False), await dial(greet=False)
    for framer, preamble in ((later, frames.MAGIC + b"\x00\x63"), (other, b"GET / ")):
        await framer.send([preamble])
        assert await framer.receive_bytes(6) == frames.PREAMBLE
    assert await failure_of(later, "NoSuchMethod", {}) == "unsupported"
    with trio.fail_after(30), pytest.raises((EOFError, OSError)):
        await other.receive_bytes(1)


async def test_a_bad_request_fails_alone_and_peers_cannot_use_the_control_routes(grid, dial):
    framer = await dial()
    step = {"cluster": grid.id("p1"), "role": "sum", "about": "", "width": 1, "shards": []}
    deep = {**step, "matrix": b"", "children": []}
    for _ in range(40):
        deep = {**step, "matrix": b"\x01", "children": [deep]}
    combine = {"row": 0, "offset": 0, "length": 1, "versions": {}}
    for method, body in [
        ("Survey", {"row": -1}),
        ("Survey", None),
        ("Combine", {**combine, "step": deep}),
        ("Combine", {**combine, "step": {**step, "matrix": b"\x01", "children": []}}),
        ("Combine", {**combine, "length": 2**40, "step": {**step, "matrix": b"", "children": []}}),
    ]:
        assert await failure_of(framer, method, body) == "invalid"
    for method in ("GetStatus", "Join"):
        assert await failure_of(framer, method, {}) == "unsupported"


async def test_silent_strangers_do_not_keep_peers_out(grid, dial):
    strangers = [await trio.open_tcp_stream(*split_address(grid.address("p1"))) for _ in range(200)]
    with trio.fail_after(8):
        assert await failure_of(await dial(), "NoSuchMethod", {}) == "unsupported"
    for stranger in strangers:
        await stranger.aclose()


async def test_an_error_that_echoes_a_huge_name_still_fits_a_frame(dial):
    body = {"owner": "x" * (frames.MAX_HEADER_BYTES - 100)}
    assert await failure_of(await dial(), "ListBuckets", body) == "not-found"
