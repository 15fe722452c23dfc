"""The changes to a row: add or drop the cluster's piece, and fold or unfold a neighbor's.

Each is an XOR into the parity, so making it twice would undo it. Each therefore first looks in the
manifest to see whether it has been made. Parity that cannot be updated is rewritten whole.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

from p2pstore.cluster.rows import coding
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.shape import Shape
from p2pstore.cluster.rows.store import Rows
from p2pstore.disks.row_state import RowState
from p2pstore.errors import CorruptError, UnrecoverableError, UnwritableError
from p2pstore.model import codec
from p2pstore.model.manifest import URGENT, Fold, Manifest, Piece
from p2pstore.runtime.seam import Buffer, Runtime
from p2pstore.wire.messages.cluster import Version


class DamagedRowError(UnwritableError):
    """This row cannot be changed as it is, though others can, so a new piece should try another."""


class NeedsRefoldError(UnrecoverableError):
    """A piece cannot be subtracted, for want of its bytes. The row must be refolded without it."""


def version_of(generation: int, manifest: Manifest) -> Version:
    """Return what identifies a row's shards: the parity's generation, and the data's piece id."""
    return Version(generation, manifest.piece.id if manifest.piece else b"")


def _narrowed(fold: Fold, width: int) -> Fold:
    return Fold(fold.piece, fold.columns[:width], fold.slots[:width])


