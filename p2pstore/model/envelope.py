"""The framing of a stored value: magic, format version, length, msgpack and a checksum."""

import struct
from typing import TypeVar

import xxhash

from p2pstore.errors import CorruptError, UnsupportedError
from p2pstore.model import codec

T = TypeVar("T")

FORMAT = 1
PREFIX = struct.Struct(">4sHI")
CHECKSUM_BYTES = 8


def wrap(magic: bytes, value: object, version: int = FORMAT) -> bytes:
    """Return `value` in an envelope. The four bytes of `magic` say what kind of file it is.

    A value that an earlier release would misread gets a higher `version`, which that one refuses.
    """
    body = codec.encode(value)
    head = PREFIX.pack(magic, version, len(body)) + body
    return head + xxhash.xxh3_64_digest(head)


def size(magic: bytes, data: bytes) -> int:
    """Return the length of the envelope that `data` begins with, going by its prefix alone.

    Raises CorruptError if the prefix is cut short or has another magic.
    """
    if len(data) < PREFIX.size or not data.startswith(magic):
        raise CorruptError("it does not begin as expected")
    length: int = PREFIX.unpack_from(data)[2]
    return PREFIX.size + length + CHECKSUM_BYTES


def unwrap(magic: bytes, data: bytes, kind: type[T], newest: int = FORMAT) -> T:
    """Return the value in the envelope that `data` begins with. Bytes after it are ignored.

    Raises CorruptError for damage, and UnsupportedError for another format. The checksum is tested
    first, so that a damaged version number does not pass for the work of a later release.
    """
    end = size(magic, data) - CHECKSUM_BYTES
    if xxhash.xxh3_64_digest(data[:end]) != data[end : end + CHECKSUM_BYTES]:
        raise CorruptError("it fails its checksum")
    version = PREFIX.unpack_from(data)[1]
    if not FORMAT <= version <= newest:
        raise UnsupportedError(
            f"it has format {version}, and this release reads format {newest}: upgrade p2pstore"
        )
    return codec.decode(data[PREFIX.size : end], kind)
