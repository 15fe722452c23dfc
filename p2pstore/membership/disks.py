"""Adds disks to a pool, takes them out, and makes a pool of a peer's members.

| Change | Its one durable step | What follows from it |
|---|---|---|
| Adding | The settings list the disk, once it has a marker | Bands move to it, or are rebuilt |
| Removing | The layout says that it is leaving | Its bands move off. It is erased and unlisted |
| Making a pool | The settings list `disks`, not `members` | New parts rewrite the markers |
"""

import logging
from collections.abc import Callable
from dataclasses import replace

from p2pstore.cluster.api import Cluster, Pooling
from p2pstore.disks.interface import InUse, MemberError, Place
from p2pstore.disks.marker import Marker
from p2pstore.disks.pool import report
from p2pstore.disks.pool.layout import PoolLayout
from p2pstore.disks.pool.pool import DiskPool
from p2pstore.disks.remote.client import RemotePlace
from p2pstore.errors import InvalidError, NotFoundError, NotPoolError, P2PStoreError, RefusedError
from p2pstore.home.home import Home, as_setting
from p2pstore.home.places import Places
from p2pstore.runtime import tasks
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.seam import Runtime
from p2pstore.runtime.signals import Signal
from p2pstore.runtime.workers import Duty, Worker, Workers
from p2pstore.wire.messages import control
from p2pstore.wire.messages import disks as messages
from p2pstore.wire.request import Done
from p2pstore.wire.transport.server import Incoming, Routes

log = logging.getLogger(__name__)

_RELEASE_SECONDS = 10.0


