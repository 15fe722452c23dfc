"""Finds this peer a berth that no other has, also when several join at once.

A berth is a share of the field from which an agreement's columns follow: `code.layout.berths`
explains it. A peer with agreements has the berth that they show. Any other claims one from every
peer that it knows, one after another in the order of their ids, so two claims to one berth meet at
the first peer that both ask. Claims are kept in memory, for long enough that agreements show them.

No agreement depends on this succeeding. Without a berth, or with one that another peer has too
after a partition, columns are drawn and tested by rank.
"""

from collections import Counter, defaultdict
from contextlib import suppress

import trio

from p2pstore.code.layout import berths
from p2pstore.code.layout.berths import Berths
from p2pstore.errors import InvalidError, P2PStoreError
from p2pstore.mesh.agreements.terms import parameters_of
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.wire import capabilities
from p2pstore.wire.messages.berths import Berth, ClaimBerths, GetBerth, Occupied
from p2pstore.wire.messages.mesh import PeerRecord
from p2pstore.wire.transport.links import Links
from p2pstore.wire.transport.server import Incoming, Routes

_CLAIMING_SECONDS = 20.0
_USABLE_SECONDS = 120.0
_REMEMBERED_SECONDS = 2 * _USABLE_SECONDS


class Berthing:
    """Claims a berth for this peer when one is needed, and answers the claims of others."""

    def __init__(self, directory: Directory, links: Links) -> None:
        self._directory = directory
        self._links = links
        self._won: tuple[int, float] | None = None
        """This peer's berth while no agreement shows it, and until when it may be used."""
        self._claims: dict[str, tuple[tuple[int, ...], float]] = {}
        self._claiming = trio.Lock()

    def add_routes(self, routes: Routes) -> None:
        routes.add(GetBerth, self._on_get_berth)
        routes.add(ClaimBerths, self._on_claim)

    @property
    def own(self) -> int | None:
        """This peer's first berth: the one that its agreements show, or a recent claim, or None."""
        won = self._won[0] if self._won and trio.current_time() < self._won[1] else None
        return _shown([self._directory.own]).get(self._directory.me, won)

    async def with_helper(self, other: PeerRecord) -> Berths | None:
        """Return this peer's berth and `other`'s, or None unless they can have different ones.

        Either side may first have to claim one, which takes a call to every peer.
        """
        if capabilities.BERTHS not in other.capabilities or not _needed(self._directory.own):
            return None
        try:
            theirs = (await self._links.call(other.id, GetBerth())).first
        except P2PStoreError:  # If it matters, the proposal fails in the same way.
            return None
        if theirs is None or (own := await self._take()) is None or own == theirs:
            return None
        return Berths(own, theirs)

    async def _take(self) -> int | None:
        """Return this peer's berth, first claiming one if it has none and the network is small."""
        with trio.move_on_after(_CLAIMING_SECONDS):
            async with self._claiming:
                if self.own is None and len(self._directory.records) <= berths.MAX_PEERS:
                    await self._claim()
        return self.own

    async def _claim(self) -> None:
        """Claim the lowest free berths from every peer, and start again after each objection."""
        count, occupied = _needed(self._directory.own), self._occupied(self._directory.me)
        silent: set[str] = set()
        while (first := berths.lowest_free(count, occupied)) is not None:
            wanted = tuple(range(first, first + count))
            for record in self._directory.records:
                occupied |= await self._ask(record, wanted, silent)
                if not occupied.isdisjoint(wanted):
                    break
            else:
                self._won = first, trio.current_time() + _USABLE_SECONDS
                return

    async def _ask(self, record: PeerRecord, wanted: tuple[int, ...], silent: set[str]) -> set[int]:
        """Put a claim to one peer, and return the berths that it knows to be others'.

        A peer that cannot be asked objects to nothing. One that fails is added to `silent`.
        """
        peer = record.id
        if peer == self._directory.me:
            return self._note(peer, wanted)
        if (
            capabilities.BERTHS in record.capabilities
            and peer not in silent
            and self._directory.alive(peer)
        ):
            with trio.move_on_after(ClaimBerths.seconds), suppress(P2PStoreError):
                return {*(await self._links.call(peer, ClaimBerths(wanted))).berths}
            silent.add(peer)
        return set()

    def _note(self, claimant: str, wanted: tuple[int, ...]) -> set[int]:
        """Return the berths that others than `claimant` hold, and note its claim if it is to none.

        Any earlier claim of its own is forgotten.
        """
        now = trio.current_time()
        self._claims = {p: c for p, c in self._claims.items() if p != claimant and now < c[1]}
        occupied = self._occupied(claimant)
        if wanted and occupied.isdisjoint(wanted):
            self._claims[claimant] = wanted, now + _REMEMBERED_SECONDS
        return occupied

    def _occupied(self, but: str) -> set[int]:
        """Return the berths that any peer except `but` has or claims. It reads every record."""
        directory, now = self._directory, trio.current_time()
        records = {record.id: record for record in directory.records}
        held = {p: {*claimed} for p, (claimed, until) in self._claims.items() if now < until}
        for peer, first in _shown([*records.values()]).items():
            count = _needed(records[peer]) if peer in records else 1
            held.setdefault(peer, set()).update(range(first, min(first + count, berths.BERTHS)))
        gone = directory.departures.is_final
        return {
            berth for peer, own in held.items() if peer != but and not gone(peer) for berth in own
        }

    async def _on_get_berth(self, _request: GetBerth, _incoming: Incoming) -> Berth:
        return Berth(await self._take())

    async def _on_claim(self, request: ClaimBerths, incoming: Incoming) -> Occupied:
        return Occupied(tuple(sorted(self._note(incoming.sender, request.berths))))


def _needed(record: PeerRecord) -> int:
    """Return how many berths a peer's code takes, or 0 if it can use none."""
    try:
        return berths.needed(parameters_of(record.terms))
    except InvalidError:  # A later release may allow codes that this one does not.
        return 1


def _shown(records: list[PeerRecord]) -> dict[str, int]:
    """Return the first berth of each peer that these records' agreements show one for.

    Where they disagree, the berth that most of them show wins.
    """
    votes = defaultdict[str, Counter[int]](Counter)
    for record in records:
        for agreement in record.agreements:
            if pair := berths.of_agreement(agreement.gives, agreement.takes or b""):
                votes[record.id][pair.giver] += 1
                votes[agreement.peer][pair.helper] += 1
    return {peer: counted.most_common(1)[0][0] for peer, counted in votes.items()}
