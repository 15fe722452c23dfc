"""What a peer has agreed to and promised, and pure functions of that, such as a split's effect."""

from collections import Counter
from collections.abc import Callable, Container, Iterable

from p2pstore.code.layout.cycles import Cycle
from p2pstore.model import codec, envelope
from p2pstore.model.codec import Count, Id, Value
from p2pstore.model.lineage import Division, Lineage
from p2pstore.wire.messages.mesh import Agreement, Departure

MAGIC = b"P2AG"


class Ledger(Value):
    """The contents of a home's `agreements` file.

    | Field         | Meaning                                                                 |
    |---------------|-------------------------------------------------------------------------|
    | `block_bytes` | The block size, which neighbors share                                   |
    | `agreements`  | This peer's side of each agreement                                      |
    | `wanted`      | How many equations about each piece others should hold, whoever departs |
    | `promises`    | For a departing neighbor, the only heir that this peer will vote for    |
    | `departure`   | This peer's own                                                         |
    | `awaited`     | The peers that have yet to say that every piece of theirs is folded     |
    |               | here. Until then, what is held here says nothing of what they have      |
    | `unaccounted` | The members were rebuilt with nobody to vouch for the list of this      |
    |               | cluster's own pieces                                                    |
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
    """Return the cycles in which these agreements cover both partners."""
    counts = Counter(agreement.cycle for agreement in agreements)
    return [cycle for cycle, count in counts.items() if cycle and count == 2]


def equations(agreements: Iterable[Agreement], departing: Container[str]) -> int:
    """Return Σδ + Σγ: how many equations about each piece will go on being held elsewhere.

    Only open agreements count, with peers that are not `departing`. A cycle counts only if both
    of its agreements do, and none of its peers is departing.
    """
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
    """Return the open agreements whose cycle has lost a peer, a partner or a link within a side.

    `agreements` are those of the peer `me`, and only the links of `me` are examined.
    """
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
    """Return the side that matches `peer`'s sealed agreement `theirs`. `divisions` are `peer`'s."""
    assert theirs.takes is not None
    return Agreement(peer, theirs.takes, theirs.gives, theirs.closing, divisions, theirs.cycle)


def after_splits(agreement: Agreement, lineage: Lineage) -> list[Agreement]:
    """Return what an agreement becomes after those splits of the other side that it has missed.

    That is one agreement with each resulting cluster, which share the columns that it `gives`.
    An agreement of a cycle stays one, and is closed if it was sealed.
    """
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
    """Return the ledger of one half of the last split in `history`.

    The half keeps every agreement, with its share of what they take, and gains one with the other.
    """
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
