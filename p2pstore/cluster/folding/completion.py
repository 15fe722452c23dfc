"""Decides when a cluster may say that it is complete: to its neighbors, and on its new members."""

from collections.abc import Callable

from p2pstore.cluster.folding.reconciler import Reconciler
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.knowledge import Knowledge
from p2pstore.disks.roster import Roster
from p2pstore.mesh.agreements.book import Agreements


class Completion:
    def __init__(
        self,
        agreements: Agreements,
        roster: Roster,
        index: RowIndex,
        knowledge: Knowledge,
        reconciler: Reconciler,
        is_scanned: Callable[[], bool],
    ) -> None:
        self.is_settled: Callable[[str, int], bool] = lambda *_: False
        """Whether an owner's notes show that a segment was written, whoever lacks its piece."""
        self._agreements = agreements
        self._roster = roster
        self._index = index
        self._knowledge = knowledge
        self._reconciler = reconciler
        self._is_scanned = is_scanned

    @property
    def audited(self) -> bool:
        """Whether every neighbor has shown what it holds."""
        return all(courier.audited for courier in self._reconciler.couriers.values())

    def undecided(self) -> list[str]:
        """The owners with a lost piece that could still pass for one of an unfinished write."""
        lost = self._index.lost.segments()
        return [owner for owner, numbers in lost.items() if not self.is_settled(owner, numbers[-1])]

    def can_confirm(self) -> bool:
        """Whether a neighbor that is owed nothing may be told that it has everything."""
        return self._knowledge.is_accounted(self._witnessed) and not self.undecided()

    def confirm_soon(self) -> None:
        for courier in self._reconciler.couriers.values():
            if courier.awaited and self.can_confirm():
                courier.chore.wake()

    async def advance(self) -> bool:
        """Store what repairs and audits have made true. True if the cluster now knows more.

        A new member is whole once no row lacks it, and no neighbor knows of any other row.
        """
        if accounted := self._witnessed and self._agreements.ledger.unaccounted:
            await self._knowledge.account()
        filled = list(filter(self._is_filled, sorted(self._roster.filling)))
        if not (filled and self.audited and self._reconciler.recalling.idle):
            return accounted
        if await self._knowledge.before_filled(self._witnessed):
            self._reconciler.recall_folds()
        for member in filter(self._is_filled, filled):
            await self._roster.mark_filled(member)
        return True

    @property
    def _witnessed(self) -> bool:
        return self.audited and any(c.witnessed for c in self._reconciler.couriers.values())

    def _is_filled(self, member: int) -> bool:
        lacked = any(member in missing for missing in self._index.damage())
        return self._is_scanned() and member in self._roster.present and not lacked
