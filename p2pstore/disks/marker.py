"""The marker: the file that says which member a folder is, wherever it is mounted.

The functions here block. `Roster._identify` has the table of what a marker makes of a disk.
"""

from contextlib import closing, suppress
from functools import lru_cache
from pathlib import Path

from p2pstore.disks import shard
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
LAYOUT_FILE = "p2pstore-layout"
SLOTS_FOLDER = "slots"
OWN_NAMES = (FILE_NAME, ROWS_FOLDER, COPY_FILE, LAYOUT_FILE, SLOTS_FOLDER)
POOL_FORMAT = 2
_TREES = 256

MISSING = "missing"
"""What `read` returns for a folder that has no marker."""


def tree_of(slot: int, recodes: int) -> int:
    """Return the number that stands for a slot on a pooled disk, after so many changes of code."""
    return recodes * _TREES + slot


def recodes_of(root: Path, tree: Path) -> int:
    """Return after how many changes of code one of a disk's `trees` was made."""
    return 0 if tree == root else int(tree.name) // _TREES


class Marker(Value):
    """The identity of a disk: its cluster, its number there, and that cluster's splits.

    The number is that of the one slot which it holds, unless it is `pooled`. It then only tells the
    disk from the pool's others, and the layout says what it holds.
    """

    cluster: Id
    member: Count
    filling: bool = False
    """Whether it was adopted empty and has yet to be rebuilt, so what it lacks proves nothing."""
    divisions: tuple[Division, ...] = ()
    """The splits that its cluster has been through."""
    pooled: bool = False

    def pack(self) -> bytes:
        return envelope.wrap(MAGIC, self, POOL_FORMAT if self.pooled else envelope.FORMAT)

    def is_same(self, other: "Marker") -> bool:
        """Return whether both name one member after the same splits. `filling` may differ."""
        return codec.replace(self, filling=other.filling) == other

    def slot(self, slot: int) -> "Marker":
        """Return the identity that the shards of a slot, or a `tree_of` one, have on any disk."""
        return Marker(self.cluster, slot % _TREES, divisions=self.divisions)

    def in_pool(self) -> "Marker":
        """Return the marker that this disk has once its cluster has become a pool."""
        return Marker(self.cluster, self.history[-1].member, False, self.divisions, True)

    def tree(self, root: Path, slot: int) -> Path:
        """Return the folder that has a slot's `rows` and `floors` on this pooled disk at `root`.

        It is named by the slot's number before any split, so that a split renames nothing. A disk
        that was a member has that number for its own, and keeps the slot's files where they were.
        """
        first = tree_of(self.slot(slot).history[-1].member, slot // _TREES)
        return root if first == self.member < _TREES else root / SLOTS_FOLDER / str(first)

    @property
    def history(self) -> list["Marker"]:
        """This marker, and then what the member was before each split, latest first."""
        if not self.divisions:
            return [self]
        *earlier, last = self.divisions
        if self.pooled:
            return [self, *Marker(last.cluster, self.member, False, (*earlier,), True).history]
        members = last.members(self.cluster)
        if self.member >= len(members):
            return [self]
        return [self, *Marker(last.cluster, members[self.member], divisions=(*earlier,)).history]

    def descends_from(self, other: "Marker") -> bool:
        """Return whether `other` is this member, as it is or was before a split or a pool."""
        other = other.in_pool() if self.pooled else other
        return any(was.is_same(other) for was in self.history)

    def divided(self, division: Division, side: str = "") -> "Marker":
        """Return the marker that this member has once its cluster has been through `division`.

        Only a pooled disk must be told its `side`, which its number does not say.
        """
        if self.pooled:
            assert side in division.sides
            return Marker(side, self.member, False, (*self.divisions, division), True)
        side = division.side_of(self.member)
        member = division.members(side).index(self.member)
        return Marker(side, member, self.filling, (*self.divisions, division))

    def claim(self, header: ShardHeader) -> ShardHeader:
        """Return a stored header as it reads now, or raise CorruptError if it is not this member's.

        A split rewrites no data shard, so an older header is translated through each split since:

        | The header is                                       | Result                        |
        |-----------------------------------------------------|-------------------------------|
        | Of this cluster and member, as they are now         | The same object               |
        | Of this member's data shard from before a split     | A header for its half's piece |
        | The same, but none of the piece's bytes fall to its | CorruptError                  |
        | half                                                |                               |
        | Of a parity shard from before a split               | CorruptError                  |
        | Of another cluster or member                        | CorruptError                  |
        """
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
    """Durably write `marker` to `root`, creating the folders. It replaces any marker there."""
    make_folders(disk, root if marker.pooled else root / ROWS_FOLDER)
    replace_file(disk, root / FILE_NAME, marker.pack())


def trees(disk: Disk, root: Path) -> list[Path]:
    """Return every folder of a disk that may have a slot's `rows` and `floors`, `root` last."""
    with suppress(FileNotFoundError):
        names = filter(shard.FOLDER_NAME.fullmatch, disk.names(root / SLOTS_FOLDER))
        return [*(root / SLOTS_FOLDER / name for name in names), root]
    return [root]


def check_unused(disk: Disk, root: Path, marker: Marker) -> None:
    """Raise unless a folder without a readable marker may become the member `marker`.

    A folder that has lost its marker may still hold shards, and only their own member may take it.
    The first shard that parses speaks for all, and at most 16 files of each folder are tried.

    | The folder has                                   | Result           |
    |--------------------------------------------------|------------------|
    | A marker, or a first shard, of a later format    | UnsupportedError |
    | No shard that parses                             | It may be taken  |
    | A shard of this member, or of one in its history | It may be taken  |
    | A shard of its cluster, in a pool's `slots`      | It may be taken  |
    | Any other shard                                  | RefusedError     |
    """
    with suppress(FileNotFoundError, CorruptError):
        _parse(read_file(disk, root / FILE_NAME))  # A later format is an error, not damage.
    for tree in trees(disk, root):
        if header := _first_header(disk, tree / ROWS_FOLDER):
            owners = (was for was in marker.history if was.cluster == header.cluster)
            if not any(
                was.member == header.member if tree == root else was.pooled for was in owners
            ):
                raise RefusedError(f"{root} holds shards of another member")


def _first_header(disk: Disk, rows: Path) -> ShardHeader | None:
    with suppress(FileNotFoundError):
        for folder in filter(shard.FOLDER_NAME.fullmatch, disk.names(rows)):
            for name in [*filter(shard.FILE_NAME.fullmatch, disk.names(rows / folder))][:16]:
                with closing(disk.open(rows / folder / name)) as file, suppress(CorruptError):
                    return Shard.parse(file).header
    return None


@lru_cache(maxsize=512)
def _parse(content: bytes) -> Marker:
    return envelope.unwrap(MAGIC, content, Marker, POOL_FORMAT)


def read(disk: Disk, root: Path) -> Marker | str:
    """Return the folder's marker, or a phrase for the operator that says why it has none.

    | The file                                       | Result                |
    |------------------------------------------------|-----------------------|
    | Parses                                         | The `Marker`          |
    | Does not exist                                 | MISSING               |
    | Cannot be read, for a shortage in this process | The OSError is raised |
    | Cannot be read, for any other reason           | "unreadable: ..."     |
    | Is damaged, or of a later format               | "bad marker: ..."     |
    """
    try:
        return _parse(read_file(disk, root / FILE_NAME))
    except FileNotFoundError:
        return MISSING
    except OSError as error:
        if is_shortage(error):
            raise
        return f"unreadable: {error.strerror}"
    except P2PStoreError as error:
        return f"bad marker: {error}"


def read_copy(disk: Disk, root: Path, name: str = COPY_FILE) -> bytes:
    """Return the disk's sealed copy of the peer's home, or of the layout; or b"" if it has none."""
    try:
        return read_file(disk, root / name)
    except FileNotFoundError:
        return b""
