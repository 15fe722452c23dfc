"""Answers the requests that are about the peer itself."""

from collections.abc import Awaitable, Callable

import trio

from p2pstore.cluster.wiring import Cluster
from p2pstore.daemon.status.backlog import Backlog
from p2pstore.daemon.status.reporter import Reporter
from p2pstore.errors import InvalidError, RefusedError
from p2pstore.membership.give_up import LossAdmin
from p2pstore.membership.levels import CycleChanger
from p2pstore.mesh.mesh import Mesh
from p2pstore.objects.store import Store
from p2pstore.wire.messages import control
from p2pstore.wire.messages.cluster import GetHealth
from p2pstore.wire.request import Done
from p2pstore.wire.transport.server import Incoming, Routes

_POLL_SECONDS = 0.02


class Admin:
    """`replace` makes a place, or if that is empty the configured one, a new member."""

    def __init__(
        self,
        mesh: Mesh,
        cluster: Cluster,
        store: Store,
        reporter: Reporter,
        losses: LossAdmin,
        cycler: CycleChanger,
        replace: Callable[[int, str], Awaitable[None]],
    ) -> None:
        self._mesh = mesh
        self._cluster = cluster
        self._store = store
        self._reporter = reporter
        self._losses = losses
        self._cycler = cycler
        self._replace = replace
        self._backlog = Backlog(mesh, cluster, store, reporter)

    def add_routes(self, routes: Routes) -> None:
        routes.add(control.GetStatus, lambda *_: self._reporter.status())
        routes.add(control.Sync, lambda request, _: self._backlog.wait(request))
        routes.add(control.Scrub, self._scrub)
        routes.add(control.Compact, self._compact)
        routes.add(control.ReplaceMembers, self._replace_members)
        routes.add(control.Link, self._link)
        routes.add(control.Unlink, self._unlink)
        routes.add(control.Meet, self._meet)
        routes.add(control.Join, lambda join, _: self._mesh.join(join.address, join.neighbors))

    async def _link(self, request: control.Link, _: Incoming) -> Done:
        await self._mesh.link(self._mesh.directory.find(request.peer))
        return Done()

    async def _unlink(self, request: control.Unlink, _: Incoming) -> Done:
        mesh, peer = self._mesh, self._mesh.directory.find(request.peer)
        agreement = mesh.agreements.get(peer)
        if peer in mesh.directory.departures or (mesh.seeker.shortfall and not agreement):
            async with mesh.agreements.deciding():
                await mesh.agreements.want_no_more()
            return Done()
        if agreement and agreement.cycle:
            await self._cycler.give_up(agreement.cycle)
            return Done()
        if agreement:
            await mesh.links.probe(peer)
            if min((await mesh.links.call(peer, GetHealth())).margin, self._cluster.margin()) < 0:
                raise RefusedError(
                    "one of the two needs the other's parity: replace its members first"
                )
        for cycle in mesh.agreements.cycles:
            if agreement and peer in cycle.side(mesh.directory.me):
                await self._cycler.give_up(cycle)
        await mesh.reviewer.close(peer)
        return Done()

    async def _meet(self, request: control.Meet, _: Incoming) -> Done:
        await self._mesh.meet(request.address)
        return Done()

    async def _scrub(self, _request: control.Scrub, _: Incoming) -> control.Scrubbed:
        cluster, mended = self._cluster, self._cluster.repairer.mended
        await cluster.check_members(rescan=True)
        rows, size = await cluster.healer.scrub()
        await self._repair()
        absent = tuple(i for i in range(cluster.shape.n) if i not in cluster.roster.present)
        damaged = cluster.healer.owed
        problem = cluster.healer.chore.problem if damaged else ""
        unreadable = 0
        if await self._reporter.may_have_unreadable():
            losses = await self._losses.assess()
            unreadable = losses.object_count + losses.table_count
        damaged += cluster.index.lost.count(own=True) + cluster.index.lost.count(own=False)
        problem = problem or ("they hold pieces that cannot be decoded" if damaged else "")
        return control.Scrubbed(
            rows, size, cluster.repairer.mended - mended, damaged, absent, problem, unreadable
        )

    async def _compact(self, _request: control.Compact, _: Incoming) -> control.Compacted:
        before = self._cluster.index.usage()
        for kept in list(self._store.kept.values()):
            await kept.compactor.compact()
            await kept.hosts.chore.complete_pass()
        await self._cluster.reconciler.retiring.complete_pass()
        return control.Compacted(before, self._cluster.index.usage())

    async def _replace_members(
        self, request: control.ReplaceMembers, _: Incoming
    ) -> control.Replaced:
        cluster = self._cluster
        await cluster.roster.refresh()
        if request.index is None and request.place:
            raise InvalidError("a new place needs the index of the member that it is for")
        absent = [i for i in range(cluster.shape.n) if i not in cluster.roster.present]
        chosen = absent if request.index is None else [request.index]
        for index in chosen:
            if index in cluster.roster.present and index not in cluster.roster.filling:
                cluster.roster.vacancy(index)
                if cluster.margin(without=index) < 0:
                    raise RefusedError(
                        f"member {index} can still be read, and the cluster needs it until the "
                        "others are rebuilt: run `sync` first"
                    )
            await self._replace(index, request.place)
        await cluster.check_members()
        if request.wait:
            await self._repair()
        left = (*self._backlog.work(), *self._reporter.losses()) if request.wait else ()
        return control.Replaced(tuple(chosen), left)

    async def _repair(self) -> None:
        """Return when repair is done, or is stuck."""
        healer, reconciler = self._cluster.healer.chore, self._cluster.reconciler
        for courier in list(reconciler.couriers.values()):
            await courier.chore.complete_pass()
        await healer.complete_pass()
        while not (healer.problem or (healer.idle and reconciler.recalling.idle)):
            await trio.sleep(_POLL_SECONDS)
