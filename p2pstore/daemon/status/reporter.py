"""Says how a peer is doing.

An empty list of problems is a promise: every object that the peer keeps survives the failures that
its agreements are meant to cover, in whichever cluster its pieces are.
"""

from collections.abc import Awaitable, Callable

import trio

from p2pstore.cluster.api import Cluster, Healths
from p2pstore.code import kernel
from p2pstore.daemon.status.operations import Operations
from p2pstore.errors import P2PStoreError, UnsupportedError
from p2pstore.mesh.agreements.ledger import whole_cycles
from p2pstore.mesh.gossip.directory import State
from p2pstore.mesh.mesh import Mesh
from p2pstore.objects.kept import KeptNamespace
from p2pstore.objects.store import Store
from p2pstore.runtime import tasks
from p2pstore.runtime.workers import Workers
from p2pstore.wire.messages.cluster import Appraise, GetHealth
from p2pstore.wire.messages.control import (
    DepartedStatus,
    Endpoints,
    PartnerStatus,
    PeerStatus,
    Status,
    WorkerStatus,
)
from p2pstore.wire.messages.mesh import Departure, PeerRecord

_LOOK_SECONDS = 3.0


class Reporter:
    """Builds the reply to `status` from every part of the peer.

    `endpoints` gives the addresses of S3 and the status page, and `troubles` those problems that
    are the machine's.
    """

    def __init__(
        self,
        mesh: Mesh,
        cluster: Cluster,
        store: Store,
        workers: Workers,
        operations: Operations,
        endpoints: Callable[[], Endpoints],
        troubles: Callable[[], Awaitable[list[str]]],
    ) -> None:
        self._workers = workers
        self._operations = operations
        self._troubles = troubles
        self._endpoints = endpoints
        self._mesh = mesh
        self._directory = mesh.directory
        self._cluster = cluster
        self._store = store

    async def status(self) -> Status:
        """Return the peer's status, after asking every peer within two links for its health.

        Other clusters that hold its data are asked too, unless a problem has been found already.
        """
        directory, own = self._directory, self._directory.own
        agreed = self._mesh.agreements.all
        health = await self._cluster.doctor.examine()
        problems = [*await self._troubles(), *self._cluster.doctor.problems(health)]
        pooling = self._cluster.pooling
        problems += pooling.problems() if pooling else ()
        problems += await self._namespace_problems(thorough=not problems)
        capacity = await self._cluster.space.capacity(health)
        # The hierarchy below would count a neighbor that nobody has checked.
        unsettled = (a for a in self._mesh.agreements.all if a.takes is None or a not in agreed)
        problems += (f"its link to {directory.name(a.peer)} is changing" for a in unsettled)
        near = (directory.me, *(agreement.peer for agreement in self._mesh.agreements.active))
        answers = [answer for peer in near if (answer := health.get(peer))]
        stored = sum(answer.piece_bytes for answer in answers)
        peers = [self._peer(record, health) for record in directory.records]
        return Status(
            name=own.name,
            id=own.id,
            address=own.address,
            k=own.terms.k,
            r=own.terms.r,
            delta=own.terms.delta,
            block_bytes=own.terms.block_bytes,
            kernel=kernel.name(),
            neighbors=self._mesh.neighbor_names,
            peers=tuple(sorted(peers, key=lambda peer: (len(peer.name), peer.name))),
            hierarchy=self._cluster.hierarchy,
            protection=self._cluster.doctor.protection(health),
            members=self._cluster.upkeep.members(),
            owed=self._cluster.upkeep.owed(),
            usage=self._cluster.inventory.usage(),
            overhead=sum(answer.shard_bytes for answer in answers) / stored if stored else None,
            traffic=self._mesh.links.traffic,
            problems=tuple(dict.fromkeys((*self.losses(), *problems))),
            departed=tuple(sorted(map(self._departed, directory.departures), key=lambda d: d.name)),
            partners=self._partners(),
            endpoints=self._endpoints(),
            operations=self._operations.status(),
            workers=tuple(WorkerStatus(w.name, w.state, w.problem) for w in self._workers),
            pool=bool(pooling),
            disks=pooling.disks() if pooling else (),
            tolerance=self._cluster.tolerance,
            warnings=(*(pooling.warnings() if pooling else ()), *capacity.warnings),
            capacity=capacity,
        )

    def _peer(self, record: PeerRecord, health: Healths) -> PeerStatus:
        directory, answer = self._directory, health.get(record.id)
        return PeerStatus(
            name=record.name,
            state=self._state(record.id, health),
            address=record.address,
            neighbors=tuple(sorted(map(directory.name, directory.neighbors(record.id)))),
            margin=answer.margin if answer else None,
            members=answer.members if answer else (),
            repairs=answer.repairs if answer else 0,
            id=record.id,
            disk_margin=answer.disk_margin if answer else None,
        )

    def _partners(self) -> tuple[PartnerStatus, ...]:
        """Return the partners in whole cycles, with this peer's levels numbered from 2 up."""
        me, name = self._directory.me, self._directory.name
        cycles = whole_cycles(self._mesh.agreements.active)
        levels = sorted({cycle.level(me) for cycle in cycles})
        found = ((2 + levels.index(c.level(me)), name(p)) for c in cycles for p in c.partners(me))
        return tuple(PartnerStatus(partner, level) for level, partner in sorted(found))

    def _state(self, peer: str, health: Healths) -> State:
        """Return a peer's state by its answer just now if it was asked, and otherwise by gossip."""
        if peer in health:
            return "alive" if health[peer] else "dead"
        return self._directory.state(peer)

    def _departed(self, departure: Departure) -> DepartedStatus:
        directory, peer = self._directory, departure.peer
        names = directory.name(peer), directory.name(directory.departures.keeper(peer))
        if not departure.final:
            return DepartedStatus(*names, "leaving", peer)
        over = directory.departures.is_vacated(peer) and not directory.linked(peer)
        return DepartedStatus(*names, "gone" if over else "evicting", peer)

    def losses(self) -> tuple[str, ...]:
        """Return a line for each loss that is known to be beyond repair. No other peer is asked."""
        name, keeper, found = self._directory.name, self._directory.departures.keeper, []
        lost = dict(self._cluster.inventory.lost_segments())
        lost |= {owner: kept.census.lost for owner, kept in self._store.kept.items()}
        for owner, segments in lost.items():
            where = "" if owner in self._store.kept else f" on {name(keeper(owner))}"
            if segments:
                found.append(
                    f"segments of {name(owner)} that cannot be decoded: {len(segments)}. "
                    f"`give-up`{where} lists what is in them"
                )
        for owner, kept in self._store.kept.items():
            if unreadable := kept.evacuator.unreadable:
                found.append(f"{unreadable}. `give-up` lists what cannot be decoded")
            if dangling := kept.reclaimer.dangling:
                found.append(
                    f"objects of {name(owner)} without data: {dangling}. `give-up` lists them"
                )
            if loss := kept.catch_up.doubt:
                found.append(
                    f"the catalog of {name(owner)} is incomplete: {loss}. `give-up` lists what is "
                    "missing"
                )
        return tuple(found)

    async def may_have_unreadable(self) -> bool:
        """Return whether an object may be undecodable, so that a full assessment is worth its cost.

        It is False only if no loss is known, and all the data that this peer keeps is in its own
        cluster, which can decode it alone.
        """
        if self._cluster.margin() < 0 or self.losses():
            return True
        for kept in list(self._store.kept.values()):
            await kept.census.review()
            if await kept.census.hosts() or await kept.evacuator.stranded():
                return True
        return bool(self.losses())

    async def _namespace_problems(self, *, thorough: bool) -> list[str]:
        """Return the problems of the namespaces that this peer keeps, or should keep by now.

        If `thorough`, it also asks every other cluster that holds any of their data.
        """
        name, kept = self._directory.name, dict(self._store.kept)
        problems = [
            f"it has yet to take over the objects of {name(owner)}"
            for owner in self._directory.departures.kept_by(self._directory.me)
            if owner not in kept
        ]
        found = await tasks.gather(lambda item: self._check(*item, thorough), kept.items())
        return problems + [problem for group in found for problem in group]

    async def _check(self, owner: str, kept: KeptNamespace, thorough: bool) -> list[str]:
        name, problems, pending = self._directory.name(owner), [], kept.evacuator.left
        if thorough:
            with trio.move_on_after(_LOOK_SECONDS) as patience:
                if not kept.is_indexed:
                    await kept.reclaimer.worker.complete_pass()
                await kept.census.review()
                pending = len(await kept.evacuator.pending())
            if patience.cancelled_caught:
                problems.append(f"it is still checking the pieces of {name}")
            problems += kept.census.unchecked.values()
            owing = sorted(map(self._directory.name, kept.census.owing))
            problems += (f"{host} has yet to have pieces of {name} folded" for host in owing)
            for group in await tasks.gather(self._appraise, await kept.census.hosts()):
                problems += group
        if pending:
            kept.evacuator.worker.wake()
            problems.append(f"{pending} segments of {name} have yet to be moved to a safe place")
        if not (problems or kept.catch_up.doubt or kept.catch_up.is_caught_up) and thorough:
            problems.append(f"it has yet to compare the catalog of {name} with its neighbors")
        return problems

    async def _appraise(self, host: str) -> list[str]:
        """Return the first reason, if any, why pieces at `host` are not as safe as agreed."""
        links, who = (
            self._mesh.links,
            f"{self._directory.name(host)}, which holds part of its data,",
        )
        try:
            try:
                problems = (await links.call(host, Appraise())).problems
            except UnsupportedError:  # The first release tells only of its own members.
                whole = {*(health := await links.call(host, GetHealth())).members} == {"ok"}
                problems = () if whole and not health.repairs else ("it has lost shards",)
        except P2PStoreError:
            return [f"{who} does not answer"]
        if self._mesh.would_weaken(host):
            return [f"{who} would not survive the loss of its site: link it to more peers"]
        return [f"{who} says: {problem}" for problem in problems[:1]]
