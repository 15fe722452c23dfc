"""Says how the disks of a pool are doing, in words for an operator."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from p2pstore.disks.interface import Place
from p2pstore.disks.pool.drive import Drive
from p2pstore.disks.pool.layout import PoolLayout
from p2pstore.disks.roster import Band
from p2pstore.wire.messages.control import Condition


class Pool(Protocol):
    @property
    def places(self) -> Sequence[Place]: ...
    @property
    def layout(self) -> PoolLayout: ...
    @property
    def bands(self) -> Sequence[Band]: ...
    @property
    def drives(self) -> Mapping[int, Drive]: ...
    @property
    def unusable(self) -> Mapping[Place, str]: ...


class Entry(NamedTuple):
    """A disk that is listed in the settings, or that has seats. `disk` is its number, if known."""

    path: str
    disk: int | None
    condition: Condition
    state: str
    is_needed: bool
    """False for a missing disk that has no seat."""


def entries(pool: Pool) -> list[Entry]:
    """Return the places in the order of the settings, and then any other disk that has seats."""
    layout, holders = pool.layout, pool.layout.holders
    filling = {layout.seats[band][slot] for band, slot in layout.filling}
    drives = {drive.place: drive for drive in pool.drives.values()}
    # Where several were last seen at one place, the place stands for one that has seats.
    away = [(disk, at) for disk, at in layout.places if disk not in pool.drives]
    last_at = {at: disk for disk, at in sorted(away, key=lambda item: item[0] in holders)}
    found = []
    for place in pool.places:
        if drive := drives.get(place):
            state = "rebuilding" if drive.number in filling else "ok"
            condition: Condition = "rebuilding" if drive.number in filling else "ok"
            condition = "unwritable" if drive.trouble else condition
            found.append(Entry(place.name, drive.number, condition, drive.trouble or state, True))
        else:
            disk, why = last_at.get(place.name), pool.unusable.get(place, "missing")
            needed = disk in holders or not holders
            found.append(Entry(place.name, disk, "missing", why, needed))
    names = dict(layout.places)
    for disk in sorted(holders - {entry.disk for entry in found}):
        found.append(Entry(names.get(disk, f"number {disk}"), disk, "missing", "missing", True))
    return found


def awaited(pool: Pool) -> list[str]:
    """Return the places of the disks that have gone missing, and that nobody has given up."""
    if not pool.unusable:
        return []
    gone = (e for e in entries(pool) if e.condition == "missing" and e.disk is not None)
    return [entry.path for entry in gone if entry.disk not in pool.layout.leaving]


def problems(pool: Pool) -> list[str]:
    needed = (entry for entry in entries(pool) if entry.is_needed and entry.condition != "ok")
    found = [f"the disk {entry.path}: {entry.state}" for entry in needed]
    if all(band.full for band in pool.bands):
        full = ", ".join(drive.place.name for drive in pool.drives.values() if drive.is_full)
        found.append(f"every band is on a full disk ({full}): delete something, or `disk add`")
    return found


def warnings(pool: Pool) -> list[str]:
    return [
        f"the disk {entry.path} ({entry.state}) has no band now: bring it back, or `disk remove` it"
        for entry in entries(pool)
        if not entry.is_needed
    ]
