"""Keeps one neighbor's parity in step with this cluster's pieces."""

from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass
from functools import partial

import trio

from p2pstore.cluster.decoding.reader import Reader
from p2pstore.cluster.rows import coding
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.errors import (
    NotYetError,
    P2PStoreError,
    RefusedError,
    RowTakenError,
    UnrecoverableError,
    UnwritableError,
)
from p2pstore.mesh.mesh import Mesh
from p2pstore.model.manifest import Label, Piece
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Buffer, Runtime
from p2pstore.runtime.workers import Chore, Sweep
from p2pstore.wire import capabilities
from p2pstore.wire.messages.cluster import Held, ListFolds, ListPieces, SetFold, Survey, Ticket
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
    is_spoiled: Callable[[int], bool] = lambda _: False
    """Whether a row has a lost piece, of this cluster or of one that shares parity with it."""


class FoldSender:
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
        self._sweep, self._stray_sweep = Sweep(at_once=2), Sweep(at_once=1)
        self._ticket = Ticket()
        self.awaited = False
        """Whether the neighbor waits to be told that it has been sent everything."""
        self.audited = False
        self.witnessed = False
        """Whether the neighbor vouched for its list at an audit, so that no piece is unknown."""
        self.token: bytes | None = None
        """The neighbor's at the last audit, for as long as nothing here calls that in question."""
        self.postponed = False
        """Whether a stray was left in a spoiled row, for a later audit to find."""
        self._sound = False
        self._doubts = 0
        self._sending: tasks.Locks[int] = tasks.Locks()
        self._divisions = mesh.agreements.terms.divisions
        self._life = mesh.directory.own.life

    @property
    def name(self) -> str:
        return self._mesh.directory.name(self.peer)

    def is_current(self, token: bytes) -> bool:
        """Whether the last audit still holds, for a neighbor whose ticket now has this token."""
        return token == self.token

    def audit_again(self) -> None:
        self.token, self._doubts, self.postponed = None, self._doubts + 1, False
        self.chore.wake()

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
            request = SetFold(
                piece, self._columns, folded, self._ticket, self._divisions, self._life
            )
            try:
                receipt = await self._mesh.links.call(self.peer, request, cross)
            except RowTakenError:
                if all(stray.row != piece.row for stray in self.strays):
                    self.audit_again()
                raise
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

    async def _list(self, first_row: int, rows: int, complete: bytes = b"") -> Held:
        """`complete` is the token of the audit whose findings have all been sent."""
        request = ListFolds(first_row, rows, self._divisions, bool(complete), complete, self._life)
        held = await self._mesh.links.call(self.peer, request)
        self._keep(held.ticket)
        self.awaited = held.awaiting
        return held

    async def _audit(self) -> None:
        """Ask what the neighbor holds, whenever either side has restarted or lost something."""
        doubts, opening = self._doubts, await self._list(0, 0)
        token, sound, strays = opening.ticket.token, opening.sound, []
        if token == self.token and (self._sound or not sound):
            return
        if not ((record := self._mesh.directory.record(self.peer)) and record.life):
            # The first release says only here whether it sees every fold.
            nothing = ListPieces(self._mesh.directory.me, (2**63 - 1, b""))
            sound = (await self._mesh.links.call(self.peer, nothing)).all_folded
        limit = max(opening.row_limit, self._index.row_limit(self._mesh.directory.me))
        for first in range(0, limit, _AUDIT_ROWS):
            held = (await self._list(first, _AUDIT_ROWS)).pieces
            for row, piece_id in held:
                if not self._index.knows(piece_id):
                    # Asked again, because it may have been unfolded and dropped since the list.
                    report = await self._mesh.links.call(self.peer, Survey(row))
                    found = [piece for piece in report.manifest.pieces if piece.id == piece_id]
                    if not (found or report.sound):
                        raise NotYetError(f"{self.name} cannot tell what its row {row} holds")
                    strays += [piece for piece in found if not await self._hooks.adopt(piece)]
            if not (self.agreement.closing or self._scope.cancel_called):
                self._index.owed.audit(self.peer, range(first, first + _AUDIT_ROWS), held)
        self.token, self._sound = token if doubts == self._doubts else None, sound
        self.witnessed |= sound and not (opening.awaiting or self.agreement.closing)
        self.audited, self.strays, self.released = True, strays, False
        self._hooks.on_audited()

    async def _catch_up(self) -> None:
        await self._audit()
        page = partial(self._index.owed.pieces, self.peer, limit=64)
        failure = None
        try:
            await self._settle_strays()
        except P2PStoreError as error:
            failure = error
        await self._sweep.run(page, lambda piece: piece.row, self._resend)
        if failure:
            raise failure
        all_known = self._hooks.knows_all_pieces() and not self._has_live_strays
        if self.token and all_known and not self.is_behind:
            await self._list(0, 0, complete=self.token)
        self._hooks.on_caught_up()

    @property
    def _has_live_strays(self) -> bool:
        return not all(self._hooks.is_dead(piece.label) for piece in self.strays)

    async def _settle_strays(self) -> None:
        """Unfold those that are dead, and take up the others as their rows become free."""

        async def settle(piece: Piece) -> None:
            if self._index.knows(piece.id) or await self._hooks.adopt(piece):
                self._index.owed.settle(self.peer, [(piece.row, piece.id)])
            elif self._hooks.is_dead(piece.label):
                try:
                    await self.unfold(piece, None)
                except (UnrecoverableError, UnwritableError):
                    if self.agreement.closing or not self._hooks.is_spoiled(piece.row):
                        raise
                    self.postponed = True
            else:
                return
            self.strays.remove(piece)

        def page(first: int) -> list[Piece]:
            return sorted((p for p in self.strays if p.row >= first), key=lambda p: p.row)

        await self._stray_sweep.run(page, lambda piece: piece.row, settle)

    async def _release(self) -> None:
        """Unfold every piece: also those that are not listed, of which a fold may be staged."""
        await self._audit()
        if self.released and not (await self._list(0, 0)).row_limit:
            return
        if not self._hooks.can_release():
            raise NotYetError(
                f"the parity at {self.name} is needed until repairs and folds are done"
            )

        await self._settle_strays()
        if self._has_live_strays:
            raise NotYetError(f"{self.name} holds pieces whose rows have yet to be cleared")

        async def release(piece: Piece) -> None:
            if self._is_to_be_taken_back(piece):
                raise NotYetError(f"{self.name} has yet to take back its spread pieces")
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
        self.released = not self.strays

    def _is_to_be_taken_back(self, piece: Piece) -> bool:
        """A piece that the neighbor has spread here keeps its protection until it is moved."""
        directory = self._mesh.directory
        record = directory.record(self.peer)
        return (
            not (piece.label.note or self.agreement.cycle or self._index.is_retiring(piece))
            and directory.departures.keeper(piece.label.owner) == self.peer
            and bool(record and capabilities.TAKES_BACK in record.capabilities)
        )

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
