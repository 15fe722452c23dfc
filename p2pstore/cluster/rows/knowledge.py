"""Decides whether a cluster's lists of pieces are complete, so that it may vouch for them.

Every answer of the form "there is nothing more" rests on this. A cluster makes two claims, and each
needs enough members in sight, and a history without a break:

| Claim | Members | Broken by | Mended by |
|---|---|---|---|
| "These are all my pieces" | Meet every quorum | A rebuild with no witness | A witness; `give-up` |
| "These are all of X's" | See every fold | A new link; lost folds; a rollback | X's `complete` |

A *witness* here is a helper that vouches for its own list of this cluster's pieces. `complete` is a
neighbor's word that it has sent every fold which its audit found missing.

Members are judged afresh each time. A break is kept in the ledger, as `unaccounted` and `awaited`,
and is stored before whatever would hide it: a new parity, or the marker of a rebuilt member.
"""

import sqlite3
from collections.abc import Collection
from contextlib import suppress

from p2pstore.cluster.rows.fence import Fence
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.shape import Shape
from p2pstore.disks.roster import Band, Roster, Seat
from p2pstore.mesh.mesh import Mesh
from p2pstore.runtime.seam import Runtime


class Knowledge:
    """Tracks which members have been scanned, and the breaks in the cluster's history.

    A filling member never counts as scanned, since what it lacks proves nothing. In a pool, a claim
    needs enough members in every band.
    """

    def __init__(
        self,
        runtime: Runtime,
        mesh: Mesh,
        shape: Shape,
        roster: Roster,
        index: RowIndex,
        fence: Fence,
    ) -> None:
        self._runtime = runtime
        self._agreements = mesh.agreements
        self._shape = shape
        self._roster = roster
        self._index = index
        self._fence = fence
        self._scanned: list[set[int]] = [set() for _ in roster.bands]
        self._judged: tuple[Band, ...] = ()
        """The bands as they were when `_proven` was worked out."""
        self._proven: set[frozenset[int]] = set()
        self._has_known = False
        """Whether the index has had every own piece since the start, and so still has."""
        self._doubted = index.doubted()
        """The neighbors whose folds may be lost, and that the ledger does not await yet."""
        self._listed: dict[str, bytes] = {}
        """For each neighbor, the fence's token when it last asked for a list of its folds."""
        self._confirmed: dict[str, bytes] = {}
        """For each neighbor, the token under which its `complete` was last accepted."""

    def note_scan(self, seats: Collection[Seat]) -> None:
        """Record that the index has been compared with these seats."""
        for band, slot in seats:
            self._scanned[band].add(slot)
        self._judged = ()
        self._has_known |= self.knows_own_pieces

    @property
    def sees_own_pieces(self) -> bool:
        """Whether enough members were scanned for the index to have every own piece on disk."""
        return all(map(self._shape.meets_every_quorum, self._witnesses()))

    @property
    def sees_every_fold(self) -> bool:
        """Whether enough members were scanned for the index to have every fold on disk."""
        return all(map(self._shape.sees_every_fold, self._witnesses()))

    @property
    def knows_own_pieces(self) -> bool:
        """Whether the index has every piece that the cluster ever acknowledged and still needs."""
        return self.sees_own_pieces and not self._agreements.ledger.unaccounted

    def is_accounted(self, witnessed: bool) -> bool:
        """Return whether the index has every own piece, even while members are being rebuilt.

        It has if it had them all at any time since the start, or if a helper has `witnessed` it.
        """
        return witnessed or self._has_known or self.knows_own_pieces

    @property
    def awaited(self) -> tuple[str, ...]:
        """The neighbors of whose pieces some may be missing here."""
        return tuple(sorted({*self._agreements.ledger.awaited, *self._doubted}))

    def vouches_for(self, neighbor: str) -> bool:
        """Return whether a piece of `neighbor` that is not folded here was never acknowledged.

        That needs an agreement under which folds are taken, and no break since its `complete`.
        """
        agreement = self._agreements.get(neighbor)
        folding = bool(agreement and agreement.takes and not agreement.closing)
        return folding and neighbor not in self.awaited

    def current_ns(self, neighbor: str) -> int:
        """Return the time at which `neighbor`'s `complete` was last accepted, or 0."""
        return self._index.setting(f"current-{neighbor}")

    def doubt(self, neighbors: Collection[str]) -> None:
        """Stop vouching for these neighbors, whose folds may be lost, and have everyone audit.

        It takes effect at once, but only `record` makes it survive a restart.
        """
        self._doubted.update(neighbors)
        self._fence.renew()

    def doubt_all(self) -> None:
        self.doubt([agreement.peer for agreement in self._agreements.sealed])

    async def record(self) -> None:
        """Store in the ledger the doubts that are not there yet."""
        if self._doubted:
            async with self._agreements.deciding():
                await self._record()

    def note_listing(self, neighbor: str) -> None:
        """Remember the token under which `neighbor` lists its folds, for `confirm`."""
        self._listed[neighbor] = self._fence.ticket.token

    async def confirm(self, neighbor: str, token: bytes) -> None:
        """Accept `neighbor`'s word that it has sent all that an audit under `token` found missing.

        It is ignored if the token has changed since, because more may have been lost.
        """
        token = token or self._listed.get(neighbor, b"")  # The first release names none.
        async with self._agreements.deciding():
            await self._record()
            if token == self._fence.ticket.token:
                await self._agreements.await_no_more(neighbor)
                self._confirmed[neighbor] = token
                with suppress(sqlite3.Error):
                    self._index.set_setting(f"current-{neighbor}", self._runtime.wall_clock_ns())

    async def before_filled(self, witnessed: bool) -> bool:
        """Store the breaks that only a filling member's marker shows, before that is cleared.

        Returns whether any neighbor is newly awaited, and so must be asked to send its folds.
        """
        async with self._agreements.deciding():
            token = self._fence.ticket.token
            sealed = () if self.sees_every_fold else self._agreements.sealed
            silent = {a.peer for a in sealed if self._confirmed.get(a.peer) != token}
            if doubted := silent - {*self.awaited}:
                self.doubt(doubted)
            await self._record()
            if not self.is_accounted(witnessed):
                await self._agreements.set_unaccounted(True)
            return bool(doubted)

    async def account(self) -> None:
        """Take the own pieces that are known for all that there are, by clearing `unaccounted`."""
        if self._agreements.ledger.unaccounted:
            async with self._agreements.deciding():
                await self._agreements.set_unaccounted(False)

    def _witnesses(self) -> set[frozenset[int]]:
        """Return each set of members that is, for some band, all that are scanned and filled."""
        if self._judged is not self._roster.bands:
            self._judged = self._roster.bands
            pairs = zip(self._scanned, self._judged, strict=True)
            self._proven = {frozenset(scanned - band.filling) for scanned, band in pairs}
        return self._proven

    async def _record(self) -> None:
        if doubted := {*self._doubted}:
            await self._agreements.await_again(sorted(doubted))
            self._doubted -= doubted
            with suppress(sqlite3.Error):
                self._index.clear_doubts(doubted)
