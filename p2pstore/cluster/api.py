"""The interface of a cluster: all that the layers above may see. `cluster.wiring` implements it.

A cluster stores *pieces*: bytes with a label that it does not interpret, apart from the owner and
segment that the label names, its urgency, and whether it has a note. Unless it says otherwise, a
method that is not async reads only memory or a few entries of the row index.
"""

from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias

from p2pstore.code.decoding.steps import Method, Plan
from p2pstore.code.parameters import Parameters
from p2pstore.disks.roster import Share
from p2pstore.errors import UnrecoverableError
from p2pstore.model.lineage import Division
from p2pstore.model.manifest import Label, Piece
from p2pstore.model.sizes import Allowance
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
from p2pstore.wire.messages.control import (
    Capacity,
    DiskStatus,
    MemberStatus,
    Outstanding,
    Owed,
    Protection,
    Scrubbed,
    Usage,
)

Healths: TypeAlias = dict[str, Health | None]
"""Each peer's health by its id, or None for a peer that did not answer."""


class UnfinishedError(UnrecoverableError):
    """A piece cannot be decoded, and its write never finished.

    Its cluster has nothing of it, and a helper that vouches for that cluster never folded it. So
    the piece was never acknowledged as fully protected.
    """

    provided: tuple[str, ...] = ()
    """If not empty, the error holds only if the caller knows that one of these helpers vouches.

    They run the first release, whose reports do not say.
    """


class HiddenError(UnrecoverableError):
    """A piece cannot be decoded now, but it may be later, so it must not be taken for lost.

    A member, or a peer that is still in the network, did not answer, or every plan failed to run.
    """

    causes = ""
    """What is out of sight, in words that do not name the row."""


class Keepers(Protocol):
    """What a cluster asks of the layer above, about the namespaces that this peer keeps."""

    def keeps(self, owner: str) -> bool:
        """Return whether this peer is the keeper of `owner`'s namespace."""

    def is_dead(self, label: Label) -> bool:
        """Return whether a note has declared the segment dead. Its owner must be kept here."""

    def has_settled(self, owner: str, segment: int) -> bool:
        """Return whether a note shows that this segment, and each before it, was written or died.

        `owner` must be kept here.
        """


@dataclass(frozen=True)
class Signals:
    """What a cluster tells the layer above."""

    found: Signal[[]] = field(default_factory=Signal)
    """The cluster may have found pieces that it did not know of."""
    troubled: Signal[[]] = field(default_factory=Signal)
    """Pieces may have become lost or displaced, or have ceased to be."""
    caught_up: Signal[[]] = field(default_factory=Signal)
    """Some neighbor is no longer owed any fold."""
    guests_in_doubt: Signal[[]] = field(default_factory=Signal)
    """The cluster may hold guest pieces that their keepers no longer need."""
    hosting: Signal[[str]] = field(default_factory=Signal)
    """The keeper with this id is about to store a guest piece here."""


class PieceReader(Protocol):
    """Reads the pieces of any cluster, decoding with the help of other peers where it must."""

    decoded: Counter[Method]
    """How many windows of pieces have been decoded by each method since the start."""

    async def read_parts(self, piece: Piece, offset: int, length: int) -> list[Buffer]:
        """Return a range of a piece, as buffers to be laid end to end.

        The range must be within the piece, and not empty. Raises an UnrecoverableError that names
        what is missing if it cannot be decoded, and a CorruptError if the result fails its hash.
        """

    async def explain(self, piece: Piece, offset: int, length: int) -> list[Plan]:
        """Return the plans that a read would follow now, or raise as it would. No data moves."""


class PieceWriter(Protocol):
    """Stores new pieces in this cluster."""

    @property
    def piece_bytes(self) -> int:
        """The most bytes that one piece holds."""

    async def check_writable(self) -> None:
        """Raise an UnwritableError unless enough members are there, and free rows are known."""

    async def room(self) -> int:
        """Return how many more bytes of pieces the members can take."""

    def reserve_row(self) -> AbstractContextManager[int]:
        """Hold the lowest free row for a `with` block. Only a `store` that names it takes it."""

    async def store(
        self, label: Label, content: Buffer, *, aside: bool = False, row: int | None = None
    ) -> Stored:
        """Write a piece durably and fold it. Return it, with each neighbor that is still owed.

        The piece takes `row` if that is free and safe, and otherwise the lowest such row. A tiny
        piece should go `aside`, above the rows that full pieces could fill, where it wastes no
        parity. That reads an entry for each piece, to count them.

        Raises an UnwritableError if too few members take the piece, and a FencedError if a neighbor
        knows that this peer was evicted or was started elsewhere.
        """


