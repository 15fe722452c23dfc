"""Pieces stored straight in a cluster, below the layer of objects."""

from p2pstore.model.manifest import Label
from tests.support import content

OWNER = "0123456789abcdef"


async def store(grid, name, size, segment=0, missing=()):
    data = content((name, segment, size), size)
    stored = await grid.peers[name].cluster.writer.store(Label(OWNER, segment), data)
    assert [item.neighbor for item in stored.unprotected] == list(missing)
    return stored.piece, data


async def read(grid, name, piece, offset=0, length=None):
    return bytes(await grid.peers[name].cluster.reader.read(piece, offset, length or piece.size))


def flip(offset):
    def damage(path):
        raw = bytearray(path.read_bytes())
        raw[offset] ^= 1
        path.write_bytes(raw)

    return damage
