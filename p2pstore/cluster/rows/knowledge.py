"""What a cluster knows, and so what it may vouch for. Every "there is nothing more" rests on this.

A cluster makes two claims. Each needs enough members in sight, and a history without a break:

| Claim | Members | Broken by | Mended by |
|---|---|---|---|
| "These are all my pieces" | Meet every quorum | A rebuild with no witness | A witness; `give-up` |
| "These are all of X's" | See every fold | A new link; lost folds; a rollback | X's `complete` |

Members are judged afresh each time. A break is kept in the ledger, as `unaccounted` and `awaited`,
and is stored before whatever would hide it: a new parity, or the marker of a rebuilt member.
"""

import sqlite3
from collections.abc import Collection
from contextlib import suppress

from p2pstore.cluster.rows.fence import Fence
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.shape import Shape
from p2pstore.disks.roster import Roster
from p2pstore.mesh.mesh import Mesh
from p2pstore.runtime.seam import Runtime


class Knowledge:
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
        self._scanned: set[int] = set()
        self._has_known = False
        """Whether the index has had every own piece since the start, and so still has."""
        self._doubted = index.doubted()
        """Breaks that are not in the ledger yet."""
        self._listed: dict[str, bytes] = {}
        self._confirmed: dict[str, bytes] = {}
        """For each neighbor, the token under which it last listed its folds, or confirmed them."""

    def note_scan(self, members: Collection[int]) -> None:
        """The index has been compared with these members."""
        self._scanned.update(members)
        self._has_known |= self.knows_own_pieces

    @property
    def sees_own_pieces(self) -> bool:
        """Whether the index has every piece that the members hold."""
        return self._shape.meets_every_quorum(self._scanned - self._roster.filling)

    @property
    def sees_every_fold(self) -> bool:
        return self._shape.sees_every_fold(self._scanned - self._roster.filling)

    @property
    def knows_own_pieces(self) -> bool:
        """Whether the index has every piece that the cluster ever acknowledged and still needs."""
        return self.sees_own_pieces and not self._agreements.ledger.unaccounted

    def is_accounted(self, witnessed: bool) -> bool:
        """`knows_own_pieces`, also while a rebuild runs. `witnessed`: a helper has vouched."""
        return witnessed or self._has_known or self.knows_own_pieces

    @property
    def awaited(self) -> tuple[str, ...]:
        """The neighbors of whose pieces some may be missing here."""
        return tuple(sorted({*self._agreements.ledger.awaited, *self._doubted}))

    def vouches_for(self, neighbor: str) -> bool:
        agreement = self._agreements.get(neighbor)
        folding = bool(agreement and agreement.takes and not agreement.closing)
        return folding and neighbor not in self.awaited

    def current_ns(self, neighbor: str) -> int:
        """When `neighbor` last said that this cluster was owed nothing, or 0."""
        return self._index.setting(f"current-{neighbor}")

    def doubt(self, neighbors: Collection[str]) -> None:
        """Folds of these may be lost. It counts at once, and `record` makes it last."""
        self._doubted.update(neighbors)
        self._fence.renew()

    def doubt_all(self) -> None:
        self.doubt([agreement.peer for agreement in self._agreements.sealed])

    async def record(self) -> None:
        if self._doubted:
            async with self._agreements.deciding():
                await self._record()

    def note_listing(self, neighbor: str) -> None:
        self._listed[neighbor] = self._fence.ticket.token

    async def confirm(self, neighbor: str, token: bytes) -> None:
        """`neighbor` has sent all that an audit under `token` found missing."""
        token = token or self._listed.get(neighbor, b"")  # The first release names none.
        async with self._agreements.deciding():
            await self._record()
            if token == self._fence.ticket.token:
                await self._agreements.await_no_more(neighbor)
                self._confirmed[neighbor] = token
                with suppress(sqlite3.Error):
                    self._index.set_setting(f"current-{neighbor}", self._runtime.wall_clock_ns())

    async def before_filled(self, witnessed: bool) -> bool:
        """Store the breaks that only a new member's marker shows. True if a neighbor must speak."""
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
        """Take the pieces that are known for all that there are."""
        if self._agreements.ledger.unaccounted:
            async with self._agreements.deciding():
                await self._agreements.set_unaccounted(False)

    async def _record(self) -> None:
        if doubted := {*self._doubted}:
            await self._agreements.await_again(sorted(doubted))
            self._doubted -= doubted
            with suppress(sqlite3.Error):
                self._index.clear_doubts(doubted)