class Inventory(Protocol):
    """Answers questions about the pieces that the cluster holds, its own and those folded in."""

    @property
    def sees_own_pieces(self) -> bool:
        """Whether the answers here cover every piece that the members hold."""

    @property
    def is_empty(self) -> bool:
        """Whether the cluster surely has no piece, is getting none, and has none at a neighbor.

        It reads an entry for each piece.
        """

    async def list_pieces(self, cluster: str, request: ListPieces) -> Sighted:
        """Ask any cluster, this one included, for a page of one owner's pieces."""

    async def list_troubled(self, cluster: str, request: ListTroubled) -> Troubled:
        """Ask any cluster, this one included, which of one owner's pieces are not safe."""

    def lost_segments(self) -> Mapping[str, list[int]]:
        """Return, for each owner and in order, the live segments of which a piece is lost.

        It reads an entry for each lost row.
        """

    async def misfits(self, owner: str) -> set[int]:
        """Return the owner's segments with a piece here that was cut for another k.

        It reads an entry for each own piece, if the code has changed or some row is damaged.
        """

    def holds_soundly(self, piece: Piece) -> bool:
        """Return whether the piece is here, with enough shards to be decoded without help."""

    def has_shard_of(self, piece: Piece) -> bool:
        """Return whether the piece, or a half of it, is this cluster's, and has any shard left."""

    def clusters_in(self, row: int) -> set[str]:
        """Return the clusters that have a piece in this row, stored here or folded here."""

    def changes(self, owner: str) -> int:
        """Return how often a piece of this owner has come or gone since the start."""

    def owners(self, cluster: str) -> list[str]:
        """Return who owns the pieces of `cluster` that are here. It reads an entry for each."""

    def piece_count(self, cluster: str = "", *, but: str = "") -> int:
        """Count the pieces here of `cluster`, by default this one, except those that `but` owns.

        It reads an entry for each.
        """

    def row_count(self) -> int:
        """Count the rows that have any file, or should have. It reads an entry for each."""

    def usage(self) -> Usage:
        """Add up the sizes of pieces and shards. It reads an entry for each."""


class FoldProgress(NamedTuple):
    """How far one neighbor has come in folding this cluster's pieces, or in unfolding them."""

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
    def is_refused(self) -> bool:
        """Whether some neighbor lends no more room for the folds that it is owed."""

    @property
    def unfolding_problem(self) -> str:
        """Why dead pieces could not all be removed at the last attempt, or ""."""

    def progress(self, peer: str) -> FoldProgress:
        """Return how far `peer` has come. One that is sent no folds has nothing left to do."""

    def owed_count(self) -> int:
        """Count the folds that are owed. It reads an entry for each."""

    def is_owed(self, owner: str, segment: int) -> bool:
        """Return whether any neighbor lacks a fold of this segment."""

    def retire(self, owner: str, segments: range) -> None:
        """Mark these segments' pieces as dead, to be unfolded and dropped in the background.

        A note must have declared the segments dead. It updates an entry for each piece.
        """

    def wake(self, peer: str | None = None) -> None:
        """Start a pass at `peer`. With no peer, start one at each, and one over the dead pieces."""

    def resume(self) -> None:
        """Try again now whatever a spoiled row has held up."""

    async def visit_neighbors(self) -> None:
        """Audit each neighbor and send what it is owed. Failures are left to `progress`."""

    async def check_neighbors(self) -> None:
        """Visit each neighbor, and raise an UnreachableError at the first that does not answer."""

    async def unfold_dead(self) -> None:
        """Make one attempt at every dead piece. A failure is left to `unfolding_problem`."""


class Vouching(Protocol):
    """Decides when the cluster may tell a neighbor that it has been sent every piece.

    From then on, that neighbor takes a piece that it lacks for one whose write never finished.
    """

    def undecided(self) -> list[str]:
        """Return the owners with a lost piece that could pass for one of an unfinished write.

        No neighbor is told while there are any. It reads an entry for each lost row.
        """

    def confirm_soon(self) -> None:
        """Tell the neighbors that wait for it, in the background, if they may be told by now."""

    async def accept_losses(self) -> None:
        """Take the pieces that are known for all that there are. Only `give-up` may do this."""


class Guests(Protocol):
    """Tracks the pieces that are here for namespaces which this peer does not keep."""

    def owners(self) -> set[str]:
        """Return the owners whose keepers must say which of their pieces are still needed.

        It reads an entry for each piece of this cluster, and of each evicted neighbor.
        """

    def holds(self, owner: str, segments: Span) -> bool:
        """Return whether any piece of these segments is stored here, folded here, or a stray."""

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
    """Checks, scrubs and replaces the members, and reports on their repair."""

    @property
    def mended(self) -> int:
        """How many shards have been rebuilt since the start."""

    @property
    def filling(self) -> int:
        """How many new members are there and are being rebuilt."""

    @property
    def is_whole(self) -> bool:
        """Whether every member is there, filled and scanned, and only lost rows lack shards."""

    def members(self) -> tuple[MemberStatus, ...]: ...

    def owed(self) -> Owed:
        """Count the folds, unfolds and repairs that are due. It reads an entry for each."""

    def rebuild(self) -> Rebuild:
        """Return what a rebuild still waits for. It reads an entry for each damaged row."""

    async def check_members(self) -> None:
        """See which members are there, and scan any that is newly found."""

    async def repair(self) -> None:
        """Visit each neighbor and repair the damaged rows. Return when that is done or is stuck."""

    async def scrub(self) -> Scrubbed:
        """Read every shard, repair what can be repaired, and return what was found."""

    async def replace(
        self, member: int | None, adopt: Callable[[int], Awaitable[None]]
    ) -> tuple[int, ...]:
        """Have `adopt` give a new disk to `member`, or to each missing one, and return which.

        It is not for a pool. Raises a RefusedError if the member is working, or if it can still be
        read and some row would not decode alone without it.
        """

    async def discard_garbage(self) -> None:
        """Delete whatever crashes have left in any row, for a cluster that is about to end."""

    def shrink(self) -> None:
        """Give the unused pages of the row index back to the disk."""


