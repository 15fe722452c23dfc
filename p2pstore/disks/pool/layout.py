"""The layout of a pool: which disk has each slot of each band."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Annotated, TypeAlias

import msgspec

from p2pstore.disks.marker import POOL_FORMAT, Marker
from p2pstore.disks.roster import Seat
from p2pstore.errors import CorruptError, RefusedError
from p2pstore.model import codec, envelope
from p2pstore.model.codec import Count, Id, Value

MAGIC = b"P2LO"
BANDS = 256
MAX_DISKS = 255

Seats: TypeAlias = tuple[tuple[int, ...], ...]
"""For each band, the number of the disk of each slot."""


class PoolLayout(Value):
    """Where the seats of `cluster` are, after so many `splits`.

    A layout without `seats` is that of a new pool, in which nothing was ever stored.
    """

    cluster: Id
    splits: Count = 0
    version: Count = 0
    seats: Annotated[tuple[tuple[Count, ...], ...], msgspec.Meta(max_length=BANDS)] = ()
    filling: tuple[tuple[Count, Count], ...] = ()
    leaving: tuple[Count, ...] = ()
    """The disks that are to be emptied and taken out."""
    places: tuple[tuple[Count, str], ...] = ()
    """Where each disk was last seen, for messages."""
    received: tuple[tuple[Count, Count], ...] = ()
    """Only in a disk's copy: further seats that it has whole, which the next may give it."""
    recodes: Count = 0
    """How often the cluster had changed its code."""
    next: bytes = b""
    """The layout of its next code, packed, once every row has been written in that."""

    def pack(self) -> bytes:
        return envelope.wrap(MAGIC, self, POOL_FORMAT)

    @property
    def holders(self) -> set[int]:
        """The disks that have a seat."""
        return {disk for band in self.seats for disk in band}

    def seats_of(self, disk: int) -> Iterator[Seat]:
        for band, disks in enumerate(self.seats):
            yield from ((band, slot) for slot, found in enumerate(disks) if found == disk)

    def whole_on(self, disk: int) -> set[Seat]:
        """Return the seats of which a disk has every shard, if this is its own copy."""
        return {*self.seats_of(disk)}.difference(self.filling).union(self.received)

    def moved(self, moves: Mapping[Seat, int]) -> "PoolLayout":
        seats = tuple(
            tuple(moves.get((band, slot), disk) for slot, disk in enumerate(disks))
            for band, disks in enumerate(self.seats)
        )
        return codec.replace(self, seats=seats)

    def doubting(self, seats: Iterable[Seat]) -> "PoolLayout":
        """Return the layout in which these seats are filling too."""
        return codec.replace(self, filling=tuple(sorted({*self.filling, *seats})))


def unpack(content: bytes, own: Marker, recodes: int) -> PoolLayout | None:
    """Return a stored layout as it reads after the splits and `recodes` of `own`'s cluster.

    It is None if it is absent or damaged, or is of another cluster or an earlier code. A later
    format raises UnsupportedError, and a later code RefusedError.
    """
    try:
        layout = envelope.unwrap(MAGIC, content, PoolLayout, POOL_FORMAT)
        if layout.next and layout.recodes + 1 == recodes:
            following = envelope.unwrap(MAGIC, layout.next, PoolLayout, POOL_FORMAT)
            layout = codec.replace(following, version=layout.version + 1)
    except CorruptError:
        return None
    if layout.recodes > recodes:
        raise RefusedError("it is from after a change of code, and the home from before: `restore`")
    if layout.recodes < recodes:
        return None
    lives = [*(division.cluster for division in own.divisions), own.cluster]
    if lives[layout.splits : layout.splits + 1] != [layout.cluster]:
        return None
    for depth in range(layout.splits, len(own.divisions)):
        kept = own.divisions[depth].members(lives[depth + 1])
        layout = codec.replace(
            layout,
            cluster=lives[depth + 1],
            splits=depth + 1,
            seats=tuple(tuple(disks[slot] for slot in kept) for disks in layout.seats),
            filling=tuple((b, kept.index(slot)) for b, slot in layout.filling if slot in kept),
            received=(),
        )
    return layout


def last_seen(
    before: Mapping[int, str], present: Mapping[int, str], blank: Collection[str]
) -> dict[int, str]:
    """Return the place that stands for each disk that was somewhere `before`, and is not `present`.

    When a disk drops out, the others may shift into its mount point. It is then looked for at the
    `blank` place that they have left, so that its own name does not mean another disk.
    """
    came_from = {at: before[disk] for disk, at in present.items() if disk in before}
    found = {}
    for disk in before.keys() - present.keys():
        place = before[disk]
        for _ in came_from:
            place = came_from.get(place, place)
        found[disk] = place if place in blank else before[disk]
    return found


def changes(old: Seats, new: Seats, bands: Iterable[int]) -> dict[Seat, int]:
    """Return the new disk of each seat of these bands that has another."""
    return {
        (band, slot): disk
        for band in bands
        for slot, disk in enumerate(new[band])
        if not old or disk != old[band][slot]
    }
