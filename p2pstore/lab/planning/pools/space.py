"""The bytes of shards that a pool has room for, and what their files add to them."""

from collections.abc import Sequence

from p2pstore.code import pooling
from p2pstore.disks.interface import RESERVE_BYTES
from p2pstore.mesh.agreements.terms import DEFAULT_BLOCK_BYTES

_FILE_BYTES = 4096
"""About what a shard's header and checksums take, with the rest of its last file system block."""


def room(sizes: Sequence[float], n: int, d0: int) -> float:
    """Return how many bytes of files the pool holds, laid out to survive what its code allows."""
    usable = [size - min(RESERVE_BYTES, size / 4) for size in sizes]
    return n * pooling.slot_bytes(usable, n, pooling.most_slots(n, d0, len(sizes)))


def file_factor(width: float = DEFAULT_BLOCK_BYTES) -> float:
    """Return the bytes on disk for each byte of shards that are this wide."""
    return 1 + _FILE_BYTES / width


def spread_file_factor(writers: Sequence[tuple[float, int, int]]) -> float:
    """Likewise for spread buckets, whose pieces are narrower.

    Each writer has the bytes that it stores, its own k, and the sum of k over its hosts and itself.
    """
    factors = (size * file_factor(DEFAULT_BLOCK_BYTES * k / hosts) for size, k, hosts in writers)
    return sum(factors) / total if (total := sum(size for size, _, _ in writers)) else file_factor()
