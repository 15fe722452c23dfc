"""Keeps one neighbor's parity in step with this cluster's pieces."""

from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass
from functools import partial

import trio

from p2pstore.cluster import coding
from p2pstore.cluster.index import RowIndex
from p2pstore.cluster.reader import Reader
from p2pstore.errors import NotYetError, P2PStoreError, RefusedError
from p2pstore.mesh.mesh import Mesh
from p2pstore.runtime import tasks
from p2pstore.runtime.retry import Chore, Sweep
from p2pstore.runtime.seam import Buffer, Runtime
from p2pstore.wire.manifest import Label, Piece
from p2pstore.wire.messages.cluster import Held, ListFolds, SetFold, Survey, Ticket
from p2pstore.wire.messages.mesh import Agreement

_AUDIT_ROWS = 16384
_CHECK_SECONDS = 60.0
_TICKET_ATTEMPTS = 5


@dataclass
class Hooks:
    """What couriers ask of the rest of their cluster, and what they tell it."""

    adopt: Callable[[Piece], Awaitable[bool]]
    is_dead: Callable[[Label], bool]
    on_caught_up: Callable[[], None]
    on_audited: Callable[[], None] = lambda: None
    can_release: Callable[[], bool] = lambda: True
    knows_all_pieces: Callable[[], bool] = lambda: True


