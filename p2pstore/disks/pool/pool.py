"""Finds a pool's disks, and keeps its layout true and stored.

The home's file is where a new layout takes effect. The disks get it next, so that it outlives the
home. When a disk arrives, the first line that fits decides:

| Its copy of the layout | Then |
|---|---|
| Has a later format, or another number of bands | The disk is not used |
| Is the newest so far, as after a restore of the home | It is adopted, and the next lines apply |
| Is missing, or lacks a seat that the layout gives the disk | That seat is filling |
| Gives it a seat that the layout does not | The scan finds those files, as unseated files |
"""

import logging
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from typing import NamedTuple

import trio

from p2pstore.code import pooling
from p2pstore.code.parameters import Parameters
from p2pstore.disks.interface import InUse, Member, MemberError, Place
from p2pstore.disks.marker import Marker
from p2pstore.disks.pool import layout, placement, report
from p2pstore.disks.pool.drive import Drive
from p2pstore.disks.pool.gate import BandGate
from p2pstore.disks.pool.layout import PoolLayout
from p2pstore.disks.roster import Band, Holder, Mounted, Roster, Seat, Share
from p2pstore.errors import ExhaustedError, InvalidError, P2PStoreError, UnwritableError
from p2pstore.model import codec
from p2pstore.runtime import tasks
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.signals import Signal
from p2pstore.wire.messages.control import Condition, MemberStatus

log = logging.getLogger(__name__)

_NO_DISK = -1
_SPREAD_SECONDS = 2.0


class PoolTerms(NamedTuple):
    """What a pool is for. `own` is any of its disks' markers, and `life` this start's number."""

    own: Marker
    code: Parameters
    block_bytes: int
    bands: int
    life: int
    recodes: int


