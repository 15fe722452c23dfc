"""From a peer to one of its remote members."""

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
    """`problem` says why there is no `marker`, or else which files may not be used."""

    session: bytes
    marker: Marker | None = None
    problem: str = ""


class Attach(Request[Attached]):
    """Reads the marker. Unless `session` is the current one, it also begins a new session."""

    session: bytes = b""


class MemberRequest(Request[R]):
    seconds: ClassVar[float] = 90.0
    session: bytes


class Probed(Value):
    current: ShardHeader | None
    usable: bool
    staged: ShardHeader | None
    stamps: tuple[Stamp | None, Stamp | None]
    floor: Floor


class Probe(MemberRequest[Probed]):
    row: Count


class ReadShard(MemberRequest[ShardHeader]):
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
    free_bytes: Count
    disk: str


class GetRoom(MemberRequest[Free]):
    pass


class PrepareShard(MemberRequest[Done]):
    """Writes the payload aside, as the shard that this member is to hold after a split."""

    header: ShardHeader
    reserve: Count


class Unprepare(MemberRequest[Done]):
    seconds: ClassVar[float] = halves.SECONDS
    row: Count | None


class Divide(MemberRequest[Done]):
    seconds: ClassVar[float] = halves.SECONDS
    marker: Marker
    division: Division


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
    rows: tuple[tuple[Count, Stamp | None, Stamp | None], ...]


class ScanFolder(MemberRequest[Scanned]):
    folder: Count


class Mark(MemberRequest[Done]):
    marker: Marker
    adopt: bool


class KeepCopy(MemberRequest[Done]):
    """The payload is the copy of the home."""


class ReadCopy(Request[Done]):
    """The reply's payload is the copy of the home. It needs no session, and ends none."""


class Erase(MemberRequest[Done]):
    seconds: ClassVar[float] = halves.SECONDS