class Courier:
    """`delivering` holds the rows of puts in progress, which do their own folding."""

    def __init__(
        self,
        runtime: Runtime,
        mesh: Mesh,
        index: RowIndex,
        reader: Reader,
        agreement: Agreement,
        delivering: Collection[int],
        memory: tasks.Budget,
        hooks: Hooks,
    ) -> None:
        self.peer = agreement.peer
        self.agreement = agreement
        self.released = False
        """Whether a closing agreement's last piece has been unfolded."""
        self.unreleased = index.piece_count() if agreement.closing else 0
        """About how many pieces are left until then."""
        self._scope = trio.CancelScope()
        self.chore = Chore(_CHECK_SECONDS)
        self.strays: list[Piece] = []
        """What the neighbor holds of this cluster's, though this cluster has no such piece."""
        self._hooks = hooks
        self._runtime = runtime
        self._mesh = mesh
        self._index = index
        self._reader = reader
        self._columns = agreement.gives
        self._delivering = delivering
        self._memory = memory
        self._sweep = Sweep(at_once=2)
        self._ticket = Ticket()
        self.awaited = False
        """Whether the neighbor waits to be told that it has been sent everything."""
        self._audited: bytes | None = None
        self._sending: tasks.Locks[int] = tasks.Locks()
        self._divisions = mesh.agreements.terms.divisions

    @property
    def name(self) -> str:
        return self._mesh.directory.name(self.peer)

    @property
    def audited(self) -> bool:
        return self._audited is not None

    def is_current(self, token: bytes) -> bool:
        """Whether the last audit still holds, for a neighbor whose ticket now has this token."""
        return token == self._audited

    @property
    def is_behind(self) -> bool:
        """Whether the neighbor lacks a fold, other than those of puts in progress."""
        return self._index.owed.any_but(self.peer, self._delivering)

    async def run(self) -> None:
        work, what = (
            (self._release, "unfolding") if self.agreement.closing else (self._catch_up, "folding")
        )
        with self._scope:
            await self.chore.run(work, f"{what} at {self.name}")

    def dismiss(self) -> None:
        self._scope.cancel()
        self.chore.stop()

    async def fold(self, piece: Piece, content: Buffer) -> None:
        async with self._sending[piece.row]:
            # A piece that has begun to retire is no longer owed, and must not be folded again.
            if self._is_owed(piece):
                await self._send(piece, content, folded=True)
                self._index.owed.settle(self.peer, [(piece.row, piece.id)])

    async def unfold(self, piece: Piece, content: Buffer | None) -> None:
        """Without `content`, a neighbor that holds the piece has to refold the row."""
        async with self._sending[piece.row]:
            await self._send(piece, content, folded=False)

    async def _send(self, piece: Piece, content: Buffer | None, *, folded: bool) -> None:
        if not self._ticket.token:
            await self._list(0, 0)
        cross: Buffer = b""
        if content is not None:
            compute = partial(coding.cross_parity, piece, content, self._columns)
            cross = await self._runtime.compute(piece.size, compute)
        for _ in range(_TICKET_ATTEMPTS):
            if self._scope.cancel_called:
                raise RefusedError(f"the agreement with {self.name} has changed")
            request = SetFold(piece, self._columns, folded, self._ticket, self._divisions)
            try:
                receipt = await self._mesh.links.call(self.peer, request, cross)
            except RefusedError:
                self._mesh.reviewer.prompt(self.peer)
                raise
            self._keep(receipt.ticket)
            if receipt.done:
                return
        raise RefusedError(f"{self.name} keeps refusing its own tickets")

    def _keep(self, ticket: Ticket) -> None:
        if ticket.token != self._ticket.token or ticket.count > self._ticket.count:
            if self._ticket.token not in (b"", ticket.token):
                self.chore.wake()
            self._ticket = ticket

    def _is_owed(self, piece: Piece) -> bool:
        return self._index.owed.in_row(self.peer, piece.row) == piece.id

    async def _list(self, first_row: int, rows: int, *, complete: bool = False) -> Held:
        request = ListFolds(first_row, rows, self._divisions, complete)
        held = await self._mesh.links.call(self.peer, request)
        self._keep(held.ticket)
        self.awaited = held.awaiting
        return held

    async def _audit(self) -> None:
        """Ask what the neighbor holds, whenever either side has restarted or it has lost folds."""
        theirs = (await self._list(0, 0)).row_limit
        token, strays = self._ticket.token, []
        if token == self._audited:
            return
        limit = max(theirs, self._index.row_limit(self._mesh.directory.me))
        for first in range(0, limit, _AUDIT_ROWS):
            held = (await self._list(first, _AUDIT_ROWS)).pieces
            for row, piece_id in held:
                if not self._index.knows(piece_id):
                    # Asked again, because it may have been unfolded and dropped since the list.
                    report = await self._mesh.links.call(self.peer, Survey(row))
                    for piece in report.manifest.pieces:
                        if piece.id == piece_id and not await self._hooks.adopt(piece):
                            strays.append(piece)
            if not (self.agreement.closing or self._scope.cancel_called):
                self._index.owed.audit(self.peer, range(first, first + _AUDIT_ROWS), held)
        self._audited, self.strays, self.released = token, strays, False
        self._hooks.on_audited()

    async def _catch_up(self) -> None:
        await self._audit()
        page = partial(self._index.owed.pieces, self.peer, limit=64)
        await self._sweep.run(page, lambda piece: piece.row, self._resend)
        if self.awaited and not self.is_behind and self._hooks.knows_all_pieces():
            await self._list(0, 0, complete=True)
        for piece in list(self.strays):
            if self._hooks.is_dead(piece.label):
                await self.unfold(piece, None)
                self.strays.remove(piece)
        self._hooks.on_caught_up()

    async def _release(self) -> None:
        """Unfold every piece: also those that are not listed, of which a fold may be staged."""
        await self._audit()
        if self.released and not (await self._list(0, 0)).row_limit:
            return
        if not self._hooks.can_release():
            raise NotYetError(
                f"the parity at {self.name} is needed until repairs and folds are done"
            )

        async def release(piece: Piece) -> None:
            held = (piece.row, piece.id) in (await self._list(piece.row, 1)).pieces
            async with self._memory.hold(piece.size):
                try:
                    content = await self._reader.read(piece, 0, piece.size) if held else None
                except P2PStoreError:
                    if self._index.knows(piece.id) and not self._index.is_retiring(piece):
                        raise
                    content = None
                await self.unfold(piece, content)
                self.unreleased = max(0, self.unreleased - 1)

        page = partial(self._index.own_pieces, limit=64)
        await self._sweep.run(page, lambda piece: piece.row, release)
        for piece in list(self.strays):
            await self.unfold(piece, None)
            self.strays.remove(piece)
        self.released = True

    async def _resend(self, piece: Piece) -> None:
        if piece.row in self._delivering:
            return
        try:
            # The index may be older than the row, which may have dropped the piece since.
            await self._reader.survey(piece.cluster, piece.row)
            async with self._memory.hold(piece.size):
                await self.fold(piece, await self._reader.read(piece, 0, piece.size))
        except P2PStoreError:
            if self._is_owed(piece):
                raise
