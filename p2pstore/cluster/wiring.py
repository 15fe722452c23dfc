"""Builds a cluster from its parts, lowest first, and connects their signals.

No decision is made here. It is the one place that knows every part, so each can be built alone.
"""

import sqlite3
from functools import partial

from p2pstore.cluster.api import Keepers, LendingTerms, Moving, Signals
from p2pstore.cluster.capacity.lending import Lender
from p2pstore.cluster.capacity.meter import Meter
from p2pstore.cluster.capacity.outlook import Outlook
from p2pstore.cluster.decoding.combiner import Combiner
from p2pstore.cluster.decoding.reader import Reader
from p2pstore.cluster.decoding.reports import Reports
from p2pstore.cluster.folding.completion import Completion
from p2pstore.cluster.folding.guests import Guests
from p2pstore.cluster.folding.hazards import Hazards
from p2pstore.cluster.folding.readiness import Gauge
from p2pstore.cluster.folding.recall import Recall
from p2pstore.cluster.folding.receiver import FoldReceiver
from p2pstore.cluster.folding.reconciler import Reconciler
from p2pstore.cluster.folding.retirer import Retirer
from p2pstore.cluster.folding.safeguards import Safeguards
from p2pstore.cluster.folding.sender import FoldSender
from p2pstore.cluster.folding.senders import Senders
from p2pstore.cluster.folding.strays import StrayPolicy
from p2pstore.cluster.health.doctor import Doctor
from p2pstore.cluster.health.inventory import Inventory
from p2pstore.cluster.health.troubles import Troubles
from p2pstore.cluster.health.upkeep import Upkeep
from p2pstore.cluster.health.vitals import Vitals
from p2pstore.cluster.pooling.tender import Tender
from p2pstore.cluster.repair.healer import Healer
from p2pstore.cluster.repair.repairer import Repairer
from p2pstore.cluster.repair.scrubber import Scrubber
from p2pstore.cluster.repair.spoiled import SpoiledRows
from p2pstore.cluster.rows.burials import Burials
from p2pstore.cluster.rows.editor import Editor
from p2pstore.cluster.rows.fence import Fence
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.knowledge import Knowledge
from p2pstore.cluster.rows.levels import Levels
from p2pstore.cluster.rows.scanner import Scanner
from p2pstore.cluster.rows.shape import Shape
from p2pstore.cluster.rows.store import Rows
from p2pstore.cluster.splitting.recoder import Recoder
from p2pstore.cluster.splitting.splitter import Splitter
from p2pstore.cluster.writing.allocator import RowAllocator
from p2pstore.cluster.writing.hosting import Hosting
from p2pstore.cluster.writing.writer import Writer
from p2pstore.code.parameters import Parameters
from p2pstore.disks.pool.pool import DiskPool
from p2pstore.disks.roster import Roster, Share
from p2pstore.mesh.agreements.terms import parameters_of
from p2pstore.mesh.mesh import Mesh
from p2pstore.model.lineage import Division
from p2pstore.runtime import tasks
from p2pstore.runtime.pacing import Pace
from p2pstore.runtime.seam import Runtime
from p2pstore.runtime.workers import Workers
from p2pstore.wire.transport.server import Routes

_BACKGROUND_BYTES = 25 * 1024 * 1024