class DiskAdmin:
    """Answers the `disk` commands. `is_changing` says whether a larger change is under way."""

    def __init__(
        self,
        runtime: Runtime,
        home: Home,
        life: int,
        places: Places,
        cluster: Cluster,
        is_changing: Callable[[], bool],
        workers: Workers,
    ) -> None:
        self.pooled: Signal[[]] = Signal()
        """The members have become a pool in the settings, so the peer must be built anew."""
        self._runtime = runtime
        self._home = home
        self._life = life
        self._places = places
        self._cluster = cluster
        self._is_changing = is_changing
        self._releaser = Worker("releasing disks", Duty.WATCH, self._release, _RELEASE_SECONDS)
        if cluster.pooling:
            workers.add(self._releaser)

    @property
    def is_outdated(self) -> bool:
        """Whether the settings have a pool, which the peer's parts do not know yet."""
        return bool(self._places.settings.disks) and not self._cluster.pooling

    def add_routes(self, routes: Routes) -> None:
        routes.add(messages.ListDisks, self._on_list)
        routes.add(messages.MakePool, self._on_make_pool)
        routes.add(messages.AddDisk, self._on_add)
        routes.add(messages.RemoveDisk, self._on_remove)
        routes.add(messages.FollowDisks, self._on_follow)

    async def replace(self, index: int | None, location: str) -> tuple[int, ...]:
        """Give a new disk to the member at `index`, or to each missing one, and return which.

        In a pool the members are the disks that `status` lists, and only a missing one is replaced.
        """
        if not self._cluster.pooling:
            return await self._cluster.upkeep.replace(
                index, lambda member: self._places.replace(member, location)
            )
        pool, _ = self._pool()
        await self._cluster.upkeep.check_members()
        needed = [entry for entry in report.entries(pool) if entry.is_needed]
        if index is not None and not 0 <= index < len(needed):
            raise InvalidError(f"there is no member {index}: they are 0 to {len(needed) - 1}")
        if index is not None and needed[index].condition != "missing":
            raise RefusedError(
                f"{needed[index].path} is there: `disk add` one, and `disk remove` it"
            )
        chosen = [
            i for i, e in enumerate(needed) if e.condition == "missing" and index in (None, i)
        ]
        for entry in (needed[i] for i in chosen):
            await self._add(location or self._location(entry.path))
        return tuple(chosen)

    def _pool(self) -> tuple[DiskPool, Pooling]:
        roster, pooling = self._places.roster, self._cluster.pooling
        if not (isinstance(roster, DiskPool) and pooling):
            raise NotPoolError("each of its slots has a member: `disk pool` makes a pool of them")
        return roster, pooling

    def _location(self, path: str) -> str:
        """Return the place with this name as the settings have it, or would."""
        listed = zip(self._places.roster.places, self._places.settings.places, strict=True)
        found = (location for place, location in listed if place.name == path)
        return next(found, as_setting(self._home.path, path))

    async def _on_list(self, _request: messages.ListDisks, _: Incoming) -> messages.Disks:
        roster, cluster = self._places.roster, self._cluster
        await roster.refresh()
        if cluster.pooling:
            return messages.Disks(cluster.pooling.disks(), pool=True)
        code, usage, mounted = cluster.parameters, cluster.inventory.usage(), roster.mounted()
        parity = max(0, usage.shard_bytes - usage.piece_bytes) // code.r

        async def status(member: control.MemberStatus) -> control.DiskStatus:
            state, free, total = roster.conditions()[member.index], 0, 0
            if member.index in mounted:
                free, _, total = await mounted[member.index].member.room()
            used = usage.piece_bytes // code.k if member.index < code.k else parity
            reason = "" if member.state == state else member.state
            return control.DiskStatus(member.path, state, used, free, total, reason)

        return messages.Disks(tuple(await tasks.gather(status, roster.status())), pool=False)

    async def _on_make_pool(self, _request: messages.MakePool, _: Incoming) -> Done:
        """Give each member a layout in which it has its slot of every band, and list it as a disk.

        One that is missing gets none, so it will be checked row by row if it comes back.
        """
        places, home = self._places, self._home
        async with places.changing:
            if places.settings.disks:
                return Done()
            await places.roster.refresh()
            self._check_steady()
            (band,), settings = places.roster.bands, places.settings
            numbers = tuple(home.marker(slot).in_pool().member for slot in band.disks)
            paths = (member.path for member in places.roster.status())
            packed = PoolLayout(
                home.charter.id,
                len(home.charter.terms.divisions),
                self._life,
                (numbers,) * settings.bands,
                tuple((b, slot) for b in range(settings.bands) for slot in sorted(band.filling)),
                places=tuple(sorted(zip(numbers, paths, strict=True))),
            ).pack()
            for place, member in places.roster.mounted().values():
                try:
                    await member.keep_layout(packed)
                except MemberError as error:
                    hint = ": upgrade its process" if isinstance(place, RemotePlace) else ""
                    raise RefusedError(
                        f"{place.name} cannot join a pool ({error}){hint}"
                    ) from error
            await Cell(self._runtime, home.layout_file).store(packed)
            self._check_steady()
            await places.store(replace(settings, members=(), disks=settings.members))
        self.pooled.emit()
        return Done()

    def _check_steady(self) -> None:
        if self._is_changing():
            raise RefusedError(
                "the peer is splitting, leaving or changing its code: try again when that is over"
            )

    async def _on_add(self, request: messages.AddDisk, _: Incoming) -> Done:
        await self._add(self._location(request.place))
        return Done()

    async def _add(self, location: str) -> None:
        """List a disk, and return once the seats of any missing one have been given to it.

        A peer that is no pool yet checks the place all the same, before it says so.
        """
        places = self._places
        async with places.changing:
            self._check_steady()
            listed = [other for other in places.settings.places if other != location]
            replace(places.settings, members=(), disks=(*listed, location)).check(0)
            try:
                number = await self._enlist(places.place(location))
                pool, pooling = self._pool()
                # A disk that has only moved is no longer looked for where it was.
                was = dict(pool.layout.places).get(number)
                old = [self._location(place.name) for place in pool.unusable if place.name == was]
                disks = dict.fromkeys((*places.settings.disks, location))
                await places.store(
                    places.settings.with_places(d for d in disks if d == location or d not in old)
                )
            finally:
                places.close_unlisted()
            if number in pool.layout.leaving:
                await pool.mark_leaving(number, leaving=False)
        await self._cluster.upkeep.check_members()
        await pooling.reseat()

    async def _enlist(self, place: Place) -> int:
        """Return the number of the disk at `place`, after marking it if it is unused, or refuse."""
        home = replace(self._home, settings=self._places.settings)
        try:
            found = await place.identify()
            if isinstance(found, Marker):
                number = found.in_pool().member
                there = {*(mounted.place for mounted in self._places.roster.mounted().values())}
                if not home.disk_marker(number).descends_from(found):
                    raise RefusedError("it is another cluster's disk, so pick an unused folder")
                if not self._cluster.pooling and place in there:
                    raise RefusedError("it is a member already")
                if (drive := self._pool()[0].drives.get(number)) and drive.place is not place:
                    raise RefusedError(f"it is a copy of {drive.place.name}, so empty it first")
                return number
            if isinstance(found, InUse):
                raise RefusedError(f"it is {found}, or is listed under another path")
            if isinstance(place, RemotePlace):
                raise RefusedError(f"{found}. Give `member serve` there a token from `disk invite`")
            new = await self._marker_for(place, home)
            self._pool()
            await place.mark(new, adopt=True)
        except NotPoolError:
            raise
        except P2PStoreError as error:
            raise RefusedError(f"cannot add {place.name}: {error}") from error
        return new.member

    async def _marker_for(self, place: Place, home: Home) -> Marker:
        """Return the marker for a folder that has none, or raise if it has another's shards.

        A disk that was a member has shards which only its old number shows, so it gets that back.
        """
        try:
            await place.check_unused(new := home.new_disk(self._runtime))
        except P2PStoreError:
            entry = self._entry(place.name) if self._cluster.pooling else None
            if not entry or entry.disk is None:
                raise
            await place.check_unused(new := home.disk_marker(entry.disk))
        return new

    def _entry(self, path: str) -> report.Entry | None:
        return next((e for e in report.entries(self._pool()[0]) if e.path == path), None)

    async def _on_remove(self, request: messages.RemoveDisk, _: Incoming) -> Done:
        pooling = self._pool()[1]
        await self._cluster.upkeep.check_members()
        async with self._places.changing:
            self._check_steady()
            if not (entry := self._entry(request.place)):
                raise NotFoundError(f"{request.place} is not one of its disks: see `disk list`")
            if (
                len(self._places.settings.disks) == 1
                and entry.path == self._places.roster.places[0].name
            ):
                raise RefusedError(f"{entry.path} is its only disk: `disk add` another first")
            if entry.disk is None:
                await self._unlist(entry.path)
            else:
                await pooling.remove(entry.disk, force=request.force)
        return Done()

    async def _on_follow(self, request: messages.FollowDisks, _: Incoming) -> control.Outstanding:
        pool, pooling = self._pool()
        await self._release()
        entry = self._entry(request.place)
        if request.place and not entry:
            return control.Outstanding(())
        if entry and entry.disk not in pool.layout.leaving:
            raise RefusedError(f"{entry.path} is no longer being removed")
        now, owed = pooling.outstanding(), self._cluster.upkeep.owed()
        work = [*now.work, *([f"{entry.path} is being emptied"] if entry else [])]
        if pool.is_filling:
            work += [f"{owed.repairs} rows wait for repair", *owed.reasons]
        return control.Outstanding(tuple(work), now.left + owed.repairs * pool.terms.block_bytes)

    async def _release(self) -> None:
        """Erase and unlist each leaving disk, once it has no seat and every seat is whole."""
        pool, pooling = self._pool()
        async with self._places.changing:
            for disk in pool.layout.leaving:
                async with pool.holding(()):
                    if not pooling.can_spare(disk):
                        continue
                    path = dict(pool.layout.places).get(disk, "")
                    if drive := pool.drives.get(disk):
                        try:
                            await drive.slots[0].erase()
                        except MemberError as error:
                            log.warning("%s was not emptied, so delete its files: %s", path, error)
                    if all(
                        other is drive or other.place.name != path for other in pool.drives.values()
                    ):
                        await self._unlist(path)
                await pool.refresh()

    async def _unlist(self, path: str) -> None:
        settings, gone = self._places.settings, self._location(path)
        if gone in settings.disks:
            await self._places.store(settings.with_places(d for d in settings.disks if d != gone))
            log.info("%s is no longer one of its disks", path)
