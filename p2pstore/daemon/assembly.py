"""Builds a peer's parts for the shape that its cluster has now."""

from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass
from functools import partial
from sqlite3 import Connection

import trio

from p2pstore.cluster.rows import index
from p2pstore.cluster.wiring import Cluster
from p2pstore.daemon.rollcall import Roll
from p2pstore.daemon.routing.admin import Admin
from p2pstore.daemon.routing.gateway import Gateway
from p2pstore.daemon.routing.switchboard import Switchboard
from p2pstore.daemon.status.machine import Machine
from p2pstore.daemon.status.reporter import Reporter
from p2pstore.errors import UnwritableError
from p2pstore.home.copier import Copier
from p2pstore.home.home import Boot, Home
from p2pstore.home.places import Places
from p2pstore.membership.dependents import Dependents
from p2pstore.membership.evict import Evictor
from p2pstore.membership.give_up import LossAdmin
from p2pstore.membership.leave import Leaver
from p2pstore.membership.levels import CycleChanger
from p2pstore.mesh.agreements.book import Agreements, load_ledger
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.mesh.mesh import Mesh
from p2pstore.objects.catalog import catalog
from p2pstore.objects.store import Store
from p2pstore.runtime import tasks
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.files import open_index
from p2pstore.runtime.seam import Network, Runtime
from p2pstore.runtime.spilling import SpillingConnection
from p2pstore.wire.transport.frames import Traffic
from p2pstore.wire.transport.links import Links
from p2pstore.wire.transport.server import Routes


class Epoch:
    """Rises with every start, and when a namespace is inherited from a peer with a higher one."""

    def __init__(self, runtime: Runtime, home: Home, port: int, above: int) -> None:
        self._runtime = runtime
        self._home = home
        self.boot = Boot(max(home.load_boot(runtime).epoch, above) + 1, port)
        self.life = self.boot.epoch << 32 | int.from_bytes(runtime.random_bytes(4)) >> 1
        """Tells this start from any other, even one that a copy of the home gave its epoch."""
        home.store_boot(runtime.disk, self.boot)

    async def reach(self, epoch: int) -> int:
        if epoch > self.boot.epoch:
            boot = Boot(epoch, self.boot.port)
            try:
                with trio.CancelScope(shield=True):
                    await self._runtime.offload(
                        partial(self._home.store_boot, self._runtime.disk, boot)
                    )
            except OSError as error:
                raise UnwritableError(
                    f"cannot write to {self._home.path}: {error.strerror}"
                ) from error
            self.boot = boot
        return self.boot.epoch


@dataclass(frozen=True)
class Assembly:
    home: Home
    epoch: Epoch
    places: Places
    mesh: Mesh
    cluster: Cluster
    store: Store
    leaver: Leaver
    evictor: Evictor
    cycler: CycleChanger
    machine: Machine

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            for part in (self.mesh, self.cluster, self.store, self.leaver, self.machine):
                nursery.start_soon(part.run)


@asynccontextmanager
async def assemble(
    runtime: Runtime,
    network: Network,
    home: Home,
    port: int,
    roll: Roll,
    traffic: Traffic,
    switchboard: Switchboard,
) -> AsyncIterator[Assembly]:
    """The parts answer calls through `switchboard`, but do no work of their own until run."""
    disk, epoch = runtime.disk, Epoch(runtime, home, port, roll.epoch)
    indexes: list[SpillingConnection] = []
    with ExitStack() as resources:

        def database(name: str, schema: str, version: int) -> Connection:
            path = home.index_folder / f"{name}.db"
            indexes.append(open_index(disk, path, schema, version))
            return resources.enter_context(closing(indexes[-1]))

        def open_catalog(owner: str) -> Connection:
            return database(f"catalog-{owner}", catalog.SCHEMA, catalog.VERSION)

        async with tasks.background() as nursery:
            ledger = Cell(runtime, home.agreements_file)
            mesh = _build_mesh(runtime, network, home, ledger, epoch, traffic, nursery)
            places = resources.enter_context(closing(Places(runtime, network, nursery, home)))
            await places.claim()
            rows = database(home.row_index, index.SCHEMA, index.VERSION)
            cluster = Cluster(runtime, mesh, places.roster, rows, home.settings.scrub_days)
            if roll.behind:
                cluster.knowledge.doubt_all()
                with suppress(UnwritableError):  # It is tried again until the disk has room.
                    await cluster.knowledge.record()
            store = Store(runtime, mesh, cluster, home.charter.secret, epoch.reach, open_catalog)
            await store.open_all()
            await cluster.check_members()
            copier = Copier(
                runtime, home.charter, places, mesh.directory, ledger, lambda: epoch.boot
            )
            await nursery.start(copier.run)

            dependents = Dependents(mesh, cluster, store)
            evictor = Evictor(mesh, cluster, store, dependents)
            leaver = Leaver(mesh, cluster, store, dependents, switchboard)
            cycler, machine = (
                CycleChanger(mesh, cluster),
                Machine(runtime, home, places.roster, indexes, copier),
            )
            made = Assembly(
                home, epoch, places, mesh, cluster, store, leaver, evictor, cycler, machine
            )
            _connect(made, dependents, switchboard)
            try:
                yield made
            finally:
                await switchboard.disconnect()
            if leaver.is_done and mesh.directory.departures.is_final(home.charter.id):
                await copier.flush()
                await places.erase()


def _connect(parts: Assembly, dependents: Dependents, switchboard: Switchboard) -> None:
    mesh, cluster, store = parts.mesh, parts.cluster, parts.store
    routes, control = Routes(), Routes()
    gateway = Gateway(mesh, store, cluster.healer.pace.note_client)
    reporter = Reporter(mesh, cluster, store, lambda: switchboard.endpoints, parts.machine.troubles)
    losses = LossAdmin(mesh, cluster, store)
    losses.add_routes(routes, control)
    for part in (mesh, cluster, store, dependents, reporter.doctor):
        part.add_routes(routes)
    gateway.add_routes(routes, forward=False)
    gateway.add_routes(control, forward=True)
    parts.leaver.add_routes(routes, control)
    parts.evictor.add_routes(control)
    parts.cycler.add_routes(routes, control)
    admin = Admin(mesh, cluster, store, reporter, losses, parts.cycler, parts.places.replace)
    admin.add_routes(control)
    switchboard.peer_routes, switchboard.control_routes = routes, control
    switchboard.directory = mesh.directory


def _build_mesh(
    runtime: Runtime,
    network: Network,
    home: Home,
    cell: Cell,
    epoch: Epoch,
    traffic: Traffic,
    nursery: trio.Nursery,
) -> Mesh:
    ledger = load_ledger(cell)
    record = home.record(ledger, epoch.life, epoch.boot.port)
    directory = Directory(home.identity, Cell(runtime, home.directory_file), record)
    agreements = Agreements(cell, ledger, home.terms, directory.lineage, directory.departures)
    return Mesh(directory, agreements, Links(network, nursery, directory.contact, traffic))
