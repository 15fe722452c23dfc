"""Gossip and negotiation, between peers."""

from typing import Annotated, ClassVar, TypeAlias

import msgspec

from p2pstore.code.layout.cycles import Cycle
from p2pstore.model.codec import Count, Id, Indicators, Value
from p2pstore.model.lineage import Division
from p2pstore.model.spans import Span
from p2pstore.wire.request import Done, Request


class Terms(Value):
    """A peer's code parameters, and the limits within which it will agree to cooperate.

    A half of a split has its `indicators`, and the `divisions` that led to it. A peer that has
    changed its code has `indicators` too, and counts those changes in `recodes`.
    """

    k: Count
    r: Count
    delta: Count
    block_bytes: Count
    min_block_bytes: Count
    max_block_bytes: Count
    max_neighbors: Count
    indicators: Indicators = b""
    divisions: tuple[Division, ...] = ()
    recodes: Count = 0


class Agreement(Value):
    """`gives` are the columns of this peer's cross parities for `peer`, and `takes` the reverse.

    While a proposal is unanswered, `takes` is None and `gives` is reserved. One that is `closing`
    takes no more folds, and ends when none is left. `divisions` are `peer`'s that it allows for.
    With a `cycle`, `peer` is one of the two partners in it, and not a neighbor.
    """

    peer: Id
    gives: Indicators
    takes: Indicators | None = None
    closing: bool = False
    divisions: tuple[Division, ...] = ()
    cycle: Cycle | None = None


class PeerRecord(Value, tag="peer", tag_field="kind"):
    """What a peer says of itself. The highest incarnation holds, then recodes, then version.

    `life` is the version at which its daemon started. `capabilities` are what that understands.
    `spoiled` are the rows in which it has a piece that cannot be decoded.
    """

    id: Id
    name: str
    version: Count
    address: str
    terms: Terms
    agreements: tuple[Agreement, ...]
    incarnation: Count = 0
    life: Count = 0
    capabilities: tuple[str, ...] = ()
    spoiled: tuple[Span, ...] = ()


class Silence(Value, tag="silence", tag_field="kind"):
    """The signer could not reach `peer` at `version`. A higher version refutes it.

    `peer` is suspected first, and `declared` dead if it does not refute that in time.
    """

    peer: Id
    version: Count
    declared: bool = False


class Departure(Value, tag="departure", tag_field="kind"):
    """`heir` keeps `peer`'s namespaces from now on, with segment numbers from `epoch`.

    `peer`'s own namespace has nothing left in the first `vacated` clusters of its line of heirs.
    `emptied`: `peer`'s cluster holds no piece. `final`: it takes no part in the network any more.
    None of this is ever taken back.
    """

    peer: Id
    heir: Id
    epoch: Count
    vacated: Count = 0
    emptied: bool = False
    final: bool = False


class Signed(Value):
    """A PeerRecord, Silence or Departure, exactly as it was signed."""

    body: bytes
    signature: bytes
    certificate: bytes


class Digests(Value):
    """One digest for each bucket of ids, end to end. Empty if the two directories agree."""

    buckets: bytes = b""


class Compare(Request[Digests]):
    seconds: ClassVar[float] = 15.0
    times_link: ClassVar[bool] = True
    digest: bytes


class Marks(Value):
    """For each peer, a hash of what is known of it."""

    marks: dict[Id, bytes]


class ListMarks(Request[Marks]):
    seconds: ClassVar[float] = 30.0
    buckets: Annotated[bytes, msgspec.Meta(max_length=256)]


class Statements(Value):
    statements: tuple[Signed, ...]


class Exchange(Request[Statements]):
    """With `save`, the statements are on disk before the reply."""

    seconds: ClassVar[float] = 30.0
    statements: tuple[Signed, ...]
    wanted: tuple[Id, ...]
    save: bool = False


class Ping(Request[Done]):
    """Fails unless the receiver, or through it `peer`, answers."""

    seconds: ClassVar[float] = 25.0
    peer: Id | None = None


class Accepted(Value, tag="accept", tag_field="answer"):
    columns: Indicators
    record: Signed


class Countered(Value, tag="counter", tag_field="answer"):
    block_bytes: Count


class Declined(Value, tag="refuse", tag_field="answer"):
    reason: str
    message: str


Answer: TypeAlias = Accepted | Countered | Declined


class Propose(Request[Answer]):
    """Asks to become neighbors. `columns` are those of the proposer's B for the other side.

    With a `cycle`, which both must have enlisted in, it asks to become partners.
    """

    seconds: ClassVar[float] = 60.0
    record: Signed
    columns: Indicators
    cycle: Cycle | None = None


class Standing(Value):
    """The replier's side of its agreement with the caller.

    `busy`: something may still be folded, on either side. `ready`: it can do without the caller.
    """

    agreement: Agreement | None
    record: Signed
    busy: bool
    ready: bool
    departure: Departure | None = None


class Review(Request[Standing]):
    """`agreement` is the caller's side. If the other differs, the receiver reviews it too."""

    seconds: ClassVar[float] = 30.0
    agreement: Agreement | None
    record: Signed
    departure: Departure | None = None


class Vote(Value):
    """The heir that the replier has promised to accept, and the departure, if that has begun."""

    heir: Id | None = None
    departure: Departure | None = None


class Claim(Request[Vote]):
    """Asks for a promise to accept only `heir` as `peer`'s. With no `heir`, gives one back."""

    seconds: ClassVar[float] = 60.0
    peer: Id
    heir: Id | None


class Renounce(Request[Vote]):
    """Asks a promised heir to give up its claim to `peer`, unless it is acting on it."""

    seconds: ClassVar[float] = 600.0
    peer: Id
