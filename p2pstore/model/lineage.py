"""Splits of clusters, and how what was stored before one reads after it.

m·B = m_a·B_a + m_b·B_b, so parity that holds a piece also holds its two halves. A split therefore
rewrites no data shard and nothing at a neighbor: their old manifests are read through a `Lineage`.
"""

from collections.abc import Iterable

import xxhash

from p2pstore.code.parameters import Parameters
from p2pstore.errors import InvalidError
from p2pstore.model import codec
from p2pstore.model.codec import Count, Id, Indicators, Value
from p2pstore.model.manifest import Fold, Manifest, Origin, Piece
from p2pstore.runtime.signals import Signal


class Division(Value):
    """The record of a split of `cluster` into a half that keeps its id, and a new `sibling`.

    The code was `whole`, of which `cluster` kept `kept` and the sibling took the rest. Each code
    is (k, r, delta), and `indicators` are the whole's. A `side` is the id of either half.
    """

    cluster: Id
    sibling: Id
    whole: tuple[Count, Count, Count]
    kept: tuple[Count, Count, Count]
    indicators: Indicators

    def __post_init__(self) -> None:
        if self.cluster == self.sibling:
            raise ValueError("the halves of a split have one id")
        try:
            self.half(self.cluster)
        except InvalidError as error:
            raise ValueError(str(error)) from error

    @property
    def before(self) -> Parameters:
        """The code of the cluster before it split."""
        return Parameters(*self.whole, self.indicators)

    @property
    def sides(self) -> tuple[str, str]:
        return self.cluster, self.sibling

    def other(self, side: str) -> str:
        return self.sibling if side == self.cluster else self.cluster

    def half(self, side: str) -> Parameters:
        """Return the code of one half."""
        return self.before.halves(*self.kept)[side != self.cluster]

    def members(self, side: str) -> list[int]:
        """Return, for each of this half's members in order, its number before the split."""
        (k, r, _), (kept_k, kept_r, _) = self.whole, self.kept
        if side == self.cluster:
            return [*range(kept_k), *range(k, k + kept_r)]
        return [*range(kept_k, k), *range(k + kept_r, k + r)]

    def side_of(self, member: int) -> str:
        """Return the half that a member went to, given its number before the split."""
        return self.cluster if member in self.members(self.cluster) else self.sibling

    def share(self, columns: bytes, side: str) -> bytes:
        """Return those `columns` of a neighbor's cross parity that this half goes on holding."""
        return columns[: self.kept[2]] if side == self.cluster else columns[self.kept[2] :]

    def columns_for(self, side: str) -> bytes:
        """Return the columns of the cross parity that this half holds of the other's pieces."""
        half = self.half(side)
        return half.parity_columns[: half.delta]

    def part(self, piece: Piece, side: str) -> Piece | None:
        """Return this half's blocks of a piece, as a piece whose id every peer derives alike.

        Returns None for the sibling of a piece so short that it ends within the kept blocks.
        """
        boundary = self.kept[0] * piece.width
        if side == self.cluster:
            rows, size = piece.rows[: self.kept[0]], min(piece.size, boundary)
        else:
            rows, size = piece.rows[self.kept[0] :], piece.size - boundary
        if size <= 0:
            return None
        origin = piece.origin or Origin(piece.id, piece.cluster, piece.rows, piece.size)
        name = xxhash.xxh3_128_digest(piece.id + side.encode())
        return codec.replace(piece, id=name, cluster=side, rows=rows, size=size, origin=origin)


class Lineage:
    """The splits that this peer knows of, in memory. None is ever forgotten."""

    def __init__(self) -> None:
        self.learnt: Signal[[Division]] = Signal()
        """Emitted once for each split, when it is first heard of."""
        self._splits: dict[str, dict[bytes, Division]] = {}
        self._births: dict[str, Division] = {}

    @property
    def divisions(self) -> list[Division]:
        """Every known split, each after those that led to it."""
        return sorted(self._births.values(), key=lambda d: (-d.whole[0], d.sibling))

    def learn(self, divisions: Iterable[Division]) -> None:
        """Add these splits. One whose sibling is known already is ignored."""
        for division in divisions:
            if division.sibling not in self._births:
                self._births[division.sibling] = division
                self._splits.setdefault(division.cluster, {})[division.before.data_rows] = division
                self.learnt.emit(division)

    def ancestry(self, cluster: str) -> tuple[Division, ...]:
        """Return the splits that gave a cluster its present shape, oldest first."""
        own = sorted(self._splits.get(cluster, {}).values(), key=lambda d: -d.whole[0])
        if not (birth := self._births.get(cluster)):
            return tuple(own)
        earlier = [d for d in self.ancestry(birth.cluster) if d.whole[0] > birth.whole[0]]
        return (*earlier, birth, *own)

    def family(self, cluster: str) -> list[str]:
        """Return the cluster, and every one that has been split from it, directly or not."""
        children = self._splits.get(cluster, {}).values()
        return [cluster, *(member for d in children for member in self.family(d.sibling))]

    def pieces_now(self, piece: Piece) -> list[Piece]:
        """Return the pieces that hold this one's bytes now, in order: itself, unless it split."""
        division = self._splits.get(piece.cluster, {}).get(piece.rows)
        if division is None:
            return [piece]
        halves = (division.part(piece, side) for side in division.sides)
        return [part for half in halves if half for part in self.pieces_now(half)]

    def update(self, manifest: Manifest) -> Manifest:
        """Return the manifest with each fold named by the pieces that it is made of now.

        It describes the same parity. If no folded cluster has split, it is the same object.
        """
        if not any(fold.piece.cluster in self._splits for fold in manifest.folds):
            return manifest
        folds = tuple(
            Fold(part, fold.columns, fold.slots)
            for fold in manifest.folds
            for part in self.pieces_now(fold.piece)
        )
        return codec.replace(manifest, folds=folds)
