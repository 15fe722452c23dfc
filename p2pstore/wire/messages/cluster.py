"""Folding and decoding, between peers."""

from typing import Annotated, ClassVar

import msgspec

from p2pstore.code.decoding.steps import Step
from p2pstore.model.codec import Bytes16, Count, Id, Indicators, Value
from p2pstore.model.lineage import Division
from p2pstore.model.manifest import Label, Manifest, Piece
from p2pstore.model.spans import Span
from p2pstore.wire.messages.control import Condition
from p2pstore.wire.messages.mesh import Departure
from p2pstore.wire.messages.objects import Unprotected
from p2pstore.wire.request import Done, Request


class Ticket(Value):
    """A moment in a cluster's life. `token` changes when it restarts or finds folds missing."""

    token: bytes = b""
    count: Count = 0


class Receipt(Value):
    """`done` is false if the request's ticket was too old. `ticket` is the one to use next."""

    done: bool
    ticket: Ticket


class SetFold(Request[Receipt]):
    """Fold `piece` in, or unfold it. The payload is its cross parity, if that can be had.

    `divisions` are the sender's, without which the receiver could not tell what it holds.
    `life` is that of the sender's record. The receiver turns away any but the latest. A fold is
    `late` if it was owed, and no write is waiting for it.
    """

    piece: Piece
    columns: Indicators
    folded: bool
    ticket: Ticket
    divisions: tuple[Division, ...] = ()
    life: Count = 0
    late: bool = False


class CheckFold(Request[Done]):
    """Asks whether the receiver would lend the room for a fold, before its payload is sent."""

    seconds: ClassVar[float] = 15.0
    piece: Piece
    late: bool = False


class Held(Value):
    ticket: Ticket
    pieces: tuple[tuple[Count, Bytes16], ...]
    row_limit: Count = 0
    """One more than the highest row that holds any piece of the caller's."""
    awaiting: bool = False
    """It does not vouch for the caller: it may lack pieces that were acknowledged as protected."""
    sound: bool = True
    """Enough members are in sight for the list to be whole."""
    narrow: tuple[Count, ...] = ()
    """The rows in which the fold has only the first of the request's `columns`."""


class ListFolds(Request[Held]):
    """The row and id of each of the caller's pieces that is folded into `rows` rows.

    With `complete`, the caller has sent every piece that an audit under `token` found missing.
    """

    first_row: Count
    rows: Annotated[int, msgspec.Meta(ge=0, le=16384)]
    divisions: tuple[Division, ...] = ()
    complete: bool = False
    token: bytes = b""
    life: Count = 0
    columns: Indicators = b""
    """Those that the caller gives. They continue the agreed ones, if the receiver raised its δ."""


class Sighted(Value):
    """Enough members may be in sight to list `all_own` pieces, and `all_folded` ones.

    `linked` are the namespace's homes whose pieces the replier holds, the older ones too.
    `departures` are what it knows of the namespace's heirs. `current_ns` is when, by its own
    clock, the keeper last said that it was owed nothing.
    """

    version: bytes
    all_own: bool
    all_folded: bool
    pieces: tuple[Piece, ...]
    more: bool
    linked: tuple[Id, ...] = ()
    departures: tuple[Departure, ...] = ()
    current_ns: int = 0


class ListPieces(Request[Sighted]):
    """A page of `owner`'s pieces that any manifest here names; none if `version` is current.

    The receiver learns the `departures` first, so takes no later fold from an evicted peer.
    """

    owner: Id
    after: tuple[Count, bytes] = (0, b"")
    version: bytes = b""
    departures: tuple[Departure, ...] = ()


class RowReport(Value):
    """`shards` are the members that can be read. `sound` says that no manifest is out of sight.

    `retiring` are the ids of the row's pieces that are known to be dead. `delays` are the round
    trips, in milliseconds, that the replier has timed. It does not vouch for the `awaited`.
    `absent` counts the members that did not answer.
    """

    generation: Count
    manifest: Manifest
    shards: tuple[Count, ...]
    sound: bool
    divisions: tuple[Division, ...] = ()
    retiring: tuple[Bytes16, ...] = ()
    delays: dict[Id, Count] = {}  # noqa: RUF012 (msgspec copies the default)
    awaited: tuple[Id, ...] = ()
    absent: Count | None = None


