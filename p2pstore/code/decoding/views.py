"""One row as the planner sees it: which shards survive, and what each is a sum of.

A cluster's parity is m·A + s·U. m is its own piece. s has one block, a *slot*, for each row of U
that a fold uses, and is the sum of the folded cross parities m_j·B_j. The rows of each higher
level's V count as more rows of U, and its cross parities m_j·E as more folds.

Views hold no ids, sizes or generations, so rows with the same damage share one cached plan.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from p2pstore.code import field
from p2pstore.code.field import Matrix


@dataclass(frozen=True)
class Unknown:
    """A piece, as k unknown blocks. `ordinal` tells apart pieces of one cluster in one row."""

    cluster: str
    ordinal: int
    rows: bytes

    @property
    def k(self) -> int:
        return len(self.rows)


@dataclass(frozen=True)
class Contribution:
    """A cross parity: `piece` times Y(piece.rows; columns), added to the slots named `slots`."""

    piece: Unknown
    columns: bytes
    slots: bytes

    @property
    def equations(self) -> Matrix:
        """Each block of the cross parity, in terms of the piece's blocks."""
        return field.cauchy(self.piece.rows, self.columns).T


@dataclass(frozen=True)
class ClusterView:
    name: str
    k: int
    columns: bytes
    piece: Unknown | None
    folds: tuple[Contribution, ...]
    shards: tuple[int, ...]
    """The members whose shard can be read, in ascending order."""

    @cached_property
    def slots(self) -> bytes:
        return bytes(sorted({slot for fold in self.folds for slot in fold.slots}))

    @cached_property
    def levels(self) -> tuple[tuple[Contribution, ...], ...]:
        """The folds that share slots, level by level. The widest of each comes first."""
        levels: dict[bytes, list[Contribution]] = {}
        for fold in sorted(self.folds, key=lambda fold: -len(fold.slots)):
            levels.setdefault(fold.slots[:1], []).append(fold)
        return tuple(map(tuple, levels.values()))

    @property
    def pieces(self) -> list[Unknown]:
        return [*([self.piece] if self.piece else []), *(fold.piece for fold in self.folds)]

    @property
    def data_shards(self) -> tuple[int, ...]:
        return tuple(member for member in self.shards if member < self.k)

    def decodes_alone(self, piece: Unknown) -> bool:
        """Every square part of a Cauchy matrix inverts, so counting shards is enough."""
        whole = len(self.data_shards) == self.k
        return piece == self.piece and (whole or len(self.shards) >= self.k + len(self.slots))

    def positions(self, fold: Contribution) -> list[int]:
        """Where in s each block of `fold` was added."""
        return [self.slots.index(slot) for slot in fold.slots]

    def equations(self, shards: tuple[int, ...]) -> Matrix:
        """Each of `shards` in terms of (m, s)."""
        A = field.zeros(self.k, len(self.columns))
        if self.piece:
            A = field.cauchy(self.piece.rows, self.columns)
        U = field.cauchy(self.slots, self.columns)
        systematic = np.eye(self.k, self.k + len(self.slots), dtype=np.uint8)
        return np.vstack([systematic, np.vstack([A, U]).T])[list(shards)]
