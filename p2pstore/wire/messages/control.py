"""Requests that only the owner of a peer's home can make."""

from typing import Annotated, ClassVar, Literal, TypeAlias

import msgspec

from p2pstore.model.codec import Count, Value
from p2pstore.wire.request import Done, Request
from p2pstore.wire.transport.frames import Traffic

_WEEK_SECONDS = 7 * 24 * 3600.0

Condition: TypeAlias = Literal["ok", "rebuilding", "unwritable", "missing"]
"""A member's state without its path or the reason, as other peers are told it."""


class PeerStatus(Value):
    """The margins, `members` and `repairs` are from its `Health`, if it was asked and answered."""

    name: str
    state: Literal["alive", "suspect", "dead"]
    address: str
    neighbors: tuple[str, ...]
    margin: int | None = None
    members: tuple[Condition, ...] = ()
    repairs: Count = 0
    id: str = ""
    disk_margin: int | None = None


class DepartedStatus(Value):
    """`heir` answers for the addresses of `name`."""

    name: str
    heir: str
    state: Literal["leaving", "evicting", "gone"]
    id: str = ""


class PartnerStatus(Value):
    """`level` is the place in this peer's hierarchy that the partner adds to."""

    name: str
    level: Count


class MemberStatus(Value):
    """`state` is "ok", or says what is wrong."""

    index: Count
    path: str
    state: str


class DiskStatus(Value):
    """A disk that the peer lists or needs, with about what it has there and may still put there.

    `state` is a `Condition`, "full" or "removing". `reason` says more of one that is unwell.
    """

    path: str
    state: str
    used_bytes: Count
    free_bytes: Count
    total_bytes: Count
    reason: str = ""


class Owed(Value):
    """Folds that neighbors have yet to take, pieces to unfold, and rows to repair."""

    folds: Count
    unfolds: Count
    repairs: Count
    reasons: tuple[str, ...]


class Usage(Value):
    """The bytes of this cluster's own pieces, and of all its shards."""

    piece_bytes: Count
    shard_bytes: Count


DISKS, LEND, KEEP = "disks", "lend", "keep"
LIMITS = {DISKS: "its disks", LEND: "what it lends", KEEP: "the room that it keeps"}
"""What can limit a site's room. A later release may name other causes."""


def describe_limit(site: str, cause: str) -> str:
    return f"limited by {site}" + (f" ({LIMITS[cause]})" if cause in LIMITS else "")


class SiteRoom(Value):
    """How much more of a peer's data one site can take, and the `cause` of that limit.

    `doubt` says why that cannot be told, in words that follow the site's name.
    """

    name: str
    free_bytes: Count | None = None
    cause: str = ""
    doubt: str = ""


class Capacity(Value):
    """How much more the peer can store with full protection: the least of its `sites`.

    While anything is `unknown`, it may be less. `lent_bytes` is the parity that the peer has only
    for others, and `shared_bytes` the parity of its own that serves them too. It is `refusing` the
    folds of these neighbors.
    """

    free_bytes: Count
    limited_by: str
    cause: str = ""
    unknown: tuple[str, ...] = ()
    sites: tuple[SiteRoom, ...] = ()
    lent_bytes: Count = 0
    shared_bytes: Count = 0
    lendable_bytes: Count = 0
    lend_limit_bytes: Count | None = None
    keep_bytes: Count = 0
    refusing: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class SetLending(Request[Done]):
    """Changes these settings, which are written as in config.toml. None leaves one as it is."""

    lend: str | None = None
    keep: str | None = None


class Protection(Value):
    """How many more disks the weakest row can lose, at least. Below 0, it has lost too many."""

    alone: int
    with_help: int


class Endpoints(Value):
    """The URLs of the S3 endpoint and of the status page. One that is off has none."""

    s3: str = ""
    web: str = ""


class OperationStatus(Value):
    """A `restore`, `leave`, `evict` or `split` of the peer with this `name`, that is not over."""

    operation: str
    name: str
    phase: str


class WorkerStatus(Value):
    """A background job. It is "waiting" if its last pass failed, and `problem` then says why."""

    name: str
    state: Literal["working", "idle", "waiting"]
    problem: str = ""


class Status(Value):
    """`overhead` is over this peer and its neighbors. With no `problems`, protection is whole."""

    name: str
    id: str
    address: str
    k: Count
    r: Count
    delta: Count
    block_bytes: Count
    kernel: str
    neighbors: tuple[str, ...]
    peers: tuple[PeerStatus, ...]
    hierarchy: tuple[Count, ...]
    protection: Protection
    members: tuple[MemberStatus, ...]
    owed: Owed
    usage: Usage
    overhead: float | None
    traffic: Traffic
    problems: tuple[str, ...]
    departed: tuple[DepartedStatus, ...] = ()
    partners: tuple[PartnerStatus, ...] = ()
    endpoints: Endpoints = Endpoints()
    operations: tuple[OperationStatus, ...] = ()
    workers: tuple[WorkerStatus, ...] = ()
    pool: bool = False
    disks: tuple[DiskStatus, ...] = ()
    tolerance: tuple[Count, ...] = ()
    """The hierarchy in disks that are there."""
    warnings: tuple[str, ...] = ()
    """What needs attention, though protection is whole."""
    capacity: Capacity | None = None


