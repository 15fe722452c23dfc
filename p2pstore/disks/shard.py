"""The shard file: a header, a checksum for each 16 KiB of the body, and the body.

The checksums are seeded from the header's own, which ties every part of the body to one cluster,
member, row and generation, and to its place in the file.
"""

import re
from dataclasses import dataclass

import xxhash

from p2pstore.errors import CorruptError
from p2pstore.model import envelope
from p2pstore.model.codec import Count, Id, Value
from p2pstore.model.manifest import Manifest
from p2pstore.runtime.seam import Buffer, File

FOLDER_NAME = re.compile(r"0|[1-9][0-9]{0,14}")
FILE_NAME = re.compile(r"(0|[1-9][0-9]{0,17})(\.new|\.part|\.half)?")
"""A row's number and a suffix. Any other name under `rows/` is the user's, and is left alone."""

MAGIC = b"P2SH"
CHECKED_BYTES = 16 * 1024
_SUM_BYTES = 8
_FIRST_READ_BYTES = 4096
_MAX_HEADER_BYTES = 4 * 1024 * 1024


class ShardHeader(Value):
    """Says whose shard a file is, which change wrote it, and what the row contained then.

    `size` is that of the body. A fold does not rewrite data shards, so the manifest in one names
    its piece and no folds.
    """

    cluster: Id
    member: Count
    row: Count
    generation: Count
    size: Count
    manifest: Manifest


def _checksums(seed: int, first: int, data: memoryview) -> bytes:
    """Return the checksums of `data`, which begins at the body's 16 KiB unit number `first`."""
    digest = xxhash.xxh3_64_digest
    starts = range(0, len(data), CHECKED_BYTES)
    return b"".join(
        digest(data[start : start + CHECKED_BYTES], (seed + index) % 2**64)
        for index, start in enumerate(starts, first)
    )


def _seed(wrapped: bytes) -> int:
    return int.from_bytes(wrapped[-envelope.CHECKSUM_BYTES :])


def encode(header: ShardHeader, body: Buffer) -> list[Buffer]:
    """Return a shard file as buffers to write end to end, so that the body is not copied."""
    assert header.size == len(body)
    wrapped = envelope.wrap(MAGIC, header)
    return [wrapped + _checksums(_seed(wrapped), 0, memoryview(body)), body]


@dataclass(frozen=True)
class Shard:
    """An open shard file whose header has been checked. Reads block; the caller closes the file."""

    header: ShardHeader
    _file: File
    _wrapped: bytes

    @classmethod
    def parse(cls, file: File) -> "Shard":
        """Read and check the header of `file`, but not its body.

        Raises CorruptError if it is damaged, and UnsupportedError if it has a later format.
        """
        start = file.read(0, _FIRST_READ_BYTES)
        size = envelope.size(MAGIC, start)
        if size > _MAX_HEADER_BYTES:
            raise CorruptError("its header is too long")
        wrapped = start[:size] if size <= len(start) else file.read(0, size)
        return cls(envelope.unwrap(MAGIC, wrapped, ShardHeader), file, wrapped)

    @property
    def _body_start(self) -> int:
        return len(self._wrapped) + -(-self.header.size // CHECKED_BYTES) * _SUM_BYTES

    @property
    def whole(self) -> bool:
        """Whether the file is long enough for its body. No checksum is verified."""
        return self._file.stamp.size >= self._body_start + self.header.size

    def read(self, offset: int, length: int) -> memoryview:
        """Return verified bytes of the body: fewer than `length` where the body ends.

        It reads every 16 KiB unit that the range touches, and raises CorruptError if any is bad.
        """
        end = min(offset + length, self.header.size)
        if end <= offset:
            return memoryview(b"")
        first, stop = offset // CHECKED_BYTES, -(-end // CHECKED_BYTES)
        start = first * CHECKED_BYTES
        size = min(stop * CHECKED_BYTES, self.header.size) - start
        sums = self._file.read(len(self._wrapped) + first * _SUM_BYTES, (stop - first) * _SUM_BYTES)
        data = memoryview(self._file.read(self._body_start + start, size))
        if len(data) != size or _checksums(_seed(self._wrapped), first, data) != sums:
            raise CorruptError("its body fails a checksum")
        return data[offset - start : end - start]
