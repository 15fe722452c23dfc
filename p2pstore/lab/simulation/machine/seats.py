"""Finds each slot of each row on a simulated machine's disks, be they members or a pool."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from p2pstore.disks import marker
from p2pstore.disks.marker import POOL_FORMAT, Marker
from p2pstore.disks.pool import layout
from p2pstore.disks.roster import Seat
from p2pstore.errors import CorruptError, RefusedError
from p2pstore.lab.simulation.machine.disk import Folder, SimulatedFile
from p2pstore.model import envelope
from p2pstore.wire.messages.mesh import Terms

Files = dict[str, SimulatedFile]
"""By their paths under one slot's folder, such as `rows/0/7` and `floors/0`."""


@lru_cache(maxsize=256)
def unpack_layout(content: bytes, own: Marker, recodes: int) -> layout.PoolLayout | None:
    with suppress(RefusedError):
        return layout.unpack(content, own, recodes)
    return None


@lru_cache(maxsize=256)
def _number(content: bytes) -> int | None:
    with suppress(CorruptError):
        return envelope.unwrap(marker.MAGIC, content, Marker, POOL_FORMAT).in_pool().member
    return None


def _content(folder: Folder, name: str) -> bytes:
    return found.data if isinstance(found := folder.entries.get(name), SimulatedFile) else b""


def number_of(disk: Folder) -> int | None:
    """Return the number that a disk has, or would have, in a pool."""
    return _number(_content(disk, marker.FILE_NAME))


class Seats:
    """The `disks` of the cluster of `own` at one instant, by the names of their folders.

    For a pool, `home` is the peer's home, and the newest layout there or on a disk decides.
    """

    def __init__(
        self, own: Marker, terms: Terms, disks: Mapping[int, Folder], home: Folder | None
    ) -> None:
        n, self._recodes = terms.k + terms.r, terms.recodes
        self._own = own
        self._disks = disks
        self._trees: dict[tuple[int, int], Files] = {}
        self._pooled = home is not None
        self.filling: set[Seat] = set()
        self._seats: list[list[int | None]] = [[i if i in disks else None for i in range(n)]]
        if home is not None:
            copies = [
                _content(home, "layout"),
                *(_content(d, marker.LAYOUT_FILE) for d in disks.values()),
            ]
            found = filter(None, (unpack_layout(content, own, terms.recodes) for content in copies))
            newest = max(found, key=lambda each: each.version, default=None)
            names = {number_of(disk): name for name, disk in disks.items()}
            self._seats = [[None] * n]
            if newest and newest.seats:
                self._seats = [[names.get(number) for number in band] for band in newest.seats]
                self.filling = {*newest.filling}

    def seat(self, row: int, slot: int) -> Seat:
        return row % len(self._seats), slot

    def disk(self, row: int, slot: int) -> int | None:
        return self._seats[row % len(self._seats)][slot]

    def files(self, row: int, slot: int) -> Files:
        """Return the files of the folder in which this slot of a row is, other rows' included."""
        return {} if (disk := self.disk(row, slot)) is None else self.tree(disk, slot)

    def shards(self, *, seated: bool = True) -> Iterator[tuple[int, int, int, str]]:
        """Yield the disk, slot, row and name of each file under `rows` that is `seated`, or not."""
        for disk in self._disks:
            for slot in range(len(self._seats[0])) if self._pooled else [disk]:
                for name in self.tree(disk, slot):
                    if name.startswith("rows/"):
                        row = int(name.rpartition("/")[2].partition(".")[0])
                        if (self.disk(row, slot) == disk) == seated:
                            yield disk, slot, row, name

    def tree(self, disk: int, slot: int) -> Files:
        if (disk, slot) not in self._trees:
            folder: Folder | SimulatedFile | None = self._disks[disk]
            if self._pooled:
                number = number_of(self._disks[disk])
                own = Marker(self._own.cluster, number or 0, False, self._own.divisions, True)
                for name in own.tree(Path(), marker.tree_of(slot, self._recodes)).parts:
                    folder = folder.entries.get(name) if isinstance(folder, Folder) else None
            self._trees[disk, slot] = dict(folder.files()) if isinstance(folder, Folder) else {}
        return self._trees[disk, slot]
