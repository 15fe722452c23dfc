"""The segment format: a header, the encrypted table, and the data in encrypted frames.

Every segment has a key of its own, so a nonce can be a plain counter: 0 for the table, and from 1
for the frames.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from p2pstore.errors import CorruptError, UnsupportedError
from p2pstore.objects.format.records import KEY_MARK_BYTES
from p2pstore.runtime import buffers
from p2pstore.runtime.seam import Buffer
from p2pstore.wire.identity import derive

MAGIC = b"P2SG"
FORMAT = 1
FRAME_BYTES = 16 * 1024
SALT_BYTES = 16
_TAG_BYTES = 16
_HEADER = struct.Struct(">4sH8s16sIIQ")
HEADER_BYTES = _HEADER.size


class Header(NamedTuple):
    """The unencrypted start of a segment, which gives the position of everything else in it.

    It is the associated data of the table and of every frame, so opening any of them verifies it.
    """

    key_id: bytes
    salt: bytes
    frame_bytes: int
    table_bytes: int
    data_bytes: int

    @classmethod
    def parse(cls, packed: Buffer) -> "Header":
        """Read the header at the start of `packed`, or raise a CorruptError or UnsupportedError."""
        if len(packed) < HEADER_BYTES or packed[:4] != MAGIC:
            raise CorruptError("the segment has no header")
        _, version, *fields = _HEADER.unpack_from(packed)
        if version != FORMAT:
            raise UnsupportedError(f"the segment has format {version}: upgrade p2pstore")
        header = cls(*fields)
        if not header.frame_bytes:
            raise CorruptError("the segment's header is damaged")
        return header

    def pack(self) -> bytes:
        return _HEADER.pack(MAGIC, FORMAT, *self)

    @property
    def data_start(self) -> int:
        return HEADER_BYTES + self.table_bytes + _TAG_BYTES

    @property
    def size(self) -> int:
        """The length of the whole sealed segment."""
        return (
            self.data_start + self.data_bytes + -(-self.data_bytes // self.frame_bytes) * _TAG_BYTES
        )

    def frames(self, offset: int, length: int) -> range:
        """Return the range of the segment's bytes whose whole frames hold this range of its data.

        Raises a CorruptError if the range goes beyond the data.
        """
        if offset + length > self.data_bytes:
            raise CorruptError("a record points beyond the end of its segment")
        stride = self.frame_bytes + _TAG_BYTES
        first, stop = offset // self.frame_bytes, -(-(offset + length) // self.frame_bytes)
        return range(
            self.data_start + first * stride, min(self.data_start + stop * stride, self.size)
        )


def data_capacity(size: int, table_bytes: int = 0) -> int:
    """Return the most data that fits, beside such a table, in a segment of `size` bytes.

    It is negative if the table alone does not fit.
    """
    frames, rest = divmod(size - HEADER_BYTES - table_bytes - _TAG_BYTES, FRAME_BYTES + _TAG_BYTES)
    return frames * FRAME_BYTES + max(0, rest - _TAG_BYTES)


def _nonce(counter: int) -> bytes:
    return counter.to_bytes(12)


@dataclass(frozen=True)
class Cipher:
    """Seals and opens one owner's segments, with keys derived from the network's secret.

    Each `open_` method raises a CorruptError if the bytes fail authentication.
    """

    secret: bytes
    owner: str

    @cached_property
    def key_id(self) -> bytes:
        return derive(self.secret, "segment key id")[:8]

    @cached_property
    def _mark_key(self) -> bytes:
        return derive(self.secret, "key mark")

    def key_mark(self, bucket: str, key: str) -> bytes:
        """Return the short keyed hash that stands for a key in a note. Keys may share one."""
        keyed = blake3(f"{bucket}/{key}".encode(), key=self._mark_key)
        return keyed.digest(KEY_MARK_BYTES)

    def seal(self, number: int, salt: bytes, table: bytes, parts: Sequence[Buffer]) -> bytearray:
        """Return the bytes of segment `number`, with this encoded table and `parts` as its data.

        `salt` must be fresh, since it is what gives the segment a key of its own.
        """
        assert len(salt) == SALT_BYTES
        data = memoryview(buffers.join(parts))
        header = Header(self.key_id, salt, FRAME_BYTES, len(table), len(data))
        packed, aead = header.pack(), self._aead(number, header)
        sealed = bytearray(header.size)
        sealed[: header.data_start] = packed + aead.encrypt(_nonce(0), table, packed)
        rest = memoryview(sealed)[header.data_start :]
        for counter, start in enumerate(range(0, len(data), FRAME_BYTES), 1):
            frame = data[start : start + FRAME_BYTES]
            size = len(frame) + _TAG_BYTES
            aead.encrypt_into(_nonce(counter), frame, packed, rest[:size])
            rest = rest[size:]
        assert not rest, "the frames fill the size that the header gives"
        return sealed

    def open_table(self, number: int, start: Buffer) -> bytes:
        """Return the encoded table, given at least the segment's first `data_start` bytes."""
        header = Header.parse(start)
        sealed = memoryview(start)[HEADER_BYTES : header.data_start]
        try:
            return self._aead(number, header).decrypt(_nonce(0), sealed, header.pack())
        except InvalidTag as error:
            raise CorruptError(f"the table of segment {number} fails authentication") from error

    def open_data(
        self, number: int, header: Header, frames: Sequence[Buffer], offset: int, length: int
    ) -> memoryview:
        """Return a range of the data, given the bytes that `header.frames` names for it."""
        if buffers.size(frames) != len(header.frames(offset, length)):
            raise CorruptError(f"segment {number} is cut short")
        packed, aead = header.pack(), self._aead(number, header)
        stride = header.frame_bytes + _TAG_BYTES
        first, skip = divmod(offset, header.frame_bytes)
        size, step = buffers.size(frames), header.frame_bytes
        plain = memoryview(bytearray(size - -(-size // stride) * _TAG_BYTES))
        try:
            for index, frame in enumerate(buffers.recut(frames, stride)):
                target = plain[index * step : (index + 1) * step]
                aead.decrypt_into(_nonce(1 + first + index), frame, packed, target)
        except InvalidTag as error:
            raise CorruptError(f"a frame of segment {number} fails authentication") from error
        return plain[skip : skip + length]

    def seal_outline(self, number: int, salt: bytes, outline: bytes) -> bytes:
        assert len(salt) == SALT_BYTES
        return salt + self._outline_aead(number, salt).encrypt(_nonce(0), outline, None)

    def open_outline(self, number: int, sealed: bytes) -> bytes:
        salt, rest = sealed[:SALT_BYTES], sealed[SALT_BYTES:]
        try:
            return self._outline_aead(number, salt).decrypt(_nonce(0), rest, None)
        except InvalidTag as error:
            raise CorruptError(f"the outline of segment {number} fails authentication") from error

    def _outline_aead(self, number: int, salt: bytes) -> AESGCM:
        context = self.owner.encode() + number.to_bytes(8) + salt
        return AESGCM(derive(self.secret, "outline key", context))

    def _aead(self, number: int, header: Header) -> AESGCM:
        if header.key_id != self.key_id:
            raise CorruptError(f"segment {number} was encrypted with another key")
        context = self.owner.encode() + number.to_bytes(8) + header.salt
        return AESGCM(derive(self.secret, "segment key", context))
