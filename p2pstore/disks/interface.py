"""What a cluster needs from a member, and from the place where one may be found.

A member shows at most two files for a row: the current shard, and a staged one that is to replace
it. Every operation may raise MemberError, which the cluster treats as an erasure. If this process
lacks the files, memory or threads to ask, it raises ExhaustedError, which is not an erasure.
"""

from collections.abc import Awaitable, Collection
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

from p2pstore.disks.floors import NO_FLOOR, Floor
from p2pstore.disks.marker import Marker
from p2pstore.disks.shard import ShardHeader
from p2pstore.errors import P2PStoreError
from p2pstore.model.lineage import Division
from p2pstore.runtime.seam import Buffer, Stamp

ROWS_PER_FOLDER = 4096
RESERVE_BYTES = 96 * 1024 * 1024
"""What a put must leave free, since freeing space takes writes. At most a quarter of a disk."""

Stamps: TypeAlias = tuple[Stamp | None, Stamp | None]
"""The stamps of a row's current file and of its staged one. None stands for no file."""


class MemberError(P2PStoreError):
    """The member is missing, hung or failing, or the shard is bad."""

    code = "member"


class InUse:
    """The answer of `Place.identify` when another process has locked the place."""

    def __str__(self) -> str:
        return "in use by another daemon or member process"


class FullError(MemberError):
    """The member has no room."""

    code = "member-full"


@dataclass(frozen=True)
class Holding:
    """What one member holds of one row. A file whose header is damaged has only a stamp."""

    current: ShardHeader | None = None
    usable: bool = False
    """Whether the current shard has its full length and is not known to be bad."""
    staged: ShardHeader | None = None
    stamps: Stamps = (None, None)
    floor: Floor = NO_FLOOR


class Room(NamedTuple):
    """The bytes that puts may still use on a disk. Members with the same `disk` share them.

    On a pooled disk they include the reserve, which the pool works out from `total_bytes`.
    """

    free_bytes: int
    disk: str
    total_bytes: int = 0


class Member(Protocol):
    """The shards and floors of one member.

    The caller must not run two changes of one row at once. A change that raises may still have
    been made. `reserve` is how many bytes a write must leave free, or else raise FullError.
    """

    def probe(self, row: int) -> Awaitable[Holding]:
        """Return what it holds of a row. It reads headers, and the body only after an I/O error."""

    def read(self, row: int, offset: int, length: int) -> Awaitable[tuple[ShardHeader, Buffer]]:
        """Return the current shard's header, and verified bytes of its body."""

    def stage(self, header: ShardHeader, body: Buffer, reserve: int) -> Awaitable[Stamp]:
        """Durably write a shard beside the current one, for `commit` to put in its place."""

    def mend(self, header: ShardHeader, body: Buffer, reserve: int) -> Awaitable[Stamp]:
        """Durably replace the current shard with one of a generation that is already committed."""

    def try_write(self) -> Awaitable[None]:
        """Raise MemberError unless a put could be written now."""

    def room(self) -> Awaitable[Room]:
        """Return how much its disk has free beyond the reserve."""

    def prepare(self, header: ShardHeader, body: Buffer, reserve: int) -> Awaitable[None]:
        """Durably write the shard that is to replace the current one if the cluster splits."""

    def unprepare(self, row: int | None) -> Awaitable[None]:
        """Durably remove what was prepared for this row, or for all."""

    def commit(self, row: int) -> Awaitable[None]:
        """Durably make the staged shard the current one."""

    def remove(self, row: int, *, current: bool) -> Awaitable[None]:
        """Durably remove the staged shard, and the current one too if `current`."""

    def set_floor(self, row: int, floor: Floor) -> Awaitable[None]:
        """Durably record a row's floor, in place of the one that it had, even if that is higher."""

    def folders(self) -> Awaitable[list[int]]:
        """Return each number `row // ROWS_PER_FOLDER` that may have shards or floors."""

    def scan(self, folder: int) -> Awaitable[dict[int, Stamps]]:
        """Return the stamps of each row with files in one folder. It opens no shard."""

    def occupied(self, folder: int) -> Awaitable[list[int]]:
        """Return the rows of one folder that have a file or may have a floor, by names alone."""

    def read_layout(self) -> Awaitable[bytes]:
        """Return its disk's copy of the pool's layout, or b""."""

    def keep_layout(self, content: bytes) -> Awaitable[None]:
        """Durably replace that copy. It fails while an earlier call may still do so."""

    def keep_copy(self, content: bytes) -> Awaitable[None]:
        """Durably replace its copy of the peer's home."""

    def prune(self, codes: Collection[int]) -> Awaitable[bool]:
        """Remove some of its pooled disk's files of other codes, and return whether all are gone.

        A code is known by how many changes of code came before it.
        """

    def erase(self) -> Awaitable[None]:
        """Remove all that it holds, and last its marker."""


class Place(Protocol):
    """Where a member may be: a folder, or the address of a process.

    Disks can be swapped, so only `identify` says which member is there, if any.
    """

    name: str

    @property
    def visits(self) -> int:
        """A count that rises whenever the member there may have missed changes."""

    @property
    def trouble(self) -> str:
        """A message that names a file which may not be used for want of permission, or ""."""

    async def identify(self) -> Marker | InUse | str:
        """Return the marker that is there, or a phrase that says why there is none."""

    def member(self, identity: Marker, slot: int | None = None) -> Member:
        """Return the member that `identify` found. Its operations fail once another is there.

        A pooled disk has one for each `marker.tree_of` a slot. Any will do for the whole disk.
        """

    async def check_unused(self, identity: Marker) -> None:
        """Raise MemberError if `mark` could not adopt this place, as far as looking can tell."""

    async def mark(self, identity: Marker, *, adopt: bool) -> None:
        """Rewrite this member's marker, or make it a pool's. With `adopt`, any unused place."""

    async def divide(self, identity: Marker, division: Division, side: str = "") -> None:
        """Turn this member into its part of a split, or if pooled, `side`'s. It may be repeated."""

    async def read_copy(self) -> bytes:
        """Return the copy of the peer's home that is there, or b""."""

    def close(self) -> None:
        """Release the place, so that another process can use it."""
