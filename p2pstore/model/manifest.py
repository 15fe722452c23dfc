"""What a row's shards contain. These values are stored in shard headers and sent between peers."""

from collections.abc import Iterable, Iterator
from typing import Annotated

import msgspec

from p2pstore.model.codec import Bytes16, Count, Id, Indicators, Value

DELETING, URGENT = 2, 3
"""The urgencies of a delete, and of a write that may use a disk's whole reserve."""


class Label(Value):
    """Says whose bytes a piece holds: it is number `part` of the `parts` of `owner`'s `segment`.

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
    """Identifies the whole piece, as it was written, from which a split cut a smaller one."""

    id: Bytes16
    cluster: Id
    rows: Indicators
    size: Count


class Piece(Value):
    """Describes one cluster's `size` bytes in one row, which never change.

    They are cut into one block of `width` for each indicator in `rows`, and `digest` is their
    hash. With an `origin`, the piece is some of that piece's blocks, and `digest` is that piece's.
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
        """The piece as it was written: this one, unless a split made it of another."""
        if not (was := self.origin):
            return self
        return Piece(
            was.id, was.cluster, self.row, was.rows, was.size, self.width, self.digest, self.label
        )


class Fold(Value):
    """Records that another cluster's piece is folded into this cluster's parity.

    What was added is the cross parity `piece`·Y(piece.rows; columns), through U's rows `slots`.
    """

    piece: Piece
    columns: Indicators
    slots: Indicators

    def __post_init__(self) -> None:
        if len(self.columns) != len(self.slots) or set(self.columns) & set(self.piece.rows):
            raise ValueError("the fold's indicators do not form a Cauchy matrix")


class Manifest(Value):
    """Says what a cluster's shards of one row contain: its own `piece`, if any, and the `folds`.

    The cluster has `k` data members, and then a parity member for each of `columns`. `dropped` is
    the id of the piece that the row held last, whose data shards may be deleted.
    """

    k: Count
    columns: Indicators
    piece: Piece | None = None
    folds: tuple[Fold, ...] = ()
    dropped: bytes = b""

    @property
    def pieces(self) -> list[Piece]:
        """Every piece that the parity holds: the cluster's own, and then the folded ones."""
        return [*([self.piece] if self.piece else []), *(fold.piece for fold in self.folds)]

    @property
    def width(self) -> int:
        """The length of each parity shard, which is the width of the widest piece."""
        return max((piece.width for piece in self.pieces), default=0)

    def names(self, piece: Piece) -> bool:
        """Return whether the parity holds `piece`, as the cluster's own or as a fold."""
        return any(other.id == piece.id for other in self.pieces)


def overlaps(pieces: Iterable[Piece], span: range) -> Iterator[tuple[Piece, int, int]]:
    """Yield each piece that has part of `span`, with that part's offset in it and its length.

    `span` is a range of bytes in the pieces laid end to end.
    """
    start = 0
    for piece in pieces:
        first, stop = max(span.start, start), min(span.stop, start + piece.size)
        if first < stop:
            yield piece, first - start, stop - first
        start += piece.size
