"""One peer's cluster: it stores labelled pieces, and reads any peer's."""

import math
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

import trio

from p2pstore.cluster.decoding.combiner import Combiner
from p2pstore.cluster.decoding.reader import Reader
from p2pstore.cluster.decoding.reports import Reports
from p2pstore.cluster.folding.completion import Completion
from p2pstore.cluster.folding.hazards import Hazards
from p2pstore.cluster.folding.receiver import FoldReceiver
from p2pstore.cluster.folding.reconciler import Reconciler
from p2pstore.cluster.health import protection
from p2pstore.cluster.health.troubles import Troubles
from p2pstore.cluster.repair.healer import Healer
from p2pstore.cluster.repair.repairer import Repairer
from p2pstore.cluster.rows import coding
from p2pstore.cluster.rows.editor import DamagedRowError, Editor
from p2pstore.cluster.rows.fence import Fence
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.knowledge import Knowledge
from p2pstore.cluster.rows.shape import Shape
from p2pstore.cluster.rows.store import Rows
from p2pstore.cluster.splitting.splitter import Splitter
from p2pstore.disks.roster import Roster
from p2pstore.errors import InvalidError, RefusedError, UnwritableError
from p2pstore.mesh.agreements.terms import parameters_of
from p2pstore.mesh.mesh import Mesh
from p2pstore.model.lineage import Division
from p2pstore.model.manifest import Label, Piece
from p2pstore.model.spans import Span, span_at
from p2pstore.objects.reclaim.guests import Guests
from p2pstore.runtime.seam import Buffer, Runtime
from p2pstore.runtime.workers import Chore
from p2pstore.wire.messages.cluster import (
    ListPieces,
    ListTroubled,
    Sighted,
    Stored,
    StorePiece,
    Troubled,
)
from p2pstore.wire.transport.server import Incoming, Routes

_ROSTER_SECONDS = 3.0
_RESCAN_SECONDS = 600.0


