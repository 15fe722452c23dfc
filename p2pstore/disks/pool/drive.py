"""One disk of a pool, from its arrival until it goes missing."""

import logging
from collections.abc import Collection
from contextlib import suppress

import trio

from p2pstore.disks.interface import RESERVE_BYTES, FullError, MemberError, Place, Room
from p2pstore.disks.marker import Marker, tree_of
from p2pstore.disks.pool import layout
from p2pstore.disks.pool.layout import PoolLayout
from p2pstore.disks.roster import Seat
from p2pstore.errors import ExhaustedError
from p2pstore.model import codec

log = logging.getLogger(__name__)

_RESERVE_PART = 1 / 50
_RESERVE_ROWS = 4


class Drive:
    """The disk with `marker` at `place`, which has a `Member` for each of the `n` slots."""

    def __init__(self, place: Place, marker: Marker, n: int, recodes: int) -> None:
        self.place = place
        self.visit = place.visits
        self.marker = marker
        self.number = marker.member
        self.slots = [place.member(marker, tree_of(slot, recodes)) for slot in range(n)]
        self._recodes = recodes
        self.stored: PoolLayout | None = None
        """Its own copy of the layout, as it was read or last written."""
        self.room = Room(0, "")
        self.row_bytes = 0
        """The most that one row takes on it."""
        self.failure: MemberError | None = None
        """Why the last write to it failed, if it did."""
        self.failing_since = 0.0

    @property
    def reserve(self) -> int:
        """What a put must leave free: enough for the rows that a delete and a compaction write."""
        total = self.room.total_bytes
        wanted = max(min(RESERVE_BYTES, total * _RESERVE_PART), _RESERVE_ROWS * self.row_bytes)
        return int(min(wanted, total / 4))

    @property
    def free_bytes(self) -> int:
        """What puts may still use of its file system."""
        return 0 if self.is_refusing else max(0, self.room.free_bytes - self.reserve)

    @property
    def is_refusing(self) -> bool:
        return isinstance(self.failure, FullError)

    @property
    def is_full(self) -> bool:
        return self.free_bytes <= self.row_bytes

    @property
    def trouble(self) -> str:
        """Why it cannot be used, other than for want of room, or ""."""
        failed = self.failure and not self.is_refusing
        return self.place.trouble or (f"cannot be written: {self.failure}" if failed else "")

    def is_same(self, other: "Drive") -> bool:
        return (self.place, self.visit, self.marker) == (other.place, other.visit, other.marker)

    async def load(self) -> None:
        """Read its copy of the layout and its room, or raise."""
        self.stored = layout.unpack(await self.slots[0].read_layout(), self.marker, self._recodes)
        self.room = await self.slots[0].room()

    async def look(self) -> None:
        """Measure its room, and if it is failing, try a write. Errors are left to the next look."""
        with suppress(MemberError, ExhaustedError):
            self.room = await self.slots[0].room()
            if self.failure and (not self.is_refusing or self.room.free_bytes > self.reserve):
                await self.slots[0].try_write()
                self.failure = None

    async def prune(self, codes: Collection[int]) -> None:
        """Remove all its files of these codes, none of which is the present one."""
        assert self._recodes not in codes
        while not await self.slots[0].prune(codes):
            pass

    def note_write(self, error: MemberError | None) -> None:
        if error and not self.failure:
            self.failing_since = trio.current_time()
            log.warning("the disk %s cannot be written: %s", self.place.name, error)
        self.failure = error

    async def keep(self, current: PoolLayout, received: Collection[Seat] = ()) -> None:
        """Durably give it a layout, and note that it has all of the seats `received`."""
        copy = codec.replace(current, received=tuple(sorted(received)))
        try:
            await self.slots[0].keep_layout(copy.pack())
        except MemberError as error:
            self.note_write(error)
            raise
        self.stored = copy
