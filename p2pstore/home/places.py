"""Turns the members in the settings into places, and changes them when one is replaced.

A *place* is where a member may be: a folder, or the address of a member process. Which member is
there is for its marker to say, and for the `Roster` to find out.
"""

import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import trio

from p2pstore.disks.files.place import FolderPlace, in_use
from p2pstore.disks.interface import InUse, MemberError, Place
from p2pstore.disks.marker import Marker
from p2pstore.disks.remote.client import SCHEME, RemotePlace
from p2pstore.disks.roster import Roster
from p2pstore.errors import InvalidError, P2PStoreError
from p2pstore.home import copy
from p2pstore.home.copy import HomeCopy
from p2pstore.home.home import Home
from p2pstore.runtime import tasks
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.seam import Network, Runtime

log = logging.getLogger(__name__)

_COPY_SECONDS = 2.0


class Places:
    """The open places of one peer, with their `roster` and the `settings` that list them now."""

    def __init__(
        self, runtime: Runtime, network: Network, nursery: trio.Nursery, home: Home
    ) -> None:
        self._runtime = runtime
        self._network = network
        self._nursery = nursery
        self._home = home
        self.settings = home.settings
        self._config = Cell(runtime, home.config_file)
        self._changing = trio.Lock()
        self._opened: dict[str, Place] = {}
        places = [self.place(location) for location in home.settings.members]
        self.roster = Roster(home.charter.id, places, home.charter.terms.divisions)

    async def claim(self) -> None:
        """Lock the members' folders, or raise if another process has any. Missing ones are skipped.

        It comes before any write to them, so that two daemons never share a disk.
        """

        async def claim(place: Place) -> None:
            with suppress(MemberError):
                if isinstance(await place.identify(), InUse):
                    raise in_use(place.name)

        await tasks.gather(claim, [p for p in self.roster.places if isinstance(p, FolderPlace)])

    async def newest_copy(self) -> HomeCopy | None:
        """Return the latest copy of this home on the members that answer at once, if any."""
        found, charter = list[HomeCopy](), self._home.charter

        async def read(place: Place) -> None:
            with suppress(P2PStoreError):
                held = copy.unseal(charter.secret, await place.read_copy())
                found.extend([held] if held and held.charter.id == charter.id else [])

        with trio.move_on_after(_COPY_SECONDS):
            await tasks.gather(read, self.roster.places)
        return max(found, key=lambda held: held.recency, default=None)

    async def erase(self) -> None:
        """Empty the members of a peer that has left, so that they can join another cluster.

        One that is missing or fails is only logged.
        """

        async def erase(index: int) -> None:
            try:
                if not (member := self.roster.get(index)):
                    raise MemberError("it is missing")
                await member.erase()
            except P2PStoreError as error:
                log.warning("member %d was not emptied, so delete its files: %s", index, error)

        await tasks.gather(erase, range(len(self.roster.places)))

    def close(self) -> None:
        for place in self._opened.values():
            place.close()

    async def replace(self, index: int, location: str) -> None:
        """Make `location` member `index`, to be rebuilt, and store it in the settings.

        An empty `location` means the place that is configured already. It is refused while the old
        member is there and working.
        """
        async with self._changing:
            roster = self.roster
            position = roster.vacancy(index)
            place, members = roster.places[position], list(self.settings.members)
            if location and (other := self.place(location)).name != place.name:
                if other.name in (known.name for known in roster.places):
                    raise InvalidError(f"{location} is already in the list of members")
                place, members[position] = other, location
            settings = replace(self.settings, members=tuple(members))
            settings.check(len(members))
            await roster.adopt(index, place)
            if settings != self.settings:
                await self._config.store(settings.to_toml().encode())
                old = roster.places[position]
                self.settings, roster.places[position] = settings, place
                if old is not place:
                    self._opened.pop(old.name, old).close()
            await roster.refresh()

    def place(self, location: str) -> Place:
        """Return the place at `location`: the same object each time, since it may hold a lock."""
        members = map(self._home.marker, range(len(self.settings.members)))
        place = open_place(
            self._runtime, self._network, self._nursery, self._home.path, members, location
        )
        return self._opened.setdefault(place.name, place)


def open_place(
    runtime: Runtime,
    network: Network,
    nursery: trio.Nursery,
    home: Path,
    members: Iterable[Marker],
    location: str,
) -> Place:
    """Return the folder or process at `location`, as a place where any of `members` may be.

    A relative location starts at `home`.
    """
    if location.startswith(SCHEME):
        return RemotePlace(network, nursery, members, location.removeprefix(SCHEME))
    ours = list(members)
    return FolderPlace(runtime, home / location, lambda m: any(o.descends_from(m) for o in ours))