class Cluster:
    def __init__(
        self,
        runtime: Runtime,
        mesh: Mesh,
        roster: Roster,
        database: sqlite3.Connection,
        scrub_days: float,
    ) -> None:
        own = mesh.directory.own
        self.shape = shape = Shape(
            own.id, own.name, parameters_of(own.terms), lambda: mesh.reserved_slots
        )
        self.roster = roster
        self.on_found: Callable[[], None] = lambda: None
        """Called when the cluster may have found pieces that it did not know of."""
        self.on_troubled: Callable[[], None] = lambda: None
        """Called when pieces may have become lost or displaced, or ceased to be."""
        self._runtime = runtime
        self._mesh = mesh
        self.index = index = RowIndex(database, shape.id, mesh.directory.lineage)
        self.fence = fence = Fence(runtime.random_bytes)
        self.knowledge = knowledge = Knowledge(runtime, mesh, shape, roster, index, fence)
        self._rows = rows = Rows(shape, roster, index, mesh.directory.lineage, knowledge, own.life)
        self._editor = editor = Editor(runtime, shape, rows, index)
        self._reports = reports = Reports(mesh, shape, roster, rows, index, fence, knowledge)
        self._combiner = Combiner(runtime, shape, rows, mesh.links)
        self.reader = reader = Reader(runtime, mesh, roster, rows, reports, self._combiner)
        self.repairer = repairer = Repairer(runtime, mesh.links, rows, index, editor, reader)
        self._folds = FoldReceiver(shape, mesh, rows, index, editor, repairer, fence, knowledge)
        self.reconciler = Reconciler(
            runtime, mesh, roster, rows, index, editor, reader, repairer, knowledge
        )
        self.hazards = Hazards(mesh.directory, index, self.reconciler)
        self.healer = Healer(runtime, roster, index, repairer, scrub_days, self.hazards.is_spoiled)
        self.guests = Guests(mesh, index, self.reconciler)
        self.completion = Completion(
            mesh.agreements, roster, index, knowledge, self.reconciler, lambda: self.is_scanned
        )
        self._troubles = Troubles(
            index,
            fence,
            self.reconciler,
            self.hazards,
            lambda: self.is_checked,
            lambda: self.margin() >= 0 and knowledge.sees_own_pieces,
        )
        rows.on_lost_folds, rows.on_lost_piece = self._on_lost_folds, self._on_lost_piece
        self.reconciler.on_adopted = self._on_found
        hooks = self.reconciler.hooks
        hooks.on_audited = self._on_audited
        hooks.can_release = self._is_settled
        hooks.knows_all_pieces = self.completion.can_confirm
        hooks.is_spoiled = self.hazards.has_lost_piece
        mesh.directory.on_restored = fence.renew
        mesh.directory.on_record.append(self._on_record)
        mesh.has_folds_of = lambda peer: bool(index.row_limit(peer))
        mesh.reviewer.holds = self._holds
        mesh.reviewer.has_released = self._has_released
        mesh.reviewer.is_settled = self._is_settled
        self.healer.after_pass = self._after_repairs
        self._damaged_rows: set[int] = set()
        self._reserved_rows: set[int] = set()
        self._spoiled: list[Span] = []
        self.hosting = 0
        """How many pieces are being stored for other peers now."""
        self.checking = Chore(_ROSTER_SECONDS)
        self._checking = trio.Lock()
        self._scanned_arrivals = 0
        self._rescan_at, self._rescan_delay = math.inf, 1.0

    def add_routes(self, routes: Routes) -> None:
        for part in (self._reports, self._folds, self._combiner, self.repairer, self.reconciler):
            part.add_routes(routes)
        self.guests.add_routes(routes)
        self._troubles.add_routes(routes)
        routes.add(StorePiece, self._on_store_piece)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.reconciler.run)
            nursery.start_soon(self.guests.run)
            nursery.start_soon(self.healer.run, partial(self.check_members, rescan=True))
            await self.checking.run(self._check, "checking the members")

    async def check_members(self, *, rescan: bool = False) -> None:
        """See which members are there, and index whatever a newly found one holds."""
        async with self._checking:
            self.index.divide()
            with suppress(sqlite3.Error):
                self.reconciler.enlist()
            await self.roster.refresh()
            arrivals, present = self.roster.arrivals, {*self.roster.present}
            arrived = arrivals != self._scanned_arrivals
            if rescan or arrived or trio.current_time() >= self._rescan_at:
                whole = await self._rows.rescan() >= present
                self._scanned_arrivals = arrivals
                self._rescan_delay = 1.0 if whole else min(2 * self._rescan_delay, _RESCAN_SECONDS)
                self._rescan_at = math.inf if whole else trio.current_time() + self._rescan_delay
                self._damaged_rows.clear()
                if self.roster.filling:
                    self.reconciler.recall_folds()
                self.reconciler.resume()
                self.healer.retry_lost()
                self._on_found()

    async def _check(self) -> None:
        await self.check_members()
        await self._rows.tidy_again()
        await self.knowledge.record()

    @property
    def piece_bytes(self) -> int:
        """The most that one piece holds."""
        return self.shape.k * self._mesh.agreements.ledger.block_bytes

    @property
    def is_scanned(self) -> bool:
        return self.roster.arrivals == self._scanned_arrivals

    @property
    def is_checked(self) -> bool:
        """Whether the index has been compared with every member that is there."""
        return self.is_scanned and self._rescan_at == math.inf

    @property
    def knows_everything(self) -> bool:
        """Whether the index has every piece and every fold that the members hold."""
        indexed = self.is_scanned and not self.index.undivided
        return indexed and self.knowledge.sees_own_pieces and self.knowledge.sees_every_fold

    @property
    def is_empty(self) -> bool:
        """Whether it has no piece, nor is about to get one, nor do its neighbors hold one."""
        couriers = self.reconciler.couriers.values()
        return (
            self.knows_everything
            and not (self.index.piece_count() or self.hosting or self.reconciler.delivering)
            and not self._rows.untidy
            and all(courier.audited and not courier.strays for courier in couriers)
        )

    async def discard_garbage(self) -> None:
        await self._rows.discard_garbage()

    async def room(self) -> int:
        """How many more bytes of pieces it can take."""
        await self.check_writable()
        return self.shape.k * await self.roster.room()

    def margin(self, without: int | None = None) -> int:
        """How many more members the weakest row that is not lost can lose, and decode alone."""
        # A new member lacks every row, until a scan has listed which.
        unlisted = set() if self.is_scanned else self.roster.filling
        absent = {*range(self.shape.n)} - ({*self.roster.present} - unlisted - {without})
        return protection.margin_alone(self._mesh.hierarchy[0], self.index.damage(), absent)

    def holds_soundly(self, piece: Piece) -> bool:
        """Whether the piece is here, with enough shards to be decoded alone."""
        lacking = self.index.lacking_in(piece.row)
        return self.index.knows(piece.id) and len(lacking) <= self._mesh.hierarchy[0]

    def splitter(self, division: Division) -> Splitter:
        return Splitter(self._runtime, self.roster, self._rows, self.index, division)

    @contextmanager
    def reserve_row(self) -> Iterator[int]:
        """The lowest free row, which no other write takes unless it names it."""
        self._reserved_rows.add(row := self._free_row(0))
        try:
            yield row
        finally:
            self._reserved_rows.discard(row)

    async def check_writable(self) -> None:
        if not self.is_scanned or len(self.roster.present) < self.shape.quorum:
            await self.check_members()
            self._editor.check_quorum(self.roster.present)
        if not (
            self.knowledge.sees_own_pieces or (self.roster.filling and self.completion.audited)
        ):
            raise UnwritableError(
                f"{self.shape.name} cannot tell yet which of its rows are free: "
                "its members, or if they are new its neighbors, have to answer first"
            )

    async def store(
        self, label: Label, content: Buffer, *, aside: bool = False, row: int | None = None
    ) -> Stored:
        """Write a piece into `row`, or else the lowest free one, and fold it at the neighbors.

        In that order, no neighbor ever holds a cross parity of a piece that a crash erased. A tiny
        piece goes `aside`, above the rows that the others could fill, where it wastes no parity.
        """
        assert 0 < len(content) <= self.piece_bytes
        digest = await self._runtime.compute(len(content), partial(coding.digest, content))
        first = self.index.piece_count() if aside else 0
        while True:
            taken = self.reconciler.delivering | self._damaged_rows
            if (
                row is None
                or row in taken
                or not self.index.is_free(row)
                or span_at(self.hazards.unsafe(), row)
            ):
                row = self._free_row(first)
            piece = Piece(
                id=self._runtime.random_bytes(16),
                cluster=self.shape.id,
                row=row,
                rows=self.shape.parameters.data_rows,
                size=len(content),
                width=-(-len(content) // self.shape.k),
                digest=digest,
                label=label,
            )
            with self.reconciler.claim(piece.row):
                try:
                    async with self._rows.open(piece.row) as state:
                        await self._editor.add(state, piece, content)
                except DamagedRowError:
                    self._damaged_rows.add(piece.row)
                    continue
                return Stored(piece, await self.reconciler.deliver(piece, content))

    def _free_row(self, first: int) -> int:
        excluded = self.reconciler.delivering | self._damaged_rows | self._reserved_rows
        unsafe = self.hazards.unsafe()
        while span := span_at(unsafe, row := self.index.free_row(excluded, first)):
            first = span[1]
        return row

    async def _on_store_piece(self, request: StorePiece, incoming: Incoming) -> Stored:
        if not 0 < len(incoming.payload) <= self.piece_bytes:
            raise InvalidError(f"a piece of {self.shape.name} has 1 to {self.piece_bytes} bytes")
        await self.check_writable()
        if self.shape.id in self._mesh.directory.departures or self.guests.is_dead(request.label):
            raise RefusedError(f"{self.shape.name} is leaving, or that piece is no longer needed")
        self.guests.expect(incoming.sender)
        self.hosting += 1
        try:
            row = None if request.row in self._reserved_rows else request.row
            return await self.store(request.label, incoming.payload, row=row)
        finally:
            self.hosting -= 1
            if self.guests.is_dead(request.label):  # Its sender gave up waiting.
                self.guests.chore.wake()

    def _holds(self, peer: str) -> bool:
        return bool(
            self.index.row_limit(peer) or self._folds.arriving[peer] or not self.knows_everything
        )

    def _has_released(self, peer: str) -> bool:
        courier = self.reconciler.couriers.get(peer)
        return not courier or courier.released

    def _is_settled(self) -> bool:
        """New protection comes before old is removed, unless it is stuck."""
        couriers = self.reconciler.couriers.values()
        sending = any(courier.is_behind and not courier.chore.problem for courier in couriers)
        return self._mesh.seeker.chore.idle and not sending and self.margin() >= 0

    def _on_found(self) -> None:
        self.guests.chore.wake()
        self.on_found()

    def _on_audited(self) -> None:
        self.healer.chore.wake()
        self.completion.confirm_soon()
        if self.reconciler.strays:
            self.guests.chore.wake()
        self.on_troubled()

    def _on_record(self) -> None:
        if self._spoiled != self.hazards.spoiled:
            self._spoiled = self.hazards.spoiled
            self.healer.retry_lost()
            self.reconciler.resume()

    def _on_lost_folds(self) -> None:
        self.checking.wake()
        self.reconciler.recall_folds()

    def _on_lost_piece(self) -> None:
        """A row shows another piece than the index had. Neighbors may still hold that one."""
        self.fence.renew()
        self.reconciler.audit_again()

    async def _after_repairs(self) -> None:
        directory = self._mesh.directory
        if directory.own.spoiled != (spoiled := tuple(self.index.lost.spans())):
            directory.announce_spoiled(spoiled)
            self.reconciler.resume()
            self.on_troubled()
        if not self.healer.owed:
            self._damaged_rows.clear()
        if await self.completion.advance():
            self._on_found()

    async def list_troubled(self, cluster: str, request: ListTroubled) -> Troubled:
        if cluster == self.shape.id:
            return await self._troubles.list(request)
        return await self._mesh.links.call(cluster, request)

    async def list_pieces(self, cluster: str, request: ListPieces) -> Sighted:
        if cluster == self.shape.id:
            return await self._reports.list_pieces(request)
        return await self._mesh.links.call(cluster, request)
