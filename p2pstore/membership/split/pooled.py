"""Shares out the disks of a pool between the halves of a split, since a disk has one writer."""

from collections.abc import Sequence

from p2pstore.disks.pool.pool import DiskPool
from p2pstore.errors import InvalidError, RefusedError
from p2pstore.home.places import Places
from p2pstore.membership.split.decision import PooledDisk
from p2pstore.model.lineage import Division


def share_out(places: Places, division: Division, given: Sequence[str]) -> tuple[PooledDisk, ...]:
    """Return each disk with its half, or none if they are members, whose slots decide that.

    The new half gets those that are `given`, or else the last ones, in proportion to its slots.
    """
    pool = places.roster
    if not isinstance(pool, DiskPool):
        if given:
            raise InvalidError("--disk is for a pool: members go to the half that has their slot")
        return ()
    if len(pool.drives) < len(pool.places) or pool.layout.leaving:
        raise RefusedError("a disk is missing or being removed: see `disk list`")
    names = [place.name for place in pool.places]
    if unknown := [path for path in given if path not in names]:
        raise InvalidError(f"{unknown[0]} is not one of its disks: see `disk list`")
    if len(names) == 1 or {*given} == {*names}:
        raise RefusedError("each half needs a disk of its own: `disk add` one for the new half")
    part = len(division.members(division.sibling)) / division.before.n
    given = given or names[-min(len(names) - 1, max(1, round(len(names) * part))) :]
    numbers = {drive.place.name: number for number, drive in pool.drives.items()}
    return tuple(
        PooledDisk(location, numbers[name], division.sides[name in given])
        for name, location in zip(names, places.settings.disks, strict=True)
    )


def check_separated(places: Places, division: Division, disks: Sequence[PooledDisk]) -> None:
    """Raise a RefusedError unless each of a pool's disks has files of its own half alone."""
    if isinstance(pool := places.roster, DiskPool):
        sides = {disk.number: disk.side for disk in disks}
        seats = ((slot, disk) for band in pool.bands for slot, disk in enumerate(band.disks))
        mixed = any(sides.get(disk) != division.side_of(slot) for slot, disk in seats)
        if mixed or pool.unseated or sides.keys() != pool.drives.keys():
            raise RefusedError("its disks changed meanwhile")
