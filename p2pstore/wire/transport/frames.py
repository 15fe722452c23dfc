"""Frames: two lengths, a msgpack header, and a raw payload."""

import struct
from dataclasses import dataclass
from typing import Any

from p2pstore.errors import CorruptError, InvalidError, ProtocolError
from p2pstore.model import codec
from p2pstore.model.codec import Count, Value
from p2pstore.runtime.seam import Buffer, Stream
from p2pstore.runtime.signals import Signal

VERSION = 1
OLDEST_VERSION = 1
"""The earliest that this release still speaks. Released peers speak 1, so it stays."""
MAGIC = b"P2PS"
PREAMBLE = MAGIC + struct.pack(">H", VERSION)
MAX_HEADER_BYTES = 4 * 1024 * 1024
MAX_PAYLOAD_BYTES = 32 * 1024 * 1024
MAX_CALLS = 256
# RFC 8446, section 5.5, allows an AES-GCM key 2^24.5 records. Python cannot send a KeyUpdate, so a
# caller moves to a new connection at the first of these counts. Either side closes at the second.
RENEW_RECORDS = 2**23
MAX_RECORDS = 2**24

_LENGTHS = struct.Struct(">II")
_JOIN_BYTES = 64 * 1024
_AHEAD_BYTES = 16 * 1024
_RECORD_BYTES = 16 * 1024
_CLOSED = "the connection was closed"


class Call(Value, tag="call", tag_field="frame"):
    id: Count
    method: str
    timeout_ms: Count
    body: Any


class Reply(Value, tag="reply", tag_field="frame"):
    id: Count
    body: Any


class Failure(Value, tag="error", tag_field="frame"):
    id: Count
    code: str
    message: str


class Beat(Value, tag="beat", tag_field="frame"):
    """Tells a caller that its calls are still being worked on."""


Header = Call | Reply | Failure | Beat


@dataclass
class Traffic:
    sent_bytes: int = 0
    received_bytes: int = 0


def encode(header: Header, payload: Buffer = b"") -> list[Buffer]:
    packed = codec.encode(header)
    if len(packed) > MAX_HEADER_BYTES or len(payload) > MAX_PAYLOAD_BYTES:
        raise InvalidError(f"a message of {len(packed) + len(payload)} bytes is too large to send")
    head = _LENGTHS.pack(len(packed), len(payload)) + packed
    return [head + payload] if len(payload) <= _JOIN_BYTES else [head, payload]


def _records(*sizes: int) -> int:
    """The most TLS records that parts of these sizes take."""
    return sum(-(-size // _RECORD_BYTES) for size in sizes)


class Framer:
    """Frames over a stream. OSError means that the stream broke, and EOFError that it ended."""

    def __init__(
        self, stream: Stream, traffic: Traffic, versions: range = range(OLDEST_VERSION, VERSION + 1)
    ) -> None:
        self._stream = stream
        self._traffic = traffic
        self._versions = versions
        self._scratch = memoryview(bytearray(_AHEAD_BYTES))
        self._ahead = bytearray()
        """Received already, since small frames are read many at a time."""
        self._sent_records = self._received_records = 0
        self._why_closed = _CLOSED
        self.version = versions[0]
        """Once greeted, the one that both sides speak."""
        self.received: Signal[[]] = Signal()
        """Some bytes have arrived, though perhaps not a whole frame."""

    @property
    def is_worn(self) -> bool:
        """Whether the keys of either direction have been used enough to be renewed."""
        return max(self._sent_records, self._received_records) >= RENEW_RECORDS

    async def greet(self) -> None:
        """Each side names the latest version that it speaks, and both then speak the lower."""
        oldest, latest = self._versions[0], self._versions[-1]
        await self.send([MAGIC + struct.pack(">H", latest)])
        preamble = await self.receive_bytes(len(PREAMBLE))
        theirs = int.from_bytes(preamble[len(MAGIC) :])
        if not preamble.startswith(MAGIC) or not theirs:
            raise ProtocolError("the other side does not speak the p2pstore protocol")
        if theirs < oldest:
            raise ProtocolError(
                f"the other side speaks protocol version {theirs}, and this release no longer "
                f"speaks any below {oldest}: upgrade it"
            )
        self.version = min(latest, theirs)
        if theirs > latest:
            self._why_closed += (
                f". The other side has protocol version {theirs}: if it no longer speaks "
                f"version {latest}, upgrade this side"
            )

    async def send(self, parts: list[Buffer]) -> None:
        """The parts of one frame, or of several."""
        sizes = [*map(len, parts)]
        self._sent_records += _records(*sizes)
        if self._sent_records > MAX_RECORDS:
            await self._end_if_encrypted()
        await self._stream.send(*parts)
        self._traffic.sent_bytes += sum(sizes)

    async def receive_header(self) -> tuple[Header, int]:
        """The next header, and the size of the payload that must be received after it."""
        header_size, payload_size = _LENGTHS.unpack(await self.receive_bytes(_LENGTHS.size))
        if header_size > MAX_HEADER_BYTES or payload_size > MAX_PAYLOAD_BYTES:
            raise ProtocolError(f"a frame of {header_size} + {payload_size} bytes is too large")
        self._received_records += _records(_LENGTHS.size + header_size, payload_size)
        if self._received_records > MAX_RECORDS:
            await self._end_if_encrypted()
        try:
            return codec.decode(await self.receive_bytes(header_size), _Header), payload_size
        except CorruptError as error:
            raise ProtocolError(f"a frame's header is {error}") from error

    async def _end_if_encrypted(self) -> None:
        """Only the control socket proves no name, and it has no keys to wear out."""
        if await self._stream.authenticate():
            raise OSError("the connection's keys are used up")

    async def receive_bytes(self, size: int) -> bytearray:
        if size > _AHEAD_BYTES:
            await self.receive_into(memoryview(data := bytearray(size)))
            return data
        while len(self._ahead) < size:
            self._ahead += self._scratch[: await self._receive_some(self._scratch)]
        data = self._ahead[:size]
        del self._ahead[:size]
        return data

    async def receive_into(self, room: memoryview) -> None:
        count = min(len(room), len(self._ahead))
        room[:count] = self._ahead[:count]
        del self._ahead[:count]
        while room := room[count:]:
            count = await self._receive_some(room)

    async def _receive_some(self, room: memoryview) -> int:
        count = await self._stream.receive_into(room)
        if not count:
            raise EOFError(_CLOSED if self._received_records else self._why_closed)
        self._traffic.received_bytes += count
        self.received.emit()
        return count


_Header: Any = Header
