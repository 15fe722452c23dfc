"""Keeps one neighbor's parity in step with this cluster's pieces."""

from collections.abc import Collection
from contextlib import suppress
from functools import partial
from typing import Protocol

from p2pstore.cluster.decoding.reader import Reader
from p2pstore.cluster.folding.strays import StrayPolicy
from p2pstore.cluster.rows import coding
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.errors import (
    LendingError,
    NotYetError,
    P2PStoreError,
    RefusedError,
    RowTakenError,
    UnrecoverableError,
    UnsupportedError,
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
from p2pstore.wire.messages.cluster import (
    CheckFold,
    Held,
    ListFolds,
    ListPieces,
    SetFold,
    Survey,
    Ticket,
)
from p2pstore.wire.messages.mesh import Agreement

_AUDIT_ROWS = 16384
_CHECK_SECONDS = 60.0
_TICKET_ATTEMPTS = 5
# A pass looks past this many refused folds, for any that need no room. The next goes on from there.
_REFUSALS_PER_PASS = 64


class Permission(Protocol):
    """What a sender must ask before it takes protection away, or says that it is complete."""

    def can_spare_help(self) -> bool:
        """Return whether a neighbor under a closing agreement may unfold the pieces now."""

    def can_confirm(self) -> bool:
        """Return whether a neighbor that is owed nothing may be told that it has everything."""


class FoldSender:
    """Sends one neighbor what it is owed under one agreement, or takes all back if that is closing.

    Its worker makes a pass when woken and once a minute. Nothing is logged for later: after either
    side restarts, an audit finds what is missing. Rows that are in `delivering` are left to the
    writes that hold them. `memory` bounds the pieces that background work holds at once.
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
        """The neighbor has listed what it holds."""
        self.caught_up: Signal[[]] = Signal()
        """A pass under an open agreement has ended without a failure."""
        self.peer = agreement.peer
        self.agreement = agreement
        self.released = False
        """Whether a closing agreement's last piece has been unfolded."""
        self.unreleased = index.piece_count() if agreement.closing else 0
        """About how many pieces the neighbor has yet to unfold, under a closing agreement."""
        self.strays: list[Piece] = []
        """The pieces of this cluster that the neighbor holds, and this cluster does not know."""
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
        """Whether the neighbor has listed what it holds, since this sender was made."""
        self.witnessed = False
        """Whether the neighbor vouched for its list at an audit, so that no piece is unknown."""
        self.token: bytes | None = None
        """The neighbor's token at the last audit, or None if another audit is needed."""
        self.postponed = False
        """Whether a stray was left in a spoiled row, for a later audit to find."""
        self.is_refused = False
        """Whether the neighbor lent no room for some fold, in the last pass or since."""
        self._refusals: list[LendingError] = []
        """Those of the present pass."""
        self._sound = False
        """Whether the neighbor could see all its folds at the last audit."""
        self._doubts = 0
        """How often `audit_again` was called. An audit during which it rises does not count."""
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
        """Return whether the last audit still holds, if the neighbor's token is now `token`."""
        return token == self.token

    def audit_again(self) -> None:
        """Discard the last audit, and any that is under way, and start a pass."""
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

    async def fold(self, piece: Piece, content: Buffer, *, late: bool = False) -> None:
        """Have the neighbor fold a piece, and record that it has. Do nothing unless it is owed.

        It is `late` if no write is waiting for it. The caller has then asked for the room.
        """
        async with self._sending[piece.row]:
            # A piece that has begun to retire is no longer owed, and must not be folded again.
            if self._is_owed(piece):
                if not late:
                    await self._ask_for_room(piece, late=False)
                await self._send(piece, content, folded=True, late=late)
                self._index.owed.settle(self.peer, [(piece.row, piece.id)])

    async def unfold(self, piece: Piece, content: Buffer | None) -> None:
        """Have the neighbor take a piece out of its parity, if it holds it.

        Without `content` there is nothing to subtract, so the neighbor has to refold the row.
        """
        async with self._sending[piece.row]:
            await self._send(piece, content, folded=False)

    async def _ask_for_room(self, piece: Piece, *, late: bool) -> None:
        """Raise a LendingError, before any payload is sent, if the neighbor is still refusing."""
        if self.is_refused:
            with suppress(UnsupportedError):  # It has gone back to a release with no limits.
                await self._mesh.links.call(self.peer, CheckFold(piece, late))

    async def _send(
        self, piece: Piece, content: Buffer | None, *, folded: bool, late: bool = False
    ) -> None:
        """Send a `SetFold`, again with each newer ticket, until the neighbor has carried it out.

        Raises the neighbor's error, or a RefusedError if this sender is dismissed or no ticket is
        accepted. If the row is taken by an unknown piece, an audit is started to find that stray.
        Any other refusal, but for want of room, has the agreement reviewed.
        """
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
                piece, self._columns, folded, self._ticket, self._divisions, self._life, late
            )
            try:
                receipt = await self._mesh.links.call(self.peer, request, cross)
            except RowTakenError:
                if all(stray.row != piece.row for stray in self.strays):
                    self.audit_again()
                raise
            except LendingError:
                self.is_refused = True
                raise
            except RefusedError:
                self._mesh.disputed.emit(self.peer)
                raise
            self._keep(receipt.ticket)
            if receipt.done:
                return
        raise RefusedError(f"{self.name} keeps refusing its own tickets")

    def _keep(self, ticket: Ticket) -> None:
        """Keep the newer ticket. If its token has changed, start a pass, which audits."""
        if ticket.token != self._ticket.token or ticket.count > self._ticket.count:
            if self._ticket.token not in (b"", ticket.token):
                self.worker.wake()
            self._ticket = ticket

    def _is_owed(self, piece: Piece) -> bool:
        return self._index.owed.in_row(self.peer, piece.row) == piece.id

    async def _list(self, first_row: int, rows: int, complete: bytes = b"") -> Held:
        """Return what the neighbor holds in `rows` rows. With 0 rows, only its ticket and state.

        `complete` tells it that all has been sent which the audit under that token found missing.
        """
        request = ListFolds(
            first_row, rows, self._divisions, bool(complete), complete, self._life, self._columns
        )
        held = await self._mesh.links.call(self.peer, request)
        self._keep(held.ticket)
        self.awaited = held.awaiting
        return held

    async def _audit(self) -> None:
        """Compare what the neighbor holds with the index, unless the last audit still holds.

        That ends when the neighbor's token changes, when it comes to see all its folds, and at
        `audit_again`. An audit lists every row, and surveys each that has an unknown piece.

        | The neighbor holds it | The index has it | The piece is |
        |---|---|---|
        | Yes | Yes | Not owed |
        | No, or narrow | Yes | Owed, unless it is retiring or the agreement is closing |
        | Yes | No | Adopted if `StrayPolicy` allows, and otherwise a stray |

        An unknown piece that the survey no longer shows is ignored. If that survey is not sound,
        the audit fails with a NotYetError.
        """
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
            page = await self._list(first, _AUDIT_ROWS)
            narrow = {*page.narrow}
            held = [(row, piece_id) for row, piece_id in page.pieces if row not in narrow]
            for row, piece_id in page.pieces:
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
        """Make a pass under an open agreement: audit, settle the strays, and send what is owed.

        A stray that fails does not hold up the folds. If nothing is left, and `Permission` allows,
        tell the neighbor that it has everything.
        """
        await self._audit()
        failure: P2PStoreError | None = None
        try:
            await self._stray_sweep.run()
        except P2PStoreError as error:
            failure = error
        self._refusals.clear()
        await self._sweep.run()
        self.is_refused = bool(self._refusals)
        if failure := failure or next(iter(self._refusals), None):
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
        """Take a stray off the list, if it can be adopted or unfolded now.

        | The stray | Outcome |
        |---|---|
        | Is in the index by now, or can be adopted | It is no stray, and is not owed here |
        | Is live, and its row is taken | It stays on the list |
        | Is dead, and the neighbor refolds without it | It is gone |
        | Is dead, and a lost piece in its row prevents that | It is `postponed` to a later audit |
        | Is dead, and that fails otherwise, or while closing | The error is raised |
        """
        if self._index.knows(piece.id) or await self._policy.adopt(piece):
            self._index.owed.settle(self.peer, [(piece.row, piece.id)])
        elif self._policy.is_dead(piece):
            try:
                await self.unfold(piece, None)
            except (UnrecoverableError, UnwritableError):
                if self.agreement.closing or not self._policy.may_postpone(piece):
                    raise
                self.postponed = True
        else:
            return
        self.strays.remove(piece)

    async def _release_all(self) -> None:
        """Make a pass under a closing agreement: have the neighbor unfold every piece.

        That includes those which it does not list, since a fold of one may be staged there. Raises
        a NotYetError while its parity is still needed, or it holds a live stray.
        """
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
        """Unfold one piece under a closing agreement, with its content if the neighbor holds it.

        A live piece that cannot be read raises, since that parity may be all that can decode it.
        """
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
        """Return whether the neighbor has spread this piece here, and is going to move it away.

        Such a piece keeps its protection until it has been moved.
        """
        directory = self._mesh.directory
        record = directory.record(self.peer)
        return (
            not (piece.label.note or self.agreement.cycle or self._index.is_retiring(piece))
            and directory.departures.keeper(piece.label.owner) == self.peer
            and bool(record and capabilities.TAKES_BACK in record.capabilities)
        )

    async def _resend(self, piece: Piece) -> None:
        """Read an owed piece back and fold it. A failure counts only if the piece is still owed."""
        if piece.row in self._delivering:
            return
        try:
            await self._ask_for_room(piece, late=True)
            # The index may be older than the row, which may have dropped the piece since.
            await self._reader.survey(piece.cluster, piece.row)
            async with self._memory.hold(piece.size):
                await self.fold(piece, await self._reader.read(piece, 0, piece.size), late=True)
        except LendingError as error:
            self._refusals.append(error)
            if len(self._refusals) > _REFUSALS_PER_PASS:
                raise
        except P2PStoreError:
            if self._is_owed(piece):
                raise


def _row_of(piece: Piece) -> int:
    return piece.row
