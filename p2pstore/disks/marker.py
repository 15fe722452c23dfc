"""The file that makes a directory a member, wherever it is mounted."""

from contextlib import closing, suppress
from functools import lru_cache
from pathlib import Path

from p2pstore.disks.shard import Shard, ShardHeader
from p2pstore.errors import CorruptError, P2PStoreError, RefusedError
from p2pstore.model import codec, envelope
from p2pstore.model.codec import Count, Id, Value
from p2pstore.model.lineage import Division
from p2pstore.model.manifest import Manifest
from p2pstore.runtime.files import make_folders, read_file, replace_file
from p2pstore.runtime.seam import Disk
from p2pstore.runtime.shortage import is_shortage

MAGIC = b"P2MK"
FILE_NAME = "p2pstore-member"
ROWS_FOLDER = "rows"
COPY_FILE = "p2pstore-home"


class Marker(Value):
    cluster: Id
    member: Count
    filling: bool = False
    """It was adopted empty, and has not been rebuilt yet."""
    divisions: tuple[Division, ...] = ()
    """The splits that its cluster has been through."""

    def is_same(self, other: "Marker") -> bool:
        return (self.cluster, self.member, self.divisions) == (
            other.cluster,
            other.member,
            other.divisions,
        )

    @property
    def history(self) -> list["Marker"]:
        """This member, and then what it was before each split, latest first."""
        if not self.divisions:
            return [self]
        *earlier, last = self.divisions
        members = last.members(self.cluster)
        if self.member >= len(members):
            return [self]
        return [self, *Marker(last.cluster, members[self.member], divisions=(*earlier,)).history]

    def descends_from(self, other: "Marker") -> bool:
        return any(was.is_same(other) for was in self.history)

    def divided(self, division: Division) -> "Marker":
        side = division.side_of(self.member)
        member = division.members(side).index(self.member)
        return Marker(side, member, self.filling, (*self.divisions, division))

    def claim(self, header: ShardHeader) -> ShardHeader:
        """The header as it reads now. A data shard outlives a split; a parity shard does not."""
        for division in self.divisions:
            old, (k, *_) = header.manifest, division.whole
            if (header.cluster, old.k) == (division.cluster, k):
                side = division.side_of(header.member)
                piece = division.part(old.piece, side) if old.piece and header.member < k else None
                if piece is None:
                    raise CorruptError("it was made obsolete by a split")
                half, member = division.half(side), division.members(side).index(header.member)
                manifest = Manifest(half.k, half.parity_columns, piece)
                header = codec.replace(header, cluster=side, member=member, manifest=manifest)
        if (header.cluster, header.member) != (self.cluster, self.member):
            raise CorruptError("it belongs to another cluster or member")
        return header


def adopt(disk: Disk, root: Path, marker: Marker) -> None:
    make_folders(disk, root / ROWS_FOLDER)
    replace_file(disk, root / FILE_NAME, envelope.wrap(MAGIC, marker))


def check_unused(disk: Disk, root: Path, marker: Marker) -> None:
    """A directory that lost its marker may still hold shards. Only their own member may take it."""
    with suppress(FileNotFoundError, CorruptError):
        _parse(read_file(disk, root / FILE_NAME))  # A later format is an error, not damage.
    with suppress(FileNotFoundError):
        for folder in filter(str.isdigit, disk.names(root / ROWS_FOLDER)):
            for name in disk.names(root / ROWS_FOLDER / folder)[:16]:
                with (
                    closing(disk.open(root / ROWS_FOLDER / folder / name)) as file,
                    suppress(CorruptError),
                ):
                    header = Shard.parse(file).header
                    if (header.cluster, header.member) not in (
                        (was.cluster, was.member) for was in marker.history
                    ):
                        raise RefusedError(f"{root} holds shards of another member")
                    return


@lru_cache(maxsize=512)
def _parse(content: bytes) -> Marker:
    return envelope.unwrap(MAGIC, content, Marker)


def read(disk: Disk, root: Path) -> Marker | str:
    """The directory's marker, or why it has none."""
    try:
        return _parse(read_file(disk, root / FILE_NAME))
    except FileNotFoundError:
        return "missing"
    except OSError as error:
        if is_shortage(error):
            raise
        return f"unreadable: {error.strerror}"
    except P2PStoreError as error:
        return f"bad marker: {error}"


def read_copy(disk: Disk, root: Path) -> bytes:
    try:
        return read_file(disk, root / COPY_FILE)
    except FileNotFoundError:
        return b""
