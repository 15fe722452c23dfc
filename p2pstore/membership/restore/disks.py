"""Reads what the disks of a lost home hold, and says whose they are.

Nothing here writes. The disks may be listed in any order, and may have missed starts or splits, so
everything goes by their markers and copies, and nothing by their paths.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from p2pstore.disks import marker
from p2pstore.disks.marker import Marker
from p2pstore.disks.remote.client import SCHEME, RemotePlace
from p2pstore.errors import InvalidError, P2PStoreError, UnsupportedError
from p2pstore.home import copy
from p2pstore.home.copy import HomeCopy, OtherNetworkError
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.model.lineage import Division
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Disk, Network

_Life: TypeAlias = tuple[str, tuple[Division, ...]]
"""A cluster between two splits: its id, and the splits before."""


@dataclass(frozen=True)
class Found:
    """What is at one location. A member process shows only its copy, and no marker."""

    location: str
    marker: Marker | None = None
    copy: HomeCopy | None = None
    problem: str = ""
    """Why it cannot be used. A folder with neither this nor a marker is blank."""

    @property
    def is_remote(self) -> bool:
        return self.location.startswith(SCHEME)

    @property
    def is_blank(self) -> bool:
        return not (self.marker or self.problem or self.is_remote)


def read_folder(disk: Disk, secret: bytes, home: Path, location: str) -> Found:
    """Return what the folder at `location` holds. A relative location starts at `home`.

    | Its marker | The result |
    |---|---|
    | Is sound | Has the marker, and the copy of the home unless that is missing or damaged |
    | Is missing, and there are no shards | Is blank |
    | Is missing, and there are shards | Has a problem |
    | Is damaged or cannot be read | Has a problem |

    Raise if the copy is of another network, or of a later format.
    """
    root = home / location
    found = marker.read(disk, root)
    if isinstance(found, Marker):
        try:
            content = marker.read_copy(disk, root)
        except OSError:
            content = b""
        return Found(location, found, _unseal(secret, content, root))
    try:
        used = len(marker.trees(disk, root)) > 1 or bool(disk.names(root / marker.ROWS_FOLDER))
    except OSError:
        used = False
    problem = "it has shards, but no marker" if used else ""
    return Found(location, problem=problem if found is marker.MISSING else found)


async def read_processes(network: Network, secret: bytes, locations: Sequence[str]) -> list[Found]:
    """Ask each member process for its copy of the home. One that fails is given a problem.

    A process admits only its own peer, so `network` must prove that id, in any incarnation.
    """
    async with tasks.background() as nursery:

        async def read(location: str) -> Found:
            place = RemotePlace(network, nursery, lambda _: False, location.removeprefix(SCHEME))
            try:
                content = await place.read_copy()
            except P2PStoreError as error:
                return Found(location, problem=str(error))
            return Found(location, copy=_unseal(secret, content, location))

        return await tasks.gather(read, locations)


def whose(name: str, found: Sequence[Found], directory: Directory) -> str:
    """Return the id of the peer that `name` stands for, or raise if the disks are not its own.

    `name` may be an id. Disks from before one of the peer's splits count as its own. A name that
    the directory lacks is taken for that of a half which is on the disks and has no record.
    """
    present = {(f.marker.cluster, f.marker.divisions) for f in found if f.marker}
    present |= {_life(f.copy) for f in found if f.copy and not f.marker}
    known = [name] if directory.record(name) else directory.named(name)
    # The half that a split made has no record until it is first served.
    unserved = [f.marker.cluster for f in found if f.marker and f.marker.divisions]
    for peer in known or [peer for peer in unserved if not directory.record(peer)]:
        if present.intersection(_lives(peer, history(peer, found, directory))):
            return peer
    owners = " and ".join(sorted({directory.name(peer) for peer, _ in present}))
    raise InvalidError(f"these are the disks of {owners}, not of {name}: check the name and paths")


def history(peer: str, found: Sequence[Found], directory: Directory) -> tuple[Division, ...]:
    """Return the splits that `peer` has been through: the longest list in markers or gossip."""
    marked = (f.marker.divisions for f in found if f.marker and f.marker.cluster == peer)
    return max([directory.lineage.ancestry(peer), *marked], key=len)


def newest(peer: str, splits: tuple[Division, ...], found: Sequence[Found]) -> HomeCopy | None:
    """Return the latest copy by `peer` or by a cluster that it was split from, or None.

    Copies are compared by `HomeCopy.recency`, so one from after a split outranks all before it.
    """
    lives = _lives(peer, splits)
    own = (f.copy for f in found if f.copy and _life(f.copy) in lives)
    return max(own, key=lambda candidate: candidate.recency, default=None)


def arrange(
    members: Sequence[Marker], found: Sequence[Found], directory: Directory
) -> dict[int, Found]:
    """Return each of `found` by the index of the member that it is to be.

    | The location has | It |
    |---|---|
    | The marker of one of `members`, even from before a split | Takes that member's index |
    | The same member's marker as another | Raises an InvalidError |
    | Any other marker | Raises an InvalidError |
    | No marker: it is blank, unusable or a process | Takes the lowest index that is left |

    It also raises if there are more locations than members.
    """
    placed: dict[int, Found] = {}
    for entry in found:
        if entry.marker:
            if (index := _index(members, entry.marker)) is None:
                owner = directory.name(entry.marker.cluster)
                raise InvalidError(f"{entry.location} is a disk of {owner}: leave it out")
            if index in placed:
                raise InvalidError(
                    f"{placed[index].location} and {entry.location} are both member {index}: "
                    "leave out the older"
                )
            placed[index] = entry
    if len(found) > len(members):
        raise InvalidError(f"k + r is {len(members)}, but {len(found)} members are listed")
    vacant = (index for index in range(len(members)) if index not in placed)
    placed |= dict(zip(vacant, (f for f in found if not f.marker), strict=False))
    assert len(placed) == len(found), "a disk that was listed would be left out of the settings"
    return placed


def _life(copy: HomeCopy) -> _Life:
    return copy.charter.id, copy.charter.terms.divisions


def _lives(peer: str, splits: tuple[Division, ...]) -> list[_Life]:
    """Return each cluster that `peer` descends from, oldest first, and then `peer` as it is."""
    return [
        *((split.cluster, splits[:depth]) for depth, split in enumerate(splits)),
        (peer, splits),
    ]


def _index(members: Sequence[Marker], found: Marker) -> int | None:
    """Return the index of the member that `found` is, or became by a split; or None."""
    return next((member.member for member in members if member.descends_from(found)), None)


def _unseal(secret: bytes, content: bytes, where: object) -> HomeCopy | None:
    """Open a copy as `copy.unseal` does, with errors that say which disk is at fault."""
    try:
        return copy.unseal(secret, content)
    except OtherNetworkError:
        raise InvalidError(
            f"{where} and this kit are of different networks: use that disk's own kit, or leave "
            "the disk out"
        ) from None
    except UnsupportedError as error:
        raise UnsupportedError(f"cannot read the copy of the home in {where}: {error}") from error
