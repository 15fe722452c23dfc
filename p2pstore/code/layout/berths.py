"""Berths, which make all that helpers hold of any lost sites one Cauchy matrix.

A helper holds only the sum of its givers' cross parities. Let giver a use the columns c(j) + o(a)
at helper j. Its entries are then 1 / ((row + o(a)) + c(j)): those of a single Cauchy matrix, in
which a has the rows `row + o(a)` and j the columns c(j). If no two peers share a row or a column of
it, any n equations determine any n lost blocks.

A berth is 8 rows from the lower half of the field and 2 columns from the upper half. A wider code
takes several. Berths are not stored: an agreement's two sides show which ones it was made with.
"""

from collections.abc import Collection
from typing import NamedTuple

from p2pstore.code.parameters import FIELD_SIZE, Parameters

BERTHS = 16
MAX_PEERS = 32
"""In a larger network no more berths are taken, since a claim asks every peer."""
_ROWS, COLUMNS = 8, 2
_UPPER_HALF = FIELD_SIZE // 2


class Berths(NamedTuple):
    """The first berths of a giver and of its helper."""

    giver: int
    helper: int

    def columns(self, width: int) -> bytes:
        first = _UPPER_HALF + COLUMNS * self.helper
        return bytes(x ^ _ROWS * self.giver for x in range(first, min(first + width, FIELD_SIZE)))

    @property
    def mirrored(self) -> "Berths":
        return Berths(self.helper, self.giver)


_PAIRS = [Berths(a, b) for a in range(BERTHS) for b in range(BERTHS) if a != b]
_BY_COLUMNS = {pair.columns(1) + pair.mirrored.columns(1): pair for pair in _PAIRS}
assert len(_BY_COLUMNS) == len(_PAIRS)


def needed(code: Parameters) -> int:
    """How many berths a peer takes: a power of two, or 0 if its code can use none."""
    count = max(max(code.data_rows) // _ROWS + 1, -(-code.delta // COLUMNS))
    fits = code.delta and code.spare_indicators >= _UPPER_HALF and count < BERTHS
    return 1 << (count - 1).bit_length() if fits else 0


def lowest_free(count: int, taken: Collection[int]) -> int | None:
    """The first of `count` free berths. It is a multiple of `count`, so that XOR stays in them."""
    starts = range(0, BERTHS, count) if count else ()
    return next((s for s in starts if not any(x in taken for x in range(s, s + count))), None)


def of_agreement(gives: bytes, takes: bytes) -> Berths | None:
    """Those of the side that `gives` and of the other, if both sides followed their berths."""
    pair = _BY_COLUMNS.get(gives[:1] + takes[:1])
    if pair and (gives, takes) == (pair.columns(len(gives)), pair.mirrored.columns(len(takes))):
        return pair
    return None


def in_answer(own: int | None, offered: bytes) -> Berths | None:
    """Those to answer a proposal with, if its columns follow the berth `own`."""
    pairs = (pair for pair in _PAIRS if pair.giver == own and offered)
    return next((pair for pair in pairs if pair.mirrored.columns(len(offered)) == offered), None)
