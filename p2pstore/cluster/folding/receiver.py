"""Folds and unfolds what neighbors send, and tells them what is held."""

from collections import Counter

from p2pstore.cluster.capacity.lending import Lender
from p2pstore.cluster.repair.repairer import Repairer
from p2pstore.cluster.rows.editor import Editor
from p2pstore.cluster.rows.fence import Fence
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.knowledge import Knowledge
from p2pstore.cluster.rows.shape import Shape
from p2pstore.cluster.rows.store import Rows
from p2pstore.errors import FencedError, InvalidError, RefusedError, RowTakenError
from p2pstore.mesh.mesh import Mesh
from p2pstore.model.lineage import Division
from p2pstore.model.manifest import Fold
from p2pstore.runtime import tasks
from p2pstore.wire.messages.cluster import CheckFold, Held, ListFolds, Receipt, SetFold
from p2pstore.wire.request import Done
from p2pstore.wire.transport.frames import MAX_PAYLOAD_BYTES
from p2pstore.wire.transport.server import Incoming, Routes

_FOLDING_BYTES = 32 * 1024 * 1024


class FoldReceiver:
    """Answers `SetFold`, `CheckFold` and `ListFolds`.

    A fold is checked against the agreement on arrival, again once its row is locked, and again
    before the answer, since the agreement may change or the sender be evicted during any wait.
    """

    def __init__(
        self,
        shape: Shape,
        mesh: Mesh,
        rows: Rows,
        index: RowIndex,
        editor: Editor,
        repairer: Repairer,
        fence: Fence,
        knowledge: Knowledge,
        lender: Lender,
    ) -> None:
        self._shape = shape
        self._mesh = mesh
        self._agreements = mesh.agreements
        self._lineage = mesh.directory.lineage
        self._rows = rows
        self._index = index
        self._editor = editor
        self._repairer = repairer
        self._fence = fence
        self._knowledge = knowledge
        self._lender = lender
        self._folding = tasks.Budget(_FOLDING_BYTES)
        self.arriving: Counter[str] = Counter()
        """For each neighbor, how many of its folds and unfolds are being carried out now."""

    def add_routes(self, routes: Routes) -> None:
        routes.add(SetFold, self._on_set_fold)
        routes.add(ListFolds, self._on_list_folds)
        routes.add(CheckFold, self._on_check_fold)

    async def _on_check_fold(self, request: CheckFold, incoming: Incoming) -> Done:
        if request.piece.cluster != incoming.sender:
            raise InvalidError("a peer may ask only about its own pieces")
        await self._lender.prepare()
        self._lender.check(request.piece, late=request.late)
        return Done()

    async def _on_list_folds(self, request: ListFolds, incoming: Incoming) -> Held:
        sender, knowledge = incoming.sender, self._knowledge
        await self._learn(request.divisions, sender)
        self._check_life(sender, request.life)
        if (old := self._agreements.get(sender)) and len(request.columns) > len(old.takes or b""):
            async with self._agreements.deciding():
                await self._agreements.widen(sender, takes=request.columns)
        if request.complete:
            await knowledge.confirm(sender, request.token)
            self._lender.note_complete(sender)
        else:
            knowledge.note_listing(sender)
        rows = range(request.first_row, min(request.first_row + request.rows, 2**63 - 1))
        return Held(
            self._fence.ticket,
            tuple(self._index.folds_of(sender, rows)),
            self._index.row_limit(sender),
            awaiting=not knowledge.vouches_for(sender),
            sound=knowledge.sees_every_fold,
            narrow=tuple(self._index.narrow.rows(sender, rows, len(request.columns))),
        )

    def _check_life(self, sender: str, life: int) -> None:
        """Raise a FencedError if a later start of the sender than `life` has been heard of."""
        if not self._mesh.directory.is_latest(sender, life):
            raise FencedError(f"{self._mesh.directory.name(sender)} has been started elsewhere")

    async def _learn(self, divisions: tuple[Division, ...], sender: str) -> None:
        """Learn the sender's splits, and ask for a review if there is still no agreement with it.

        A new half inherits its agreement, which entering `deciding` brings about.
        """
        self._lineage.learn(divisions)
        if divisions and not self._agreements.get(sender):
            async with self._agreements.deciding():
                pass
        if not self._agreements.get(sender):
            self._mesh.disputed.emit(sender)

    def _check(self, request: SetFold, sender: str) -> None:
        """Raise unless the sender may make this request now.

        The error is a FencedError if it was evicted or started elsewhere, and a RefusedError if no
        agreement covers the fold. A closing agreement covers only unfolds.
        """
        piece, agreement = request.piece, self._agreements.get(sender)
        if self._mesh.directory.departures.is_final(sender):
            raise FencedError(f"{self._mesh.directory.name(sender)} was evicted")
        self._check_life(sender, request.life)
        if not (
            agreement
            and (agreement.takes, sender, [piece])
            == (request.columns, piece.cluster, self._lineage.pieces_now(piece))
            and not (request.folded and agreement.closing)
        ):
            raise RefusedError(f"{self._shape.name} has no agreement that covers this fold")

    async def _on_set_fold(self, request: SetFold, incoming: Incoming) -> Receipt:
        await self._learn(request.divisions, incoming.sender)
        self._check(request, incoming.sender)
        self.arriving[incoming.sender] += 1
        try:
            receipt = await self._set_fold(request, incoming)
        finally:
            self.arriving[incoming.sender] -= 1
            if not self._mesh.directory.is_latest(incoming.sender, request.life):
                self._fence.renew()  # The later start may have audited without this.
        # If the sender was evicted meanwhile, its heir may have listed what is here without this.
        self._check(request, incoming.sender)
        return receipt

    async def _set_fold(self, request: SetFold, incoming: Incoming) -> Receipt:
        """Carry out a fold or an unfold, by the first line that fits.

        | The request | Outcome |
        |---|---|
        | Has a stale ticket, or its agreement changed as it waited | Not done; a new ticket |
        | Folds into a row that has another piece of the sender's | RowTakenError |
        | Folds, and needs room that is not lent | LendingError |
        | Folds, has a payload, or unfolds what is not there | `Editor.set_fold` |
        | Unfolds with no payload | The row is refolded without the piece |

        The second line does not apply to a sender of the first release, which names no `life`.
        """
        piece, parameters = request.piece, self._shape.parameters
        if piece.width * parameters.n > MAX_PAYLOAD_BYTES:
            raise InvalidError(f"blocks of {piece.width} bytes are too wide for {self._shape.name}")
        cycle = (agreement := self._agreements.get(incoming.sender)) and agreement.cycle
        slots = cycle.slots(self._shape.id) if cycle else parameters.fold_rows
        slots = slots[: len(request.columns)]  # A neighbor may have yet to follow a higher δ.
        try:
            fold = Fold(piece, request.columns, slots)
        except ValueError as error:
            raise InvalidError(str(error)) from error
        memory = 2 * parameters.r * self._agreements.terms.block_bytes
        if request.folded:
            await self._lender.prepare()
        async with self._folding.hold(memory), self._rows.open(piece.row) as state:
            self._check(request, incoming.sender)
            changed = self._agreements.get(incoming.sender) != agreement
            if changed or not self._fence.admit(incoming.sender, piece.row, request.ticket):
                return Receipt(False, self._fence.ticket)
            held = {f.piece.id for f in state.manifest.folds if f.piece.cluster == piece.cluster}
            # Their sum would be all that is held of either. The first release cannot act on this.
            if request.folded and request.life and held and piece.id not in held:
                raise RowTakenError(f"{self._shape.name} holds another piece in row {piece.row}")
            if request.folded:
                with self._lender.admitting(piece, late=request.late):
                    await self._editor.set_fold(state, fold, incoming.payload, folded=True)
                return Receipt(True, self._fence.ticket)
            if incoming.payload or not state.manifest.names(piece):
                await self._editor.set_fold(state, fold, incoming.payload, folded=False)
                return Receipt(True, self._fence.ticket)
        # Its owner can no longer supply it, so it cannot be subtracted.
        await self._repairer.refold(piece.row, without=piece.id)
        return Receipt(True, self._fence.ticket)
