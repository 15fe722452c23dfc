"""How much of each segment is still needed, and which segments are worth packing anew."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from p2pstore.objects.format.records import MAX_RECORDS

RECORD_BYTES = 230
"""What the packer allows for a record, apart from its bucket's name and its key."""
_FULL = 0.9
_ROUND_PIECES = 64
_ROUND_SEGMENTS = 4096
# In the background, compaction waits until it would free at least this many rows.
_WORTH_ROWS = 16


class Occupancy(NamedTuple):
    """How full one segment is, and where it lies.

    `size` is its stored bytes, and `needed` about how many of them are live data and needed
    `records`. `pieces` counts its pieces in this cluster, and `row` is the highest of their rows.
    """

    segment: int
    row: int
    pieces: int
    size: int
    needed: int
    records: int
    spread: bool = False


def choose(
    segments: Sequence[Occupancy], capacity: int, *, thorough: bool, other_pieces: int = 0
) -> list[int]:
    """Return the segments to move in the next round, or none if no move is worth making.

    Short and sparse ones come first, of one placement at a time, and then those in high rows. A
    neighbor's parity is shared only by pieces in the same row, so a piece that sits above free rows
    is likely to be alone in its own, where it costs the most.

    `capacity` is the data that fills a piece, and `other_pieces` counts other owners' pieces in
    this cluster. With `thorough`, even a small gain is worth it.
    """
    for spread in (False, True):
        alike = [segment for segment in segments if segment.spread == spread]
        if chosen := _worth_packing(alike, capacity, thorough):
            return one_round(chosen, capacity)
    rows = other_pieces + sum(s.pieces for s in segments)
    high = sorted((s for s in segments if s.row >= rows), key=lambda s: -s.row)
    return one_round(high, capacity) if thorough or len(high) >= _WORTH_ROWS else []


def _worth_packing(segments: Sequence[Occupancy], capacity: int, thorough: bool) -> list[Occupancy]:
    """Return the loosely filled segments, emptiest first, if packing them would gain enough."""
    # A segment from before a split is larger than one that could be written now.
    loose = [
        s
        for s in segments
        if s.needed < _FULL * max(capacity, s.size) and s.records < MAX_RECORDS / 2
    ]
    needed = sum(s.needed for s in loose)
    packed = max(needed / capacity, sum(s.records for s in loose) / MAX_RECORDS)
    freed_rows = len(loose) - math.ceil(packed)
    is_sparse = sum(s.size for s in loose) > 1.25 * needed + 4096
    if freed_rows >= _WORTH_ROWS or (thorough and (freed_rows > 0 or is_sparse)):
        return sorted(loose, key=lambda s: s.needed)
    return []


def one_round(candidates: Sequence[Occupancy], capacity: int) -> list[int]:
    """Return as many of the first candidates as one round may move.

    Old segments are freed only after a round, so a round is kept small.
    """
    chosen, room = [], _ROUND_PIECES * capacity
    for candidate in candidates[:_ROUND_SEGMENTS]:
        if room > 0:
            chosen.append(candidate.segment)
            room -= candidate.needed
    return chosen
