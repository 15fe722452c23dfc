"""Folds and unfolds until what the neighbors hold matches what the agreements call for."""

import math
import sqlite3
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

import trio

from p2pstore.cluster.decoding.reader import Reader
from p2pstore.cluster.decoding.survey import HiddenError
from p2pstore.cluster.folding.orphans import check_unneeded
from p2pstore.cluster.folding.sender import FoldSender, Hooks
from p2pstore.cluster.repair.repairer import Repairer
from p2pstore.cluster.rows.editor import Editor, NeedsRefoldError
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.knowledge import Knowledge
from p2pstore.cluster.rows.store import Rows
from p2pstore.disks.roster import Roster
from p2pstore.errors import (
    FencedError,
    NotYetError,
    P2PStoreError,
    UnreachableError,
    UnrecoverableError,
    UnwritableError,
)
from p2pstore.mesh.mesh import Mesh
from p2pstore.model.manifest import Piece
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Buffer, Runtime
from p2pstore.runtime.workers import Chore, Sweep
from p2pstore.wire.messages.cluster import Recheck
from p2pstore.wire.messages.mesh import Agreement, Review
from p2pstore.wire.messages.objects import Unprotected
from p2pstore.wire.request import Done
from p2pstore.wire.transport.server import Incoming, Routes

_POSTPONE_SECONDS = 60.0
_BACKGROUND_BYTES = 25 * 1024 * 1024


