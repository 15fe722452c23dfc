"""Sets of segment or row numbers, written as half-open ranges so that long runs stay small."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import TypeAlias

from p2pstore.model.codec import Count

Span: TypeAlias = tuple[Count, Count]
"""The numbers from the first up to, but not including, the second."""


def merge_spans(spans: Iterable[Span]) -> list[Span]:
    """Return the same numbers as spans that are sorted, not empty, and do not touch or overlap."""
    merged: list[Span] = []
    for first, stop in sorted(spans):
        if merged and first <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(stop, merged[-1][1]))
        elif first < stop:
            merged.append((first, stop))
    return merged


def span_at(spans: Sequence[Span], number: int) -> Span | None:
    """Return the span that has `number`, or None. It bisects, so `spans` must be merged."""
    position = bisect_right(spans, number, key=lambda span: span[0])
    return spans[position - 1] if position and number < spans[position - 1][1] else None


def without(spans: Iterable[Span], numbers: Iterable[int]) -> list[Span]:
    """Return merged spans of all that `spans` cover but for `numbers`."""
    holes, rest = sorted(numbers), []
    for first, stop in spans:
        for hole in holes[bisect_left(holes, first) : bisect_left(holes, stop)]:
            rest.append((first, hole))
            first = hole + 1
        rest.append((first, stop))
    return merge_spans(rest)


def coarsen(spans: Iterable[Span], limit: int) -> list[Span]:
    """Return at most `limit` merged spans that cover these, by closing the narrowest gaps."""
    assert limit >= 1
    merged = merge_spans(spans)
    gaps = sorted(((a[1], b[0]) for a, b in pairwise(merged)), key=lambda gap: gap[0] - gap[1])
    return merge_spans([*merged, *gaps[limit - 1 :]])
