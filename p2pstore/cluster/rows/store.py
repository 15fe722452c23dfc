"""Reads and changes one row across a cluster's members, atomically.

A change is staged on every member, and only then renamed into place on any. So one renamed shard
proves that a quorum was staged, and a crash never leaves a row that is half old and half new.
`disks.row_state` decides what the members' files mean, and this module does the I/O.
"""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

import trio

from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.knowledge import Knowledge
from p2pstore.cluster.rows.shape import Shape
from p2pstore.disks import row_state
from p2pstore.disks.floors import Floor
from p2pstore.disks.interface import (
    ROWS_PER_FOLDER,
    FullError,
    Holding,
    Member,
    MemberError,
)
from p2pstore.disks.jobs import attempt_all
from p2pstore.disks.roster import Roster
from p2pstore.disks.row_state import RowState
from p2pstore.disks.shard import ShardHeader
from p2pstore.errors import UnwritableError
from p2pstore.model.lineage import Lineage
from p2pstore.model.manifest import URGENT, Manifest
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Buffer, Stamp, T
from p2pstore.runtime.signals import Signal
from p2pstore.wire.messages.cluster import Version

log = logging.getLogger(__name__)


class FullRowError(UnwritableError):
    """A change was not made, and left nothing behind, because a member of its row is full."""


