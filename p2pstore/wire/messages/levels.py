"""Adding and withdrawing cycles. A client plans the change, and its peer passes it on."""

from typing import ClassVar, Literal

from p2pstore.code.layout.cycles import Cycle
from p2pstore.model.codec import Count, Id, Value
from p2pstore.wire.messages.mesh import PeerRecord
from p2pstore.wire.request import Done, Request


class Description(Value):
    """`objection` says why the peer would join no cycle now. `left` counts its `work` on cycles."""

    record: PeerRecord
    delays: dict[Id, Count] = {}  # noqa: RUF012 (msgspec copies the default)
    objection: str = ""
    work: tuple[str, ...] = ()
    left: Count = 0


class Describe(Request[Description]):
    seconds: ClassVar[float] = 30.0


class Enlist(Request[Done]):
    """Each step is taken by all the cycle's peers before any takes the next."""

    cycle: Cycle
    step: Literal["reserve", "propose", "rely"] = "reserve"


class Withdraw(Request[Done]):
    """Notes that an operator has given up the cycle. With `close`, the receiver then ends it."""

    cycle: Cycle
    close: bool = False


class Layout(Value):
    peers: tuple[Description, ...]
    more: bool


class GetLayout(Request[Layout]):
    """A page of the peers, by id. One that does not answer is described from gossip."""

    seconds: ClassVar[float] = 600.0
    after: str = ""


class SetCycle(Request[Done]):
    """Answered once every peer of the cycle has agreed to it, or one has begun to withdraw it."""

    seconds: ClassVar[float] = 600.0
    cycle: Cycle
    wanted: bool
