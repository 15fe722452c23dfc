"""The requests that a peer sends to one of its remote members, and their replies.

Most stand for one method of `Member` or `Place`, which `disks.interface` documents. A shard's body
travels as the payload. Class names are the methods' names on the wire.
"""

from typing import ClassVar

from p2pstore.disks import halves
from p2pstore.disks.floors import Floor
from p2pstore.disks.marker import Marker
from p2pstore.disks.shard import ShardHeader
from p2pstore.model.codec import Count, Value
from p2pstore.model.lineage import Division
from p2pstore.runtime.seam import Stamp
from p2pstore.wire.request import Done, R, Request


class Attached(Value):
    """The current session, and the marker in the member's folder.

    `problem` says why there is no `marker`, or if there is one, which file may not be used.
    """

    session: bytes
    marker: Marker | None = None
    problem: str = ""


class Attach(Request[Attached]):
    """Reads the marker, and begins a new session unless `session` is current and still good."""

    session: bytes = b""


class MemberRequest(Request[R]):
    """A request that is refused unless `session` is the member's current one.

    Four more bytes after the session name the tree of a slot on a pooled disk.
    """

    seconds: ClassVar[float] = 90.0
    session: bytes


class Probed(Value):
    """A `Holding`, as it is sent."""

    current: ShardHeader | None
    usable: bool
    staged: ShardHeader | None
    stamps: tuple[Stamp | None, Stamp | None]
    floor: Floor


class Probe(MemberRequest[Probed]):
    row: Count


class ReadShard(MemberRequest[ShardHeader]):
    """Reads a range of the current shard. The reply's payload is the verified bytes."""

    row: Count
    offset: Count
    length: Count


class Stamped(Value):
    stamp: Stamp


class WriteShard(MemberRequest[Stamped]):
    """Stages the payload, or with `mend` puts it in place at once."""

    header: ShardHeader
    reserve: Count
    mend: bool = False


class TryWrite(MemberRequest[Done]):
    pass


class Free(Value):
    """A `Room`, as it is sent."""

    free_bytes: Count
    disk: str
    total_bytes: Count = 0


class GetRoom(MemberRequest[Free]):
    pass


class PrepareShard(MemberRequest[Done]):
    """Writes the payload aside, as the shard that this member is to hold after a split."""

    header: ShardHeader
    reserve: Count


class Unprepare(MemberRequest[Done]):
    """Removes what was prepared for a split: of one row, or with no `row`, of all."""

    seconds: ClassVar[float] = halves.SECONDS
    row: Count | None


class Divide(MemberRequest[Done]):
    seconds: ClassVar[float] = halves.SECONDS
    marker: Marker
    division: Division
    side: str = ""


class CommitShard(MemberRequest[Done]):
    row: Count


class RemoveShard(MemberRequest[Done]):
    row: Count
    current: bool


class SetFloor(MemberRequest[Done]):
    row: Count
    floor: Floor


class Folders(Value):
    folders: tuple[Count, ...]


class ListFolders(MemberRequest[Folders]):
    pass


class Scanned(Value):
    """Each row that has files, with the stamps of its current file and of its staged one."""

    rows: tuple[tuple[Count, Stamp | None, Stamp | None], ...]


class ScanFolder(MemberRequest[Scanned]):
    folder: Count


class UsedRows(Value):
    rows: tuple[Count, ...]


class ListUsedRows(MemberRequest[UsedRows]):
    folder: Count


class ReadLayout(MemberRequest[Done]):
    """Asks for the disk's copy of the pool's layout, as the reply's payload."""


class KeepLayout(MemberRequest[Done]):
    """Stores the payload as the disk's copy of the pool's layout."""


class Pruned(Value):
    done: bool


class Prune(MemberRequest[Pruned]):
    seconds: ClassVar[float] = halves.SECONDS
    codes: tuple[Count, ...]


class Mark(MemberRequest[Done]):
    marker: Marker
    adopt: bool


class KeepCopy(MemberRequest[Done]):
    """Stores the payload as the member's copy of the peer's home."""


class ReadCopy(Request[Done]):
    """Asks for the copy of the home, as the reply's payload. It needs no session, and ends none."""


class Erase(MemberRequest[Done]):
    seconds: ClassVar[float] = halves.SECONDS