class Reconciler:
    def __init__(
        self,
        runtime: Runtime,
        mesh: Mesh,
        roster: Roster,
        rows: Rows,
        index: RowIndex,
        editor: Editor,
        reader: Reader,
        repairer: Repairer,
        knowledge: Knowledge,
    ) -> None:
        self.delivering: set[int] = set()
        """The rows that puts are writing and folding now."""
        self.on_caught_up: Callable[[], None] = lambda: None
        self.on_adopted: Callable[[], None] = lambda: None
        self.hooks = Hooks(self._adopt, lambda label: repairer.is_dead(label), self._caught_up)
        self._runtime = runtime
        self._mesh = mesh
        self._roster = roster
        self._rows = rows
        self._index = index
        self._editor = editor
        self._reader = reader
        self._repairer = repairer
        self._knowledge = knowledge
        self._memory = tasks.Budget(_BACKGROUND_BYTES)
        self.couriers: dict[str, FoldSender] = {}
        self._hired = tasks.Bell()
        self.retiring = Chore(_POSTPONE_SECONDS)
        self.recalling = Chore(math.inf)
        """Asks the neighbors to send again the folds that this cluster has lost."""
        self._lost_folds = self._enlisted = False
        self._sweep = Sweep(at_once=4)
        self._postponed: dict[bytes, float] = {}
        """Dead pieces that cannot be taken out of a spoiled row until its loss is given up, and
        when each is to be tried again."""
        mesh.agreements.watchers.append(self._hire)
        mesh.directory.on_departure.append(self._hire)
        self._hire()

    async def run(self) -> None:
        running: dict[str, FoldSender] = {}
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.retiring.run, self._retire_all, "unfolding")
            nursery.start_soon(self.recalling.run, self._recall, "recalling folds")
            while True:
                for peer, courier in sorted(self.couriers.items()):
                    if running.get(peer) is not courier:
                        nursery.start_soon(courier.run)
                running = dict(self.couriers)
                await self._hired.wait(math.inf)

    def add_routes(self, routes: Routes) -> None:
        routes.add(Recheck, self._on_recheck)

    def enlist(self) -> None:
        """Have the index owe every piece to exactly the neighbors that are to fold it."""
        if not self._enlisted:
            self._index.owed.set_neighbors(
                [p for p, c in self.couriers.items() if not c.agreement.closing]
            )
            self._enlisted = True

    def recall_folds(self) -> None:
        self._lost_folds = True
        self.recalling.wake()

    def resume(self) -> None:
        """Try again what spoiled rows have held up."""
        self._postponed.clear()
        for courier in self.couriers.values():
            if courier.postponed:
                courier.audit_again()
        self.wake()

    def audit_again(self) -> None:
        for courier in self.couriers.values():
            courier.audit_again()

    @property
    def strays(self) -> list[Piece]:
        """What any neighbor holds of this cluster's, though this cluster has no such piece."""
        return [piece for courier in self.couriers.values() for piece in courier.strays]

    @property
    def orphaned(self) -> list[str]:
        """The clusters whose pieces are folded here under no agreement, as after a rollback."""
        agreed = (a.peer for a in self._mesh.agreements.all)
        covered = {half for peer in agreed for half in self._mesh.directory.lineage.family(peer)}
        return [cluster for cluster in self._index.clusters() if cluster not in covered]

    def wake(self, peer: str | None = None) -> None:
        """Look again now at one neighbor, or at everything."""
        for courier in self.couriers.values():
            if peer in (None, courier.peer):
                courier.chore.wake()
        if peer is None:
            self.retiring.wake()

    @contextmanager
    def claim(self, row: int) -> Iterator[None]:
        """Keep the background away from a row while a put writes and folds it."""
        self.delivering.add(row)
        try:
            yield
        finally:
            self.delivering.discard(row)
            for courier in self.couriers.values():
                if not courier.chore.problem and self._index.owed.in_row(courier.peer, row):
                    courier.chore.wake()

    async def deliver(self, piece: Piece, content: Buffer) -> tuple[Unprotected, ...]:
        """Fold a new piece at every neighbor. Those that fail are named, and stay owed."""

        missed: dict[str, Unprotected] = {}

        async def fold(courier: FoldSender) -> None:
            try:
                await courier.fold(piece, content)
                missed.pop(courier.peer, None)
            except FencedError:  # Nobody will ever look for the piece here.
                with suppress(P2PStoreError):
                    await self._mesh.gossip.exchange(courier.peer)
                raise
            except P2PStoreError as error:
                missed[courier.peer] = Unprotected(courier.name, str(error))

        self.enlist()
        await self._with_every_courier(fold)
        return tuple(missed[peer] for peer in self.couriers if peer in missed)

    def retire(self, owner: str, segments: range) -> None:
        self._index.retire(owner, segments, self.gone)
        self.retiring.wake()
        for courier in self.couriers.values():
            if courier.strays:
                courier.chore.wake()

    @property
    def gone(self) -> list[str]:
        """The evicted neighbors, whose pieces nobody will unfold."""
        is_final = self._mesh.directory.departures.is_final
        return [a.peer for a in self._mesh.agreements.sealed if is_final(a.peer)]

    @property
    def is_behind(self) -> bool:
        return not self._enlisted or any(courier.is_behind for courier in self.couriers.values())

    def owed(self) -> tuple[int, int, list[str]]:
        """How many folds and unfolds are owed, and what they wait for."""
        couriers = self.couriers.values()
        postponed = sum(map(self._index.knows, self._postponed))
        unfolds = self._index.retiring_count() - postponed + len(self.strays)
        reasons = [c.chore.problem for c in couriers if c.is_behind or c.strays]
        if unfolds:
            reasons.append(self.retiring.problem)
        return self._index.owed.count(), unfolds, list(filter(None, reasons))

    async def _with_every_courier(self, work: Callable[[FoldSender], Awaitable[None]]) -> None:
        """Those that are hired meanwhile too: a neighbor may turn out to have split."""
        done: list[FoldSender] = []
        while rest := [courier for courier in self.couriers.values() if courier not in done]:
            await tasks.gather(work, rest)
            done += rest

    def _hire(self) -> None:
        gone = self.gone
        wanted = {a.peer: a for a in self._mesh.agreements.sealed if a.gives and a.peer not in gone}
        for peer, courier in list(self.couriers.items()):
            if courier.agreement != wanted.get(peer):
                self.couriers.pop(peer).dismiss()
                self._caught_up()
                self.hooks.on_audited()
        for agreement in wanted.values():
            if agreement.peer not in self.couriers:
                self.couriers[agreement.peer] = FoldSender(
                    self._runtime,
                    self._mesh,
                    self._index,
                    self._reader,
                    agreement,
                    self.delivering,
                    self._memory,
                    self.hooks,
                )
                self._hired.ring()
        self._enlisted = False
        with suppress(sqlite3.Error):  # The disk may be full. It is done before it is relied on.
            self.enlist()

    async def _adopt(self, piece: Piece) -> bool:
        """Take up again a piece whose every shard here was lost, together with the index."""
        if self._repairer.is_dead(piece.label):
            return False
        async with self._rows.open(piece.row) as state:
            if self._index.is_free(piece.row):
                self._index.adopt(piece)
                self._index.record(state)
                self.wake()
                self.on_adopted()
        return self._index.knows(piece.id)

    async def _recall(self) -> None:
        async def recall(agreement: Agreement) -> None:
            with suppress(UnreachableError):  # It audits by itself when it is back.
                await self._mesh.links.call(agreement.peer, Recheck())

        if self._lost_folds:
            self._lost_folds = False
            await tasks.gather(recall, self._mesh.agreements.active)
            self.hooks.on_audited()

    async def _on_recheck(self, _request: Recheck, incoming: Incoming) -> Done:
        if courier := self.couriers.get(incoming.sender):
            await courier.chore.complete_pass()
        return Done()

    def _caught_up(self) -> None:
        self.retiring.wake()
        self.on_caught_up()

    async def _retire_all(self) -> None:
        undecided = await tasks.gather(self._disown, self.orphaned)
        if self._index.retiring(0, 1):
            await self._unfold_all()
        for problem in filter(None, undecided):
            raise problem

    async def _unfold_all(self) -> None:
        self._editor.check_quorum(self._roster.present)
        # The notice of a death goes first. Without it, an unfolded piece would look lost.
        for courier in [courier for courier in self.couriers.values() if courier.is_behind]:
            await courier.chore.complete_pass()
            if courier.chore.unreachable:
                raise UnreachableError(courier.chore.problem)
        page = partial(self._index.retiring, limit=64)
        await self._sweep.run(page, lambda piece: piece.row, self._try_to_retire)

    async def _disown(self, cluster: str) -> P2PStoreError | None:
        """Nobody will unfold its pieces, once it too says that there is no agreement."""
        directory = self._mesh.directory
        if not directory.departures.is_final(cluster):
            try:
                standing = await self._mesh.links.call(cluster, Review(None, directory.signed))
            except P2PStoreError as error:
                return error
            if standing.agreement:
                self._mesh.reviewer.prompt(cluster)
                return None
        elif not directory.departures.is_vacated(cluster):
            return NotYetError(f"the data of {directory.name(cluster)} has yet to be moved")
        if cluster in self.orphaned:
            self._index.retire_folds(cluster)
        return None

    async def _try_to_retire(self, piece: Piece) -> None:
        if self._postponed.get(piece.id, 0.0) > trio.current_time():
            return
        self._postponed.pop(piece.id, None)
        try:
            await self._retire(piece)
        except (UnrecoverableError, UnwritableError):
            if not self.hooks.is_spoiled(piece.row):
                raise
            self._postponed[piece.id] = trio.current_time() + _POSTPONE_SECONDS

    async def _retire(self, piece: Piece) -> None:
        """A piece outlives its cross parities: neighbors need it to decode each other's data."""
        if piece.cluster != self._mesh.directory.me:
            if self._index.knows(piece.id):
                await check_unneeded(piece, self._mesh.directory, self._reader.survey)
                await self._repairer.refold(piece.row, without=piece.id)
                if self._mesh.agreements.get(piece.cluster) and piece.cluster not in self.gone:
                    self._knowledge.doubt([piece.cluster])  # They have linked again meanwhile.
                    self.recall_folds()
            return
        async with self._memory.hold(piece.size):
            content: Buffer | None
            try:
                content = await self._reader.read(piece, 0, piece.size)
            except UnrecoverableError as error:
                if isinstance(error, HiddenError):  # It may turn up, and be needed.
                    await check_unneeded(piece, self._mesh.directory, self._reader.survey)
                content = None
            await self._with_every_courier(lambda courier: courier.unfold(piece, content))
            try:
                await self._drop(piece, content)
            except NeedsRefoldError:
                await self._repairer.refold(piece.row, without=piece.id)
                await self._drop(piece, None)

    async def _drop(self, piece: Piece, content: Buffer | None) -> None:
        async with self._rows.open(piece.row) as state:
            await self._editor.drop(state, piece, content)
        for courier in self.couriers.values():
            if courier.strays:
                courier.chore.wake()
