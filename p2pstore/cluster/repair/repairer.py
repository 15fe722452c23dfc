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
        """Verify every shard, and mend what the cluster can alone. Returns the bytes read."""
        async with self._rows.open(row) as state:
            await self._rows.tidy(state := await self._mend(state, {}))
            return sum(held.current.size for held in state.holdings.values() if held.current)

    async def repair(self, row: int, present: Collection[int]) -> None:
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
        """Build the parity anew, from the cluster's own piece and the contributors that remain.

        The old parity stays until every contributor has answered, or been decoded.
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
        try:
            return await self._reader.read(piece, 0, piece.size)
        except HiddenError:
            raise
        except UnrecoverableError as error:
            raise LostPieceError(str(error)) from error

    def _lacking(self, state: RowState) -> list[int]:
        return [member for member in self._index.missing(state) if member in state.holdings]

    async def _mend(self, state: RowState, known: Mapping[int, Buffer]) -> RowState:
        """Rebuild what follows from the row's good shards, and from any `known` data blocks."""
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
        current = state.shows_parity and not self._index.is_behind(state)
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
