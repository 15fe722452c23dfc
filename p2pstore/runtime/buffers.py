"""Large buffers. Copying one costs about as much as encrypting it, so lists of them stay lists."""

import mmap
import sys
from collections.abc import Iterable, Iterator, Sequence

from p2pstore.runtime.seam import Buffer

_HUGE_PAGE_BYTES = 2 * 1024 * 1024


def size(parts: Iterable[Buffer]) -> int:
    return sum(map(len, parts))


def join(parts: Sequence[Buffer]) -> Buffer:
    return parts[0] if len(parts) == 1 else b"".join(parts)


def select(parts: Iterable[Buffer], span: range) -> list[Buffer]:
    """This range of the parts, taken end to end."""
    selected: list[Buffer] = []
    start = 0
    for part in parts:
        if chosen := memoryview(part)[max(0, span.start - start) : max(0, span.stop - start)]:
            selected.append(chosen)
        start += len(part)
    return selected


def recut(parts: Iterable[Buffer], stride: int) -> Iterator[Buffer]:
    """The same bytes, `stride` at a time. Only those that straddle two parts are copied."""
    carried = bytearray()
    for part in parts:
        view, first = memoryview(part), -len(carried) % stride
        carried += view[:first]
        if first > len(view):
            continue
        if carried:
            yield carried
        stop = len(view) - (len(view) - first) % stride
        for start in range(first, stop, stride):
            yield view[start : start + stride]
        carried = bytearray(view[stop:])
    if carried:
        yield carried


def prefer_huge_pages(untouched: memoryview) -> None:
    """Filling fresh memory is mostly page faults, and this leaves one in 512. It is only advice."""
    if sys.platform == "linux" and len(untouched) >= 2 * _HUGE_PAGE_BYTES:
        import ctypes

        start = ctypes.addressof(ctypes.c_char.from_buffer(untouched))
        skip = -start % _HUGE_PAGE_BYTES
        length = (len(untouched) - skip) // _HUGE_PAGE_BYTES * _HUGE_PAGE_BYTES
        madvise = ctypes.CDLL(None).madvise
        madvise(ctypes.c_void_p(start + skip), ctypes.c_size_t(length), mmap.MADV_HUGEPAGE)
