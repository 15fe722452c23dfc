"""All that the layers above may see of a cluster. `cluster.wiring` builds one that fits.

A cluster stores *pieces*: bytes with a label that it does not interpret, apart from the owner and
segment that the label names. Unless it says otherwise, a method that is not async reads only memory
or a few entries of the row index.
"""

from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias

from p2pstore.code.decoding.steps import Method, Plan
from p2pstore.code.parameters import Parameters
from p2pstore.errors import UnrecoverableError
from p2pstore.model.lineage import Division
from p2pstore.model.manifest import Label, Piece
from p2pstore.model.spans import Span
from p2pstore.runtime.pacing import Pace
from p2pstore.runtime.seam import Buffer
from p2pstore.runtime.signals import Signal
from p2pstore.wire.messages.cluster import (
    Health,
    ListPieces,
    ListTroubled,
    Sighted,
    Stored,
    Troubled,
)
from p2pstore.wire.messages.control import MemberStatus, Owed, Protection, Scrubbed, Usage

Healths: TypeAlias = dict[str, Health | None]
"""By peer. None for one that did not answer."""


class UnfinishedError(UnrecoverableError):
    """The piece's cluster has lost it, and did so before every neighbor had folded it."""

    provided: tuple[str, ...] = ()
    """If any are named, that holds only if one of these helpers vouches. They did not say."""


class HiddenError(UnrecoverableError):
    """A peer that is still in the network, or a member, might have helped and did not answer."""

    causes = ""
    """What is out of sight, in words that do not name the row."""


class Keepers(Protocol):
    """What a cluster asks of the layer above, about the namespaces that this peer keeps."""

    def keeps(self, owner: str) -> bool: ...

    def is_dead(self, label: Label) -> bool:
        """Whether a note has declared the piece's segment dead. Its owner must be kept here."""

    def has_settled(self, owner: str, segment: int) -> bool:
        """Whether a note shows that the segment was written or is dead. `owner` is kept here."""


@dataclass(frozen=True)
class Signals:
    """What a cluster tells the layer above."""

    found: Signal[[]] = field(default_factory=Signal)
    """It may have found pieces that it did not know of."""
    troubled: Signal[[]] = field(default_factory=Signal)
    """Pieces may have become lost or displaced, or have ceased to be."""
    caught_up: Signal[[]] = field(default_factory=Signal)
    """Some neighbor is no longer owed any fold."""
    guests_in_doubt: Signal[[]] = field(default_factory=Signal)
    """It may hold pieces for other keepers that those no longer need."""
    hosting: Signal[[str]] = field(default_factory=Signal)
    """This keeper is storing a guest piece here."""


class PieceReader(Protocol):
    """Reads the pieces of any cluster, decoding with the help of other peers where it must."""

    decoded: Counter[Method]

    async def read_parts(self, piece: Piece, offset: int, length: int) -> list[Buffer]:
        """Return the right bytes, or raise an UnrecoverableError that names what is missing."""

    async def explain(self, piece: Piece, offset: int, length: int) -> list[Plan]:
        """Return the plans that a read would follow now, or raise as it would. No data moves."""


class PieceWriter(Protocol):
    @property
    def piece_bytes(self) -> int:
        """The most that one piece holds."""

    async def check_writable(self) -> None:
        """Raise an UnwritableError unless enough members are there, and free rows are known."""

    async def room(self) -> int:
        """Return how many more bytes of pieces the members can take."""

    def reserve_row(self) -> AbstractContextManager[int]:
        """Hold the lowest free row, which no other write takes unless it names it."""

    async def store(
        self, label: Label, content: Buffer, *, aside: bool = False, row: int | None = None
    ) -> Stored:
        """Write a piece durably and fold it. The result names each neighbor that is still owed."""


class Inventory(Protocol):
    """What the cluster holds."""

    @property
    def sees_own_pieces(self) -> bool:
        """Whether the answers here cover every piece that the members hold."""

    @property
    def is_empty(self) -> bool:
        """Whether it surely has no piece, nor is about to get one, nor do neighbors hold one."""

    async def list_pieces(self, cluster: str, request: ListPieces) -> Sighted:
        """Ask any cluster, this one included, for a page of one owner's labels."""

    async def list_troubled(self, cluster: str, request: ListTroubled) -> Troubled:
        """Ask any cluster, this one included, which of one owner's pieces are not safe."""

    def lost_segments(self) -> Mapping[str, list[int]]:
        """Return, for each owner and in order, the live segments of which a piece is lost."""

    def holds_soundly(self, piece: Piece) -> bool:
        """Whether the piece is here, with enough shards to be decoded alone."""

    def has_shard_of(self, piece: Piece) -> bool:
        """Whether it is this cluster's piece, and any member still has its shard."""

    def clusters_in(self, row: int) -> set[str]:
        """Return those that have a piece in this row, here or folded here."""

    def changes(self, owner: str) -> int:
        """Return how often a piece of this owner has come or gone since the start."""

    def owners(self, cluster: str) -> list[str]:
        """Return who owns the pieces of `cluster` that are here. It reads an entry for each."""

    def piece_count(self, cluster: str = "", *, but: str = "") -> int:
        """Count the pieces of `cluster`, or this one's, less those of `but`. It reads each."""

    def row_count(self) -> int:
        """Count the rows that have any file. It reads an entry for each."""

    def usage(self) -> Usage:
        """Add up the sizes of pieces and shards. It reads an entry for each."""