class GetStatus(Request[Status]):
    pass


class Outstanding(Value):
    """What was still to be done at the time-out. `left` counts its rows, pieces and steps.

    `warnings` say what no work can mend, and what could not be checked.
    """

    work: tuple[str, ...]
    left: Count = 0
    warnings: tuple[str, ...] = ()


class Sync(Request[Outstanding]):
    """With `backlog`, it leaves out puts under way and reclaiming, which busy clients keep up."""

    seconds: ClassVar[float] = _WEEK_SECONDS
    timeout_ms: Count
    backlog: bool = False


class Scrubbed(Value):
    """`damaged` rows could not be mended, because of `problem`. `absent` members were skipped.

    `unreadable` counts the objects, and parts of a catalog, that cannot be decoded now.
    """

    rows: Count
    size: Count
    mended: Count
    damaged: Count
    absent: tuple[Count, ...]
    problem: str
    unreadable: Count = 0


class Scrub(Request[Scrubbed]):
    seconds: ClassVar[float] = _WEEK_SECONDS


class Losses(Value):
    """What cannot be decoded. The lists have the first of `object_count` and of `table_count`.

    `objects` are addresses. Those in `older` have an earlier version that can be read. `tables`
    describe the parts of a catalog. While there are `doubts`, some of it may yet turn up.
    `elsewhere` names the other keepers of which this cluster has lost a piece.
    """

    objects: tuple[str, ...] = ()
    older: tuple[str, ...] = ()
    object_count: Count = 0
    tables: tuple[str, ...] = ()
    table_count: Count = 0
    doubts: tuple[str, ...] = ()
    elsewhere: tuple[str, ...] = ()
    segments: Count = 0
    """How many cannot be read whole. What can be read of them is written anew."""


class GiveUp(Request[Losses]):
    """Lists what cannot be decoded of the namespaces kept here. With `confirm`, drops it."""

    seconds: ClassVar[float] = _WEEK_SECONDS
    confirm: bool = False


class Compacted(Value):
    before: Usage
    after: Usage


class Compact(Request[Compacted]):
    seconds: ClassVar[float] = _WEEK_SECONDS


class Replaced(Value):
    members: tuple[Count, ...]
    outstanding: tuple[str, ...]


class ReplaceMembers(Request[Replaced]):
    """Adopt an empty member at `place`, or at its configured one; with no `index`, all missing."""

    seconds: ClassVar[float] = _WEEK_SECONDS
    index: Count | None = None
    place: str = ""
    wait: bool = False


class Meet(Request[Done]):
    """Exchange gossip with whichever peer is at `address`."""

    address: str


class Joined(Value):
    neighbors: tuple[str, ...]
    problems: tuple[str, ...]


class Join(Request[Joined]):
    """Learn the network from `address`, and negotiate with `neighbors`, or with enough peers."""

    seconds: ClassVar[float] = 3600.0
    address: str
    neighbors: tuple[str, ...] | None = None


class Link(Request[Done]):
    seconds: ClassVar[float] = 120.0
    peer: str


class Unlink(Request[Done]):
    seconds: ClassVar[float] = 120.0
    peer: str


class Succession(Value):
    """`lost` are the addresses of the objects that were given up, or the first of them.

    Those in `older` are back at an earlier version. `notes` say what else may be missing.
    """

    heir: str
    lost: tuple[str, ...] = ()
    lost_objects: Count = 0
    lost_tables: Count = 0
    older: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class Leave(Request[Succession]):
    """Answered once the heir keeps the namespaces. The data follows in the background."""

    seconds: ClassVar[float] = _WEEK_SECONDS
    heir: str = ""


class Evict(Request[Succession]):
    """Peers that were lost together are named together, so that none waits for another's vote."""

    seconds: ClassVar[float] = _WEEK_SECONDS
    peers: Annotated[tuple[str, ...], msgspec.Meta(min_length=1, max_length=256)]
    give_up: bool = False


class Split(Request[Done]):
    """Begins to give half of the cluster, or this k, r and delta of it, to a new peer."""

    name: str
    home: str
    k: Count | None = None
    r: Count | None = None
    delta: Count | None = None
    listen: str = ""
    advertise: str = ""
    disks: tuple[str, ...] = ()
    """Those of a pool that the new peer is to have."""


class Follow(Request[Outstanding]):
    """What is left of a leave, an eviction of `peer`, or a split. An error if it has failed."""

    operation: Literal["leave", "evict", "split"]
    peer: str = ""
