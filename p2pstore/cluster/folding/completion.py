"""Decides when a cluster may say that it is complete: to its neighbors, and on its new members."""

from p2pstore.cluster.api import Keepers
from p2pstore.cluster.folding.recall import Recall
from p2pstore.cluster.folding.senders import Senders
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.knowledge import Knowledge
from p2pstore.cluster.rows.scanner import Scan, Scanner
from p2pstore.disks.roster import Roster, Seat
from p2pstore.mesh.agreements.book import Agreements
from p2pstore.runtime.signals import Signal


class Completion:
    """Implements `api.Vouching`, and clears the `filling` marker of members that are rebuilt."""

    def __init__(
        self,
        agreements: Agreements,
        roster: Roster,
        index: RowIndex,
        knowledge: Knowledge,
        scanner: Scanner,
        senders: Senders,
        recall: Recall,
        keepers: Keepers,
    ) -> None:
        self.advanced: Signal[[]] = Signal()
        """The cluster may vouch for more than it could."""
        self._agreements = agreements
        self._roster = roster
        self._index = index
        self._knowledge = knowledge
        self._scanner = scanner
        self._senders = senders
        self._recall = recall
        self._keepers = keepers

    def undecided(self) -> list[str]:
        # Another keeper stores its own piece last, so it never judges a write by one held here.
        keepers, lost = self._keepers, self._index.lost.segments()
        return [
            owner
            for owner, numbers in lost.items()
            if keepers.keeps(owner) and not keepers.has_settled(owner, numbers[-1])
        ]

    def can_confirm(self) -> bool:
        """Return whether a neighbor that is owed nothing may be told that it has everything.

        This cluster must know all its own pieces, and have no lost one that would then pass for an
        unfinished write.
        """
        return self._knowledge.is_accounted(self._witnessed) and not self.undecided()

    def confirm_soon(self) -> None:
        for sender in self._senders:
            if sender.awaited and self.can_confirm():
                sender.worker.wake()

    async def accept_losses(self) -> None:
        await self._knowledge.account()
        self.confirm_soon()

    async def advance(self) -> None:
        """Store what repairs and audits have made true, and emit `advanced` if there was any.

        A witness clears `unaccounted`. A new member is marked as filled once no row lacks its
        shard, every neighbor has been audited, and no recall is under way. Before that, a neighbor
        might still know of a row that it lacks.
        """
        if accounted := self._witnessed and self._agreements.ledger.unaccounted:
            await self._knowledge.account()
        filled = self._filled()
        if marking := bool(filled) and self._senders.all_audited and not self._recall.is_pending:
            if await self._knowledge.before_filled(self._witnessed):
                self._recall.request()
            await self._roster.mark_filled(sorted({*self._filled()} & {*filled}))
        if accounted or marking:
            self.advanced.emit()

    @property
    def _witnessed(self) -> bool:
        """Whether all neighbors have listed their folds, and one vouched that its list is whole."""
        return self._senders.all_audited and any(sender.witnessed for sender in self._senders)

    def _filled(self) -> list[Seat]:
        """Return the new seats that are there, and whose shard only lost or overwide rows lack.

        There are none while a scan is due, or in a band that may have shards outside its seats.
        """
        if self._scanner.state is Scan.DUE or not (filling := self._roster.filling):
            return []
        kinds = [kind for kind in self._index.damage.kinds().items() if not self._overwide(*kind)]
        lacked = {(band, slot) for missing, bands in kinds for band in bands for slot in missing}
        return [s for s in filling if s not in lacked and not self._roster.has_unseated(s[0])]

    def _overwide(self, missing: bytes, bands: list[int]) -> bool:
        """Return whether every row with this damage has a piece of more than k blocks.

        A restore that missed a change of code leaves those. They cannot be stored here, and only
        compaction, which waits for the seats to be filled, can cut them anew.
        """
        first, k = 0, self._agreements.terms.k
        while rows := self._index.damage.rows(missing, bands, first, 1):
            pieces = self._index.own_pieces(rows[0], 1)
            if not any(piece.row == rows[0] and len(piece.rows) > k for piece in pieces):
                return False
            first = rows[0] + 1
        return True
