"""What a cluster may do and say now, as one value. It is worked out afresh, so is never stale.

`Scan` says how fresh the index is, and `Sight` how much the scanned members can show. Members that
are filling do not count as scanned.

| Sight | When | Allows |
|---|---|---|
| BLIND | Too few members were scanned to show every own piece, as at a start | Reads |
| REBUILDING | Likewise, but some are filling, and every neighbor was audited | Writes too |
| PIECES | Enough were scanned to show every own piece | Listing its own pieces too |
| EVERYTHING | And every fold, and the index allows for every split | "It holds none of X's" too |

Sight rises with a scan, the last audit or a member that is filled, and falls when members are
replaced. Whether the lists are whole across the cluster's history is a further question, which
`rows.knowledge` answers.
"""

from enum import IntEnum
from typing import NamedTuple

from p2pstore.cluster.folding.senders import Senders
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.knowledge import Knowledge
from p2pstore.cluster.rows.levels import Levels
from p2pstore.cluster.rows.scanner import Scan, Scanner
from p2pstore.disks.roster import Roster


class Sight(IntEnum):
    """How much of what the members hold is in the index. The module's table has the levels."""

    BLIND = 0
    REBUILDING = 1
    PIECES = 2
    EVERYTHING = 3


class Readiness(NamedTuple):
    """How fresh the index is, and how much it shows, at one moment."""

    scan: Scan
    sight: Sight

    @property
    def knows_free_rows(self) -> bool:
        """Whether a row that the index has as free may be given to a new piece."""
        return self.sight >= Sight.REBUILDING

    @property
    def knows_everything(self) -> bool:
        """Whether the index has every piece and every fold that the members hold."""
        return self.sight is Sight.EVERYTHING and self.scan is not Scan.DUE


class Gauge:
    """Reads the cluster's readiness and its margin off the parts that they depend on."""

    def __init__(
        self,
        levels: Levels,
        roster: Roster,
        index: RowIndex,
        knowledge: Knowledge,
        scanner: Scanner,
        senders: Senders,
    ) -> None:
        self._levels = levels
        self._roster = roster
        self._index = index
        self._knowledge = knowledge
        self._scanner = scanner
        self._senders = senders

    def readiness(self) -> Readiness:
        return Readiness(self._scanner.state, self._sight())

    def margin(self, without: int | None = None) -> int:
        """Return how many more members the weakest row that is not lost can lose, and decode alone.

        It is below 0 if that row needs help already. `without` counts one more member as gone.
        """
        # A new member lacks every row, until a scan has listed which.
        unlisted, gone = self._scanner.state is Scan.DUE, () if without is None else (without,)
        absent = [b.absent.union(b.filling if unlisted else (), gone) for b in self._roster.bands]
        kinds = self._index.damage.kinds().items()
        damaged = (absent[band].union(missing) for missing, bands in kinds for band in bands)
        worst = max(map(len, (*absent, *damaged)))
        return self._levels.hierarchy()[0] - worst

    def _sight(self) -> Sight:
        if not self._knowledge.sees_own_pieces:
            rebuilding = self._roster.is_filling and self._senders.all_audited
            return Sight.REBUILDING if rebuilding else Sight.BLIND
        whole = self._knowledge.sees_every_fold and not self._index.undivided
        return Sight.EVERYTHING if whole else Sight.PIECES
