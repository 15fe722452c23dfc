"""A cluster whose every slot has a member of its own, which is known by its marker."""

import logging
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from typing import NamedTuple

from p2pstore.disks.interface import RESERVE_BYTES, InUse, Member, MemberError, Place
from p2pstore.disks.marker import Marker
from p2pstore.disks.roster import Band, Holder, Mounted, Roster, Seat, Share
from p2pstore.errors import ExhaustedError, InvalidError, P2PStoreError, RefusedError
from p2pstore.model.lineage import Division
from p2pstore.runtime import tasks
from p2pstore.wire.messages.control import Condition, MemberStatus

log = logging.getLogger(__name__)


class _Found(NamedTuple):
    """A member at a place. `visit` is what the place's `visits` was when it was found."""

    place: Place
    visit: int
    marker: Marker
    member: Member


class PinnedRoster(Roster):
    """The `Roster` with one band, in which the disk of each slot has that slot's number.

    There are as many `places` as members, but any member may be at any of them. An `index` is a
    member's number, and a `position` is an index into `places`.
    """

    def __init__(
        self, cluster: str, k: int, places: Sequence[Place], divisions: tuple[Division, ...] = ()
    ) -> None:
        super().__init__(places)
        self._k = k
        self._filling: set[int] = set()
        self._cluster = cluster
        self._divisions = divisions
        self._found: dict[int, _Found] = {}
        self._problems: dict[int, str] = {}
        self._failing: dict[int, str] = {}
        self._rounds = self._latest = 0
        self.bands = ()
        self._update()

    def get(self, slot: int, row: int) -> Member | None:
        return self._found[slot].member if slot in self._found else None

    def using(self, row: int) -> AbstractAsyncContextManager[object]:
        return nullcontext()

    def holders(self) -> list[Holder]:
        return [Holder(i, i, self._found[i].member, frozenset({0})) for i in sorted(self._found)]

    def mounted(self) -> dict[int, Mounted]:
        return {i: Mounted(found.place, found.member) for i, found in sorted(self._found.items())}

    def note_unseated(self, holder: Holder, bands: Iterable[int]) -> None:
        assert not [*bands], "a member has the only band"

    def has_unseated(self, band: int) -> bool:
        return False

    def may_hide(self, row: int) -> bool:
        return False

    def reserve(self, slot: int, row: int) -> int:
        return RESERVE_BYTES

    def marker(self, index: int, *, filling: bool = False) -> Marker:
        """Return the marker that this member should have."""
        return Marker(self._cluster, index, filling, self._divisions)

    def position(self, index: int) -> int:
        """Return the position in `places` of a member, which must be present."""
        return self.places.index(self._found[index].place)

    async def rooms(self) -> list[Share]:
        found = dict(self._found)
        rooms = await tasks.gather(lambda each: each.member.room(), found.values())
        kinds = Counter((room.disk, i < self._k) for i, room in zip(found, rooms, strict=True))
        free = {room.disk: room.free_bytes for room in rooms}
        return [Share(free[disk], kinds[disk, True], kinds[disk, False]) for disk in free]

    def status(self) -> tuple[MemberStatus, ...]:
        def status(index: int) -> MemberStatus:
            if index not in self._found:
                return MemberStatus(
                    index, self.places[index].name, self._problems.get(index, "missing")
                )
            place, state = (
                self._found[index].place,
                "rebuilding" if index in self._filling else "ok",
            )
            return MemberStatus(index, place.name, place.trouble or self._failing.get(index, state))

        return tuple(map(status, range(len(self.places))))

    def conditions(self) -> tuple[Condition, ...]:
        return tuple(map(self._condition, range(len(self.places))))

    def problems(self) -> list[str]:
        unwell = (member for member in self.status() if self._condition(member.index) != "ok")
        return [f"member {member.index} ({member.path}): {member.state}" for member in unwell]

    def _condition(self, index: int) -> Condition:
        if index not in self._found:
            return "missing"
        if self._found[index].place.trouble or index in self._failing:
            return "unwritable"
        return "rebuilding" if index in self._filling else "ok"

    def note_write(self, slot: int, row: int, error: MemberError | None) -> None:
        if error is None:
            self._failing.pop(slot, None)
        elif self._failing.get(slot) != (problem := f"cannot be written: {error}"):
            self._failing[slot] = problem
            log.warning("member %d %s", slot, problem)

    async def refresh(self) -> None:
        self._rounds += 1
        round_number, places = self._rounds, list(self.places)
        answers = await tasks.gather(self._identify, places)
        # If disks have changed places, one of these places may only now have let go of it.
        for position in (i for i, answer in enumerate(answers) if isinstance(answer, InUse)):
            answers[position] = await self._identify(places[position])
        if round_number < self._latest:
            return
        self._latest = round_number
        self.shortage = next((str(a) for a in answers if isinstance(a, ExhaustedError)), "")
        known = {found.place: found for found in self._found.values()}
        found = [
            known.get(place, str(answer)) if isinstance(answer, ExhaustedError) else answer
            for place, answer in zip(places, answers, strict=True)
        ]
        located: dict[int, _Found] = {}
        for position, here in enumerate(found):
            # Of two copies of one member, the one at its configured place is used.
            if isinstance(here, _Found) and here.marker.member not in located.keys() - {position}:
                located[here.marker.member] = here
        for index, at_place in enumerate(found):
            if index in located:
                if located[index] is not self._found.get(index):
                    self._arrive(located[index])
                continue
            problem = "missing" if isinstance(at_place, _Found) else str(at_place)
            if self._problems.get(index) != problem:
                log.warning("member %d (%s): %s", index, places[index].name, problem)
            self._problems[index] = problem
            self._found.pop(index, None)
        self._update()
        await tasks.gather(self._try_again, sorted(self._failing))

    async def _try_again(self, index: int) -> None:
        if member := self.get(index, 0):
            with suppress(MemberError, ExhaustedError):
                await member.try_write()
                self.note_write(index, 0, None)

    def vacancy(self, index: int) -> int:
        """Return the position in `places` that a new disk for this member would take.

        Raises InvalidError if there is no such member, and RefusedError if it is present and takes
        writes.
        """
        if not 0 <= index < len(self.places):
            raise InvalidError(f"there is no member {index}: they are 0 to {len(self.places) - 1}")
        if index in self._found:
            if index not in self._failing:
                raise RefusedError(f"member {index} is working: take its disk away first")
            return self.position(index)
        used = [found.place for found in self._found.values()]
        free = [position for position, place in enumerate(self.places) if place not in used]
        return index if index in free else free[0]

    async def adopt(self, index: int, place: Place) -> None:
        """Mark `place` as this member, to be rebuilt, or raise RefusedError.

        The caller then puts it among `places`, and calls `refresh`.
        """
        try:
            await place.mark(self.marker(index, filling=True), adopt=True)
        except MemberError as error:
            raise RefusedError(f"cannot make {place.name} member {index}: {error}") from error
        self._found.pop(index, None)
        self._update()
        self._latest = self._rounds + 1  # Looks that began before this are out of date.
        log.info("member %d is now %s, and will be rebuilt", index, place.name)

    async def mark_filled(self, seats: Collection[Seat]) -> None:
        before = self.arrivals
        for _, index in seats:
            if index in self._found and self.arrivals == before:
                await self._found[index].place.mark(self.marker(index), adopt=False)
                self._latest = self._rounds + 1
                self._filling.discard(index)
                self._update()
                log.info("member %d is rebuilt", index)

    def _all_disks(self, slots: int) -> int:
        return slots

    def _update(self) -> None:
        band = Band(frozenset(self._found), frozenset(self._filling), (*range(len(self.places)),))
        if self.bands != (band,):
            self.bands = (band,)

    def _arrive(self, found: _Found) -> None:
        place, marker = found.place, found.marker
        index, known = marker.member, self._found.get(marker.member)
        (self._filling.add if marker.filling else self._filling.discard)(index)
        if not known or (known.place, known.visit) != (place, found.visit):
            if self._problems.pop(index, None):
                log.info("member %d is there, at %s", index, place.name)
            self._failing.pop(index, None)
            self._found[index] = found
            self.arrivals += 1
            self.arrived.emit()

    async def _identify(self, place: Place) -> _Found | InUse | str | ExhaustedError:
        """Return the member at `place`, or why there is none.

        | The place has                                   | It is                                |
        |-------------------------------------------------|--------------------------------------|
        | A marker that a shortage keeps from being read  | Unknown: `refresh` keeps what it had |
        | No marker that can be read, or another's lock   | No member, for the reason given      |
        | One of these members' markers from before a     | Divided now, and then read again     |
        | split                                           |                                      |
        | A marker with this cluster's id and splits, and | That member, whatever the place      |
        | a number below n                                |                                      |
        | Any other marker                                | Another cluster's disk               |
        """
        try:
            found = await place.identify()
            while isinstance(found, Marker) and (missed := self._missed_split(found)):
                await place.divide(found, missed)
                found = await place.identify()
        except ExhaustedError as error:
            return error
        except P2PStoreError as error:
            return str(error)
        if not isinstance(found, Marker):
            return found
        if found.member >= len(self.places) or not found.is_same(self.marker(found.member)):
            return "another cluster's disk is in its place"
        return _Found(place, place.visits, found, place.member(found))

    def _missed_split(self, found: Marker) -> Division | None:
        """Return the first split that `found` was away for, if it is a member of this cluster."""
        done = len(found.divisions)
        if done < len(self._divisions) and any(
            self.marker(index).descends_from(found) for index in range(len(self.places))
        ):
            return self._divisions[done]
        return None
