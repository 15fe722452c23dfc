"""Makes two peers neighbors, or partners in a cycle that both have enlisted in.

The proposer durably reserves its columns before it asks, and the other side stores the agreement
before it accepts. If the answer is lost, the proposer asks again and gets the same one.
"""

import logging

import trio

from p2pstore.code.layout import berths
from p2pstore.code.layout.berths import Berths
from p2pstore.code.layout.cycles import Cycle
from p2pstore.errors import InvalidError, NotFoundError, P2PStoreError, RefusedError
from p2pstore.mesh.agreements import releases, terms
from p2pstore.mesh.agreements.berthing import Berthing
from p2pstore.mesh.agreements.book import Agreements
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.model import codec
from p2pstore.runtime import tasks
from p2pstore.runtime.workers import Duty, Worker, Workers
from p2pstore.wire.messages.mesh import (
    Accepted,
    Agreement,
    Answer,
    Countered,
    Declined,
    PeerRecord,
    Propose,
)
from p2pstore.wire.transport.links import Links
from p2pstore.wire.transport.server import Incoming, Routes

log = logging.getLogger(__name__)

_RETRY_SECONDS = 2.0


class Negotiator:
    """Both sides of a negotiation: it proposes with `link`, and answers others' proposals.

    Its worker repeats each proposal that is still unanswered, also after a restart.
    """

    def __init__(
        self, directory: Directory, agreements: Agreements, links: Links, workers: Workers
    ) -> None:
        self.held_until: dict[str, float] = {}
        """For each partner that may still be enlisting, when the worker may first propose to it."""
        self._directory = directory
        self._agreements = agreements
        self._links = links
        self._berthing = Berthing(directory, links)
        self._proposing: tasks.Locks[str] = tasks.Locks()
        workers.add(Worker("repeating proposals", Duty.WATCH, self._repeat, _RETRY_SECONDS))

    def add_routes(self, routes: Routes) -> None:
        routes.add(Propose, self._on_propose)
        self._berthing.add_routes(routes)

    async def _repeat(self) -> None:
        """Send again each proposal that was never answered."""
        for agreement in self._agreements.all:
            due = self.held_until.get(agreement.peer, 0.0) <= trio.current_time()
            if agreement.takes is None and due:
                try:
                    await self.link(agreement.peer, resume=True)
                except P2PStoreError as error:
                    log.debug("a proposal is not settled: %s", error)

    async def link(self, peer: str, *, resume: bool = False) -> None:
        """Make `peer` a neighbor, and return once it is one.

        Raises RefusedError if either side declines, NotFoundError if the peer is unknown, and
        InvalidError if it is this one. If the peer cannot be reached, the proposal stays stored
        and is repeated. With `resume`, it only settles a stored proposal, which may be a cycle's.
        """
        other = self._directory.record(peer)
        if other is None:
            raise NotFoundError(f"the peer {peer} is not known here yet")
        if peer == self._directory.me:
            raise InvalidError(f"{other.name} cannot be its own neighbor")
        async with self._proposing[peer]:
            agreement = self._agreements.get(peer) if resume else await self._reserve(other)
            if not agreement:
                return
            if agreement.closing:
                raise RefusedError(f"{other.name} is still being unlinked: `sync`, and try again")
            if agreement.cycle and not resume:
                raise RefusedError(
                    f"{other.name} is a partner in a cycle: `unlink` withdraws that cycle, and "
                    "then the two can be linked"
                )
            if agreement.takes is not None:
                return
            answer = await self._propose(agreement)
            if isinstance(answer, Countered) and await self._adopt(answer):
                answer = await self._propose(agreement)
            await self._conclude(other, answer)

    async def _reserve(self, other: PeerRecord) -> Agreement:
        """Return the agreement with `other`, first storing a proposal if there is none."""
        pair = None if self._agreements.get(other.id) else await self._berthing.with_helper(other)
        async with self._agreements.deciding():
            if existing := self._agreements.get(other.id):
                return existing
            columns = self._assign(self._directory.record(other.id) or other, pair)
            if isinstance(columns, Declined):
                raise RefusedError(f"cannot link to {other.name}: {columns.message}")
            await self._directory.save()
            await self._agreements.put(
                reserved := Agreement(other.id, columns, divisions=other.terms.divisions)
            )
            return reserved

    async def _propose(self, agreement: Agreement) -> Answer:
        assert agreement.takes is None
        request = Propose(self._directory.signed, agreement.gives, agreement.cycle)
        return await self._links.call(agreement.peer, request)

    async def _adopt(self, counter: Countered) -> bool:
        """Change to the block size of a counter-offer if this peer still can. True if it did."""
        async with self._agreements.deciding():
            own = self._agreements.terms
            # Another unanswered proposal may already have been accepted, at the present size.
            alone = len(self._agreements.all) == 1
            if not (alone and own.min_block_bytes <= counter.block_bytes <= own.max_block_bytes):
                return False
            await self._agreements.set_block(counter.block_bytes)
            return True

    async def _conclude(self, other: PeerRecord, answer: Answer) -> None:
        """Seal the proposal if it was accepted. Otherwise remove it, and raise RefusedError."""
        async with self._agreements.deciding():
            agreement = self._agreements.get(other.id)
            if agreement is None:
                raise RefusedError(f"{other.name} is no longer in the network")
            if agreement.takes is not None:  # The other side proposed at the same time.
                return
            if isinstance(answer, Accepted):
                self._check_columns(other, answer.columns, agreement.cycle)
                self._directory.merge([answer.record])
                await self._seal(other, codec.replace(agreement, takes=answer.columns))
                return
            await self._agreements.remove(other.id)
        reason = answer.message if isinstance(answer, Declined) else "block size: no common size"
        raise RefusedError(f"{other.name} refused: {reason}")

    async def _on_propose(self, request: Propose, incoming: Incoming) -> Answer:
        """Answer a proposal, and store the agreement before accepting it.

        A repeat of one that was accepted gets the same columns. If both sides propose at once,
        each answers with the columns that it has reserved.
        """
        other = self._directory.verify_record(request.record)
        if other.id != incoming.sender or other.id == self._directory.me:
            raise InvalidError("a peer proposes only for itself, and only to others")
        self._directory.lineage.learn(other.terms.divisions)
        async with self._agreements.deciding():
            existing = self._agreements.get(other.id)
            if other.terms.divisions != self._directory.lineage.ancestry(other.id):
                raise InvalidError(f"{other.name} has been split since it proposed")
            if request.cycle != (existing and existing.cycle):
                return Declined("other-cycle", "the two sides are not enlisted in the same cycle")
            if existing and existing.takes is not None:
                if existing.closing or existing.takes != request.columns:
                    return Declined("unlinking", "an earlier agreement has yet to end")
                columns: bytes | Declined = existing.gives
            elif set(self._directory.named(other.name)) - {other.id}:
                return Declined("name-taken", f"another peer is already named {other.name}")
            elif objection := terms.compare_blocks(self._directory.own, other):
                return objection
            else:
                pair = berths.in_answer(self._berthing.own, request.columns)
                columns = existing.gives if existing else self._assign(other, pair)
            if isinstance(columns, Declined):
                return columns
            self._check_columns(other, request.columns, request.cycle)
            self._directory.merge([request.record])
            await self._directory.save()
            sealed = Agreement(
                other.id, columns, request.columns, False, other.terms.divisions, request.cycle
            )
            if sealed != existing:
                await self._seal(other, sealed)
        return Accepted(columns, self._directory.signed)

    def _check_columns(self, other: PeerRecord, columns: bytes, cycle: Cycle | None) -> None:
        """Raise InvalidError unless `other` offers the right number of distinct, spare columns.

        After a change of code they may be too few, as they were reserved for an earlier δ. The
        other side's `Widener` then adds the rest.
        """
        own = self._agreements.terms
        free = {*columns} - {*terms.parameters_of(other.terms).used_indicators}
        most = cycle.gamma if cycle else own.delta
        least = 0 if own.recodes and not cycle else most
        if not least <= len(free) == len(columns) <= most:
            raise InvalidError(f"the columns that {other.name} offers do not fit its matrix")

    def _assign(self, other: PeerRecord, pair: Berths | None) -> bytes | Declined:
        """Return this peer's columns for `other`, or a refusal, as when either is departing."""
        for record in (self._directory.own, other):
            if record.id in self._directory.departures:
                return Declined("departing", f"{record.name} is leaving the network, or has left")
        if objection := releases.objection(self._directory, other):
            return objection
        own, find = self._directory.own, self._directory.record
        return terms.assign_columns(own, self._agreements.all, other, pair, find)

    async def _seal(self, other: PeerRecord, agreement: Agreement) -> None:
        assert agreement.takes is not None
        await self._agreements.put(agreement)
        log.info("%s is a %s", other.name, "partner" if agreement.cycle else "neighbor")
