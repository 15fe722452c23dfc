"""Lets two directories find where they differ, without sending what is the same."""

from collections import OrderedDict
from itertools import takewhile

import xxhash

from p2pstore.model import codec

BUCKETS = 64
_BYTES = 8


def _bucket(peer: str) -> int:
    return int(peer[:2], 16) % BUCKETS


class Digests:
    """A mark is a hash of what is known of one peer. A digest is the XOR of some marks."""

    def __init__(self) -> None:
        self.serial = 0
        """How many changes there have been."""
        self._marks: list[dict[str, int]] = [{} for _ in range(BUCKETS)]
        self._buckets = [0] * BUCKETS
        self._total = 0
        self._changed: OrderedDict[str, int] = OrderedDict()

    def set(self, peer: str, knowledge: tuple[object, ...]) -> None:
        bucket, mark = _bucket(peer), xxhash.xxh3_64_intdigest(codec.encode((peer, *knowledge)))
        difference = mark ^ self._marks[bucket].get(peer, 0)
        self._marks[bucket][peer] = mark
        self._buckets[bucket] ^= difference
        self._total ^= difference
        self.serial += 1
        self._changed[peer] = self.serial
        self._changed.move_to_end(peer)

    @property
    def total(self) -> bytes:
        return self._total.to_bytes(_BYTES)

    @property
    def buckets(self) -> bytes:
        return b"".join(digest.to_bytes(_BYTES) for digest in self._buckets)

    def differing(self, theirs: bytes) -> bytes:
        digests = (int.from_bytes(theirs[i * _BYTES :][:_BYTES]) for i in range(BUCKETS))
        return bytes(i for i, digest in enumerate(digests) if digest != self._buckets[i])

    def marks(self, buckets: bytes) -> dict[str, bytes]:
        chosen = (marks for bucket, marks in enumerate(self._marks) if bucket in buckets)
        return {peer: mark.to_bytes(_BYTES) for marks in chosen for peer, mark in marks.items()}

    def changed_since(self, serial: int) -> list[str]:
        return list(takewhile(lambda peer: self._changed[peer] > serial, reversed(self._changed)))