class Moving(NamedTuple):
    """How a pool treats its disks. A grace of 0 never ends, and a rate of 0 is no limit."""

    grace_seconds: float
    bytes_per_second: float


class Pooling(Protocol):
    """Keeps the bands of a cluster whose disks are a pool where they belong."""

    def hurry(self) -> None:
        """End the grace of the disks that are missing or failing now."""

    async def reseat(self) -> None:
        """Give the seats of missing disks to others where that is due, and scan them."""

    async def expect_draft(self, drafting: bool) -> None:
        """Keep the shards that a `Recoder` writes from now on, or else delete any."""

    def can_spare(self, disk: int) -> bool:
        """Return whether a disk has nothing that any row could need."""

    def separate(self, sides: Mapping[int, Collection[int]]) -> None:
        """Move the bands until each disk has only these slots. With no `sides`, balance again."""

    def shares(self) -> list[Share]:
        """Return the room and the slots of each file system, as they are once it is balanced."""

    def disks(self) -> tuple[DiskStatus, ...]: ...

    def problems(self) -> list[str]:
        """Return what will become of the bands of each missing disk, or what they wait for."""

    def warnings(self) -> list[str]:
        """Return what is wrong with disks that no row needs."""

    def work(self) -> tuple[str, ...]:
        """Return what `sync` waits for, which is not the balancing."""

    def outstanding(self) -> Outstanding:
        """Return all that is left until the pool is balanced. `left` is about that many bytes."""

    async def remove(self, disk: int, *, force: bool) -> None:
        """Begin to empty a disk, durably.

        Raises a RefusedError if the others lack the room, or unless `force`, if the site would
        survive fewer disks.
        """


class LendingTerms(NamedTuple):
    """The most disk space that a site lends, and how much data of its own it keeps room for.

    As a share, `lend` is of its disks, and `keep` of the data that it could hold alone.
    """

    lend: Allowance | None
    keep: Allowance | None


class Space(Protocol):
    """Forecasts how much more fits, and limits what the neighbors may take."""

    async def capacity(self, health: Healths) -> Capacity:
        """Measure the disks, and put that together with the offers in the neighbors' `health`."""

    def set_terms(self, terms: LendingTerms) -> None:
        """Lend on these terms from now on, and have the neighbors send what they are owed."""


class Doctor(Protocol):
    """Judges how well the cluster's pieces are protected now."""

    async def examine(self) -> Healths:
        """Return the health of this peer, of its helpers, and of those that share their parity."""

    def protection(self, health: Healths) -> Protection:
        """Return how many more disks the weakest row can lose, alone and with help."""

    def problems(self, health: Healths) -> list[str]:
        """Return every way in which the pieces are less protected than was agreed.

        It reads an entry for each damaged row, and for pieces in rows that others have spoiled.
        """


class Preparer(Protocol):
    """Writes shards for a split or a new code beside the cluster's own, which goes on working."""

    async def outdated(self) -> list[int]:
        """Return the rows that are not prepared as they are now. It reads an entry for each row.

        Raises an UnwritableError if a member has come back since this was made.
        """

    async def prepare(self, row: int) -> None:
        """Write what a row is to have afterwards. Raises an UnwritableError unless it is whole."""

    async def clear(self) -> None:
        """Remove all that was prepared."""


class Recoder(Preparer, Protocol):
    def check_room(self) -> None:
        """Raise a RefusedError if the disks lack the room for every row in both codes."""

    async def seal(self) -> None:
        """Durably record on every disk where the new shards are. The old code stays in use."""


class Cluster(Protocol):
    """One peer's cluster, divided into the roles that the layers above need of it."""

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
    def space(self) -> Space: ...
    @property
    def pooling(self) -> Pooling | None:
        """None if each slot has a member of its own."""

    @property
    def hierarchy(self) -> tuple[int, ...]:
        """How many members a row may lose and be decoded: alone, and then at each level."""

    @property
    def tolerance(self) -> tuple[int, ...]:
        """The hierarchy in disks: how many of those that are there may be lost, whichever."""

    def margin(self) -> int:
        """Return how many more members the weakest row can lose, and still decode without help.

        Lost rows do not count. The margin is below 0 if some row needs help already.
        """

    def splitter(self, division: Division) -> Preparer: ...

    def recoder(self, code: Parameters) -> Recoder:
        """Return what prepares a change to `code`. The cluster must have a pool."""
