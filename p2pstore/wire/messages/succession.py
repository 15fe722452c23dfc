"""Between a peer that is leaving or evicting, and those that it affects."""

from typing import ClassVar

from p2pstore.model.codec import Count, Id, Value
from p2pstore.wire.messages.control import Losses
from p2pstore.wire.request import Request


class Transfer(Value):
    """An upload or download under way. `extents` are an upload's, by offset in the object."""

    owner: Id
    lease: bytes
    reads: Count | None
    spread: bool
    extents: tuple[tuple[Count, Count, Count, Count], ...]


class Room(Value):
    """How many more bytes of pieces the replier's cluster can take."""

    free_bytes: Count


class Bequeath(Request[Room]):
    """Refused by a peer that cannot be an heir now. It holds `transfers` ready to go on with."""

    seconds: ClassVar[float] = 60.0
    transfers: tuple[Transfer, ...] = ()


class Vetted(Value):
    """`owners` have a piece of the departing cluster's in the replier's parity."""

    owners: tuple[Id, ...]


class Vet(Request[Vetted]):
    """Refused unless the receiver could read, and has room for, what it keeps in `cluster`."""

    seconds: ClassVar[float] = 24 * 3600.0
    cluster: Id


class Forecast(Value):
    """What a lost peer would come back without. `notes` say what else may be missing."""

    losses: Losses
    notes: tuple[str, ...] = ()


class Assess(Request[Forecast]):
    """Asks what cannot be decoded of the namespaces that the silent `peer` keeps."""

    seconds: ClassVar[float] = 120.0
    peer: Id
