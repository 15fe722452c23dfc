"""Makes what the neighbors hold match what the agreements call for.

There is one `FoldSender` for each agreement under which this cluster gives cross parities. So a
join, an unlink, a split or a new level is only a change to the set of senders.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from p2pstore.cluster.api import FoldProgress
from p2pstore.cluster.folding.retirer import Retirer
from p2pstore.cluster.folding.sender import FoldSender
from p2pstore.cluster.folding.senders import Senders
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.errors import FencedError, P2PStoreError
from p2pstore.mesh.mesh import Mesh
from p2pstore.model.manifest import Piece
from p2pstore.runtime.seam import Buffer
from p2pstore.runtime.signals import Signal
from p2pstore.wire.messages.cluster import Recheck
from p2pstore.wire.messages.mesh import Agreement
from p2pstore.wire.messages.objects import Unprotected
from p2pstore.wire.request import Done
from p2pstore.wire.transport.server import Incoming, Routes


class Reconciler:
    """Implements `api.Folding`. `new_sender` makes and starts the sender for an agreement."""

    def __init__(
        self,
        mesh: Mesh,
        index: RowIndex,
        senders: Senders,
        retirer: Retirer,
        new_sender: Callable[[Agreement], FoldSender],
    ) -> None:
        self.audited: Signal[[]] = Signal()
        """A neighbor has listed what it holds, or no longer has to."""
        self.caught_up: Signal[[]] = Signal()
        """A neighbor has been sent all that it was owed, or is owed nothing any more."""
        self._mesh = mesh
        self._index = index
        self._senders = senders
        self._retirer = retirer
        self._new_sender = new_sender
        self.follow_agreements()

    def add_routes(self, routes: Routes) -> None:
        routes.add(Recheck, self._on_recheck)

    def follow_agreements(self) -> None:
        """Stop each sender whose agreement has changed or ended, and start those that are due."""
        gone, senders = self._retirer.gone, self._senders.by_peer
        wanted = {a.peer: a for a in self._mesh.agreements.sealed if a.gives and a.peer not in gone}
        for peer, sender in list(senders.items()):
            if sender.agreement != wanted.get(peer):
                senders.pop(peer).dismiss()
                self.caught_up.emit()
                self.audited.emit()
        for peer, agreement in wanted.items():
            if peer not in senders:
                senders[peer] = sender = self._new_sender(agreement)
                sender.audit_ended.connect(self.audited.emit)
                sender.caught_up.connect(self.caught_up.emit)
        self._senders.changed()

    @contextmanager
    def claim(self, row: int) -> Iterator[None]:
        """Keep background work away from a row, while a write stores and folds its piece."""
        assert row not in self._senders.delivering
        self._senders.delivering.add(row)
        try:
            yield
        finally:
            self._senders.delivering.discard(row)
            for sender in self._senders:
                if not sender.worker.problem and self._index.owed.in_row(sender.peer, row):
                    sender.worker.wake()

    async def deliver(self, piece: Piece, content: Buffer) -> tuple[Unprotected, ...]:
        """Fold a new piece at every neighbor, and return those that failed. They stay owed.

        The caller has claimed the piece's row. A FencedError is raised instead, after gossip with
        that neighbor to learn why, since this peer should not be writing at all.
        """
        assert piece.row in self._senders.delivering
        missed: dict[str, Unprotected] = {}

        async def fold(sender: FoldSender) -> None:
            try:
                await sender.fold(piece, content)
                missed.pop(sender.peer, None)
            except FencedError:  # Nobody will ever look for the piece here.
                with suppress(P2PStoreError):
                    await self._mesh.gossip.exchange(sender.peer)
                raise
            except P2PStoreError as error:
                missed[sender.peer] = Unprotected(sender.name, str(error))

        self._senders.enlist()
        await self._senders.with_each(fold)
        return tuple(missed[peer] for peer in self._senders.by_peer if peer in missed)

    @property
    def is_behind(self) -> bool:
        return self._senders.is_behind

    @property
    def is_refused(self) -> bool:
        return any(sender.is_refused for sender in self._senders)

    @property
    def unfolding_problem(self) -> str:
        return self._retirer.worker.problem

    def progress(self, peer: str) -> FoldProgress:
        if not (sender := self._senders.by_peer.get(peer)):
            return FoldProgress()
        incomplete = sender.is_behind or not sender.audited
        return FoldProgress(sender.worker.problem, incomplete, sender.unreleased)

    def owed_count(self) -> int:
        return self._index.owed.count()

    def is_owed(self, owner: str, segment: int) -> bool:
        return self._index.owed.includes(owner, segment)

    def retire(self, owner: str, segments: range) -> None:
        self._retirer.retire(owner, segments)

    def wake(self, peer: str | None = None) -> None:
        for sender in self._senders:
            if peer in (None, sender.peer):
                sender.worker.wake()
        if peer is None:
            self._retirer.worker.wake()

    def resume(self) -> None:
        self._retirer.resume()
        for sender in self._senders:
            if sender.postponed:
                sender.audit_again()
        self.wake()

    async def visit_neighbors(self) -> None:
        for sender in self._senders:
            await sender.worker.complete_pass()

    async def check_neighbors(self) -> None:
        await self._senders.reach([*self._senders])

    async def unfold_dead(self) -> None:
        await self._retirer.worker.complete_pass()

    async def _on_recheck(self, _request: Recheck, incoming: Incoming) -> Done:
        """Answer a neighbor that has lost folds, after a pass that tries to send them again."""
        if sender := self._senders.by_peer.get(incoming.sender):
            await sender.worker.complete_pass()
        return Done()
