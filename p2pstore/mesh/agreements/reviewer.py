"""Ends agreements, and mends any on which the two sides differ.

A message never tells a peer what to do, since it could be an old one. It only prompts the peer to
ask the other side how things stand now, and to act on the answer.
"""

import logging
from typing import Protocol

from p2pstore.code.layout.cycles import Cycle
from p2pstore.errors import InvalidError, P2PStoreError
from p2pstore.mesh.agreements import ledger
from p2pstore.mesh.agreements.book import Agreements
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.model import codec
from p2pstore.runtime import tasks
from p2pstore.runtime.workers import Duty, Worker, Workers
from p2pstore.wire.messages.mesh import Agreement, Review, Standing
from p2pstore.wire.transport.links import Links
from p2pstore.wire.transport.server import Incoming, Routes

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.25


class Parity(Protocol):
    """What the `Reviewer` needs to know from the cluster before an agreement may end."""

    def may_hold(self, peer: str) -> bool:
        """Return whether any piece of `peer` may be folded here. True while that is not known."""

    def has_released(self, peer: str) -> bool:
        """Return whether every piece of this cluster has been unfolded at `peer`."""

    def can_spare_help(self) -> bool:
        """Return whether this peer has done what it can to replace neighbors that are leaving."""


class Reviewer:
    """Compares agreements with their other sides, and closes, removes or recalls them.

    Its worker reviews each peer that it was prompted about, and keeps polling while any agreement
    is ending. `_decide` has the table of what follows from an answer.
    """

    def __init__(
        self,
        directory: Directory,
        agreements: Agreements,
        links: Links,
        parity: Parity,
        workers: Workers,
    ) -> None:
        self.withdrawing = False
        """Whether to end every agreement. A peer that is leaving sets it once it needs none."""
        self.unwanted: set[Cycle] = set()
        """The cycles that an operator has given up, whose help is not looked for elsewhere."""
        self.worker = workers.add(
            Worker("unlinking", Duty.WATCH, self._review_all, rest=_POLL_SECONDS)
        )
        self._parity = parity
        self._directory = directory
        self._agreements = agreements
        self._links = links
        self._due: set[str] = set()

    def add_routes(self, routes: Routes) -> None:
        routes.add(Review, self._on_review)

    def wake_if_broken(self) -> None:
        """Start a pass if any of this peer's cycles is broken."""
        if self.broken():
            self.worker.wake()

    def retry(self) -> None:
        """Start a pass at once if the last one failed. It is called when some peer is back."""
        if self.worker.problem:
            self.worker.wake()

    def prompt(self, peer: str) -> None:
        """Have the agreement with `peer`, or the lack of one, reviewed soon."""
        self._due.add(peer)
        self.worker.wake()

    async def close(self, peer: str) -> None:
        """Durably begin to end the agreement with `peer`, without seeking a replacement for it.

        For a cycle, that last part holds only if it is `unwanted`. Raises InvalidError if there is
        no sealed agreement.
        """
        async with self._agreements.deciding():
            agreement = self._agreements.get(peer)
            if not agreement or agreement.takes is None:
                raise InvalidError(f"{self._directory.name(peer)} is not a neighbor")
            await self._close(agreement, by_choice=True)
        self.prompt(peer)

    async def _close(self, agreement: Agreement, *, by_choice: bool) -> None:
        by_choice = agreement.cycle in self.unwanted if agreement.cycle else by_choice
        await self._agreements.put(codec.replace(agreement, closing=True), by_choice=by_choice)

    def broken(self) -> list[Agreement]:
        """Return this peer's open agreements whose cycle is no longer whole.

        Closing one agreement of a cycle breaks it for the next peer, and so on all round. Each
        stays open until its partner answers: one that is lost may need what is folded here.
        """
        directory = self._directory
        return ledger.broken(directory.me, self._agreements.all, directory.departures.is_final)

    def _ending(self) -> set[str]:
        """Return the peers whose agreements are ending, and so are reviewed in every pass."""
        gone = self._directory.departures.is_final
        ending = (a for a in self._agreements.all if a.closing or self.withdrawing or gone(a.peer))
        return {agreement.peer for agreement in (*ending, *self.broken())}

    async def _review_all(self) -> None:
        """Review every peer that is due, and raise the first error. Those that fail stay due."""
        async with self._agreements.deciding():
            due, self._due = self._due | self._ending(), set()
        problems = []

        async def attempt(peer: str) -> None:
            try:
                await self._review(peer)
            except P2PStoreError as error:
                self._due.add(peer)
                problems.append(error)

        await tasks.gather(attempt, sorted(due))
        if problems:
            raise problems[0]
        if self._ending():
            self.worker.wake()

    async def _review(self, peer: str) -> None:
        """Ask `peer` how things stand, and act on that unless this side has changed meanwhile.

        A peer that has gone for good is not asked. A proposal to it is removed at once, and a
        sealed agreement when its cluster is vacated and none of its pieces may be folded here.
        """
        directory, mine = self._directory, self._agreements.get(peer)
        if directory.departures.is_final(peer):
            async with self._agreements.deciding():
                mine = self._agreements.get(peer)
                over = directory.departures.is_vacated(peer) and not self._parity.may_hold(peer)
                if mine and (mine.takes is None or over):
                    await self._end(peer)
            return
        if mine and mine.takes is None:
            return
        request = Review(mine, directory.signed, directory.departures.get(directory.me))
        standing = await self._links.call(peer, request)
        directory.merge([standing.record])
        directory.learn(standing.departure)
        async with self._agreements.deciding():
            if self._agreements.get(peer) == mine:
                await self._decide(peer, mine, standing)
            else:
                self.prompt(peer)

    async def _decide(self, peer: str, mine: Agreement | None, standing: Standing) -> None:
        """Act on the other side's answer. It is called inside `deciding`.

        | This side | The other side        | And                                     | Then   |
        |-----------|-----------------------|-----------------------------------------|--------|
        | None      | Open                  |                                         | Recall |
        | None      | Closing               | It is busy, or its pieces may be here   | Recall |
        | Open      | None, or closing      |                                         | Close  |
        | Open      | Open                  | Its columns continue this side's        | Widen  |
        | Open      | Open                  | Its columns or its cycle differ         | Close  |
        | Open      | Open                  | This peer is withdrawing; it is ready   | Close  |
        | Open      | Open                  | The cycle is broken                     | Close  |
        | Closing   | None, or proposed     | None of its pieces can be here          | Remove |
        | Closing   | Closing, and not busy | Likewise, and this peer has released it | Remove |

        In every other case nothing changes. In particular, an open side waits for one that is
        only proposed, which has yet to hear that it was accepted.
        """
        assert mine is None or mine.takes is not None, "a proposal is the negotiator's to settle"
        theirs, unheard = standing.agreement, False
        if theirs and theirs.takes is None:
            theirs, unheard = None, True
        if mine is None:
            if theirs and (not theirs.closing or standing.busy or self._parity.may_hold(peer)):
                await self._recall(peer, theirs, standing)
        elif mine.closing:
            done = not theirs or (
                theirs.closing and not standing.busy and self._parity.has_released(peer)
            )
            if done and not self._parity.may_hold(peer):
                await self._end(peer)
        elif not unheard:
            if theirs and theirs.takes is not None and not (theirs.closing or theirs.cycle):
                await self._agreements.widen(peer, theirs.takes, theirs.gives)
                mine = self._agreements.get(peer) or mine
            dismissed = self.withdrawing and standing.ready
            if not _match(mine, _widened(theirs, mine)) or dismissed or mine in self.broken():
                chosen = bool(theirs and theirs.closing and not standing.departure)
                await self._close(mine, by_choice=chosen)

    async def _recall(self, peer: str, theirs: Agreement, standing: Standing) -> None:
        """Take up an agreement that only the other side remembers, as after a restore.

        It is taken up as closing if its columns have been given to another peer since.
        """
        divisions = self._directory.verify_record(standing.record).terms.divisions
        mine = ledger.mirrored(theirs, peer, divisions)
        others = (a for a in self._agreements.all if not (a.cycle and a.cycle == mine.cycle))
        clashes = any({*mine.gives} & {*other.gives} for other in others)
        await self._agreements.put(codec.replace(mine, closing=mine.closing or clashes))
        self.prompt(peer)

    async def _end(self, peer: str) -> None:
        await self._agreements.remove(peer)
        log.info("the agreement with %s has ended", self._directory.name(peer))

    async def _on_review(self, request: Review, incoming: Incoming) -> Standing:
        """Tell the caller how this side stands, and prompt a review here if the two differ."""
        directory, peer = self._directory, incoming.sender
        directory.merge([request.record])
        directory.learn(request.departure)
        async with self._agreements.deciding():
            mine = self._agreements.get(peer)
        if not _match(mine, request.agreement) and not (mine and mine.closing):
            self.prompt(peer)
        busy = self._parity.may_hold(peer) or bool(mine and not self._parity.has_released(peer))
        own = directory.departures.get(directory.me)
        return Standing(mine, directory.signed, busy, self._parity.can_spare_help(), own)


def _widened(theirs: Agreement | None, mine: Agreement) -> Agreement | None:
    """Return the other side as it will be once it has taken up the columns that this one added."""
    if not theirs or theirs.takes is None or mine.takes is None or theirs.cycle:
        return theirs
    takes = mine.gives if mine.gives.startswith(theirs.takes) else theirs.takes
    gives = mine.takes if mine.takes.startswith(theirs.gives) else theirs.gives
    return codec.replace(theirs, gives=gives, takes=takes)


def _match(mine: Agreement | None, theirs: Agreement | None) -> bool:
    """Return whether two sides mirror each other, or are both absent."""
    if mine is None or theirs is None:
        return mine is theirs
    mirror = theirs.takes, theirs.gives, theirs.closing, theirs.cycle
    return (mine.gives, mine.takes, mine.closing, mine.cycle) == mirror
