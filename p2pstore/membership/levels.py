"""Joins and withdraws cycles, and passes on a client's changes to the peers that they concern.

A cycle is an agreement with each of two partners. Every peer first reserves both, and only then
proposes them. If any peer refuses or forgets, its partners find the cycle broken and withdraw it,
so a change that is cut short ends either whole or gone.
"""

from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any

import trio

from p2pstore.cluster.api import Cluster
from p2pstore.code.layout import columns, cycles
from p2pstore.code.layout.compatibility import CompatibleGraph, Group
from p2pstore.code.layout.cycles import Cycle
from p2pstore.errors import InvalidError, P2PStoreError, RefusedError, UnreachableError
from p2pstore.mesh.agreements import ledger
from p2pstore.mesh.agreements.reviewer import Reviewer
from p2pstore.mesh.mesh import Mesh
from p2pstore.runtime import tasks
from p2pstore.wire.messages.cluster import GetHealth
from p2pstore.wire.messages.levels import (
    Describe,
    Description,
    Enlist,
    GetLayout,
    Layout,
    SetCycle,
    Withdraw,
)
from p2pstore.wire.messages.mesh import Agreement, PeerRecord
from p2pstore.wire.request import Done, R, Request
from p2pstore.wire.transport.server import Incoming, Routes

_ENLISTING_SECONDS = 20.0
_PAGE_PEERS = 64