class Survey(Request[RowReport]):
    seconds: ClassVar[float] = 60.0
    row: Count


class Version(Value):
    """The shards that a plan was made for: parity of `generation`, and data of `piece`."""

    generation: Count
    piece: bytes


class Combine(Request[Done]):
    """Work out `step` over a range of every block. The payload is the reply's blocks."""

    row: Count
    offset: Count
    length: Count
    step: Step
    versions: dict[Id, Version]


class Cross(Value):
    """`gone` if the piece no longer counts. Otherwise the payload is its cross parity."""

    gone: bool = False


class GetCross(Request[Cross]):
    piece: Piece
    columns: Indicators


class Offer(Value):
    """How many more full pieces of the caller's the replier can fold, beyond the `held` ones.

    `cause` is what limits that. With a `doubt`, the figures cannot be relied on.
    """

    rows: Count
    held: Count
    cause: str
    doubt: str = ""


class Health(Value):
    """`margin` is how many more members the weakest row can lose and still decode alone.

    `audited` are the tokens of the neighbors that are known to hold nothing of the replier's that
    it does not have. `hindrance` says why its parity cannot be counted on, if it cannot.
    """

    margin: int
    piece_bytes: Count
    shard_bytes: Count
    token: bytes
    members: Annotated[tuple[Condition, ...], msgspec.Meta(max_length=256)] = ()
    repairs: Count = 0
    audited: tuple[bytes, ...] | None = None
    spoiled: tuple[Span, ...] = ()
    hindrance: str = ""
    offer: Offer | None = None
    disk_margin: int | None = None
    """If its disks are a pool, `margin` counted in disks."""


class GetHealth(Request[Health]):
    """With `audit`, the receiver first looks at what its neighbors hold."""

    seconds: ClassVar[float] = 3.0
    audit: bool = False


class Appraisal(Value):
    """Each way in which the replier's pieces are less protected than its agreements promise."""

    problems: tuple[str, ...]


class Appraise(Request[Appraisal]):
    seconds: ClassVar[float] = 30.0


class Recheck(Request[Done]):
    """The caller has lost folds. Answered once the receiver has tried to send them again."""

    seconds: ClassVar[float] = 7 * 24 * 3600.0


class Stored(Value):
    piece: Piece
    unprotected: tuple[Unprotected, ...] = ()


class StorePiece(Request[Stored]):
    """Store the payload for another peer's namespace, in `row` if that is free."""

    seconds: ClassVar[float] = 600.0
    label: Label
    row: Count


class Bury(Request[Done]):
    """These segments of `owner` are dead, and their pieces may be unfolded and dropped."""

    owner: Id
    spans: tuple[Span, ...]


class Dead(Value):
    """Unless `settled`, the keeper has yet to account for the writes that a crash cut short.

    `undeclared` are the numbers of failed writes that no note has declared dead yet.
    """

    spans: tuple[Span, ...]
    more: bool
    settled: bool
    undeclared: tuple[Span, ...] = ()


class ListDead(Request[Dead]):
    """Asks a namespace's keeper for a page of its dead segments, from number `first` on.

    With `declare`, it first writes a note for any that are undeclared.
    """

    seconds: ClassVar[float] = 600.0
    owner: Id
    first: Count = 0
    declare: bool = False


class OwedSegments(Value):
    """With `more`, any higher segment may be one too."""

    segments: tuple[Count, ...]
    more: bool


class ListOwed(Request[OwedSegments]):
    """Which of `owner`'s segments have a piece here that some neighbor has yet to fold."""

    owner: Id


class Troubled(Value):
    """Segments whose piece here is `lost`, or is `displaced` and should be written anew.

    `unknown` are those of the asked ids that it has no trace of. That proves nothing unless it has
    `looked` at its members and its neighbors. `token` changes whenever it may have lost a piece.
    """

    token: bytes
    looked: bool
    lost: tuple[Count, ...] = ()
    displaced: tuple[Count, ...] = ()
    unknown: tuple[Bytes16, ...] = ()
    owing: bool = False
    """Some neighbor has yet to fold one of the owner's pieces."""


class ListTroubled(Request[Troubled]):
    """Asks a cluster which of `owner`'s pieces it cannot keep as they are."""

    seconds: ClassVar[float] = 15.0
    owner: Id
    ids: Annotated[tuple[Bytes16, ...], msgspec.Meta(max_length=16384)] = ()
