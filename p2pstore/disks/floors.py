"""The encoding of a floor: a member's record of the generation that a row has reached.

A shard shows only its own generation. Two facts need more witnesses than that: that a row was
emptied, and that its parity moved on while most parity members were away. Without them, an old
shard that comes back would pass for the newest.

One sparse file holds a fixed entry for each row of a folder, written in place. An entry that is
torn counts as absent, which is safe because a floor is written to every member that answers.
"""

import struct
from typing import NamedTuple

import xxhash

from p2pstore.disks.marker import Marker
from p2pstore.errors import UnsupportedError

FOLDER = "floors"
FORMAT = 1
ENTRY_BYTES = 16
_FIELDS = struct.Struct(">B?Q")


class Floor(NamedTuple):
    """A record that a row reached `generation`, and with `empty`, that it held nothing then.

    Floors compare as tuples, so at one generation an empty floor is the higher.
    """

    generation: int = 0
    empty: bool = False


NO_FLOOR = Floor()


def _checksum(marker: Marker, row: int, fields: bytes) -> bytes:
    place = marker.cluster.encode() + marker.member.to_bytes(8) + row.to_bytes(8)
    return xxhash.xxh3_64_digest(place + fields)[: ENTRY_BYTES - _FIELDS.size]


def encode(marker: Marker, row: int, floor: Floor) -> bytes:
    """Return the entry for a floor. Its checksum binds it to this member and row."""
    fields = _FIELDS.pack(FORMAT, floor.empty, floor.generation)
    return fields + _checksum(marker, row, fields)


def decode(marker: Marker, row: int, entry: bytes) -> Floor:
    """Return the floor in an entry, or NO_FLOOR if it is absent, torn or another member's or row's.

    Raises UnsupportedError for a sound entry of another format.
    """
    fields = entry[: _FIELDS.size]
    if entry[_FIELDS.size :] != _checksum(marker, row, fields):
        return NO_FLOOR
    version, empty, generation = _FIELDS.unpack(fields)
    if version != FORMAT:
        raise UnsupportedError(f"a floor has format {version}: upgrade p2pstore")
    return Floor(generation, empty)
