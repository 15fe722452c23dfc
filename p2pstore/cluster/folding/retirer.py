"""Takes dead pieces out of every parity that holds them, and then off the disks.

| The piece is | Reading it | Steps |
|---|---|---|
| This cluster's | Succeeds | Each neighbor subtracts it. Then it is dropped |
| This cluster's | Shows it lost | Each neighbor refolds without it. Then it is dropped |
| This cluster's | Shows it hidden | Likewise, but only once no other piece needs it |
| An evicted neighbor's, or an orphan | Is not tried | The row is refolded, once no other needs it |

If a step cannot decode or write a row that has a lost piece, the dead piece is put off. It then
does not count as owed, and is tried again after a minute or at `resume`. Any other failure fails
the pass, which is repeated after the worker's back-off.
"""

from functools import partial

import trio

from p2pstore.cluster.api import HiddenError
from p2pstore.cluster.decoding.reader import Reader
from p2pstore.cluster.folding.orphans import check_unneeded
from p2pstore.cluster.folding.recall import Recall
from p2pstore.cluster.folding.senders import Senders
from p2pstore.cluster.repair.repairer import Repairer
from p2pstore.cluster.repair.spoiled import SpoiledRows
from p2pstore.cluster.rows.editor import Editor, NeedsRefoldError
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.knowledge import Knowledge
from p2pstore.cluster.rows.store import Rows
from p2pstore.disks.roster import Roster
from p2pstore.errors import NotYetError, P2PStoreError, UnrecoverableError, UnwritableError
from p2pstore.mesh.mesh import Mesh
from p2pstore.model.manifest import Piece
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Buffer
from p2pstore.runtime.sweep import Sweep
from p2pstore.runtime.workers import Duty, Worker, Workers
from p2pstore.wire.messages.mesh import Review

_POSTPONE_SECONDS = 60.0


