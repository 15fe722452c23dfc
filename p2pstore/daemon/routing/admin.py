"""Answers the owner's requests about the peer itself: its status, its members and its space."""

from p2pstore.cluster.api import Cluster
from p2pstore.daemon.status.backlog import Backlog
from p2pstore.daemon.status.reporter import Reporter
from p2pstore.errors import InvalidError
from p2pstore.home.places import Places
from p2pstore.membership.disks import DiskAdmin
from p2pstore.membership.give_up import LossAdmin
from p2pstore.membership.join import join
from p2pstore.mesh.mesh import Mesh
from p2pstore.model import codec
from p2pstore.objects.store import Store
from p2pstore.wire.messages import control
from p2pstore.wire.request import Done
from p2pstore.wire.transport.server import Incoming, Routes


class Admin:
    """Answers the control requests that no single part can, by calling on several."""

    def __init__(
        self,
        mesh: Mesh,
        cluster: Cluster,
        store: Store,
        reporter: Reporter,
        backlog: Backlog,
        losses: LossAdmin,
        disks: DiskAdmin,
        places: Places,
    ) -> None:
        self._mesh = mesh
        self._cluster = cluster
        self._store = store
        self._reporter = reporter
        self._backlog = backlog
        self._losses = losses
        self._disks = disks
        self._places = places

    def add_routes(self, routes: Routes) -> None:
        routes.add(control.GetStatus, lambda *_: self._reporter.status())
        routes.add(control.Sync, lambda request, _: self._backlog.wait(request))
        routes.add(control.Scrub, self._scrub)
        routes.add(control.Compact, self._compact)
        routes.add(control.ReplaceMembers, self._replace_members)
        routes.add(control.SetLending, self._set_lending)
        routes.add(control.Meet, self._meet)
        routes.add(control.Join, lambda asked, _: join(self._mesh, asked.address, asked.neighbors))

    async def _meet(self, request: control.Meet, _: Incoming) -> Done:
        await self._mesh.meet(request.address)
        return Done()

    async def _set_lending(self, request: control.SetLending, _: Incoming) -> Done:
        async with self._places.changing:
            settings = self._places.settings.with_lending(request.lend, request.keep)
            await self._places.store(settings)
            self._cluster.space.set_terms(settings.lending)
        return Done()

    async def _scrub(self, _request: control.Scrub, _: Incoming) -> control.Scrubbed:
        """Scrub every shard, and count what cannot be decoded if there may be any such thing."""
        scrubbed = await self._cluster.upkeep.scrub()
        if not await self._reporter.may_have_unreadable():
            return scrubbed
        losses = await self._losses.assess()
        return codec.replace(scrubbed, unreadable=losses.object_count + losses.table_count)

    async def _compact(self, _request: control.Compact, _: Incoming) -> control.Compacted:
        """Compact each namespace kept here, and return the cluster's usage before and after."""
        before = self._cluster.inventory.usage()
        for kept in list(self._store.kept.values()):
            await kept.compactor.compact()
            await kept.hosts.worker.complete_pass()
        await self._cluster.folding.unfold_dead()
        return control.Compacted(before, self._cluster.inventory.usage())

    async def _replace_members(
        self, request: control.ReplaceMembers, _: Incoming
    ) -> control.Replaced:
        """Give a new disk to one member, or to each missing one, and wait for repair if asked."""
        if request.index is None and request.place:
            raise InvalidError("a new place needs the index of the member that it is for")
        chosen = await self._disks.replace(request.index, request.place)
        if not request.wait:
            return control.Replaced(chosen, ())
        await self._cluster.upkeep.repair()
        return control.Replaced(chosen, (*self._backlog.work(), *self._reporter.losses()))
