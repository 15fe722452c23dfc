"""What a row's shards contain. These values are stored in shard headers and sent between peers."""

from collections.abc import Iterable, Iterator
from typing import Annotated

import msgspec

from p2pstore.model.codec import Bytes16, Count, Id, Indicators, Value

DELETING, URGENT = 2, 3


class Label(Value):
    """Whose bytes a piece is: `part` of the `parts` of one of `owner`'s segments.

    `note` belongs to the owner. Clusters carry it without reading it.
    `urgency` is how many thirds of a disk's reserve the piece may use, here and at neighbors.
    """

    owner: Id
    segment: Count
    part: Count = 0
    parts: Count = 1
    note: bytes = b""
    urgency: Annotated[int, msgspec.Meta(ge=0, le=3)] = 0


class Origin(Value):
    """The piece as it was written, before its cluster split."""

    id: Bytes16
    cluster: Id
    rows: Indicators
    size: Count


class Piece(Value):
    """`size` bytes in one row of one cluster, cut into one block of `width` for each of `rows`.

    With an `origin`, it is some of that piece's blocks, and `digest` is that piece's.
    """

    id: Bytes16
    cluster: Id
    row: Count
    rows: Indicators
    size: Count
    width: Count
    digest: Bytes16
    label: Label
    origin: Origin | None = None

    def __post_init__(self) -> None:
        if not 0 < self.size <= self.width * len(self.rows):
            raise ValueError("the piece's size does not fit its blocks")

    @property
    def whole(self) -> "Piece":
        if not (was := self.origin):
            return self
        return Piece(
            was.id, was.cluster, self.row, was.rows, was.size, self.width, self.digest, self.label
        )


class Fold(Value):
    """The cross parity `piece`·Y(piece.rows; columns), folded in through U's rows `slots`."""

    piece: Piece
    columns: Indicators
    slots: Indicators

    def __post_init__(self) -> None:
        if len(self.columns) != len(self.slots) or set(self.columns) & set(self.piece.rows):
            raise ValueError("the fold's indicators do not form a Cauchy matrix")


class Manifest(Value):
    """A cluster's part of one row: k data members, then a parity member for each of `columns`.

    `dropped` is the id of the piece that the row held last, whose data shards may be deleted.
    """

    k: Count
    columns: Indicators
    piece: Piece | None = None
    folds: tuple[Fold, ...] = ()
    dropped: bytes = b""

    @property
    def pieces(self) -> list[Piece]:
        return [*([self.piece] if self.piece else []), *(fold.piece for fold in self.folds)]

    @property
    def width(self) -> int:
        """The length of each parity shard."""
        return max((piece.width for piece in self.pieces), default=0)

    def names(self, piece: Piece) -> bool:
        return any(other.id == piece.id for other in self.pieces)


def overlaps(pieces: Iterable[Piece], span: range) -> Iterator[tuple[Piece, int, int]]:
    """Of pieces laid end to end, each that has part of `span`, with its offset and length in it."""
    start = 0
    for piece in pieces:
        first, stop = max(span.start, start), min(span.stop, start + piece.size)
        if first < stop:
            yield piece, first - start, stop - first
        start += piece.size
