"""Turns the members in the settings into places, and changes them when one is replaced.

A *place* is where a member may be: a folder, or the address of a member process. Which member is
there is for its marker to say, and for the `Roster` to find out.
"""

import logging
from contextlib import suppress
from dataclasses import replace

import trio

from p2pstore.disks.files.place import FolderPlace, in_use
from p2pstore.disks.interface import InUse, MemberError, Place
from p2pstore.disks.pinned import PinnedRoster
from p2pstore.disks.pool.pool import DiskPool, PoolTerms
from p2pstore.disks.remote.client import SCHEME, RemotePlace
from p2pstore.disks.roster import Roster
from p2pstore.errors import ChangedError, InvalidError, P2PStoreError
from p2pstore.home import copy
from p2pstore.home.copy import HomeCopy
from p2pstore.home.home import Home
from p2pstore.home.settings import Settings
from p2pstore.mesh.agreements.terms import parameters_of
from p2pstore.runtime import tasks
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.seam import Network, Runtime
from p2pstore.wire.identity import is_peer, member_name

log = logging.getLogger(__name__)

_COPY_SECONDS = 2.0


class Places:
    """The open places of one peer, with their `roster` and the `settings` that list them now."""

    def __init__(
        self, runtime: Runtime, network: Network, nursery: trio.Nursery, home: Home, life: int
    ) -> None:
        self._runtime = runtime
        self._network = network
        self._nursery = nursery
        self._home = home
        self.settings = home.settings
        self._config = Cell(runtime, home.config_file)
        self.changing = trio.Lock()
        """Held by whoever changes the settings."""
        self._opened: dict[str, Place] = {}
        places, terms = [*map(self.place, home.settings.places)], home.charter.terms
        code = parameters_of(terms)
        self.roster: Roster = PinnedRoster(home.charter.id, code.k, places, terms.divisions)
        if home.settings.disks:
            pooled = PoolTerms(
                home.disk_marker(0),
                code,
                terms.block_bytes,
                home.settings.bands,
                life,
                terms.recodes,
            )
            self.roster = DiskPool(pooled, places, Cell(runtime, home.layout_file))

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

        members = dict(self.roster.mounted().values())

        async def erase(place: Place) -> None:
            try:
                if place not in members:
                    raise MemberError("it is missing")
                await members[place].erase()
            except P2PStoreError as error:
                log.warning("%s was not emptied, so delete its files: %s", place.name, error)

        await tasks.gather(erase, self.roster.places)

    def close(self) -> None:
        for place in self._opened.values():
            place.close()

    async def replace(self, index: int, location: str) -> None:
        """Make `location` member `index`, to be rebuilt, and store it in the settings.

        An empty `location` means the place that is configured already. It is refused while the old
        member is there and working.
        """
        async with self.changing:
            roster = self.roster
            assert isinstance(roster, PinnedRoster)
            if self.settings.disks:
                raise ChangedError("the members have just become a pool: try again")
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

    async def store(self, settings: Settings) -> None:
        """Durably put other settings in config.toml. A pool then uses the disks that they list."""
        settings.check(parameters_of(self._home.charter.terms).n)
        await self._config.store(settings.to_toml().encode())
        self.settings = settings
        if isinstance(self.roster, DiskPool):
            self.roster.set_places([*map(self.place, settings.disks)])
            self.close_unlisted()

    def close_unlisted(self) -> None:
        for place in [place for place in self._opened.values() if place not in self.roster.places]:
            self._opened.pop(place.name).close()

    def place(self, location: str) -> Place:
        """Return the place at `location`: the same object each time, since it may hold a lock."""
        home = replace(self._home, settings=self.settings)
        place = open_place(self._runtime, self._network, self._nursery, home, location)
        return self._opened.setdefault(place.name, place)


def open_place(
    runtime: Runtime,
    network: Network,
    nursery: trio.Nursery,
    home: Home,
    location: str,
) -> Place:
    """Return the folder or process at `location`, as a place for the disks of `home`.

    A relative location starts at the home.
    """
    if not location.startswith(SCHEME):
        return FolderPlace(runtime, home.path / location, home.owns)
    lives = {was.cluster for was in home.disk_marker(0).history}
    members = map(home.marker, range(parameters_of(home.charter.terms).n))
    names = {member_name(was.cluster, was.member) for member in members for was in member.history}

    def admits(name: str) -> bool:
        is_disk = not is_peer(name) and name.partition("/")[0] in lives
        return is_disk if home.settings.disks else name in names

    return RemotePlace(network, nursery, admits, location.removeprefix(SCHEME))
