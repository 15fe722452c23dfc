"""Keeps track of which rows have been prepared for a split or a new code, while rows change."""

import trio

from p2pstore.cluster.rows.index import RowIndex
from p2pstore.disks.roster import Roster
from p2pstore.errors import UnwritableError

_PAGE_ROWS = 4096


class Prepared(dict[int, int]):
    """For each row that has been prepared, the generation that it had then."""

    def __init__(self, roster: Roster, index: RowIndex) -> None:
        super().__init__()
        self._roster = roster
        self._index = index
        self._arrivals = roster.arrivals

    async def outdated(self) -> list[int]:
        """Do as `api.Preparer.outdated` says."""
        if self._roster.arrivals != self._arrivals:
            raise UnwritableError("a member went away meanwhile")
        current: dict[int, int] = {}
        while page := self._index.generations(next(reversed(current), -1) + 1, _PAGE_ROWS):
            current.update(page)
            await trio.lowlevel.checkpoint()
        return [row for row in sorted({*current, *self}) if current.get(row) != self.get(row)]