class Rows:
    """Locks, loads and commits rows, and records in the index whatever it sees of them.

    A method that takes a `RowState` needs that row to be held by `open`. Generations count on from
    `life`, the number of this start, so that no two starts use the same one.
    """

    def __init__(
        self,
        shape: Shape,
        roster: Roster,
        index: RowIndex,
        lineage: Lineage,
        knowledge: Knowledge,
        life: int,
    ) -> None:
        self.lost_folds: Signal[[]] = Signal()
        """A row no longer shows some neighbor's fold, though nobody unfolded it."""
        self.lost_piece: Signal[[]] = Signal()
        """A row shows another piece than the index had. Neighbors may still hold that one."""
        self._knowledge = knowledge
        self._shape = shape
        self._roster = roster
        self._index = index
        self._lineage = lineage
        self._generation = life
        self._bare: set[int] = set()
        """The rows of which only a floor is left. The index has no entry to say they were seen."""
        self._locks: tasks.Locks[int] = tasks.Locks()

    @asynccontextmanager
    async def open(self, row: int) -> AsyncIterator[RowState]:
        """Lock a row for the block, recover it from any crash, and yield its state.

        The block is shielded from cancellation. It must not wait for another peer, which could be
        waiting for this row.
        """
        async with self._roster.using(row), self._locks[row]:
            # A disk operation that outlived the lock could land in the middle of the next change.
            with trio.CancelScope(shield=True):
                yield await self._load(row)

    async def read(
        self, row: int, members: Iterable[int], version: Version, offset: int, length: int
    ) -> dict[int, Buffer]:
        """Return a range of each of these members' shards, except any that is bad or missing.

        A shard that is not of `version` is left out too, so the row need not be locked: a change
        meanwhile cannot mix two generations.
        """
        found, _ = await self.each(row, members, lambda _, member: member.read(row, offset, length))

        def expected(header: ShardHeader) -> bool:
            if header.member >= header.manifest.k:
                return header.generation == version.generation
            return bool(header.manifest.piece and header.manifest.piece.id == version.piece)

        return {index: data for index, (header, data) in found.items() if expected(header)}

    async def reload(self, old: RowState) -> RowState:
        """Load an open row again, as after a read has found one of its shards to be bad."""
        return await self._load(old.row)

    async def mend(self, old: RowState, shards: Mapping[int, Buffer]) -> RowState:
        """Write rebuilt shards into the row's present generation, and return its new state.

        The manifest does not change, so no quorum is needed. Raises an UnwritableError if any
        member fails, though the others keep what they were given.
        """
        assert self._is_open(old.row)
        headers = self._headers(old.row, old.generation, old.manifest, shards)

        def mend(index: int, member: Member) -> Awaitable[Stamp]:
            grows = not old.holdings[index].stamps[0]
            reserve = self._reserve(index, old.row, 1 if grows else URGENT)
            return member.mend(headers[index], shards[index], reserve)

        _, errors = await self._write_each(old.row, shards, mend)
        new = await self._load(old.row)
        if errors:
            raise self._refusal(old.row, {}, errors)
        return new

    async def commit(
        self,
        old: RowState,
        manifest: Manifest,
        shards: Mapping[int, Buffer],
        *,
        unfolded: Collection[bytes] = (),
        urgency: int = URGENT,
    ) -> RowState:
        """Make `manifest` and `shards` the row's next generation, and return its new state.

        `urgency` is how many thirds of each disk's reserve may be used. A fold that `manifest`
        leaves out counts as lost unless its id is in `unfolded`, and its cluster is asked to send
        it again. After an UnwritableError, the change may or may not have been made:

        | What happens | Result |
        |---|---|
        | `manifest` names no piece | No shard is written. A floor records the generation |
        | A member is full, or too few stage | The staged files are removed, and it raises |
        | Too few rename their staged shard | It raises, though one rename lets the change stand |
        | Enough rename it | It returns, or raises if too few can be made witnesses |
        """
        assert self._is_open(old.row)
        assert shards.keys() <= old.holdings.keys(), "only members that were probed are written"
        kept = {*unfolded, *(fold.piece.id for fold in manifest.folds)}
        lost = {fold.piece.cluster for fold in old.manifest.folds if fold.piece.id not in kept}
        if lost:
            self._knowledge.doubt(lost)
            await self._knowledge.record()
        try:
            return await self._commit(old, manifest, shards, unfolded, urgency)
        finally:
            if lost:  # Again, since an audit meanwhile would still have found them.
                self._knowledge.doubt(lost)
                self.lost_folds.emit()

    async def _commit(
        self,
        old: RowState,
        manifest: Manifest,
        shards: Mapping[int, Buffer],
        unfolded: Collection[bytes],
        urgency: int,
    ) -> RowState:
        row = old.row
        self._generation = generation = max(self._generation, old.highest_generation) + 1
        if not manifest.pieces:
            # The shards of a piece that is out of sight are not garbage.
            lost = not (old.manifest.piece or old.emptied) and self._index.wanted_piece(old)
            return await self._witness(old, Floor(generation, not lost), unfolded)
        headers = self._headers(row, generation, manifest, shards)
        adds_piece = any(index < self._shape.k for index in shards)

        stamps, errors = await self._write_each(
            row, shards, lambda i, m: m.stage(headers[i], shards[i], self._reserve(i, row, urgency))
        )
        # Going on without a full member would turn the good shard that it holds into a stale one.
        full = any(isinstance(error, FullError) for error in errors.values())
        if full or not self._enough(stamps, adds_piece):
            _, left = await self.each(row, shards, lambda _, m: m.remove(row, current=False))
            refusal = self._refusal(row, stamps, errors)
            raise FullRowError(str(refusal)) if full and not left else refusal

        done, late_errors = await self.each(row, stamps, lambda _, member: member.commit(row))
        if errors or late_errors:
            new = await self._load(row, unfolded)
            if not self._enough(done, adds_piece):
                raise self._refusal(row, done, errors | late_errors)
            log.warning("row %d was written without %s", row, _describe(errors | late_errors))
        else:
            written = {
                i: Holding(headers[i], True, None, (stamps[i], None), old.holdings[i].floor)
                for i in shards
            }
            new = self._resolve(row, {**old.holdings, **written}, unfolded)
            assert new.generation == generation, "a new generation outranks every shard and floor"
        return await self.ensure_witnessed(new)

    async def ensure_witnessed(self, current: RowState) -> RowState:
        """Make sure that any later change will see this generation, whichever members it misses.

        If too few members show the generation, it is written as a floor on all that answer. Returns
        the new state, or raises an UnwritableError if there are still too few.
        """
        if not current.generation or self._shape.meets_every_quorum(current.witnesses):
            return current
        return await self._witness(current, max(current.floor, Floor(current.generation)))

    async def tidy(self, current: RowState) -> None:
        """Delete the row's garbage files, and list the row for another attempt if any may remain.

        Nothing is deleted without a quorum in sight. An empty floor is first copied to every member
        in sight, since it is what marks as garbage any old shard that comes back.
        """
        assert self._is_open(current.row)
        leftovers = current.leftovers(free=self._index.is_free(current.row))
        more: list[int] = []
        if leftovers and len(current.holdings) >= self._shape.quorum:
            with suppress(UnwritableError):
                if current.floor.empty:
                    current = await self._witness(current, current.floor)
                current = await self._remove(
                    current, [i for i in leftovers if i in current.holdings]
                )
                leftovers, more = [], current.leftovers(free=self._index.is_free(current.row))
        # A member that is away is scanned when it returns, but one that only faltered is not.
        if leftovers or not current.holdings.keys() >= self._roster.band(current.row).present:
            self._index.untidy.retry_soon(current.row)
        elif not more:
            self._index.untidy.discard(current.row)

    async def discard_garbage(self) -> None:
        """Delete whatever crashes have left in any row, for a cluster that is about to end.

        Garbage would otherwise wait for the next scan, and if staged, until every member is in
        sight. It opens every row in the index.
        """

        async def discard(row: int) -> None:
            async with self.open(row) as loaded:
                await self.tidy(loaded)
                if loaded.staged and not loaded.manifest.pieces:
                    await self.each(row, loaded.staged, lambda _, m: m.remove(row, current=False))

        first = 0
        while rows := self._index.rows_from(first, ROWS_PER_FOLDER):
            await tasks.gather(discard, rows, 4)
            first = rows[-1] + 1

    def _is_open(self, row: int) -> bool:
        return self._locks[row].locked()

    async def _witness(
        self, old: RowState, floor: Floor, unfolded: Collection[bytes] = ()
    ) -> RowState:
        """Raise the floor on every member in sight, and return the row's new state.

        Raises an UnwritableError unless those that have it now include one of every quorum.
        """
        assert self._is_open(old.row)
        assert floor >= old.floor, "a floor never falls"
        lacking = [index for index, held in old.holdings.items() if held.floor < floor]
        _, errors = await self.each(
            old.row, lacking, lambda _, member: member.set_floor(old.row, floor)
        )
        holdings = {
            i: replace(held, floor=floor) for i, held in old.holdings.items() if i not in errors
        }
        if not self._shape.meets_every_quorum(holdings):
            await self._load(old.row, unfolded)
            raise self._refusal(old.row, holdings, errors)
        return self._resolve(old.row, holdings, unfolded)

    async def _remove(self, old: RowState, members: Iterable[int]) -> RowState:
        """Delete these members' files, and return the new state. One that fails is then hidden."""
        done, errors = await self.each(
            old.row, members, lambda _, m: m.remove(old.row, current=True)
        )
        holdings = {
            i: Holding(floor=held.floor) if i in done else held
            for i, held in old.holdings.items()
            if i not in errors
        }
        return self._resolve(old.row, holdings)

    async def _load(self, row: int, unfolded: Collection[bytes] = ()) -> RowState:
        """Probe every member, settle any change that was cut short, and return the row's state.

        A generation is *committed* if some member has it as its current shard, or if the index last
        saw the row at it. Each staged file is dealt with by the first line that fits:

        | The staged file | Hidden members | It is |
        |---|---|---|
        | Is committed, and its member has nothing newer | Any | Renamed into place |
        | Is any other, or has a damaged header | None | Removed |
        | Is any other, or has a damaged header | Some | Kept: one of them may have committed it |
        """
        assert self._is_open(row)

        async def probe() -> dict[int, Holding]:
            present = sorted(self._roster.band(row).present)
            return (await self.each(row, present, lambda _, m: m.probe(row)))[0]

        holdings, indexed = await probe(), self._index.generation(row)
        if unfinished := row_state.unfinished_commits(holdings, indexed):
            await self.each(row, unfinished, lambda _, member: member.commit(row))
            holdings = await probe()
        # While a member is hidden, it may be the one that proves a staged generation committed.
        staged = {index for index, held in holdings.items() if held.stamps[1]}
        abandoned = staged - {*row_state.unfinished_commits(holdings, indexed)}
        if abandoned and len(holdings) == self._shape.n:
            await self.each(row, sorted(abandoned), lambda _, m: m.remove(row, current=False))
            holdings = await probe()
        return self._resolve(row, holdings, unfolded)

    def _resolve(
        self, row: int, holdings: Mapping[int, Holding], unfolded: Collection[bytes] = ()
    ) -> RowState:
        """Work out the row's state from `holdings`, record it in the index, and report losses.

        | The row | Whose folds are doubted | Signal |
        |---|---|---|
        | Is in use, has lost all parity, and is not indexed | Everyone's, once | `lost_folds` |
        | Lacks a fold that the index had, and has regressed | That neighbor's | `lost_folds` |
        | Lacks one, but has moved on: the index was stale | Nobody's | `lost_folds` |
        | Has another piece of its own than the index had | Nobody's | `lost_piece` |

        The first three also renew the fence, so that every neighbor audits again. Folds with an id
        in `unfolded` were taken out on purpose, and are not missed.
        """
        current = row_state.resolve(row, holdings, self._shape.empty)
        if (manifest := self._lineage.update(current.manifest)) is not current.manifest:
            current = replace(current, manifest=manifest)
        unknown = current.lost_parity and not self._index.generation(row)
        if unknown and row not in self._bare:
            self._knowledge.doubt_all()  # Nothing is left to say whose folds it had.
            self.lost_folds.emit()
        missed = self._index.record(current, unfolded)
        bare = unknown and not self._index.generation(row)
        (self._bare.add if bare else self._bare.discard)(row)
        if neighbors := missed.clusters - {self._shape.id}:
            log.warning("row %d has lost folds, which neighbors will send again", current.row)
            self._knowledge.doubt(neighbors if missed.regressed else ())
            self.lost_folds.emit()
        if self._shape.id in missed.clusters:
            self.lost_piece.emit()
        return current

    def _headers(
        self, row: int, generation: int, manifest: Manifest, shards: Mapping[int, Buffer]
    ) -> dict[int, ShardHeader]:
        return {
            i: ShardHeader(
                self._shape.id,
                i,
                row,
                generation,
                len(body),
                row_state.header_manifest(manifest, i),
            )
            for i, body in shards.items()
        }

    async def _write_each(
        self, row: int, indices: Collection[int], write: Callable[[int, Member], Awaitable[Stamp]]
    ) -> tuple[dict[int, Stamp], dict[int, MemberError]]:
        """Run `write` as `each` would, and tell the roster which members take writes."""
        stamps, errors = await self.each(row, indices, write)
        for index in indices:
            self._roster.note_write(index, row, errors.get(index))
        return stamps, errors

    def _reserve(self, index: int, row: int, urgency: int) -> int:
        """Return how many bytes a write of this urgency must leave free on a member's disk."""
        return self._roster.reserve(index, row) * (URGENT - urgency) // URGENT

    def _enough(self, members: Mapping[int, object], adds_piece: bool) -> bool:
        """Return whether these members are a quorum. Only a new piece needs data members too."""
        parity = sum(index >= self._shape.k for index in members)
        whole = len(members) >= self._shape.quorum
        return parity >= self._shape.parity_quorum and (whole or not adds_piece)

    def _refusal(
        self, row: int, done: Mapping[int, object], errors: Mapping[int, MemberError]
    ) -> UnwritableError:
        cause = _describe(errors) or f"only {len(done)} of its shards are sound"
        return UnwritableError(f"{self._shape.name} cannot write row {row}: {cause}")

    async def each(
        self, row: int, indices: Iterable[int], work: Callable[[int, Member], Awaitable[T]]
    ) -> tuple[dict[int, T], dict[int, MemberError]]:
        """Run `work` on these members of a row at once, and return the results and the failures.

        A member that is not there counts as a failure.
        """
        operations: dict[int, Awaitable[T]] = {}
        refused: dict[int, MemberError] = {}
        for index in indices:
            try:
                member = self._roster.get(index, row)
                if member is None:
                    raise MemberError("missing")
                operations[index] = work(index, member)
            except MemberError as error:
                refused[index] = error
        results, errors = await attempt_all(operations)
        return results, errors | refused


def _describe(errors: Mapping[int, MemberError]) -> str:
    members: dict[str, list[str]] = {}
    for index in sorted(errors):
        members.setdefault(str(errors[index]), []).append(str(index))
    return "; ".join(f"member {', '.join(group)}: {cause}" for cause, group in members.items())
