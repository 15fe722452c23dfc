"""The folders and the layout of a pool's next code, while they are being filled."""

from p2pstore.code import pooling
from p2pstore.code.parameters import Parameters
from p2pstore.disks.interface import Member
from p2pstore.disks.marker import tree_of
from p2pstore.disks.pool import placement
from p2pstore.disks.pool.layout import PoolLayout
from p2pstore.disks.pool.pool import DiskPool
from p2pstore.errors import RefusedError, UnwritableError


class Draft:
    """Seats for `code` on the disks that are there, by their free space. No row uses them yet."""

    def __init__(self, pool: DiskPool, code: Parameters) -> None:
        self._pool = pool
        self._drives = dict(pool.drives)
        self._recodes = pool.terms.recodes + 1
        self._members: dict[tuple[int, int], Member] = {}
        free, bands = pool.free_bytes(), pool.terms.bands
        most = pooling.most_slots(code.n, code.r - code.delta, len(free))
        self.room = int(code.n * pooling.slot_bytes([*free.values()], code.n, most))
        """How many bytes of shards the seats can take."""
        quotas = placement.quotas(free, code.n, most, bands)
        self._seats = placement.arrange(((-1,) * code.n,) * bands, quotas, code.k)

    def member(self, slot: int, row: int) -> tuple[Member, int]:
        """Return the member that is to have this slot of a row, and the reserve of its disk."""
        drive = self._drives[self._seats[row % len(self._seats)][slot]]
        if (key := (drive.number, slot)) not in self._members:
            self._members[key] = drive.place.member(drive.marker, tree_of(slot, self._recodes))
        return self._members[key], drive.reserve

    async def clear(self) -> None:
        """Remove what an earlier attempt has left, which this one could take for its own."""
        for drive in self._drives.values():
            await drive.prune([self._recodes])

    async def seal(self) -> None:
        """Store the seats in the home and on every disk, as the layout that follows the change."""
        pool, present = self._pool, self._pool.layout
        if pool.drives != self._drives:
            raise RefusedError("its disks changed meanwhile")
        following = PoolLayout(
            present.cluster, present.splits, 0, self._seats, recodes=self._recodes
        )
        await pool.set_next(following.pack())
        for drive in (drive for drive in self._drives.values() if not pool.is_told(drive)):
            raise UnwritableError(f"{drive.place.name} does not take the new layout")
