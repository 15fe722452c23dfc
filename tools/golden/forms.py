"""The forms that inputs and outputs take in a vector."""

from blake3 import blake3

from p2pstore.model import codec

RELEASED_NAMES = {"OwedSegments": "Unfolded", "SplitRecord": "Parting"}
"""A released vector never changes, not even its label. These names are not sent or stored."""


def arbitrary(name, size):
    """Stands in for random bytes."""
    return blake3(name.encode()).digest(size)


def pattern(size, step):
    return bytes(i * step % 251 for i in range(size))


def pinned(data):
    return {"size": len(data), "blake3": blake3(data).hexdigest()}


def plain(value):
    return codec.unpack(codec.encode(value))


def vector(value, packed=None, **more):
    packed = codec.encode(value) if packed is None else packed
    name = RELEASED_NAMES.get(type(value).__name__, type(value).__name__)
    return {"type": name, **more, "value": plain(value), "hex": packed.hex()}
