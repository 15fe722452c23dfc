"""The cluster's fold senders, one for each neighbor, and what they know together."""

import sqlite3
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress

from p2pstore.cluster.folding.sender import FoldSender
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.errors import UnreachableError
from p2pstore.model.manifest import Piece
from p2pstore.runtime import tasks


class Senders:
    """Holds the present senders, and answers questions about them all.

    Only the `Reconciler` adds and removes senders. Iterating takes a copy, so a loop may `await`.
    """

    def __init__(self, index: RowIndex) -> None:
        self.by_peer: dict[str, FoldSender] = {}
        self.delivering: set[int] = set()
        """The rows that writes are storing and folding now, which background work leaves alone."""
        self._index = index
        self._enlisted = False

    def __iter__(self) -> Iterator[FoldSender]:
        return iter([*self.by_peer.values()])

    @property
    def all_audited(self) -> bool:
        """Whether every neighbor has listed what it holds, since this start."""
        return all(sender.audited for sender in self)

    @property
    def is_behind(self) -> bool:
        """Whether any neighbor lacks a fold, other than those of writes in progress.

        It is also true while the index has yet to be told who the neighbors are.
        """
        return not self._enlisted or any(sender.is_behind for sender in self)

    @property
    def strays(self) -> list[Piece]:
        """The strays at every neighbor. A piece that several hold is listed once for each."""
        return [piece for sender in self for piece in sender.strays]

    def changed(self) -> None:
        """Note that `by_peer` has changed, and tell the index if it can be written."""
        self._enlisted = False
        self.try_to_enlist()

    def enlist(self) -> None:
        """Have the index owe every piece to exactly the neighbors that are to fold it.

        It does nothing unless they have changed. Each new one costs an entry for each piece.
        """
        if not self._enlisted:
            self._index.owed.set_neighbors([s.peer for s in self if not s.agreement.closing])
            self._enlisted = True

    def try_to_enlist(self) -> None:
        with suppress(sqlite3.Error):  # The disk may be full. It is done before it is relied on.
            self.enlist()

    def audit_again(self) -> None:
        for sender in self:
            sender.audit_again()

    def wake_those_with_strays(self) -> None:
        for sender in self:
            if sender.strays:
                sender.worker.wake()

    async def reach(self, senders: list[FoldSender]) -> None:
        """Complete a pass of each in turn. Raise an UnreachableError if one finds a peer silent."""
        for sender in senders:
            await sender.worker.complete_pass()
            if sender.worker.unreachable:
                raise UnreachableError(sender.worker.problem)

    async def with_each(self, work: Callable[[FoldSender], Awaitable[None]]) -> None:
        """Do `work` with all senders at once, and then with any that were added meanwhile.

        A neighbor may turn out to have split, and its new half must not be left out.
        """
        done: list[FoldSender] = []
        while rest := [sender for sender in self if sender not in done]:
            await tasks.gather(work, rest)
            done += rest
