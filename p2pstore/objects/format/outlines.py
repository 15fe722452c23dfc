"""Makes and reads outlines, which say what a segment held when only its label is left."""

from p2pstore import names
from p2pstore.model.spans import coarsen
from p2pstore.objects.format.records import Outline, Put, Table

# Enough for one record with the longest key. Every shard of the row carries the label.
_MAX_TABLE_BYTES = 1536
_MAX_BUCKETS = 8
_BOUND_BYTES = 64
_MAX_SPANS = 8
_ABOVE_ANY_KEY = b"\xff"


def outline_of(number: int, table: Table, table_bytes: int) -> Outline | None:
    """Return the outline of segment `number`, whose table takes `table_bytes` when encoded.

    Returns None if the table is too long to include and names too many buckets to summarize.
    """
    if table_bytes <= _MAX_TABLE_BYTES:
        return Outline(table)
    keys: dict[str, list[bytes]] = {bucket.name: [] for bucket in table.buckets}
    for record in table.records:
        keys.setdefault(record.bucket, []).append(record.key.encode())
    if len(keys) > _MAX_BUCKETS:
        return None
    puts = (record for record in table.records if isinstance(record, Put))
    others = {extent[0] for put in puts for extent in put.extents} - {number}
    return Outline(
        keys=tuple(
            (bucket, min(found, default=b"")[:_BOUND_BYTES], _above(max(found, default=b"")))
            for bucket, found in sorted(keys.items())
        ),
        refers=tuple(coarsen(((other, other + 1) for other in others), _MAX_SPANS)),
    )


def may_have(outline: Outline, bucket: str, key: str, *, prefix: bool = False) -> bool:
    """Whether the table may have a record of this key, or with `prefix`, of any that starts so.

    It tests only the bounds in `outline.keys`, so it is False for an outline that has the whole
    table.
    """
    low = key.encode()
    high = low + _ABOVE_ANY_KEY if prefix else low
    return any(
        name == bucket and first <= high and low <= last for name, first, last in outline.keys
    )


def describe(outline: Outline, owner: str) -> str:
    """Return the outline's ranges of keys in words, for a report of what is lost."""

    def address(bucket: str, bound: bytes) -> str:
        return str(names.Address(owner, bucket, bound.decode(errors="ignore")))

    runs = (f"from {address(name, a)} to {address(name, b)}" for name, a, b in outline.keys)
    return f"writes to keys {', '.join(runs)}"


def _above(key: bytes) -> bytes:
    """Return a short upper bound for `key`."""
    return key if len(key) <= _BOUND_BYTES else key[:_BOUND_BYTES] + _ABOVE_ANY_KEY
