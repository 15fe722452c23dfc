"""What a peer has agreed to and promised, and how a split changes that. Pure functions."""

from collections import Counter
from collections.abc import Callable, Container, Iterable

from p2pstore.code.layout.cycles import Cycle
from p2pstore.model import codec, envelope
from p2pstore.model.codec import Count, Id, Value
from p2pstore.model.lineage import Division, Lineage
from p2pstore.wire.messages.mesh import Agreement, Departure

MAGIC = b"P2AG"


class Ledger(Value):
    """`wanted` is how many equations about each piece others should hold, whoever departs.

    `promises` name, for a departing neighbor, the only heir that this peer will vote for.
    `departure` is this peer's own. The `awaited` have yet to say that every piece of theirs is
    folded here, so what is held here says nothing of what they have. `unaccounted`: the members
    were rebuilt with nobody to vouch for the list of this cluster's own pieces.
    """

    block_bytes: Count
    agreements: tuple[Agreement, ...] = ()
    wanted: Count = 0
    promises: dict[Id, Id] = {}  # noqa: RUF012 (msgspec copies the default)
    departure: Departure | None = None
    awaited: tuple[Id, ...] = ()
    unaccounted: bool = False

    def pack(self) -> bytes:
        return envelope.wrap(MAGIC, self)


def whole_cycles(agreements: Iterable[Agreement]) -> list[Cycle]:
    """Those that these agreements cover with both partners."""
    counts = Counter(agreement.cycle for agreement in agreements)
    return [cycle for cycle, count in counts.items() if cycle and count == 2]


def equations(agreements: Iterable[Agreement], departing: Container[str]) -> int:
    """Σδ + Σγ: how many equations about each piece will go on being held elsewhere."""
    lasting = [
        a
        for a in agreements
        if a.takes is not None
        and not a.closing
        and not any(peer in departing for peer in (a.cycle.peers if a.cycle else [a.peer]))
    ]
    deltas = sum(len(agreement.gives) for agreement in lasting if not agreement.cycle)
    return deltas + sum(cycle.gamma for cycle in whole_cycles(lasting))


def broken(
    me: str, agreements: Iterable[Agreement], gone: Callable[[str], bool]
) -> list[Agreement]:
    """The open agreements whose cycle has lost a peer, a partner or a link within its side."""
    standing = {a.peer: a for a in agreements if not a.closing}

    def is_whole(cycle: Cycle) -> bool:
        expected = dict.fromkeys({*cycle.side(me)} - {me}) | dict.fromkeys(
            cycle.partners(me), cycle
        )
        return not any(map(gone, cycle.peers)) and all(
            peer in standing and standing[peer].cycle == kind for peer, kind in expected.items()
        )

    sealed = (agreement for agreement in standing.values() if agreement.takes is not None)
    return [a for a in sealed if a.cycle and not is_whole(a.cycle)]


def mirrored(theirs: Agreement, peer: str, divisions: tuple[Division, ...]) -> Agreement:
    """The other side of `peer`'s agreement. `divisions` are `peer`'s."""
    assert theirs.takes is not None
    return Agreement(peer, theirs.takes, theirs.gives, theirs.closing, divisions, theirs.cycle)


def after_splits(agreement: Agreement, lineage: Lineage) -> list[Agreement]:
    """One agreement with each cluster that has come of the other side."""
    missed = lineage.ancestry(agreement.peer)[len(agreement.divisions) :]
    if not missed:
        return [agreement]
    if agreement.cycle:  # The other side ended it before it split.
        ancestry, sealed = lineage.ancestry(agreement.peer), agreement.takes is not None
        return [codec.replace(agreement, closing=sealed, divisions=ancestry)]
    division = missed[0]
    halves = (
        codec.replace(
            agreement,
            peer=side,
            gives=division.share(agreement.gives, side),
            divisions=(*agreement.divisions, division),
        )
        for side in division.sides
    )
    return [final for half in halves for final in after_splits(half, lineage)]


def of_half(whole: Ledger, history: tuple[Division, ...], side: str) -> Ledger:
    """The ledger of one half of the last split in `history`."""
    division = history[-1]
    other = division.other(side)
    inherited = (
        codec.replace(old, takes=old.takes and division.share(old.takes, side))
        for old in whole.agreements
    )
    mutual = Agreement(
        other, division.columns_for(other), division.columns_for(side), divisions=history
    )
    wanted = min(whole.wanted, division.half(side).k)
    return codec.replace(whole, agreements=(*inherited, mutual), wanted=wanted)
