"""What sending and receiving share: their pace, and how they report progress."""

from collections.abc import Callable
from typing import TypeAlias

from p2pstore.wire.messages.objects import INLINE_BYTES

_CHUNKS_AT_ONCE = 3

Progress: TypeAlias = Callable[[int, int], None]
"""Told how many more bytes are done, and how many more are now known to be coming."""


def no_progress(_done: int, _expected: int) -> None:
    pass


def pace(chunk_bytes: int, *, lean: bool) -> tuple[int, int]:
    """The bytes in one request, and the requests at once. It is whole pieces, unless lean."""
    if lean:
        return INLINE_BYTES, 1
    return chunk_bytes * -(-INLINE_BYTES // chunk_bytes), _CHUNKS_AT_ONCE