class DiskPool(Roster):
    """The `Roster` of a pool. `file` is the home's copy of the layout."""

    def __init__(self, terms: PoolTerms, places: Sequence[Place], file: Cell) -> None:
        super().__init__(places)
        self.terms = terms
        self.drives: dict[int, Drive] = {}
        self.unusable: dict[Place, str] = {}
        """Why each other place has no disk of this pool."""
        self.missing_since: dict[int, float] = {}
        """For each disk that has seats and is not there, when that was first seen."""
        self.unseated: dict[int, set[tuple[int, int]]] = {}
        """For each band, the disks and slots under which it has files outside its seats."""
        self.gate = BandGate(terms.bands)
        self.troubled: Signal[[]] = Signal()
        """A disk has come, gone, filled up or failed, or unseated files have been found."""
        self._file = file
        self._changing = trio.Lock()
        self._rounds = self._latest = 0
        self._looks: object = None
        self._in_home: PoolLayout | None = None
        with suppress(FileNotFoundError):
            self._in_home = layout.unpack(file.load(), terms.own, terms.recodes)
        if self._in_home and not self._fits(self._in_home):
            raise InvalidError(f"bands cannot change: {file.path} has {len(self._in_home.seats)}")
        self.layout = self._in_home or PoolLayout(
            terms.own.cluster, len(terms.own.divisions), recodes=terms.recodes
        )
        self._update()

    def most_slots(self, disks: int) -> int:
        code = self.terms.code
        return pooling.most_slots(code.n, code.r - code.delta, disks)

    def laid_out_for(self, slots: int) -> int:
        """Return how many disks take at most this many `slots` of a row, missing ones included."""
        held = {tuple(sorted(Counter(band.disks).values())) for band in self.bands}
        return min(pooling.disks_within(slots, counts) for counts in held)

    def free_bytes(self) -> dict[int, float]:
        """Return what puts may still use of each disk. Those on one file system share it evenly."""
        sharing = Counter(drive.room.disk for drive in self.drives.values())
        return {n: d.free_bytes / sharing[d.room.disk] for n, d in sorted(self.drives.items())}

    def get(self, slot: int, row: int) -> Member | None:
        drive = self._drive(slot, row)
        return drive.slots[slot] if drive else None

    def using(self, row: int) -> AbstractAsyncContextManager[object]:
        return self.gate.using(row)

    def holders(self) -> list[Holder]:
        held: defaultdict[tuple[int, int], set[int]] = defaultdict(set)
        for number, band in enumerate(self.bands):
            for slot, disk in enumerate(band.disks):
                held[disk, slot].add(number)
        return [
            Holder(disk, slot, member, frozenset(held[disk, slot]))
            for disk, drive in sorted(self.drives.items())
            for slot, member in enumerate(drive.slots)
        ]

    def mounted(self) -> dict[int, Mounted]:
        return {n: Mounted(drive.place, drive.slots[0]) for n, drive in self.drives.items()}

    def note_unseated(self, holder: Holder, bands: Iterable[int]) -> None:
        for band in bands:
            if holder.disk in self.drives and self.bands[band].disks[holder.slot] != holder.disk:
                self.unseated.setdefault(band, set()).add((holder.disk, holder.slot))
                self.troubled.emit()

    def forget_unseated(self, disk: int, slot: int, bands: Iterable[int]) -> None:
        for band in self.unseated.keys() & bands:
            self.unseated[band].discard((disk, slot))
            if not self.unseated[band]:
                del self.unseated[band]

    def has_unseated(self, band: int) -> bool:
        return band in self.unseated

    def may_hide(self, row: int) -> bool:
        rebuilt_without_it = self.band(row).filling and report.awaited(self)
        return bool(rebuilt_without_it or row % len(self.bands) in self.unseated)

    def reserve(self, slot: int, row: int) -> int:
        drive = self._drive(slot, row)
        return drive.reserve if drive else 0

    def note_write(self, slot: int, row: int, error: MemberError | None) -> None:
        # A write that may use the reserve says nothing of the room for a put.
        drive = self._drive(slot, row)
        if drive and (error or (drive.failure and not drive.is_refusing)):
            drive.note_write(error)
            self._update()

    async def refresh(self) -> None:
        self._rounds += 1
        round_number, places = self._rounds, list(self.places)
        answers = await tasks.gather(self._identify, places)
        # If disks have changed places, one of these places may only now have let go of it.
        for position in (i for i, answer in enumerate(answers) if isinstance(answer, InUse)):
            answers[position] = await self._identify(places[position])
        async with self._changing:
            if round_number >= self._latest:
                self._latest = round_number
                await self._settle(dict(zip(places, answers, strict=True)))
                await self._spread()

    def set_places(self, places: Sequence[Place]) -> None:
        """Use these places from now on. A disk at any other is missing at once."""
        self.places, self._latest = list(places), self._rounds + 1
        self.drives = {n: drive for n, drive in self.drives.items() if drive.place in places}
        self.unusable = {place: why for place, why in self.unusable.items() if place in places}
        self._update()

    async def rooms(self) -> list[Share]:
        drives, code = list(self.drives.values()), self.terms.code
        await tasks.gather(Drive.look, drives)
        self._update()
        free, data, parity = Counter[str](), Counter[str](), Counter[str]()
        for drive in drives:
            if slots := [slot for _, slot in self.layout.seats_of(drive.number)]:
                free[device := drive.room.disk] = drive.free_bytes
                data[device] += sum(slot < code.k for slot in slots)
                parity[device] += sum(slot >= code.k for slot in slots)
        bands = len(self.bands)
        return [Share(free[d], data[d] / bands, parity[d] / bands) for d in free]

    async def mark_filled(self, seats: Collection[Seat]) -> None:
        before = self.arrivals
        async with self._changing:
            if self.arrivals == before:  # Otherwise some may have begun to fill anew.
                filling = tuple(sorted({*self.layout.filling} - {*seats}))
                self._install(self._next(codec.replace(self.layout, filling=filling)))
                await self._spread()

    async def mark_leaving(self, disk: int, *, leaving: bool) -> None:
        async with self._changing:
            others = {*self.layout.leaving} - {disk}
            listed = tuple(sorted({*others, disk} if leaving else others))
            await self._commit(codec.replace(self.layout, leaving=listed))
        self.troubled.emit()

    async def set_next(self, packed: bytes) -> None:
        async with self._changing:
            await self._commit(codec.replace(self.layout, next=packed))

    async def reseat(self, moves: Mapping[Seat, int]) -> None:
        """Give seats of missing disks to others, to be rebuilt. It does nothing if one is back."""
        async with self.holding({band for band, _ in moves}):
            if not any(slot in self.bands[band].present for band, slot in moves):
                await self._commit(self.layout.moved(moves).doubting(moves), arrival=True)

    @asynccontextmanager
    async def holding(self, bands: Collection[int]) -> AsyncIterator[None]:
        """Keep these bands' rows, the layout and the set of drives as they are for the block."""
        async with self._changing, self.gate.holding(bands):
            yield

    async def switch(self, moves: Mapping[Seat, int], flawed: Collection[Seat]) -> None:
        """Give seats to the disks that they were copied to, with their bands held still.

        The `flawed` ones lack some shard. The others are first noted on their new disks, so that a
        crash before those get the layout does not make them doubted.
        """
        await self._note_received({s: disk for s, disk in moves.items() if s not in flawed})
        await self._commit(self.layout.moved(moves).doubting(flawed))

    def status(self) -> tuple[MemberStatus, ...]:
        needed = enumerate(entry for entry in report.entries(self) if entry.is_needed)
        return tuple(MemberStatus(index, entry.path, entry.state) for index, entry in needed)

    def conditions(self) -> tuple[Condition, ...]:
        return tuple(entry.condition for entry in report.entries(self) if entry.is_needed)

    def problems(self) -> list[str]:
        return report.problems(self)

    def _all_disks(self, slots: int) -> int:
        return len(self.drives)

    def _drive(self, slot: int, row: int) -> Drive | None:
        return self.drives.get(self.band(row).disks[slot])

    def _fits(self, found: PoolLayout) -> bool:
        shape = [self.terms.code.n] * self.terms.bands
        return not found.seats or [*map(len, found.seats)] == shape

    async def _identify(self, place: Place) -> Drive | InUse | str | ExhaustedError:
        """Return the disk at `place`, measured just now, or why there is none.

        A marker from before a split, or from before the cluster was a pool, is brought up to date.
        """
        own = self.terms.own
        try:
            found = await place.identify()
            if not isinstance(found, Marker):
                return found
            wanted = codec.replace(own, member=found.in_pool().member)
            missed = own.divisions[len(found.divisions) :]
            # A disk that missed a split may be the other half's.
            if not wanted.descends_from(found) or (
                missed and wanted.member not in self.layout.holders
            ):
                return "another cluster's disk is in its place"
            for split, after in zip(missed, reversed(wanted.history[: len(missed)]), strict=True):
                await place.divide(found, split, after.cluster)
                found = found.divided(split, after.cluster)
            if not found.pooled:
                await place.mark(wanted, adopt=False)
            known = self.drives.get(wanted.member)
            if known and (known.place, known.visit) == (place, place.visits):
                await known.look()
                return known
            await (drive := Drive(place, wanted, self.terms.code.n, self.terms.recodes)).load()
        except ExhaustedError as error:
            return error
        except P2PStoreError as error:
            return str(error)
        return drive if not drive.stored or self._fits(drive.stored) else "it has other bands"

    async def _settle(self, answers: Mapping[Place, Drive | InUse | str | ExhaustedError]) -> None:
        """Make the disks that were found the pool's drives, as the module's table says."""
        self.shortage = next((str(a) for a in answers.values() if isinstance(a, Exception)), "")
        known = {drive.place: drive for drive in self.drives.values()}
        drives: dict[int, Drive] = {}
        unusable: dict[Place, str] = {}
        for place in sorted(answers, key=lambda p: (p not in known, *self._doubts(answers[p]))):
            found = answers[place]
            if (old := known.get(place)) and (
                isinstance(found, ExhaustedError)
                or (isinstance(found, Drive) and found.is_same(old))
            ):
                found = old
            if isinstance(found, Drive) and drives.setdefault(found.number, found) is not found:
                found = f"it is a copy of {drives[found.number].place.name}"
            if not isinstance(found, Drive):
                unusable[place] = str(found)
                if self.unusable.get(place) != unusable[place]:
                    log.warning("the disk %s: %s", place.name, found)

        arrived = [
            drive for number, drive in drives.items() if self.drives.get(number) is not drive
        ]
        copies = (codec.replace(d.stored, received=()) for d in arrived if d.stored)
        newest = max([self.layout, *copies], key=lambda found: found.version)
        adopting = newest is not self.layout
        async with self.gate.holding(range(len(self.bands)) if adopting else ()):
            wanted = newest
            for drive in drives.values() if adopting else arrived:
                says = drive.stored if drive in arrived else self.layout
                whole = says.whole_on(drive.number) if says else set()
                wanted = wanted.doubting({*wanted.seats_of(drive.number)} - whole)
            self.drives, self.unusable = drives, unusable
            if self._placed(wanted) != newest:
                wanted = self._next(wanted)
            self._install(wanted, arrival=bool(arrived))
        if drives and not (unusable or self.layout.seats):
            with suppress(MemberError, UnwritableError, ExhaustedError):
                await self._begin()

    def _doubts(self, found: object) -> tuple[int, bool]:
        """Rank copies of one disk, of which none is in use: the likeliest to be the original first.

        That has the newest layout, and is at the place where that layout last saw it.
        """
        if not (isinstance(found, Drive) and found.stored):
            return 1, True
        return -found.stored.version, (found.number, found.place.name) not in found.stored.places

    async def _begin(self) -> None:
        """Make the first layout. Unless the pool is known to be new, every seat is filling."""
        code, bands = self.terms.code, range(len(self.bands))
        most = self.most_slots(len(self.drives))
        wanted = placement.quotas(self.free_bytes(), code.n, most, len(bands))
        seats = placement.arrange(tuple(band.disks for band in self.bands), wanted, code.k)
        first, every = codec.replace(self.layout, seats=seats), layout.changes((), seats, bands)
        copies = [self._in_home] if self._in_home else [d.stored for d in self.drives.values()]
        if is_new := all(copy and not copy.seats for copy in copies):
            await self._note_received(every)
        await self._commit(first if is_new else first.doubting(every), arrival=True)

    async def _note_received(self, moves: Mapping[Seat, int]) -> None:
        for disk in sorted({*moves.values()}):
            await self.drives[disk].keep(self.layout, [s for s in moves if moves[s] == disk])

    async def _commit(self, wanted: PoolLayout, *, arrival: bool = False) -> None:
        """Store a layout in the home, use it, and give it to the disks; or raise and go on."""
        assert self._changing.locked()
        wanted = self._next(wanted)
        with trio.CancelScope(shield=True):
            try:
                self._in_home = None
                await self._file.store(wanted.pack())
            except UnwritableError:
                # The file may show it all the same, so what stays must outrank it.
                self._install(codec.replace(self.layout, version=wanted.version + 1))
                await self._spread()
                raise
            self._in_home = wanted
            self._install(wanted, arrival=arrival)
            await self._spread()

    async def _spread(self) -> None:
        """Give the layout to the home and the disks that lack it, as far as they take it."""
        current = self.layout

        async def give(drive: Drive) -> None:
            with suppress(MemberError, ExhaustedError):
                await drive.keep(current)

        if current.seats:
            if self._in_home is not current:
                with suppress(UnwritableError):
                    await self._file.store(current.pack())
                    self._in_home = current
            with trio.move_on_after(_SPREAD_SECONDS):
                await tasks.gather(give, [d for d in self.drives.values() if not self.is_told(d)])

    def is_told(self, drive: Drive) -> bool:
        """Return whether a disk's own copy is the present layout."""
        stored = drive.stored
        return bool(stored and stored.version == self.layout.version and not stored.received)

    def _next(self, wanted: PoolLayout) -> PoolLayout:
        """Return `wanted` with a version above any that this start or an earlier one has used."""
        version = max(wanted.version, self.layout.version, self.terms.life) + 1
        return codec.replace(self._placed(wanted), version=version)

    def _placed(self, wanted: PoolLayout) -> PoolLayout:
        """Return `wanted` with the disks' present places, and without those that are done with."""
        if not wanted.seats:
            return wanted
        blank, holders = {place.name for place in self.unusable}, wanted.holders
        present = {number: drive.place.name for number, drive in self.drives.items()}
        last = layout.last_seen(dict(wanted.places), present, blank)
        places = {n: at for n, at in last.items() if n in holders or at in blank} | present
        leaving = tuple(disk for disk in wanted.leaving if disk in places)
        return codec.replace(wanted, places=tuple(sorted(places.items())), leaving=leaving)

    def _install(self, current: PoolLayout, *, arrival: bool = False) -> None:
        self.layout = current
        self._update()
        if arrival:
            self.arrivals += 1
            self.arrived.emit()

    def _update(self) -> None:
        """Work out all that follows from the layout and the drives, if either has changed."""
        drives, terms, current = self.drives, self.terms, self.layout
        seats = current.seats or ((_NO_DISK,) * terms.code.n,) * terms.bands
        for drive in drives.values():
            drive.row_bytes = self.most_slots(len(drives)) * terms.block_bytes
        looks = current, [(d, d.is_full, d.trouble) for d in drives.values()]
        if looks == self._looks:
            return
        self._looks, filling = looks, defaultdict[int, set[int]](set)
        for band, slot in current.filling:
            filling[band].add(slot)
        full = {number for number, drive in drives.items() if drive.is_full}
        self.bands = tuple(
            Band(
                frozenset(slot for slot, disk in enumerate(disks) if disk in drives),
                frozenset(filling[band]),
                disks,
                not full.isdisjoint(disks),
            )
            for band, disks in enumerate(seats)
        )
        now, missing = trio.current_time(), current.holders - drives.keys()
        self.missing_since = {disk: self.missing_since.get(disk, now) for disk in sorted(missing)}
        for band, found in list(self.unseated.items()):
            found -= {(d, slot) for d, slot in found if d not in drives or seats[band][slot] == d}
            if not found:
                del self.unseated[band]
        self.troubled.emit()