class Retirer:
    """Runs the worker that removes the pieces which the index marks as retiring.

    `memory` bounds the pieces that it and the senders hold at once.
    """

    def __init__(
        self,
        mesh: Mesh,
        roster: Roster,
        rows: Rows,
        index: RowIndex,
        knowledge: Knowledge,
        editor: Editor,
        reader: Reader,
        repairer: Repairer,
        spoiled: SpoiledRows,
        senders: Senders,
        recall: Recall,
        memory: tasks.Budget,
        workers: Workers,
    ) -> None:
        self.worker = workers.add(
            Worker("unfolding", Duty.RECLAIM, self._retire_all, _POSTPONE_SECONDS)
        )
        self._mesh = mesh
        self._roster = roster
        self._rows = rows
        self._index = index
        self._knowledge = knowledge
        self._editor = editor
        self._reader = reader
        self._repairer = repairer
        self._spoiled = spoiled
        self._senders = senders
        self._recall = recall
        self._memory = memory
        page = partial(index.retiring, limit=64)
        self._sweep = Sweep(page, lambda piece: piece.row, self._try_to_retire, at_once=4)
        self._postponed: dict[bytes, float] = {}
        """By id, the dead pieces that a spoiled row holds up, and when to try each again."""

    @property
    def gone(self) -> list[str]:
        """The evicted neighbors, whose pieces nobody will unfold."""
        is_final = self._mesh.directory.departures.is_final
        return [a.peer for a in self._mesh.agreements.sealed if is_final(a.peer)]

    @property
    def orphaned(self) -> list[str]:
        """The clusters whose pieces are folded here under no agreement, as after a rollback."""
        agreed = (a.peer for a in self._mesh.agreements.all)
        covered = {half for peer in agreed for half in self._mesh.directory.lineage.family(peer)}
        return [cluster for cluster in self._index.clusters() if cluster not in covered]

    def count(self) -> int:
        """Count the dead pieces that are left and not put off. It reads an entry for each."""
        return self._index.retiring_count() - sum(map(self._index.knows, self._postponed))

    def retire(self, owner: str, segments: range) -> None:
        """Mark these segments' pieces as dead, and wake whoever removes them."""
        self._index.retire(owner, segments, self.gone)
        self.worker.wake()
        self._senders.wake_those_with_strays()

    def resume(self) -> None:
        """Try again now the pieces that were put off."""
        self._postponed.clear()
        self.worker.wake()

    async def _retire_all(self) -> None:
        """Make one pass: mark the orphans, send the folds that are owed, and remove dead pieces."""
        undecided = await tasks.gather(self._disown, self.orphaned)
        if self._index.retiring(0, 1):
            self._editor.check_quorum(self._roster.most_present)
            # The notice of a death goes first. Without it, an unfolded piece would look lost.
            await self._senders.reach([sender for sender in self._senders if sender.is_behind])
            await self._sweep.run()
        for problem in filter(None, undecided):
            raise problem

    async def _disown(self, cluster: str) -> P2PStoreError | None:
        """Mark an orphaned cluster's folds as dead, or return the error that says why not yet.

        Nobody will unfold them, but this peer's ledger alone does not prove that: it may be the one
        that was rolled back.

        | The cluster | Its folds |
        |---|---|
        | Does not answer, or answers with an error | Wait |
        | Says that there is an agreement | Stay, and the agreement is reviewed |
        | Says that there is none | Are marked, unless one was made meanwhile |
        | Is gone, and its data has yet to be moved | Wait |
        | Is gone, and its data has been moved | Are marked |
        """
        directory = self._mesh.directory
        if not directory.departures.is_final(cluster):
            try:
                standing = await self._mesh.links.call(cluster, Review(None, directory.signed))
            except P2PStoreError as error:
                return error
            if standing.agreement:
                self._mesh.disputed.emit(cluster)
                return None
        elif not directory.departures.is_vacated(cluster):
            return NotYetError(f"the data of {directory.name(cluster)} has yet to be moved")
        if cluster in self.orphaned:
            self._index.retire_folds(cluster)
        return None

    async def _try_to_retire(self, piece: Piece) -> None:
        """Remove one dead piece, unless it is put off, as the module's table says."""
        if self._postponed.get(piece.id, 0.0) > trio.current_time():
            return
        self._postponed.pop(piece.id, None)
        try:
            if piece.cluster == self._mesh.directory.me:
                await self._retire_own(piece)
            elif self._index.knows(piece.id):
                await self._refold_without(piece)
        except (UnrecoverableError, UnwritableError):
            if not self._spoiled.has_lost_piece(piece.row):
                raise
            self._postponed[piece.id] = trio.current_time() + _POSTPONE_SECONDS

    async def _refold_without(self, piece: Piece) -> None:
        """Take another cluster's dead piece out of this cluster's parity, unless it is needed."""
        await check_unneeded(piece, self._mesh.directory, self._reader.survey)
        await self._repairer.refold(piece.row, without=piece.id)
        if self._mesh.agreements.get(piece.cluster) and piece.cluster not in self.gone:
            self._knowledge.doubt([piece.cluster])  # They have linked again meanwhile.
            self._recall.request()

    async def _retire_own(self, piece: Piece) -> None:
        """Unfold one of the cluster's pieces at every neighbor, and only then drop it.

        While any parity holds it, neighbors need it to decode each other's data.
        """
        async with self._memory.hold(piece.size):
            content: Buffer | None
            try:
                content = await self._reader.read(piece, 0, piece.size)
            except UnrecoverableError as error:
                if isinstance(error, HiddenError):  # It may turn up, and be needed.
                    await check_unneeded(piece, self._mesh.directory, self._reader.survey)
                content = None
            await self._senders.with_each(lambda sender: sender.unfold(piece, content))
            try:
                await self._drop(piece, content)
            except NeedsRefoldError:
                await self._repairer.refold(piece.row, without=piece.id)
                await self._drop(piece, None)

    async def _drop(self, piece: Piece, content: Buffer | None) -> None:
        async with self._rows.open(piece.row) as state:
            await self._editor.drop(state, piece, content)
        self._senders.wake_those_with_strays()
