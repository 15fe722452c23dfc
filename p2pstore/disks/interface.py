"""What a cluster needs from a member.

A member holds at most two files for a row: the current shard, and a staged one that is to replace
it. Every operation may fail with a MemberError, which the cluster treats as an erasure.
If this process lacks the means to ask, it fails with an ExhaustedError, which is none.
"""

from collections.abc import Awaitable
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
"""What a put must leave free. A small disk scales it down to a quarter of its size."""

Stamps: TypeAlias = tuple[Stamp | None, Stamp | None]
"""Of the current file and the staged one."""


class MemberError(P2PStoreError):
    """The member is missing, hung or failing, or the shard is bad."""

    code = "member"


class InUse(str):
    """Why a place shows no marker: another process has locked it. Callers test for this type."""


IN_USE = InUse("in use by another daemon or member process")


class FullError(MemberError):
    """The member has no room."""

    code = "member-full"


@dataclass(frozen=True)
class Holding:
    """What one member holds of one row. A file whose header is damaged has only a stamp."""

    current: ShardHeader | None = None
    usable: bool = False
    staged: ShardHeader | None = None
    stamps: Stamps = (None, None)
    floor: Floor = NO_FLOOR


class Room(NamedTuple):
    """What puts may still use of a disk. Members with the same `disk` share it."""

    free_bytes: int
    disk: str


class Member(Protocol):
    def probe(self, row: int) -> Awaitable[Holding]: ...

    def read(self, row: int, offset: int, length: int) -> Awaitable[tuple[ShardHeader, Buffer]]:
        """Verified bytes of the current shard, with the header that they belong to."""

    def stage(self, header: ShardHeader, body: Buffer, reserve: int) -> Awaitable[Stamp]:
        """Write a shard durably beside the current one, if `reserve` bytes then stay free."""

    def mend(self, header: ShardHeader, body: Buffer, reserve: int) -> Awaitable[Stamp]:
        """Durably replace the current shard, with one of a generation that is committed."""

    def try_write(self) -> Awaitable[None]:
        """Fail unless a put could be written now."""

    def room(self) -> Awaitable[Room]: ...

    def prepare(self, header: ShardHeader, body: Buffer, reserve: int) -> Awaitable[None]:
        """Durably write the shard that is to replace the current one if the cluster splits."""

    def unprepare(self, row: int | None) -> Awaitable[None]:
        """Durably remove what was prepared for this row, or for all."""

    def commit(self, row: int) -> Awaitable[None]:
        """Durably make the staged shard the current one."""

    def remove(self, row: int, *, current: bool) -> Awaitable[None]:
        """Durably remove the staged shard, and the current one too if `current`."""

    def set_floor(self, row: int, floor: Floor) -> Awaitable[None]:
        """Durably record a floor."""

    def folders(self) -> Awaitable[list[int]]:
        """Each number `row // ROWS_PER_FOLDER` under which there may be shards."""

    def scan(self, folder: int) -> Awaitable[dict[int, Stamps]]:
        """The rows in one folder, without opening their files."""

    def keep_copy(self, content: bytes) -> Awaitable[None]:
        """Durably replace its copy of the home."""

    def erase(self) -> Awaitable[None]:
        """Remove all that it holds, and last its marker."""


class Place(Protocol):
    """Where a member may be: a directory, or the address of a process."""

    name: str

    @property
    def visits(self) -> int:
        """Rises whenever the member there may have missed changes."""

    @property
    def trouble(self) -> str:
        """Which of the member's files cannot be used, for want of permission."""

    async def identify(self) -> Marker | str:
        """The marker that is there, or why there is none."""

    def member(self, identity: Marker) -> Member: ...

    async def mark(self, identity: Marker, *, adopt: bool) -> None:
        """Rewrite this member's marker. With `adopt`, a place that is unused will do too."""

    async def divide(self, identity: Marker, division: Division) -> None:
        """Turn this member into its part of a split. It may be repeated."""

    async def read_copy(self) -> bytes:
        """The copy of the home that is there, or nothing."""

    def close(self) -> None:
        """Let another process have it."""