class FoldProgress(NamedTuple):
    """How far one neighbor has come."""

    problem: str = ""
    """Why the last attempt to send to it failed, if it did."""
    incomplete: bool = False
    """Whether it lacks a fold, or has yet to say what it holds."""
    unreleased: int = 0
    """About how many pieces it has yet to unfold, if the agreement is closing."""


class Folding(Protocol):
    """Keeps the neighbors' parity in step with this cluster's pieces."""

    @property
    def is_behind(self) -> bool:
        """Whether any neighbor lacks a fold, other than those of writes in progress."""

    @property
    def unfolding_problem(self) -> str:
        """Why dead pieces could not all be removed at the last attempt, or ""."""

    def progress(self, peer: str) -> FoldProgress: ...

    def owed_count(self) -> int:
        """Count the folds that are owed. It reads an entry for each."""

    def is_owed(self, owner: str, segment: int) -> bool:
        """Whether any neighbor lacks a fold of this segment."""

    def retire(self, owner: str, segments: range) -> None:
        """Have these segments' pieces unfolded and dropped. A note must have declared them dead."""

    def wake(self, peer: str | None = None) -> None:
        """Look again now at one neighbor, or at everything."""

    def resume(self) -> None:
        """Try again now whatever a spoiled row has held up."""

    async def visit_neighbors(self) -> None:
        """Audit each neighbor and send what it is owed. Failures are left to `progress`."""

    async def check_neighbors(self) -> None:
        """Do the same, but raise an UnreachableError at the first that does not answer."""

    async def unfold_dead(self) -> None:
        """Make one attempt at every dead piece. A failure is left to `unfolding_problem`."""


class Vouching(Protocol):
    """When the cluster may tell a neighbor that it has been sent everything."""

    def undecided(self) -> list[str]:
        """Return the owners with a lost piece that could pass for one of an unfinished write."""

    def confirm_soon(self) -> None:
        """Tell the neighbors that wait for it, if it may be said by now."""

    async def accept_losses(self) -> None:
        """Take the pieces that are known for all that there are. Only `give-up` may do this."""


class Guests(Protocol):
    """The pieces that are here for namespaces which this peer does not keep."""

    def owners(self) -> set[str]:
        """Return the owners whose keepers must say which of their pieces are still needed."""

    def holds(self, owner: str, segments: Span) -> bool:
        """Whether any piece of these segments is here, or is a stray at a neighbor."""

    def bury(self, owner: str, spans: Iterable[Span]) -> None:
        """Take a keeper's word that these segments are dead, and retire their pieces."""


class Rebuild(NamedTuple):
    """What a cluster that is being filled still waits for."""

    auditing: bool
    """Some neighbor has yet to say which pieces it holds."""
    repairing: bool
    """Some member lacks shards."""
    refolding: bool
    """Some neighbor has yet to send all its folds again."""


class Upkeep(Protocol):
    """The members, and their repair."""

    @property
    def mended(self) -> int:
        """How many shards have been rebuilt since the start."""

    @property
    def filling(self) -> int:
        """How many new members are there and are being rebuilt."""

    @property
    def is_whole(self) -> bool:
        """Whether every member is there and has been scanned, and no row lacks a shard."""

    def members(self) -> tuple[MemberStatus, ...]: ...

    def owed(self) -> Owed:
        """Count the folds, unfolds and repairs that are due. It reads an entry for each."""

    def rebuild(self) -> Rebuild: ...

    async def check_members(self) -> None:
        """See which members are there, and scan any that is newly found."""

    async def repair(self) -> None:
        """Return when repair is done, or is stuck."""

    async def scrub(self) -> Scrubbed:
        """Read every shard, and mend what can be mended."""

    async def replace(
        self, member: int | None, adopt: Callable[[int], Awaitable[None]]
    ) -> tuple[int, ...]:
        """Have `adopt` give a new disk to one member, or to each missing one. Returns which."""

    async def discard_garbage(self) -> None:
        """Delete whatever crashes have left in any row, for a cluster that is about to end."""

    def shrink(self) -> None:
        """Give the unused pages of the row index back to the disk."""


class Doctor(Protocol):
    """Judges how well the cluster's pieces are protected now."""

    async def examine(self) -> Healths:
        """Ask every peer within two links for its health."""

    def protection(self, health: Healths) -> Protection: ...

    def problems(self, health: Healths) -> list[str]:
        """Return every way in which the pieces are less protected than was agreed."""


class Splitter(Protocol):
    """Writes the parity of two halves beside the cluster's own, while that goes on working."""

    async def outdated(self) -> list[int]:
        """Return the rows that have changed since they were prepared. It reads all entries."""

    async def prepare(self, row: int) -> None: ...

    async def clear(self) -> None:
        """Remove all that was prepared."""


class Cluster(Protocol):
    """One peer's cluster, as the roles that it plays."""

    @property
    def id(self) -> str: ...
    @property
    def parameters(self) -> Parameters: ...
    @property
    def signals(self) -> Signals: ...
    @property
    def pace(self) -> Pace: ...
    @property
    def reader(self) -> PieceReader: ...
    @property
    def writer(self) -> PieceWriter: ...
    @property
    def inventory(self) -> Inventory: ...
    @property
    def folding(self) -> Folding: ...
    @property
    def vouching(self) -> Vouching: ...
    @property
    def guests(self) -> Guests: ...
    @property
    def upkeep(self) -> Upkeep: ...
    @property
    def doctor(self) -> Doctor: ...

    @property
    def hierarchy(self) -> tuple[int, ...]:
        """How many members a row may lose and be decoded: alone, and then at each level."""

    def margin(self) -> int:
        """Return how many more members the weakest row that is not lost can lose, alone."""

    def splitter(self, division: Division) -> Splitter: ...
