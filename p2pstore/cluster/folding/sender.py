"""Keeps one neighbor's parity in step with this cluster's pieces."""

from collections.abc import Collection
from functools import partial
from typing import Protocol

from p2pstore.cluster.decoding.reader import Reader
from p2pstore.cluster.folding.strays import StrayPolicy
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
from p2pstore.model.manifest import Piece
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Buffer, Runtime
from p2pstore.runtime.signals import Signal
from p2pstore.runtime.sweep import Sweep
from p2pstore.runtime.workers import Duty, Worker, Workers
from p2pstore.wire import capabilities
from p2pstore.wire.messages.cluster import Held, ListFolds, ListPieces, SetFold, Survey, Ticket
from p2pstore.wire.messages.mesh import Agreement

_AUDIT_ROWS = 16384
_CHECK_SECONDS = 60.0
_TICKET_ATTEMPTS = 5


class Permission(Protocol):
    """What a sender must ask before it takes protection away, or says that it is complete."""

    def can_spare_help(self) -> bool: ...

    def can_confirm(self) -> bool: ...


class FoldSender:
    """Sends one neighbor what it is owed under one agreement, or takes all back if that is closing.

    Nothing is logged for later: after either side restarts, an audit finds what is missing. Rows
    that are in `delivering` are left to the writes that hold them.
    """

    def __init__(
        self,
        runtime: Runtime,
        mesh: Mesh,
        index: RowIndex,
        reader: Reader,
        delivering: Collection[int],
        policy: StrayPolicy,
        permission: Permission,
        memory: tasks.Budget,
        workers: Workers,
        agreement: Agreement,
    ) -> None:
        self.audit_ended: Signal[[]] = Signal()
        self.caught_up: Signal[[]] = Signal()
        self.peer = agreement.peer
        self.agreement = agreement
        self.released = False
        """Whether a closing agreement's last piece has been unfolded."""
        self.unreleased = index.piece_count() if agreement.closing else 0
        """About how many pieces are left until then."""
        self.strays: list[Piece] = []
        """What the neighbor holds of this cluster's, though this cluster has no such piece."""
        self._policy = policy
        self._permission = permission
        self._runtime = runtime
        self._mesh = mesh
        self._index = index
        self._reader = reader
        self._columns = agreement.gives
        self._delivering = delivering
        self._memory = memory
        self._dismissed = False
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
        self._stray_sweep = Sweep(self._strays_from, _row_of, self._settle_stray, at_once=1)
        if agreement.closing:
            name, job = f"unfolding at {self.name}", self._release_all
            self._sweep = Sweep(
                partial(index.own_pieces, limit=64), _row_of, self._release, at_once=2
            )
        else:
            name, job = f"folding at {self.name}", self._catch_up
            owed = partial(index.owed.pieces, self.peer, limit=64)
            self._sweep = Sweep(owed, _row_of, self._resend, at_once=2)
        self.worker = workers.add(Worker(name, Duty.PROTECT, job, _CHECK_SECONDS))

    @property
    def name(self) -> str:
        return self._mesh.directory.name(self.peer)

    def is_current(self, token: bytes) -> bool:
        """Whether the last audit still holds, for a neighbor whose ticket now has this token."""
        return token == self.token

    def audit_again(self) -> None:
        self.token, self._doubts, self.postponed = None, self._doubts + 1, False
        self.worker.wake()

    @property
    def is_behind(self) -> bool:
        """Whether the neighbor lacks a fold, other than those of puts in progress."""
        return self._index.owed.any_but(self.peer, self._delivering)

    def dismiss(self) -> None:
        """Stop for good, since the agreement has changed. Sends that are under way fail."""
        self._dismissed = True
        self.worker.stop()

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
        assert self._sending[piece.row].locked(), "one request at a time for each row"
        if not self._ticket.token:
            await self._list(0, 0)
        cross: Buffer = b""
        if content is not None:
            compute = partial(coding.cross_parity, piece, content, self._columns)
            cross = await self._runtime.compute(piece.size, compute)
            assert len(cross) == len(self._columns) * piece.width
        for _ in range(_TICKET_ATTEMPTS):
            if self._dismissed:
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
                self._mesh.disputed.emit(self.peer)
                raise
            self._keep(receipt.ticket)
            if receipt.done:
                return
        raise RefusedError(f"{self.name} keeps refusing its own tickets")

    def _keep(self, ticket: Ticket) -> None:
        if ticket.token != self._ticket.token or ticket.count > self._ticket.count:
            if self._ticket.token not in (b"", ticket.token):
                self.worker.wake()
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
                    strays += [piece for piece in found if not await self._policy.adopt(piece)]
            if not (self.agreement.closing or self._dismissed):
                self._index.owed.audit(self.peer, range(first, first + _AUDIT_ROWS), held)
        self.token, self._sound = token if doubts == self._doubts else None, sound
        self.witnessed |= sound and not (opening.awaiting or self.agreement.closing)
        self.audited, self.strays, self.released = True, strays, False
        self.audit_ended.emit()

    async def _catch_up(self) -> None:
        await self._audit()
        failure = None
        try:
            await self._stray_sweep.run()
        except P2PStoreError as error:
            failure = error
        await self._sweep.run()
        if failure:
            raise failure
        all_known = self._permission.can_confirm() and not self._has_live_strays
        if self.token and all_known and not self.is_behind:
            await self._list(0, 0, complete=self.token)
        self.caught_up.emit()

    @property
    def _has_live_strays(self) -> bool:
        return not all(self._policy.is_dead(piece) for piece in self.strays)

    def _strays_from(self, first_row: int) -> list[Piece]:
        return sorted((piece for piece in self.strays if piece.row >= first_row), key=_row_of)

    async def _settle_stray(self, piece: Piece) -> None:
        """Take it up if its row has become free, or else unfold it if it is dead."""
        if self._index.knows(piece.id) or await self._policy.adopt(piece):
            self._index.owed.settle(self.peer, [(piece.row, piece.id)])
        elif self._policy.is_dead(piece):
            try:
                await self.unfold(piece, None)
            except (UnrecoverableError, UnwritableError):
                if self.agreement.closing or not self._policy.may_stay(piece):
                    raise
                self.postponed = True
        else:
            return
        self.strays.remove(piece)

    async def _release_all(self) -> None:
        """Unfold every piece: also those that are not listed, of which a fold may be staged."""
        await self._audit()
        if self.released and not (await self._list(0, 0)).row_limit:
            return
        if not self._permission.can_spare_help():
            raise NotYetError(
                f"the parity at {self.name} is needed until repairs and folds are done"
            )
        await self._stray_sweep.run()
        if self._has_live_strays:
            raise NotYetError(f"{self.name} holds pieces whose rows have yet to be cleared")
        await self._sweep.run()
        self.released = not self.strays

    async def _release(self, piece: Piece) -> None:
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


def _row_of(piece: Piece) -> int:
    return piece.row
