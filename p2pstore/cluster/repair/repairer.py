"""Gives one row back the shards that it lacks, from the cheapest source that has them."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial

from p2pstore.cluster.api import HiddenError
from p2pstore.cluster.decoding.reader import Reader
from p2pstore.cluster.rows import coding
from p2pstore.cluster.rows.burials import Burials
from p2pstore.cluster.rows.editor import DamagedRowError, Editor, version_of
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.store import Rows
from p2pstore.disks.row_state import RowState
from p2pstore.errors import ChangedError, InvalidError, UnreachableError, UnrecoverableError
from p2pstore.model import codec
from p2pstore.model.manifest import Fold, Piece
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Buffer, Runtime
from p2pstore.wire.messages.cluster import Cross, GetCross
from p2pstore.wire.transport.frames import MAX_PAYLOAD_BYTES
from p2pstore.wire.transport.links import Links
from p2pstore.wire.transport.server import Incoming, Loaded, Routes


class LostPieceError(UnrecoverableError):
    """The cluster's own piece cannot be decoded, though every peer and member has answered."""


class Repairer:
    """Repairs and refolds single rows, and answers the `GetCross` of neighbors that refold.

    It lets go of a row while it waits for other peers, so each step that follows checks that the
    row is still as it was.
    """

    def __init__(
        self,
        runtime: Runtime,
        links: Links,
        rows: Rows,
        index: RowIndex,
        editor: Editor,
        reader: Reader,
        burials: Burials,
    ) -> None:
        self.mended = 0
        """How many shards have been rebuilt since the start."""
        self._runtime = runtime
        self._links = links
        self._rows = rows
        self._index = index
        self._editor = editor
        self._reader = reader
        self._burials = burials
        self._supplying = tasks.Budget(17 * 1024 * 1024)

    def add_routes(self, routes: Routes) -> None:
        routes.add(GetCross, self._on_get_cross)

    async def check(self, row: int) -> int:
        """Verify every shard of a row, mend what the cluster can alone, and return their size."""
        async with self._rows.open(row) as state:
            await self._rows.tidy(state := await self._mend(state, {}))
            return sum(held.current.size for held in state.holdings.values() if held.current)

    async def repair(self, row: int, present: Collection[int]) -> None:
        """Rebuild the shards that a row lacks on the members that answer.

        It takes these steps in order, each only if shards are still lacking:

        | Step | Also needs | Source | Writes |
        |---|---|---|---|
        | Mend | | The row's good shards | The shards that they determine |
        | Decode | A data shard is missing | The piece, read with help | The shards that follow |
        | Refold | | The piece, and each cross parity | All parity, as a new generation |

        If the row has lost every shard of its piece, the second step adds the piece again. Raises a
        LostPieceError or a HiddenError if the piece cannot be decoded, and otherwise as `refold`
        does. Raises an UnreachableError if a member that is `present` lacks its shard and does not
        answer, so that the row is tried again.
        """
        async with self._rows.open(row) as state:
            if self._lacking(state):
                state = await self._mend(state, {})
            await self._rows.tidy(state)
            piece, lacking = self._index.wanted_piece(state), self._lacking(state)
        if piece and lacking and (state.manifest.piece != piece or not _has_data(state)):
            content = await self._own(piece)
            async with self._rows.open(row) as state:
                if self._index.wanted_piece(state) != piece:
                    return
                if state.manifest.piece:
                    state = await self._mend(
                        state, dict(enumerate(coding.blocks_of(piece, content)))
                    )
                else:
                    with suppress(DamagedRowError):
                        state = await self._editor.add(state, piece, content)
                        self.mended += len(state.shards)
                lacking = self._lacking(state)
        if lacking:
            await self.refold(row)
            self.mended += len(lacking)
        if silent := [
            m for m in self._index.missing(state) if m in present and m not in state.holdings
        ]:
            raise UnreachableError(f"member {silent[0]} does not answer for row {row}")

    async def refold(self, row: int, without: bytes = b"") -> None:
        """Compute a row's parity anew, from the cluster's piece and each neighbor's cross parity.

        This serves where parity can be neither mended nor subtracted from. The old parity stays
        until everything has been fetched. Raises a ChangedError if the row has changed by then.

        | Piece | Condition | Outcome |
        |---|---|---|
        | Any | Its id is `without` | Left out |
        | Own | It can be read or decoded | Encoded |
        | Own | It is lost, and retiring | Dropped |
        | Own | It is lost and live, or hidden | LostPieceError, or HiddenError |
        | Folded | No parity is left, and none is hidden | Left out, for its cluster to send again |
        | Folded | Otherwise | As `_fetch` decides |
        """
        async with self._rows.open(row) as before:
            self._editor.check(before)
            piece = self._index.wanted_piece(before)
        manifest = before.manifest
        if piece and piece.id == without:
            piece, manifest = None, codec.replace(manifest, dropped=without)
        try:
            content = await self._own(piece) if piece else b""
        except LostPieceError:
            # Two lost pieces that are both dead would each wait for the other to be unfolded.
            if not (piece and self._index.is_retiring(piece)):
                raise
            manifest = codec.replace(manifest, dropped=piece.id)
            piece, content = None, b""
        # With no parity left there is nothing to keep, and the neighbors send their folds again.
        keeps = _may_have_parity(before)
        folds = [fold for fold in manifest.folds if keeps and fold.piece.id != without]
        fetched = zip(folds, await tasks.gather(self._fetch, folds, 4), strict=True)
        crosses = {fold: cross for fold, cross in fetched if cross is not None}
        manifest = codec.replace(manifest, piece=piece, folds=tuple(crosses))
        unfolded = [fold.piece.id for fold in folds if fold not in crosses]
        unfolded += [without] if without else []
        async with self._rows.open(row) as state:
            if (state.generation, state.manifest) != (before.generation, before.manifest):
                raise ChangedError(f"row {row} changed while it was being refolded")
            if not keeps and _may_have_parity(state):
                raise ChangedError(f"row {row} has its parity back")
            await self._editor.rewrite(state, manifest, content, crosses, unfolded)

    async def _own(self, piece: Piece) -> Buffer:
        """Return the whole of the cluster's piece, or raise a HiddenError or a LostPieceError."""
        try:
            return await self._reader.read(piece, 0, piece.size)
        except HiddenError:
            raise
        except UnrecoverableError as error:
            raise LostPieceError(str(error)) from error

    def _lacking(self, state: RowState) -> list[int]:
        """Return the members that answered, and lack a good shard that they should have."""
        return [member for member in self._index.missing(state) if member in state.holdings]

    async def _mend(self, state: RowState, known: Mapping[int, Buffer]) -> RowState:
        """Rebuild what follows from the good shards and any `known` blocks, and return the state.

        It reads every shard of the row in full, which also finds those that have gone bad.
        """
        manifest = state.manifest
        if not manifest.pieces:
            return state
        version = version_of(state.generation, manifest)
        shards = await self._rows.read(state.row, state.shards, version, 0, manifest.width)
        if len(shards) < len(state.shards):
            state = await self._rows.reload(state)
            if state.manifest != manifest:
                return state
        lacking = [member for member in self._lacking(state) if member not in state.shards]
        data = [member for member in lacking if member < manifest.k and manifest.piece]
        # Only a parity shard's header says what the parity of this generation is.
        current = state.shows_parity and not self._index.may_hide_parity(state)
        parity = [member for member in lacking if member >= manifest.k and current]
        rebuilt: dict[int, Buffer] = {}
        for wanted in filter(None, (data, parity)):
            rebuild = partial(coding.rebuild, manifest, {**known, **shards}, wanted)
            rebuilt |= await self._runtime.compute(manifest.width * manifest.k, rebuild)
        if not rebuilt:
            return state
        state = await self._rows.mend(state, rebuilt)
        self.mended += len(rebuilt)
        return state

    async def _fetch(self, fold: Fold) -> Buffer | None:
        """Return a fold's cross parity for a refold, or None if the fold is to be left out.

        | The piece | Its cluster | Result |
        |---|---|---|
        | Is retiring here | Is not asked | Computed from the piece if it decodes, or else None |
        | Is not | Sends it | That, or an InvalidError if its size is wrong |
        | Is not | Says that it is `gone` | None |
        | Is not | Is unreachable | Computed from the decoded piece, or the decoder's error |
        | Is not | Fails in another way | That error |
        """
        piece = fold.piece
        if self._index.is_retiring(piece):
            # An evicted peer's. Another lost site may need it, so it stays while it can be had.
            with suppress(UnrecoverableError):
                return await self._cross(piece, fold.columns)
            return None
        try:
            reply, cross = await self._links.exchange(piece.cluster, GetCross(piece, fold.columns))
        except UnreachableError:
            return await self._cross(piece, fold.columns)
        if not reply.gone and len(cross) != len(fold.columns) * piece.width:
            raise InvalidError(f"the cross parity for row {piece.row} has the wrong size")
        return None if reply.gone else cross

    async def _cross(self, piece: Piece, columns: bytes) -> Buffer:
        """Read or decode a piece, and return its cross parity for these columns."""
        async with self._supplying.hold(piece.size):
            content = await self._reader.read(piece, 0, piece.size)
            compute = partial(coding.cross_parity, piece, content, columns)
            return await self._runtime.compute(piece.size, compute)

    async def _on_get_cross(self, request: GetCross, _: Incoming) -> Loaded:
        piece = request.piece
        too_large = len(request.columns) * piece.width > MAX_PAYLOAD_BYTES
        if too_large or set(request.columns) & set(piece.rows):
            raise InvalidError("that cross parity is too large, or is not of a Cauchy matrix")
        if self._index.is_retiring(piece) or self._burials.is_dead(piece.label):
            return Loaded(Cross(gone=True), b"")
        return Loaded(Cross(), await self._cross(piece, request.columns))


def _may_have_parity(state: RowState) -> bool:
    return state.parity_hidden or any(member >= state.manifest.k for member in state.shards)


def _has_data(state: RowState) -> bool:
    return {*range(state.manifest.k)} <= {*state.shards}
