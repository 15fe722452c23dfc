"""Between peers that are about to negotiate, and choose their columns by berths."""

from typing import Annotated, ClassVar, TypeAlias

import msgspec

from p2pstore.model.codec import Value
from p2pstore.wire.request import Request

BerthNumber: TypeAlias = Annotated[int, msgspec.Meta(ge=0, le=15)]


class Berth(Value):
    """The first of the replier's berths, if it has or can get any."""

    first: BerthNumber | None = None


class GetBerth(Request[Berth]):
    seconds: ClassVar[float] = 30.0


class Occupied(Value):
    """The berths that the replier knows to be others'. A claim to none of them has been noted."""

    berths: Annotated[tuple[BerthNumber, ...], msgspec.Meta(max_length=16)]


class ClaimBerths(Request[Occupied]):
    """It replaces any earlier claim of the caller's."""

    seconds: ClassVar[float] = 5.0
    berths: Annotated[tuple[BerthNumber, ...], msgspec.Meta(max_length=16)]