class Editor:
    """Works out the manifest and shards of each change, and has `Rows` commit them.

    The caller holds the row open. Every change raises as `check` and `Rows.commit` do.
    """

    def __init__(self, runtime: Runtime, shape: Shape, rows: Rows, index: RowIndex) -> None:
        self._runtime = runtime
        self._shape = shape
        self._rows = rows
        self._index = index

    def check_quorum(self, members: Collection[int]) -> None:
        """Raise an UnwritableError that names the missing members, unless these are a quorum."""
        shape = self._shape
        if len(members) < shape.quorum:
            missing = ", ".join(str(i) for i in range(shape.n) if i not in members)
            raise UnwritableError(
                f"{shape.name} can write to {len(members)} of its {shape.n} members and needs "
                f"{shape.quorum}: bring back some of members {missing}"
            )

    async def add(self, state: RowState, piece: Piece, content: Buffer) -> RowState:
        """Write a new piece, or one whose shards were all lost, and return the row's new state.

        Raises a DamagedRowError if the row has a piece, is kept for another that is out of sight,
        or would have too few sound shards.
        """
        self.check(state)
        if state.manifest.piece or not (
            self._index.is_free(state.row) or self._index.knows(piece.id)
        ):
            raise DamagedRowError(f"row {state.row} of {self._shape.name} is in use")
        blocks = coding.blocks_of(piece, content)
        manifest, parity = await self._updated(
            state, lambda old: codec.replace(old, piece=piece, dropped=b""), piece.rows, blocks
        )
        data = self._data(state, piece, content)
        if len(data) + len(parity) < self._shape.quorum:
            raise self._damaged(state)
        return await self._rows.commit(
            state, manifest, {**data, **parity}, urgency=piece.label.urgency
        )

    async def drop(self, state: RowState, piece: Piece, content: Buffer | None) -> None:
        """Take the cluster's own piece out of its row, and free the row. It may be repeated.

        Every neighbor must have unfolded the piece. `content` is None if it cannot be decoded.

        | The manifest names | `content` | The row is |
        |---|---|---|
        | Nothing, or only the piece | Either | Emptied, by a floor |
        | The piece, and folds | Given | Rewritten with the piece subtracted |
        | The piece, and folds | None | Left as it is, with a NeedsRefoldError |
        | Only other pieces | Either | Left as it is, and the index forgets the piece |
        """
        assert piece.row == state.row
        self.check(state)

        def change(old: Manifest) -> Manifest:
            return codec.replace(old, piece=None, dropped=piece.id)

        if state.manifest.pieces in ([], [piece]):
            state = await self._rows.commit(state, self._shape.empty, {})
        elif state.manifest.piece == piece:
            if content is None:
                raise NeedsRefoldError(f"the piece in row {piece.row} is needed to drop it")
            blocks = coding.blocks_of(piece, content)
            updated = await self._updated(state, change, piece.rows, blocks)
            state = await self._rows.commit(state, *updated)
        state = await self._rows.ensure_witnessed(state)
        self._index.forget(piece)
        self._index.record(state)
        await self._rows.tidy(state)

    async def set_fold(self, state: RowState, fold: Fold, cross: Buffer, *, folded: bool) -> None:
        """Fold a neighbor's cross parity into the row, or unfold it. It may be repeated.

        If the row is already as `folded` asks, `cross` is not used. Otherwise one of the wrong
        length raises an UnrecoverableError. Raises a CorruptError if the row holds the piece under
        other indicators, or is found not to contain what is to be unfolded. A fold from before δ
        was raised has only the first of the columns, and is widened or unfolded as it is.
        """
        assert fold.piece.row == state.row
        self.check(state)
        held = next((f for f in state.manifest.folds if f.piece.id == fold.piece.id), None)
        if held and _narrowed(fold, len(held.slots)) == held != fold:
            if folded:
                await self._widen(state, held, fold, cross)
                return
            fold, cross = held, memoryview(cross)[: len(held.slots) * fold.piece.width]
        if held and held != fold:
            raise CorruptError(f"row {state.row} holds that piece under other indicators")
        if bool(held) == folded:
            if state.staged:
                # A hidden member could yet show that the staged generation was committed. A newer
                # one makes this answer final.
                state = await self._rows.commit(state, *await self._parity(state))
            await self._rows.tidy(await self._rows.ensure_witnessed(state))
            return
        if len(cross) != len(fold.slots) * fold.piece.width:
            raise UnrecoverableError(f"row {state.row} needs the whole cross parity to change")

        def change(old: Manifest) -> Manifest:
            others = tuple(other for other in old.folds if other != fold)
            assert not folded or len(others) == len(old.folds), "folding twice would unfold"
            return codec.replace(old, folds=(*others, fold) if folded else others)

        blocks = coding.cut(cross, len(fold.slots), fold.piece.width)
        manifest, parity = await self._updated(state, change, fold.slots, blocks)
        urgency = fold.piece.label.urgency if folded else URGENT
        state = await self._rows.commit(
            state, manifest, parity, unfolded=[fold.piece.id], urgency=urgency
        )
        await self._rows.tidy(state)

    async def _widen(self, state: RowState, held: Fold, fold: Fold, cross: Buffer) -> None:
        """Add to the row those blocks of a cross parity that the narrower fold `held` lacks."""
        had, width = len(held.slots), fold.piece.width
        if len(cross) != len(fold.slots) * width:
            raise UnrecoverableError(f"row {state.row} needs the whole cross parity to change")

        def change(old: Manifest) -> Manifest:
            if held not in old.folds:
                raise self._damaged(state)  # It was lost with the parity, which repair will show.
            return codec.replace(old, folds=tuple(fold if f == held else f for f in old.folds))

        blocks = coding.cut(cross, len(fold.slots), width)[had:]
        updated = await self._updated(state, change, fold.slots[had:], blocks)
        await self._rows.tidy(await self._rows.commit(state, *updated))

    async def rewrite(
        self,
        state: RowState,
        manifest: Manifest,
        content: Buffer,
        crosses: Mapping[Fold, Buffer],
        unfolded: Collection[bytes],
    ) -> None:
        """Replace the parity with a fresh encoding of the piece's `content` and of `crosses`.

        The data shards are written too if the row shows no piece now. `unfolded` are the ids of the
        pieces that are left out on purpose. Such a rewrite may use all of the reserve.
        """
        assert manifest.folds == tuple(crosses), "the manifest names exactly what is encoded"
        self.check(state)
        members = self._parity_members(state)
        encode = partial(coding.encode, manifest, members, content, crosses)
        shards = await self._runtime.compute(manifest.width * manifest.k, encode)
        if manifest.piece and not state.manifest.piece:
            shards |= self._data(state, manifest.piece, content)
        urgency = URGENT if unfolded else 1
        state = await self._rows.commit(state, manifest, shards, unfolded=unfolded, urgency=urgency)
        await self._rows.tidy(state)

    def check(self, state: RowState) -> None:
        """Raise an UnwritableError unless a quorum is in sight, with the row's newest parity.

        If only the parity is hidden, the error is a DamagedRowError.
        """
        self.check_quorum(list(state.holdings))
        if self._index.may_hide_parity(state):
            raise DamagedRowError(
                f"the newest parity of row {state.row} is on missing members of {self._shape.name}"
            )

    def _damaged(self, state: RowState) -> DamagedRowError:
        return DamagedRowError(f"row {state.row} of {self._shape.name} has too few sound shards")

    def _data(self, state: RowState, piece: Piece, content: Buffer) -> dict[int, Buffer]:
        """Return a piece's shards for the data members that are in sight."""
        if len(piece.rows) > self._shape.k:
            raise DamagedRowError(
                f"row {piece.row} is of a wider code than the one that was restored: `compact`"
            )
        shards = coding.data_shards(piece, content, self._shape.k)
        return {index: shard for index, shard in shards.items() if index in state.holdings}

    def _parity_members(self, state: RowState) -> list[int]:
        return [index for index in state.holdings if index >= self._shape.k]

    async def _updated(
        self,
        state: RowState,
        change: Callable[[Manifest], Manifest],
        rows: bytes,
        blocks: Sequence[Buffer],
    ) -> tuple[Manifest, dict[int, Buffer]]:
        """Return the manifest after `change`, and the old parity plus blocks·Y(rows; columns)."""
        old, parity = await self._parity(state)
        manifest = change(old)
        if manifest == old:  # The fold to take out was lost with the parity.
            return manifest, parity
        add = partial(coding.add_to_parity, parity, manifest, rows, blocks)
        updated = await self._runtime.compute(max(old.width, manifest.width) * old.k, add)
        if updated is None:
            raise CorruptError(f"row {state.row} does not contain what was to be taken out of it")
        return manifest, updated

    async def _parity(self, state: RowState) -> tuple[Manifest, dict[int, Buffer]]:
        """Return verified parity for as many members as possible, with the manifest it matches.

        | The old parity | Then |
        |---|---|
        | The row has no piece and no fold | It is empty on every parity member in sight |
        | Every shard in sight reads well | It is used as it is |
        | Some are missing or bad | They are rebuilt, if the other shards determine them |
        | Every parity member answers, and none has a shard | Likewise, but without the folds |

        Raises a DamagedRowError if that leaves less than a parity quorum, or leaves out a shard
        that was thought to be good.
        """
        manifest, members = state.manifest, self._parity_members(state)
        if not manifest.pieces:
            return manifest, dict.fromkeys(members, b"")
        read = partial(
            self._rows.read,
            state.row,
            version=version_of(state.generation, manifest),
            offset=0,
            length=manifest.width,
        )
        sound = [index for index in members if index in state.shards]
        parity = await read(sound)
        if lost := [index for index in members if index not in parity]:
            if not sound and len(members) == len(manifest.columns):
                # Nothing is left of the folds. Their owners will send them again.
                manifest = codec.replace(manifest, folds=())
            shards = await read(index for index in state.shards if index < manifest.k)
            rebuild = partial(coding.rebuild, manifest, shards | parity, lost)
            parity |= await self._runtime.compute(manifest.width * manifest.k, rebuild)
        # A shard that failed just now may be good, and going on without it would make it stale.
        if len(parity) < self._shape.parity_quorum or not parity.keys() >= {*sound}:
            raise self._damaged(state)
        return manifest, parity