class CycleChanger:
    """Coordinates a client's change to a cycle, and takes this peer's own part in one.

    The coordinator is whichever peer the client talks to, and need not be in the cycle.
    `is_splitting` says whether a split is under way, during which no cycle may be joined.
    """

    def __init__(
        self, mesh: Mesh, reviewer: Reviewer, cluster: Cluster, is_splitting: Callable[[], bool]
    ) -> None:
        self._is_splitting = is_splitting
        self._reviewer = reviewer
        self._mesh = mesh
        self._directory = mesh.directory
        self._agreements = mesh.agreements
        self._cluster = cluster
        self._handlers: dict[type[Request[Any]], Callable[[Any], Awaitable[Any]]] = {
            Describe: self._describe,
            Enlist: self._enlist,
            Withdraw: self._withdraw,
        }

    def add_routes(self, routes: Routes, control: Routes) -> None:
        for kind in self._handlers:
            routes.add(kind, lambda request, _: self._ask(self._directory.me, request))
        control.add(GetLayout, self._on_get_layout)
        control.add(SetCycle, self._on_set_cycle)

    async def check_unneeded(self, cycle: Cycle) -> None:
        """Raise a RefusedError while any peer of the cycle may depend on it for its data.

        A peer may if it is silent, or if its margin is below 0. Peers that are gone are not asked.
        """
        directory, links = self._directory, self._mesh.links

        async def check(peer: str) -> None:
            margin = self._cluster.margin()
            if peer != directory.me:
                try:
                    await links.probe(peer)
                    margin = (await links.call(peer, GetHealth())).margin
                except UnreachableError as error:
                    raise RefusedError(
                        f"{directory.name(peer)} does not answer, and may need its cycle: bring "
                        "it back, `restore` it or `evict` it first"
                    ) from error
            if margin < 0:
                raise RefusedError(
                    f"{directory.name(peer)} needs its cycle: replace its members first"
                )

        await tasks.gather(check, [p for p in cycle.peers if not directory.departures.is_final(p)])

    async def drop(self, cycle: Cycle) -> None:
        """Withdraw a cycle by an operator's choice, unless one of its peers may need it.

        Every peer is told of the choice before any closes, so that none seeks other help in its
        place. One peer that closes is enough, so after the check it fails only if all of them do.
        """
        await self.check_unneeded(cycle)
        await self._ask_all(cycle, Withdraw(cycle))
        if len(errors := await self._ask_all(cycle, Withdraw(cycle, close=True))) == len(
            cycle.peers
        ):
            raise errors[0]

    async def close(self, cycle: Cycle) -> None:
        """Close one of this peer's agreements of the cycle, or raise if no partner answers.

        One is enough, since the partners find the cycle broken and close theirs. An agreement that
        is only reserved is proposed first, so that it is either refused or sealed.
        """
        errors = []
        for peer in (a.peer for a in self._agreements.all if a.cycle == cycle):
            try:
                await self._mesh.links.probe(peer)
                with suppress(RefusedError, InvalidError):  # It is closing, or over.
                    await self._mesh.negotiator.link(peer, resume=True)
                    await self._reviewer.close(peer)
                return
            except UnreachableError as error:
                errors.append(error)
        if errors:
            raise errors[0]

    def work(self) -> tuple[list[str], int]:
        """Return what this peer's cycles wait for, and how many pieces and steps that is."""
        inventory, folding = self._cluster.inventory, self._cluster.folding
        work, left, active = [], 0, self._agreements.active
        for agreement in (a for a in self._agreements.all if a.cycle):
            name, progress = self._directory.name(agreement.peer), folding.progress(agreement.peer)
            why = progress.problem and f" ({progress.problem})"
            if agreement.takes is None:
                work.append(f"{name} has not answered a proposal")
            elif agreement not in active or agreement in self._reviewer.broken():
                work.append(f"the cycle with {name} is being withdrawn{why}")
                left += inventory.piece_count(agreement.peer) + progress.unreleased
            elif progress.incomplete:
                work.append(f"{name} has yet to fold every piece{why}")
        return work, left + len(work) + (folding.owed_count() if work else 0)

    async def _ask(self, peer: str, request: Request[R]) -> R:
        """Send a request to `peer`, or answer it here if that is this peer."""
        if peer != self._directory.me:
            return await self._mesh.links.call(peer, request)
        reply: R = await self._handlers[type(request)](request)
        return reply

    async def _on_get_layout(self, request: GetLayout, _: Incoming) -> Layout:
        """Return a page of the peers' descriptions. One that fails is described from gossip."""

        async def describe(record: PeerRecord) -> Description:
            try:
                return await self._ask(record.id, Describe())
            except P2PStoreError as error:
                return Description(record, objection=str(error))

        page = [record for record in self._directory.records if record.id > request.after]
        found = await tasks.gather(describe, page[:_PAGE_PEERS])
        return Layout(tuple(found), len(page) > _PAGE_PEERS)

    async def _ask_all(self, cycle: Cycle, request: Request[Done]) -> list[P2PStoreError]:
        """Send a request to every peer of the cycle at once, and return the errors."""

        async def ask(peer: str) -> P2PStoreError | None:
            try:
                await self._ask(peer, request)
            except P2PStoreError as error:
                return error
            return None

        return list(filter(None, await tasks.gather(ask, cycle.peers)))

    async def _on_set_cycle(self, request: SetCycle, _: Incoming) -> Done:
        await (self._add if request.wanted else self.drop)(request.cycle)
        return Done()

    async def _add(self, cycle: Cycle) -> None:
        """Take the cycle's peers through its three steps, or raise the first failure.

        The cycle is *new* if none of its peers that answer has an agreement of it. Only a new one
        is ever taken back, because a peer that is down may depend on one that stood before.

        | What fails | The cycle is taken back |
        |---|---|
        | The check that a new cycle fits | No: nothing has changed |
        | A peer's `reserve` or `propose` | If it is new, and is not whole by now |
        | The same check, after `propose` | Yes |
        | A peer's `rely` | No: it is whole |
        """
        records = await self._records(cycle.peers)
        is_new = not any(a.cycle == cycle for record in records for a in record.agreements)
        if is_new and (misfit := await self._misfit(cycle)):
            raise misfit
        errors = await self._ask_all(cycle, Enlist(cycle))
        errors = errors or await self._ask_all(cycle, Enlist(cycle, "propose"))
        if errors:
            if is_new and not await self._is_whole(cycle):  # Another client may have made it.
                await self._take_back(cycle)
            raise errors[0]
        # Of two cycles that form at once, the later one to look sees the other.
        if is_new and (misfit := await self._misfit(cycle)):
            await self._take_back(cycle)
            raise misfit
        if errors := await self._ask_all(cycle, Enlist(cycle, "rely")):
            raise errors[0]

    async def _take_back(self, cycle: Cycle) -> None:
        """Withdraw a cycle that failed to form, at whichever of its peers answer."""
        for close in (False, True):
            await self._ask_all(cycle, Withdraw(cycle, close))

    async def _records(self, peers: Iterable[str]) -> list[PeerRecord]:
        """Ask the peers for their own records, since gossip lags. Those that fail are left out."""

        async def ask(peer: str) -> PeerRecord | None:
            with suppress(P2PStoreError):
                return (await self._ask(peer, Describe())).record
            return None

        return list(filter(None, await tasks.gather(ask, list(peers))))

    async def _is_whole(self, cycle: Cycle) -> bool:
        """Return whether every peer of the cycle that answers has both its agreements open."""
        return all(
            cycle in ledger.whole_cycles(a for a in record.agreements if not a.closing)
            for record in await self._records(cycle.peers)
        )

    async def _misfit(self, cycle: Cycle) -> RefusedError | None:
        """Return the error to raise if the cycle is not compatible with the network's others."""
        for side in cycle.sides:
            if objection := await self._group_objection(cycle.seats(side[0])):
                return RefusedError(f"it does not fit the network's other cycles: {objection}")
        return None

    async def _group_objection(self, seats: set[tuple[str, int]]) -> str:
        """Return why the group around these seats is not compatible, or "" if it is.

        A seat is a peer and a level. The group is found by following the cycles that share a seat
        outwards. One that fits is a clique, so the search stays near.
        """
        directory, name = self._directory, self._directory.name
        standing: dict[str, list[Agreement]] = {}
        checked: set[tuple[str, int]] = set()
        while seats != checked:
            new = sorted({peer for peer, _ in seats} - standing.keys())
            fresh = {record.id: record for record in await self._records(new)}
            for peer in new:
                if not (record := fresh.get(peer) or directory.record(peer)):
                    return f"{directory.own.name} has not heard of {peer} yet"
                standing[peer] = [a for a in record.agreements if not a.closing]
            neighbors = {
                name(peer): [name(a.peer) for a in agreements if not a.cycle]
                for peer, agreements in standing.items()
            }
            group = Group({(name(peer), level) for peer, level in seats})
            if objection := CompatibleGraph({}, neighbors).group_objection(group):
                return objection
            beside = (
                a.cycle.seats(peer)
                for peer, level in seats
                for a in standing[peer]
                if a.cycle
                and a.cycle.level(peer) == level
                and not any(map(directory.departures.is_final, a.cycle.peers))
            )
            checked, seats = seats, seats.union(*beside)
        return ""

    async def _withdraw(self, request: Withdraw) -> Done:
        """Note that the cycle's help is not to be replaced, and close the cycle if asked to."""
        self._reviewer.unwanted &= {*self._agreements.cycles}
        self._reviewer.unwanted.add(request.cycle)
        if request.close:
            await self.close(request.cycle)
        return Done()

    async def _describe(self, _: Describe) -> Description:
        work, left = self.work()
        delays = self._mesh.links.timing.delays
        return Description(self._directory.own, delays, self._objection(), tuple(work), left)

    def _objection(self) -> str:
        """Return why this peer would join no cycle now, or "" if it would."""
        name, cluster = self._directory.own.name, self._cluster
        if self._directory.me in self._directory.departures or self._is_splitting():
            return f"{name} is leaving or splitting"
        if cluster.margin() < self._cluster.hierarchy[0]:
            return f"{name} has members that are missing or damaged"
        return ""

    async def _enlist(self, request: Enlist) -> Done:
        """Take one step of joining a cycle. Each step may be repeated.

        | Step | This peer |
        |---|---|
        | reserve | Stores an agreement with each partner, and holds back its proposals a while |
        | propose | Proposes both, and refuses unless both are then active |
        | rely | Counts on the cycle, so that it seeks other help if the cycle breaks |
        """
        cycle, me, negotiator = request.cycle, self._directory.me, self._mesh.negotiator
        if me not in cycle.peers:
            raise InvalidError(f"{self._directory.own.name} is not in that cycle")
        if request.step == "rely":
            async with self._agreements.deciding():
                await self._agreements.want_all()
            return Done()
        if request.step == "propose":
            for partner in cycle.partners(me):
                await negotiator.link(partner, resume=True)
            if sum(agreement.cycle == cycle for agreement in self._agreements.active) < 2:
                raise RefusedError(f"a partner of {self._directory.own.name} refused the cycle")
            return Done()
        for partner in cycle.partners(me):
            if not self._directory.record(partner):
                raise RefusedError(f"{self._directory.own.name} has not heard of {partner} yet")
        async with self._agreements.deciding():
            if cycle not in self._agreements.cycles:
                reserved = self._reserve(cycle)
                self._reviewer.unwanted.discard(cycle)
                until = trio.current_time() + _ENLISTING_SECONDS
                negotiator.held_until |= dict.fromkeys(cycle.partners(me), until)
                await self._directory.save()
                await self._agreements.put(*reserved)
        return Done()

    def _reserve(self, cycle: Cycle) -> list[Agreement]:
        """Return the unsealed agreements with both partners, or raise why there can be none."""
        directory, own = self._directory, self._cluster.parameters
        me, name = directory.me, directory.own.name
        if objection := self._objection():
            raise RefusedError(objection)
        for partner in cycle.partners(me):
            if self._agreements.get(partner) or partner in directory.departures:
                raise RefusedError(f"{directory.name(partner)} is linked to {name}, or is leaving")
        if own.r - own.delta < cycles.reserved(me, [*self._agreements.cycles, cycle]):
            raise RefusedError(f"{name} has no parity left for another level")
        gives = columns.for_cycle(name, own, (a.gives for a in self._agreements.all), cycle.gamma)
        if gives is None or {*cycle.slots(me)} & {*own.used_indicators}:
            raise RefusedError(f"field exhausted: {name} has no indicators left for a cycle")
        return [
            Agreement(partner, gives, None, False, directory.lineage.ancestry(partner), cycle)
            for partner in cycle.partners(me)
        ]
