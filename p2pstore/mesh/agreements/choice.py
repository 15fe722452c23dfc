"""Chooses the code of a new pool whose operator named none, as pure functions.

Nobody has said how much the sites will store, so they are taken to store alike. Equal k is then
cheapest. A network is taken to reach three sites, since two can do no better than copies.
"""

from collections.abc import Sequence
from typing import NamedTuple

from p2pstore.code import pooling
from p2pstore.code.parameters import Parameters
from p2pstore.mesh.agreements import ledger, releases, terms
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.wire.messages.mesh import Terms

_MAX_FOUNDING_DELTA = 4
_MAX_NEIGHBORS = 15


class Offer(NamedTuple):
    """A peer that the newcomer can link to, and the equations it lacks to survive its own loss."""

    id: str
    terms: Terms
    short: int


class Choice(NamedTuple):
    """`needy` are the peers to link to for their sake, whether or not the newcomer needs them."""

    code: Parameters
    needy: tuple[str, ...]


def in_network(directory: Directory, disks: int, named: Sequence[str] | None) -> Choice:
    """Return the choice for a newcomer, from a visitor's `directory`.

    It will link to the `named` peers and no others, or else to any that is alive and has room.
    Raises a NotFoundError if a name is unknown.
    """
    peers = [record for record in directory.records if record.id != directory.me]
    staying = [record for record in peers if record.id not in directory.departures]
    if named is None:
        linkable = [
            record
            for record in staying
            if directory.alive(record.id)
            and len(directory.neighbors(record.id)) < record.terms.max_neighbors
        ]
    else:
        wanted = {*map(directory.find, named)}
        linkable = [record for record in staying if record.id in wanted]
    offers = [
        Offer(
            r.id, r.terms, max(0, r.terms.k - ledger.equations(r.agreements, directory.departures))
        )
        for r in linkable
    ]
    most = terms.most_members(max((r.terms.block_bytes for r in linkable or peers), default=1))
    found = for_newcomer(
        disks, offers, most, is_second=len(staying) == 1, lean=not releases.outdated(peers)
    )
    return found if named is None else Choice(found.code, ())


def for_founder(disks: int, most: int) -> Parameters:
    """Return a code with which three such sites survive any one. `most` limits k + r.

    From four disks on it has a slot for each, at most, and survives one of them alone.
    """
    delta = max(1, min((disks - 1) // 3, _MAX_FOUNDING_DELTA))
    return _fitted(disks, 2 * delta, delta, most, lean=True)


def for_newcomer(
    disks: int, offers: Sequence[Offer], most: int, *, is_second: bool, lean: bool
) -> Choice:
    """Return a code with which the newcomer survives its loss, and the `offers` do, if any can.

    The second peer of a network leaves half of that to a third. Unless `lean`, δ stays below r.
    """
    if not offers:
        usual = for_founder(disks, most)
        return Choice(_fitted(disks, usual.k, usual.delta, most, lean=lean), ())
    needy = sorted((o for o in offers if o.short), key=lambda o: -o.short)[:_MAX_NEIGHBORS]
    lent = sorted((o.terms.delta for o in offers), reverse=True)[:_MAX_NEIGHBORS]
    lenders = 2 if is_second else len(lent)
    k = max(1, min(max(o.terms.k for o in offers), sum(lent) * (1 + is_second)))
    # Besides what is lacking, it lends its share of what it borrows, for those that come later.
    lacking = -(-max(o.short for o in offers) // (1 + is_second))
    code = _fitted(disks, k, max(lacking, -(-k // lenders)), most, lean=lean)
    return Choice(code, tuple(o.id for o in needy))


def _fitted(disks: int, k: int, delta: int, most: int, *, lean: bool) -> Parameters:
    """Add the parity to survive a disk alone, if that is cheap, and shrink to `most` slots.

    It is cheap if it adds no more than half of k, or of δ.
    """
    while True:
        cheap = range(1, max(k, delta) // 2 + 1)
        enough = (d0 for d0 in cheap if pooling.tolerance(k + delta + d0, d0, disks))
        d0 = next(enough, 0 if lean and delta else 1)
        if k + delta + d0 <= most or (k, delta) == (1, 0):
            return Parameters(k, delta + d0, delta)
        k, delta = (k - 1, delta) if k > max(delta, 1) else (k, delta - 1)
