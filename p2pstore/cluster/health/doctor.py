"""Judges how well one cluster's pieces are protected now, by asking every peer that matters.

A piece survives its site if each helper has folded it, and can take everything else out of that
parity. That needs the pieces of the helper's other neighbors, so every cluster within two links is
asked.
"""

from collections.abc import Iterator

from p2pstore.cluster.api import Healths
from p2pstore.cluster.capacity.outlook import Outlook
from p2pstore.cluster.folding.hazards import Hazards
from p2pstore.cluster.folding.senders import Senders
from p2pstore.cluster.health import protection
from p2pstore.cluster.health.vitals import Vitals
from p2pstore.cluster.rows.levels import Levels
from p2pstore.cluster.rows.shape import Shape
from p2pstore.code.layout.cycles import Cycle
from p2pstore.errors import P2PStoreError
from p2pstore.mesh.agreements.ledger import whole_cycles
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.mesh.mesh import Mesh
from p2pstore.model import codec
from p2pstore.runtime import tasks
from p2pstore.wire.messages.cluster import Appraisal, Appraise, GetHealth, Health
from p2pstore.wire.messages.control import Protection
from p2pstore.wire.messages.mesh import Agreement
from p2pstore.wire.transport.server import Incoming, Routes


class Doctor:
    """Implements `api.Doctor`, and answers `GetHealth` and `Appraise`."""

    def __init__(
        self,
        mesh: Mesh,
        shape: Shape,
        levels: Levels,
        vitals: Vitals,
        senders: Senders,
        hazards: Hazards,
        outlook: Outlook,
    ) -> None:
        self._mesh = mesh
        self._directory = mesh.directory
        self._shape = shape
        self._levels = levels
        self._vitals = vitals
        self._senders = senders
        self._hazards = hazards
        self._outlook = outlook

    def add_routes(self, routes: Routes) -> None:
        routes.add(GetHealth, self._on_get_health)
        routes.add(Appraise, self._on_appraise)

    async def examine(self) -> Healths:
        """Ask each peer for its health, and then have any whose audits are stale audit again."""
        me, helpers = self._directory.me, self._helpers()
        asked = list(dict.fromkeys((me, *helpers, *(p for h in helpers for p in self._sharing(h)))))
        health = dict(zip(asked, await tasks.gather(self._ask, asked, 32), strict=True))
        # A helper that has restarted, or lost folds, may hold what its neighbors do not expect.
        unsure = {peer for peer, _ in self._unaudited(health)}
        if any(self._lacks_folds(helper, health) and health[helper] for helper in helpers):
            unsure.add(me)
        again = sorted(unsure)
        answers = await tasks.gather(lambda peer: self._ask(peer, audit=True), again, 32)
        return health | dict(zip(again, answers, strict=True))

    def protection(self, health: Healths) -> Protection:
        slots, in_disks = self._margins(health), self._vitals.in_disks
        return Protection(in_disks(slots.alone), in_disks(slots.with_help))

    def _margins(self, health: Healths) -> Protection:
        """Return how many more slots the weakest row can lose."""
        own = health[self._directory.me]
        assert own is not None

        def decodes(peer: str) -> bool:
            answer = health.get(peer)
            return answer is not None and answer.margin >= 0

        def isolates(agreement: Agreement) -> bool:
            peer, directory = agreement.peer, self._directory
            cycle = agreement.cycle
            sharing = (p for p in self._sharing(peer) if _shares_level(directory, peer, p, cycle))
            clear = all(map(decodes, (peer, *sharing)))
            return clear and not self._lacks_folds(peer, health)

        active = self._mesh.agreements.active
        groups = [[a] for a in active if not a.cycle]
        groups += ([a for a in active if a.cycle == cycle] for cycle in whole_cycles(active))
        helpers = [
            protection.Helper(
                len(group[0].gives), all(decodes(a.peer) for a in group), any(map(isolates, group))
            )
            for group in groups
        ]
        if own.hindrance and self._vitals.is_scanned:
            helpers.append(protection.Helper(0, decodes=False, isolates=False))
        lent = self._shape.parameters.r - self._levels.hierarchy()[0]
        return Protection(own.margin, protection.margin_with_help(lent, own.margin, helpers))

    def problems(self, health: Healths) -> list[str]:
        problems = [*self._vitals.problems(), *self._helpers_problems(health)]
        if short := self._mesh.seeker.shortfall:
            problems.append(
                f"it is {short} short of the help that it had, and has found no other peer to link "
                "to: add one, or accept that with `unlink` and the name of a former helper"
            )
        margins, (d0, *_, top) = self._margins(health), self._levels.hierarchy()
        if not problems and (margins.alone, margins.with_help) != (d0, top):
            problems.append("a peer that shares a neighbor's parity cannot be counted on")
        return problems

    def _helpers_problems(self, health: Healths) -> Iterator[str]:
        """Yield what is wrong at the other peers in `health`, in words for an operator."""
        name, me, helpers = self._directory.name, self._directory.me, self._helpers()
        for peer, answer in health.items():
            if peer == me:
                continue
            who = name(peer) if peer in helpers else f"{name(peer)}, a neighbor of a neighbor,"
            if answer is None:
                yield f"{who} does not answer"
            elif answer.margin < 0:
                yield f"{who} has lost too many shards to help"
            elif answer.hindrance and peer in helpers:
                yield f"parity at {who} {answer.hindrance}"
            if answer and self._hazards.pieces_in(answer.spoiled):
                yield f"{who} has lost pieces in rows that this peer uses too: see `give-up` there"
            if self._lacks_folds(peer, health):
                yield f"{who} has not folded every piece"
        for peer, holder in self._unaudited(health):
            yield f"{name(peer)} has yet to check or clear what {name(holder)} holds of its pieces"

    def _helpers(self) -> list[str]:
        return [agreement.peer for agreement in self._mesh.agreements.active]

    def _sharing(self, holder: str) -> list[str]:
        """Return the other peers whose pieces may be in `holder`'s parity, except departed ones.

        It goes by `holder`'s record alone, whether or not those peers confirm the agreement.
        """
        directory, record = self._directory, self._directory.record(holder)
        linked = (agreement.peer for agreement in record.agreements) if record else ()
        return [p for p in linked if p != directory.me and not directory.departures.is_final(p)]

    def _unaudited(self, health: Healths) -> Iterator[tuple[str, str]]:
        """Yield each peer that cannot account for what a holder has of its pieces, and the holder.

        The holders are this cluster and its helpers. Their parity may then contain a piece that
        nobody can supply.
        """
        for holder in (self._directory.me, *self._helpers()):
            for peer in self._sharing(holder):
                theirs, held = health.get(peer), health.get(holder)
                agreement = self._directory.agreement(peer, holder)
                audited = theirs.audited if theirs else None  # The first release cannot say.
                gives = bool(agreement and agreement.gives)
                if gives and held and audited is not None and held.token not in audited:
                    yield peer, holder

    def _lacks_folds(self, peer: str, health: Healths) -> bool:
        """Return whether `peer` is owed a fold, awaits this cluster, or needs another audit."""
        sender, answer = self._senders.by_peer.get(peer), health.get(peer)
        if not sender or sender.agreement.closing:
            return False
        return sender.is_behind or bool(
            answer and (sender.awaited or not sender.is_current(answer.token))
        )

    async def _ask(self, peer: str, *, audit: bool = False) -> Health | None:
        if peer == self._directory.me:
            return await self._vitals.health(audit=audit)
        try:
            return await self._mesh.links.call(peer, GetHealth(audit))
        except P2PStoreError:
            return None

    async def _on_get_health(self, request: GetHealth, incoming: Incoming) -> Health:
        health = await self._vitals.health(audit=request.audit)
        return codec.replace(health, offer=await self._outlook.offer(incoming.sender))

    async def _on_appraise(self, _request: Appraise, _: Incoming) -> Appraisal:
        return Appraisal(tuple(self.problems(await self.examine())))


def _shares_level(directory: Directory, holder: str, other: str, cycle: Cycle | None) -> bool:
    """Return whether `holder` folds `other`'s pieces at the level that it has in `cycle`.

    With no cycle, that is the first level.
    """
    theirs = directory.agreement(holder, other)
    levels = (each and each.level(holder) for each in (cycle, theirs and theirs.cycle))
    return len(set(levels)) == 1
