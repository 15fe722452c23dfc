"""Builds a peer's parts for the shape that its cluster has now, and connects the layers."""

from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass
from sqlite3 import Connection

from p2pstore.cluster.api import Moving
from p2pstore.cluster.rows import index
from p2pstore.cluster.wiring import WiredCluster
from p2pstore.daemon.epoch import Epoch
from p2pstore.daemon.rollcall import Roll
from p2pstore.daemon.routing.admin import Admin
from p2pstore.daemon.routing.gateway import Gateway
from p2pstore.daemon.routing.switchboard import Switchboard
from p2pstore.daemon.status.backlog import Backlog
from p2pstore.daemon.status.machine import Machine
from p2pstore.daemon.status.operations import Operations
from p2pstore.daemon.status.reporter import Reporter
from p2pstore.errors import UnwritableError
from p2pstore.home.copier import Copier
from p2pstore.home.home import Boot, Home
from p2pstore.home.places import Places
from p2pstore.membership.dependents import Dependents
from p2pstore.membership.disks import DiskAdmin
from p2pstore.membership.election import Election
from p2pstore.membership.evict import Evictor
from p2pstore.membership.give_up import LossAdmin
from p2pstore.membership.leave import Leaver
from p2pstore.membership.levels import CycleChanger
from p2pstore.membership.link import Linker
from p2pstore.membership.recode import Recoding
from p2pstore.membership.restore.phases import Restore
from p2pstore.membership.split.phases import Splitting
from p2pstore.mesh.agreements.book import Agreements, load_ledger
from p2pstore.mesh.agreements.reviewer import Reviewer
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.mesh.mesh import Mesh
from p2pstore.objects.catalog import catalog
from p2pstore.objects.kept import KeptNamespaces
from p2pstore.objects.store import Store
from p2pstore.runtime import tasks
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.files import open_index
from p2pstore.runtime.seam import Network, Runtime
from p2pstore.runtime.spilling import SpillingConnection
from p2pstore.runtime.workers import Workers
from p2pstore.wire.transport.frames import Traffic
from p2pstore.wire.transport.links import Links
from p2pstore.wire.transport.server import Routes


@dataclass(frozen=True)
class Lasting:
    """What a peer keeps when it is built anew after a split."""

    runtime: Runtime
    network: Network
    port: int
    traffic: Traffic
    switchboard: Switchboard
    splitting: Splitting
    recoding: Recoding


@dataclass(frozen=True)
class Assembly:
    """The parts of a peer, from one start or split to the next."""

    home: Home
    epoch: Epoch
    workers: Workers
    places: Places
    mesh: Mesh
    reviewer: Reviewer
    cluster: WiredCluster
    store: Store
    leaver: Leaver
    evictor: Evictor
    cycles: CycleChanger
    disks: DiskAdmin

    @property
    def boot(self) -> Boot:
        return self.epoch.boot