class WiredCluster:
    """Implements `api.Cluster`. Only the daemon's assembly and tests use its other attributes."""

    def __init__(
        self,
        runtime: Runtime,
        mesh: Mesh,
        roster: Roster,
        database: sqlite3.Connection,
        keepers: Keepers,
        workers: Workers,
        scrub_days: float,
        moving: Moving,
        lending: LendingTerms,
    ) -> None:
        directory, agreements, links, own = (
            mesh.directory,
            mesh.agreements,
            mesh.links,
            mesh.directory.own,
        )
        self.id, self.parameters = own.id, parameters_of(own.terms)
        self.signals, self.pace, self.roster = Signals(), Pace(), roster
        self._runtime = runtime

        # Rows
        grown_delta = own.terms.delta if own.terms.recodes else 0
        self.index = index = RowIndex(
            database, own.id, directory.lineage, len(roster.bands), grown_delta
        )
        self._levels = levels = Levels(own.id, agreements, index)
        shape = Shape(own.id, own.name, self.parameters, levels.reserved, bool(own.terms.recodes))
        self.fence = fence = Fence(runtime.random_bytes)
        self.knowledge = knowledge = Knowledge(runtime, mesh, shape, roster, index, fence)
        self._rows = rows = Rows(shape, roster, index, directory.lineage, knowledge, own.life)
        editor, burials = Editor(runtime, shape, rows, index), Burials(keepers)
        self.scanner = scanner = Scanner(roster, rows, index, knowledge, workers)

        # Decoding, and the repair of one row
        self.reports = reports = Reports(mesh, shape, roster, rows, index, fence, knowledge)
        combiner = Combiner(runtime, shape, rows, index, links)
        self.reader = reader = Reader(runtime, mesh, roster, rows, reports, combiner)
        self.repairer = repairer = Repairer(runtime, links, rows, index, editor, reader, burials)
        self._spoiled = spoiled = SpoiledRows(directory, index)

        # Capacity
        meter = Meter(self._measure, index.widths)
        self._lender = lender = Lender(shape, agreements, roster, index, knowledge, meter, lending)
        self.space = Outlook(mesh, shape, index, scanner, meter, lender)

        # Folding
        memory = tasks.Budget(_BACKGROUND_BYTES)
        self.senders = senders = Senders(index)
        self.gauge = gauge = Gauge(levels, roster, index, knowledge, scanner, senders)
        self._recall = recall = Recall(mesh, workers)
        receiver = FoldReceiver(
            shape, mesh, rows, index, editor, repairer, fence, knowledge, lender
        )
        self.vouching = completion = Completion(
            agreements, roster, index, knowledge, scanner, senders, recall, keepers
        )
        self.safeguards = Safeguards(mesh.seeker, index, gauge, senders, receiver, completion)
        self._strays = strays = StrayPolicy(rows, index, burials, spoiled)
        self.retirer = retirer = Retirer(
            mesh,
            roster,
            rows,
            index,
            knowledge,
            editor,
            reader,
            repairer,
            spoiled,
            senders,
            recall,
            memory,
            workers,
        )
        shared = runtime, mesh, index, reader, senders.delivering, strays, self.safeguards, memory
        new_sender = partial(FoldSender, *shared, workers)
        self.folding = reconciler = Reconciler(mesh, index, senders, retirer, new_sender)
        self.guests = Guests(directory, index, burials, senders, retirer)
        hazards = Hazards(index, burials, spoiled, senders)

        # Repair of all rows
        self.healer = healer = Healer(
            roster, index, repairer, spoiled, completion, self.pace, workers
        )
        scrubber = Scrubber(runtime, index, scanner, repairer, self.pace, scrub_days, workers)

        # Writing
        self._allocator = allocator = RowAllocator(shape, roster, index, senders, hazards)
        self.writer = Writer(
            runtime,
            agreements,
            shape,
            roster,
            rows,
            index,
            editor,
            scanner,
            gauge,
            allocator,
            reconciler,
        )
        hosting = Hosting(directory, burials, allocator, self.writer, self.signals)

        self.pooling = None
        if isinstance(roster, DiskPool):
            self.pooling = tender = Tender(
                runtime,
                shape,
                roster,
                database,
                index,
                knowledge,
                levels,
                rows,
                scanner,
                self.pace,
                moving,
                workers,
            )
            roster.troubled.connect(tender.wake)
            scanner.scanned.connect(tender.wake)
            tender.unseated.cleared.connect(healer.retry_lost, self.signals.found.emit)

        # Health
        troubles = Troubles(index, fence, gauge, senders, hazards)
        vitals = Vitals(directory, roster, index, fence, scanner, gauge, healer, senders, retirer)
        self.doctor = Doctor(mesh, shape, levels, vitals, senders, hazards, self.space)
        self.inventory = Inventory(
            mesh, shape, levels, index, gauge, senders, hosting, reports, troubles
        )
        self.upkeep = Upkeep(
            agreements,
            roster,
            rows,
            index,
            knowledge,
            scanner,
            gauge,
            repairer,
            healer,
            scrubber,
            senders,
            recall,
            retirer,
        )

        self._services = reports, combiner, repairer, receiver, reconciler, hosting, troubles
        self._connect(mesh)

    @property
    def hierarchy(self) -> tuple[int, ...]:
        return self._levels.hierarchy()

    @property
    def tolerance(self) -> tuple[int, ...]:
        absent = max(len(band.absent) for band in self.roster.bands)
        return tuple(max(0, self.roster.in_disks(slots - absent)) for slots in self.hierarchy)

    def margin(self) -> int:
        return self.gauge.margin()

    def splitter(self, division: Division) -> Splitter:
        return Splitter(self._runtime, self.roster, self._rows, self.index, division)

    def recoder(self, code: Parameters) -> Recoder:
        assert isinstance(self.roster, DiskPool)
        return Recoder(self._runtime, self.roster, self._rows, self.index, code)

    def add_routes(self, routes: Routes) -> None:
        for service in (*self._services, self.guests, self.doctor):
            service.add_routes(routes)

    def _connect(self, mesh: Mesh) -> None:
        """Connect every signal that a part of the cluster listens to, and those that leave it."""
        directory, signals, reconciler = mesh.directory, self.signals, self.folding
        scanner, healer, recall, spoiled = self.scanner, self.healer, self._recall, self._spoiled

        mesh.agreements.changed.connect(reconciler.follow_agreements)
        directory.departed.connect(reconciler.follow_agreements)
        directory.lineage.learnt.connect(self.index.divide)
        directory.links_changed.connect(spoiled.review)
        directory.neighbor_restored.connect(self.fence.renew)

        self.index.damaged.connect(healer.note_damage)
        self._rows.lost_folds.connect(scanner.worker.wake, recall.request, self._lender.note_losses)
        self._lender.changed.connect(recall.request)
        self._rows.lost_piece.connect(self.fence.renew, self.senders.audit_again)
        scanner.checking.connect(self.index.divide, self.senders.try_to_enlist)
        scanner.scanned.connect(
            self._allocator.forget_damage,
            self._recall_if_filling,
            reconciler.resume,
            healer.retry_lost,
            signals.found.emit,
        )

        healer.healed.connect(self._allocator.forget_damage)
        spoiled.own_changed.connect(reconciler.resume, signals.troubled.emit)
        spoiled.others_changed.connect(healer.retry_lost, reconciler.resume)

        for audited in (reconciler.audited, recall.answered):
            audited.connect(
                healer.worker.wake,
                self.vouching.confirm_soon,
                self._doubt_guests_if_strays,
                signals.troubled.emit,
            )
        reconciler.caught_up.connect(self.retirer.worker.wake, signals.caught_up.emit)
        self._strays.adopted.connect(reconciler.wake, signals.found.emit)
        self.vouching.advanced.connect(signals.found.emit)
        signals.found.connect(signals.guests_in_doubt.emit)

    async def _measure(self) -> list[Share]:
        """Ask the disks for their room. A pool's is as it will be once its bands have moved."""
        shares = await self.roster.rooms()
        return self.pooling.shares() if self.pooling else shares

    def _recall_if_filling(self) -> None:
        if self.roster.is_filling:
            self._lender.note_losses()
            self._recall.request()

    def _doubt_guests_if_strays(self) -> None:
        if self.senders.strays:
            self.signals.guests_in_doubt.emit()
