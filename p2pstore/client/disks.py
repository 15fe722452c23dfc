"""Changes the disks of a peer, and waits for what follows."""

import os
from functools import partial

import trio

from p2pstore.client.progress import follow
from p2pstore.client.session import Session
from p2pstore.client.transfer import Progress
from p2pstore.errors import InvalidError, NotPoolError
from p2pstore.wire.messages.disks import (
    AddDisk,
    FollowDisks,
    FollowRecode,
    ListDisks,
    MakePool,
    Recode,
    RemoveDisk,
)

_POLL_SECONDS = 0.05


def location_of(place: str | os.PathLike[str]) -> str:
    """Return a folder or a tcp:// address as the peer is to be told it."""
    location = os.fspath(place)
    if location and not location.startswith("tcp://"):
        location = os.path.abspath(location)
    if not location.isprintable():
        raise InvalidError("a disk's path has characters that cannot be printed: rename it")
    return location


def required(place: str | os.PathLike[str]) -> str:
    if not (location := location_of(place)):
        raise InvalidError("a disk needs a path")
    return location


async def make_pool(session: Session) -> None:
    """Return once the peer serves its disks as a pool."""
    while not (await session.call(ListDisks())).pool:
        await session.call(MakePool())
        await trio.sleep(_POLL_SECONDS)


async def add(session: Session, location: str) -> None:
    """Add a disk. Members become a pool only once the peer has found the new place to be fit."""
    location = await _as_listed(session, location, only_missing=True)
    try:
        await session.call(AddDisk(location))
    except NotPoolError:
        await make_pool(session)
        await session.call(AddDisk(location))


async def remove(session: Session, location: str, *, force: bool) -> str:
    """Begin to remove a disk, and return the name under which the peer lists it."""
    location = await _as_listed(session, location, only_missing=False)
    await session.call(RemoveDisk(location, force))
    return location


async def _as_listed(session: Session, location: str, *, only_missing: bool) -> str:
    """Return the peer's name for a folder that it lists under another path, or else `location`.

    Links are not followed in the path of a disk that is in trouble, since that could hang.
    """
    disks = (await session.call(ListDisks())).disks
    if location.startswith("tcp://") or any(disk.path == location for disk in disks):
        return location
    for disk in (disk for disk in disks if os.path.isabs(disk.path)):
        follows = not disk.reason and (disk.state == "missing" or not only_missing)
        plain = os.path.realpath if follows else os.path.normpath
        if plain(disk.path) == plain(location):
            return disk.path
    return location


async def recode(session: Session, request: Recode, progress: Progress, patience: float) -> None:
    """Change the code, and wait until the peer serves with it. Members become a pool first."""
    try:
        await session.call(request)
    except NotPoolError:
        await make_pool(session)
        await session.call(request)
    await follow(partial(session.call, FollowRecode()), progress, patience)


async def settle(session: Session, location: str, progress: Progress, patience: float) -> None:
    """Wait until the disk at `location` is not needed, or with none, until all are balanced."""
    await follow(partial(session.call, FollowDisks(location)), progress, patience)
