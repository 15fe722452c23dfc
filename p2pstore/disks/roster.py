"""Says where each slot of each row is to be found, and which of them are there now.

Row R belongs to *band* R mod the number of bands, and all rows of a band are on the same disks. A
*seat* is one slot of one band. `pinned` has one band, with a member for each slot. `pool` has many,
and puts any seat on any disk.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple, TypeAlias

from p2pstore.code import pooling
from p2pstore.disks.interface import Member, MemberError, Place
from p2pstore.runtime.signals import Signal
from p2pstore.wire.messages.control import Condition, MemberStatus

Seat: TypeAlias = tuple[int, int]
"""A band and a slot."""


class Band(NamedTuple):
    """The slots of one band, as they are now. `disks` has the number of each one's disk."""

    present: frozenset[int]
    filling: frozenset[int]
    """The slots that began empty on their disk, so that what they lack proves nothing yet."""
    disks: tuple[int, ...]
    full: bool = False
    """Whether one of its disks is known to have no room, while the pool's other bands may."""

    @property
    def absent(self) -> frozenset[int]:
        return frozenset(range(len(self.disks))) - self.present


class Holder(NamedTuple):
    """The files of one slot on one disk. Only those of these `bands` count."""

    disk: int
    slot: int
    member: Member
    bands: frozenset[int]


class Mounted(NamedTuple):
    """A disk that is there. `member` is another object each time that it arrives."""

    place: Place
    member: Member


class Share(NamedTuple):
    """What puts may still use of one file system, and the slots of an average row that it has."""

    free_bytes: int
    data: float
    parity: float


class Roster(ABC):
    """The disks of one cluster that were found when the markers were last read."""

    bands: tuple[Band, ...]
    """It is replaced by another tuple whenever anything in it changes."""

    def __init__(self, places: Sequence[Place]) -> None:
        self.places = list(places)
        self.arrivals = 0
        """How often seats have arrived: they were absent, or may have missed changes."""
        self.shortage = ""
        """What this process lacked, if that kept the last `refresh` from reading some marker."""
        self.arrived: Signal[[]] = Signal()
        """Emitted at each of the `arrivals`."""

    def band(self, row: int) -> Band:
        return self.bands[row % len(self.bands)]

    @property
    def filling(self) -> list[Seat]:
        """The seats that are there, and have yet to be rebuilt."""
        bands = enumerate(self.bands)
        return [(b, slot) for b, band in bands for slot in sorted(band.filling & band.present)]

    @property
    def most_present(self) -> frozenset[int]:
        """The slots that are there, in the band that has most."""
        return max((band.present for band in self.bands), key=len)

    @property
    def is_filling(self) -> bool:
        """Whether any seat has yet to be rebuilt, whether or not it is there."""
        return any(band.filling for band in self.bands)

    def in_disks(self, slots: int) -> int:
        """Return how many disks can be lost, whichever they are, if each row can lose `slots`.

        A figure below 0 stays as it is. Slots that are absent must be allowed for already.
        """
        bands = {*self.bands}
        held = [Counter(band.disks[slot] for slot in band.present) for band in bands]
        limits = (pooling.disks_within(slots, h.values()) for h in held if slots < h.total())
        return slots if slots < 0 else min(limits, default=self._all_disks(slots))

    @abstractmethod
    def get(self, slot: int, row: int) -> Member | None:
        """Return the member that has this slot of a row, if it is there."""

    @abstractmethod
    def using(self, row: int) -> AbstractAsyncContextManager[object]:
        """Keep a row on the disks that it has, for the length of a block that may change it."""

    @abstractmethod
    def holders(self) -> list[Holder]:
        """Return every set of files that is there, whether or not any of them count."""

    @abstractmethod
    def mounted(self) -> dict[int, Mounted]:
        """Return the disks that are there, by number."""

    @abstractmethod
    def note_unseated(self, holder: Holder, bands: Iterable[int]) -> None:
        """Record that `holder` has files of these bands, which are not its own."""

    @abstractmethod
    def has_unseated(self, band: int) -> bool:
        """Return whether files of a band are known to be outside its seats."""

    @abstractmethod
    def may_hide(self, row: int) -> bool:
        """Return whether a shard of the row may be somewhere other than in its seats."""

    @abstractmethod
    def reserve(self, slot: int, row: int) -> int:
        """Return the `reserve` for a put to pass to this member."""

    @abstractmethod
    def note_write(self, slot: int, row: int, error: MemberError | None) -> None:
        """Record how a write to a member ended. `error` is None if it succeeded.

        A disk can be present and yet take no writes, because it is full or has turned read-only.
        It counts as failing until a write succeeds or it arrives anew.
        """

    @abstractmethod
    async def refresh(self) -> None:
        """Read every marker again, and try a write on each disk that is failing.

        Calls may overlap. One is discarded if a later one has already finished, or if a marker was
        written after it began.
        """

    @abstractmethod
    async def rooms(self) -> list[Share]:
        """Ask the disks that are there for their room. Raises MemberError if any of them fails."""

    @abstractmethod
    async def mark_filled(self, seats: Collection[Seat]) -> None:
        """Durably record that these seats have been rebuilt. It stops if any disk arrives."""

    @abstractmethod
    def status(self) -> tuple[MemberStatus, ...]:
        """Return the place and state of each disk that it needs, with the cause of any trouble."""

    @abstractmethod
    def conditions(self) -> tuple[Condition, ...]:
        """Return the same states as other peers are told them, with no path or reason."""

    @abstractmethod
    def problems(self) -> list[str]:
        """Return what is wrong with each disk that it needs, in words for an operator."""

    @abstractmethod
    def _all_disks(self, slots: int) -> int:
        """Return what `in_disks` is where `slots` is a whole row or more."""
