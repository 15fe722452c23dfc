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
    """Hashes of a directory at three levels: all of it, each of 64 buckets of ids, and each peer.

    A *mark* is a hash of what is known of one peer. A *digest* is the XOR of some marks, so a
    change updates it in constant time.
    """

    def __init__(self) -> None:
        self.serial = 0
        """How many changes there have been."""
        self._marks: list[dict[str, int]] = [{} for _ in range(BUCKETS)]
        self._buckets = [0] * BUCKETS
        self._total = 0
        self._changed: OrderedDict[str, int] = OrderedDict()

    def set(self, peer: str, knowledge: tuple[object, ...]) -> None:
        """Replace a peer's mark with the hash of `knowledge`, and count that as a change."""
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
        """The digest of the whole directory."""
        return self._total.to_bytes(_BYTES)

    @property
    def buckets(self) -> bytes:
        """The digests of the buckets, end to end."""
        return b"".join(digest.to_bytes(_BYTES) for digest in self._buckets)

    def differing(self, theirs: bytes) -> bytes:
        """Return the numbers, a byte each, of the buckets that differ from another's `buckets`."""
        digests = (int.from_bytes(theirs[i * _BYTES :][:_BYTES]) for i in range(BUCKETS))
        return bytes(i for i, digest in enumerate(digests) if digest != self._buckets[i])

    def marks(self, buckets: bytes) -> dict[str, bytes]:
        """Return the mark of every peer in the buckets with these numbers."""
        chosen = (marks for bucket, marks in enumerate(self._marks) if bucket in buckets)
        return {peer: mark.to_bytes(_BYTES) for marks in chosen for peer, mark in marks.items()}

    def changed_since(self, serial: int) -> list[str]:
        """Return the peers that changed after `serial`, latest first. It visits only those."""
        return list(takewhile(lambda peer: self._changed[peer] > serial, reversed(self._changed)))
