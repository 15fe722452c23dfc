"""Decides how much of this site its neighbors' parity may take.

The first row that fits decides a fold. Unfolds never come here.

| The fold | It is |
|---|---|
| Is no wider than its row | Admitted |
| Is of a delete or a note, or of a copy that a compaction is waiting for | Admitted |
| Comes from a neighbor that is sending again what this site has lost | Admitted |
| Would take what is lent past the limit | Refused |
| Would take room that is kept for the site's own data | Refused |
| Any other | Admitted, though the disks may yet refuse it |
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import trio

from p2pstore.cluster.api import LendingTerms
from p2pstore.cluster.capacity import forecast
from p2pstore.cluster.capacity.forecast import FreeRows, KeptRoom, Store
from p2pstore.cluster.capacity.meter import Meter
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.knowledge import Knowledge
from p2pstore.cluster.rows.shape import Shape
from p2pstore.cluster.rows.tables.widths import Widths
from p2pstore.disks.roster import Roster
from p2pstore.errors import LendingError
from p2pstore.mesh.agreements.book import Agreements
from p2pstore.model.manifest import DELETING, Piece
from p2pstore.runtime.signals import Signal
from p2pstore.wire.messages.cluster import Offer
from p2pstore.wire.messages.control import DISKS, KEEP, LEND

_FRESH_SECONDS = 2.0
# A neighbor that is still owed something tries again well within this time.
_REFUSAL_SECONDS = 150.0
_REFOLDING = "refolding-"


class Budget(NamedTuple):
    """The site's room at one moment, with its terms worked out in bytes.

    `lendable` is how much more width the limit allows.
    """

    stores: list[Store]
    widths: Widths
    lend_bytes: int | None
    keep_bytes: int
    lendable: float


class Lender:
    """Admits folds by the module's table, and tells each neighbor how many more it would admit."""

    def __init__(
        self,
        shape: Shape,
        agreements: Agreements,
        roster: Roster,
        index: RowIndex,
        knowledge: Knowledge,
        meter: Meter,
        terms: LendingTerms,
    ) -> None:
        self.changed: Signal[[]] = Signal()
        """The terms have changed, so folds that were refused may be admitted now."""
        self._shape = shape
        self._agreements = agreements
        self._roster = roster
        self._index = index
        self._knowledge = knowledge
        self._meter = meter
        self._terms = terms
        self._arriving = 0
        """The width of the folds that have been admitted, and are being written."""
        self._refused: dict[str, tuple[float, str]] = {}

    @property
    def block(self) -> int:
        return self._agreements.ledger.block_bytes

    def set_terms(self, terms: LendingTerms) -> None:
        self._terms = terms
        self._refused.clear()
        self.changed.emit()

    async def prepare(self) -> None:
        """Measure the disks if `check` needs that. It must not be done while a row is locked."""
        if any(self._terms):
            await self._meter.look(_FRESH_SECONDS)

    def check(self, piece: Piece, *, late: bool) -> int:
        """Return how much a fold widens its row, or raise a LendingError if it is refused.

        A fold is `late` if the write that made its piece is no longer waiting for it.
        """
        if not any(self._terms):
            return 0
        row, urgency = self._index.widths.of(piece.row), piece.label.urgency
        growth = max(0, piece.width - row.parity)
        is_upkeep = urgency >= DELETING or (urgency and not late)
        if growth and not (is_upkeep or self._is_refolding(piece.cluster)):
            budget = self.budget()
            if growth > budget.lendable and self._terms.lend:
                self._refuse(
                    piece.cluster, f"has reached its limit of {self._terms.lend} on lending"
                )
            if not self._leaves_kept_room(budget, growth, math.inf if row.own else piece.row):
                self._refuse(piece.cluster, f"keeps {self._terms.keep} for its own data")
        return growth

    @contextmanager
    def admitting(self, piece: Piece, *, late: bool) -> Iterator[None]:
        """`check` a fold, and count it as lent while the block writes it."""
        growth = self.check(piece, late=late)
        self._arriving += growth
        try:
            yield
        finally:
            self._arriving -= growth

    def budget(self) -> Budget:
        """Return the site's room by the last measure of the disks."""
        code, (lend, keep), widths = self._shape.parameters, self._terms, self._index.widths.total()
        stores, lent = self._meter.stores(self.block, self._arriving), widths.lent + self._arriving
        alone = widths.own + forecast.room_alone(stores, lent)
        lend_bytes = lend.of(code.n * alone) if lend else None
        lendable = math.inf if lend_bytes is None else max(0.0, lend_bytes / code.r - lent)
        return Budget(stores, widths, lend_bytes, keep.of(code.k * alone) if keep else 0, lendable)

    def free_rows(self, cluster: str) -> FreeRows:
        return FreeRows(self._index.widths.zones(cluster), self.block)

    def kept_room(self, budget: Budget) -> KeptRoom:
        if (rows := self._rows_to_keep(budget)) <= 0 or not budget.stores:
            return KeptRoom()
        return forecast.keep_room(budget.stores, self.free_rows(self._shape.id), rows)

    def offer(self, neighbor: str) -> Offer:
        """Return how many more full pieces of `neighbor` would be admitted, and would fit."""
        budget, zones = self.budget(), self._index.widths.zones(neighbor)
        free = FreeRows(zones, self.block)
        limits = {
            DISKS: forecast.rows_that_fit(budget.stores, free, own=False),
            LEND: forecast.whole(free.within(budget.lendable)),
            KEEP: forecast.whole(free.within(self.kept_room(budget).open_to(free))),
        }
        cause = min(limits, key=limits.__getitem__)
        return Offer(limits[cause], sum(zone.taken for zone in zones), cause)

    def refusals(self) -> dict[str, str]:
        """Return each neighbor that is being refused, with why, in words that follow "it"."""
        since = trio.current_time() - _REFUSAL_SECONDS
        recent = ((peer, why) for peer, (at, why) in self._refused.items() if at > since)
        return {peer: why for peer, why in recent if self._agreements.get(peer)}

    def note_losses(self) -> None:
        """Note durably which neighbors have to send folds again, so that those are not refused."""
        for agreement in self._agreements.active if any(self._terms) else ():
            peer = agreement.peer
            lost = self._is_blank or not self._knowledge.vouches_for(peer)
            if lost and not self._index.setting(_REFOLDING + peer):
                self._index.set_setting(_REFOLDING + peer, 1)

    def note_complete(self, neighbor: str) -> None:
        """Note that a neighbor has said that it is owed nothing here."""
        self._refused.pop(neighbor, None)
        if self._index.setting(_REFOLDING + neighbor) and self._knowledge.vouches_for(neighbor):
            self._index.set_setting(_REFOLDING + neighbor, 0)

    @property
    def _is_blank(self) -> bool:
        """Whether so many disks are being rebuilt that folds may have gone with the old ones."""
        return self._roster.is_filling and not self._knowledge.sees_every_fold

    def _is_refolding(self, neighbor: str) -> bool:
        return self._is_blank or bool(self._index.setting(_REFOLDING + neighbor))

    def _rows_to_keep(self, budget: Budget) -> float:
        return (budget.keep_bytes - budget.widths.own_bytes) / (self._shape.k * self.block)

    def _leaves_kept_room(self, budget: Budget, growth: int, row: float) -> bool:
        # Far from the limit, it is enough that the own rows would fit if they shared no parity.
        rows, unshared = self._rows_to_keep(budget), FreeRows((), self.block)
        if growth <= forecast.keep_room(budget.stores, unshared, rows).spare:
            return True
        kept = self.kept_room(budget)
        return row < kept.horizon or growth <= kept.spare

    def _refuse(self, neighbor: str, why: str) -> None:
        self._refused[neighbor] = trio.current_time(), why
        raise LendingError(f"{self._shape.name} {why}: see `capacity` there")
