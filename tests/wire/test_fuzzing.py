"""Whatever bytes a parser is given, it returns the right value or raises one of our errors."""

from contextlib import suppress

import msgpack
import trio
import xxhash
from hypothesis import given, settings
from hypothesis import strategies as st

from p2pstore import P2PStoreError
from p2pstore.disks import shard
from p2pstore.disks.shard import Shard, ShardHeader
from p2pstore.lab.simulation.machine.disk import SimulatedFile
from p2pstore.model import codec, envelope
from p2pstore.model.manifest import Fold, Label, Manifest, Piece
from p2pstore.objects.format.records import Note, Table
from p2pstore.objects.format.segment import Cipher, Header
from p2pstore.runtime.seam import Stamp
from p2pstore.wire.transport import frames
from p2pstore.wire.transport.frames import Call, Framer, Traffic
from tests.wire.test_calls import Trickle

ID = "0123456789abcdef"
BODY = bytes(range(200))
PIECE = Piece(bytes(16), ID, 3, b"\0\1", 400, 200, bytes(16), Label(ID, 7))
HEADER = ShardHeader(ID, 2, 3, 9, 200, Manifest(2, b"\3\4", PIECE, (Fold(PIECE, b"\5", b"\2"),)))
CIPHER = Cipher(bytes(32), ID)
thorough = settings(max_examples=300)

scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=20)
)
values = st.recursive(
    scalars,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3)
    ),
    max_leaves=6,
)


@st.composite
def spliced(draw, original):
    data = bytearray(original)
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, min(len(data), 600)))
        data[at : at + draw(st.integers(0, 9))] = draw(st.binary(max_size=9))
    return bytes(data)


@st.composite
def with_one_field_changed(draw, value):
    """Well-formed msgpack, so that the checks behind the checksum are reached."""
    plain = place = codec.unpack(codec.encode(value))
    while True:
        key = draw(st.sampled_from(list(place) if isinstance(place, dict) else range(len(place))))
        if not (isinstance(place[key], dict | list) and place[key] and draw(st.booleans())):
            place[key] = draw(values)
            return msgpack.packb(plain)
        place = place[key]


def read_shard(data):
    opened = Shard.parse(SimulatedFile(data, Stamp(len(data), 0, 0)))
    return opened.header, bytes(opened.read(0, 1000))


@thorough
@given(spliced(b"".join(shard.encode(HEADER, BODY))))
def test_a_damaged_shard(data):
    with suppress(P2PStoreError):
        assert read_shard(data) == (HEADER, BODY)


@thorough
@given(with_one_field_changed(HEADER))
def test_a_shard_header_with_a_good_checksum_and_a_bad_field(packed):
    head = envelope.PREFIX.pack(shard.MAGIC, 1, len(packed)) + packed
    with suppress(P2PStoreError):
        assert read_shard(head + xxhash.xxh3_64_digest(head) + bytes(8) + BODY)[1] == b""


@thorough
@given(spliced(CIPHER.seal(7, bytes(16), b"table", [BODY])))
def test_a_damaged_segment(data):
    with suppress(P2PStoreError):
        assert CIPHER.open_table(7, data) == b"table"
    with suppress(P2PStoreError):
        header = Header.parse(data)
        span = header.frames(0, len(BODY))
        assert CIPHER.open_data(7, header, [data[span.start : span.stop]], 0, len(BODY)) == BODY


@thorough
@given(
    st.sampled_from([Table, Note, ShardHeader]), st.binary(max_size=30) | values.map(msgpack.packb)
)
def test_any_bytes_as_a_stored_value(kind, data):
    with suppress(P2PStoreError):
        assert isinstance(codec.decode(data, kind), kind)


@thorough
@given(spliced(b"".join(frames.encode(Call(1, "Survey", 5, {"row": 3}), b"payload"))))
def test_a_damaged_frame(data):
    with suppress(P2PStoreError, EOFError):
        header, size = trio.run(Framer(Trickle(data), Traffic()).receive_header)
        assert isinstance(header, frames.Header)
        assert size <= frames.MAX_PAYLOAD_BYTES