@asynccontextmanager
async def assemble(lasting: Lasting, home: Home, roll: Roll) -> AsyncIterator[Assembly]:
    """Build the parts, lowest first, and connect them to the switchboard until the block ends.

    They can answer calls at once, but do no background work until the caller runs `workers`. Only
    the copier starts here, so that the members know of this start before the peer serves. If the
    peer has left the network when the block ends, its members are erased.
    """
    runtime, network, switchboard = lasting.runtime, lasting.network, lasting.switchboard
    epoch, workers = Epoch(runtime, home, lasting.port, roll.epoch), Workers()
    indexes: list[SpillingConnection] = []
    with ExitStack() as resources:

        def database(name: str, schema: str, version: int) -> Connection:
            path = home.index_folder / f"{name}.db"
            indexes.append(open_index(runtime.disk, path, schema, version))
            return resources.enter_context(closing(indexes[-1]))

        def open_catalog(owner: str) -> Connection:
            return database(f"catalog-{owner}", catalog.SCHEMA, catalog.VERSION)

        async with tasks.background() as nursery:
            stored = Cell(runtime, home.agreements_file)
            ledger = load_ledger(stored)
            record = home.record(ledger, epoch.life, epoch.boot.port)
            directory = Directory(home.identity, Cell(runtime, home.directory_file), record)
            places = resources.enter_context(
                closing(Places(runtime, network, nursery, home, epoch.life))
            )
            copier = Copier(
                runtime, home.charter, places, directory, stored.load(), lambda: epoch.boot, workers
            )
            mirrored = Cell(runtime, home.agreements_file, copier.mirror_ledger)
            agreements = Agreements(
                mirrored, ledger, home.terms, directory.lineage, directory.departures
            )
            links = Links(network, nursery, directory.contact, lasting.traffic)
            mesh = Mesh(directory, agreements, links, workers)
            await places.claim()
            await _recall_doubt(places, agreements)

            rows, kept = database(home.row_index, index.SCHEMA, index.VERSION), KeptNamespaces()
            settings = home.settings
            moving = Moving(60 * settings.rebuild_minutes, 1e6 * settings.move_megabytes_per_second)
            cluster = WiredCluster(
                runtime,
                mesh,
                places.roster,
                rows,
                kept,
                workers,
                settings.scrub_days,
                moving,
                settings.lending,
            )
            reviewer = Reviewer(directory, agreements, links, cluster.safeguards, workers)
            if roll.behind:
                cluster.knowledge.doubt_all()
                with suppress(UnwritableError):  # It is tried again until the disk has room.
                    await cluster.knowledge.record()
            store = Store(
                runtime,
                mesh,
                cluster,
                kept,
                workers,
                home.charter.secret,
                epoch.reach,
                open_catalog,
            )

            dependents, election = Dependents(mesh, cluster, store), Election(mesh)
            leaver = Leaver(
                mesh,
                reviewer,
                election,
                cluster,
                store,
                dependents,
                switchboard.holding_objects,
                workers,
            )
            evictor = Evictor(mesh, election, cluster, store, dependents)
            cycles = CycleChanger(
                mesh,
                reviewer,
                cluster,
                lambda: bool(lasting.splitting.phase or lasting.recoding.phase),
            )
            disks = DiskAdmin(
                runtime,
                home,
                epoch.life,
                places,
                cluster,
                lambda: bool(lasting.splitting.phase or lasting.recoding.phase or leaver.phase),
                workers,
            )
            made = Assembly(
                home,
                epoch,
                workers,
                places,
                mesh,
                reviewer,
                cluster,
                store,
                leaver,
                evictor,
                cycles,
                disks,
            )
            _connect_signals(made, copier)

            await store.open_all()
            await cluster.upkeep.check_members()
            await nursery.start(copier.run)

            restore = Restore(directory, cluster, store, workers, first_start=roll.restored)
            operations = Operations(
                directory, restore, leaver, evictor, lasting.splitting, lasting.recoding
            )
            machine = Machine(runtime, home, places.roster, indexes, copier, workers)
            reporter = Reporter(
                mesh,
                cluster,
                store,
                workers,
                operations,
                lambda: switchboard.endpoints,
                machine.troubles,
            )
            _connect_routes(made, dependents, election, reporter, switchboard)
            try:
                yield made
            finally:
                await switchboard.disconnect()
            if leaver.is_empty and directory.departures.is_final(home.charter.id):
                await copier.flush()
                await places.erase()


async def _recall_doubt(places: Places, agreements: Agreements) -> None:
    """Take up `unaccounted` from the members' copy of the home, which a backup of it may lack."""
    held = await places.newest_copy()
    if held and held.agreed.unaccounted and not agreements.ledger.unaccounted:
        async with agreements.deciding():
            await agreements.set_unaccounted(True)


def _connect_signals(parts: Assembly, copier: Copier) -> None:
    """Connect the reviewer, the leaver and the copier to the signals that should wake them.

    `Mesh`, the cluster and `Store` connect their own listeners.
    """
    mesh, directory, reviewer = parts.mesh, parts.mesh.directory, parts.reviewer
    mesh.disputed.connect(reviewer.prompt)
    mesh.agreements.changed.connect(reviewer.wake_if_broken)
    directory.departed.connect(reviewer.worker.wake, parts.leaver.worker.wake, copier.renew_soon)
    directory.moved.connect(lambda _: reviewer.retry(), lambda _: copier.worker.wake())
    directory.lineage.learnt.connect(
        lambda _: reviewer.worker.wake(), lambda _: copier.renew_soon()
    )
    parts.places.roster.arrived.connect(copier.worker.wake)


def _connect_routes(
    parts: Assembly,
    dependents: Dependents,
    election: Election,
    reporter: Reporter,
    switchboard: Switchboard,
) -> None:
    """Give the switchboard a handler for every request that these parts answer.

    `routes` are open to other peers, and `control` only to the owner of the home.
    """
    mesh, cluster, store = parts.mesh, parts.cluster, parts.store
    routes, control = Routes(), Routes()
    gateway, losses = (
        Gateway(mesh, store, cluster.pace.note_client),
        LossAdmin(mesh, cluster, store),
    )
    backlog = Backlog(mesh, parts.reviewer, cluster, store, parts.workers, reporter)
    admin = Admin(mesh, cluster, store, reporter, backlog, losses, parts.disks, parts.places)
    linker = Linker(mesh, parts.reviewer, cluster, parts.cycles)
    for service in (mesh, parts.reviewer, cluster, store, dependents, election):
        service.add_routes(routes)
    for both in (losses, parts.leaver, parts.cycles):
        both.add_routes(routes, control)
    for command in (admin, parts.disks, parts.evictor, linker):
        command.add_routes(control)
    gateway.add_routes(routes, forward=False)
    gateway.add_routes(control, forward=True)
    switchboard.connect(mesh.directory, routes, control)
