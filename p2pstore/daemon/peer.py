"""Runs a peer: listens, supervises its parts, and builds them anew after a split."""

import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress

import trio

from p2pstore.cluster.api import Cluster
from p2pstore.daemon.assembly import Assembly, Lasting, assemble
from p2pstore.daemon.rollcall import Roll, call_roll
from p2pstore.daemon.routing.switchboard import Switchboard
from p2pstore.errors import FencedError, RefusedError, RetiredError, UnreachableError
from p2pstore.home.home import Home
from p2pstore.home.listening import listen
from p2pstore.membership.recode import Recoding
from p2pstore.membership.split import decision
from p2pstore.membership.split.phases import Splitting
from p2pstore.mesh.mesh import Mesh
from p2pstore.objects.store import Store
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Network, Runtime
from p2pstore.wire.identity import is_peer, split_name
from p2pstore.wire.messages.control import Follow, Outstanding, Split
from p2pstore.wire.messages.disks import FollowRecode, Recode
from p2pstore.wire.messages.succession import Transfer
from p2pstore.wire.request import Done
from p2pstore.wire.transport import server
from p2pstore.wire.transport.frames import Traffic
from p2pstore.wire.transport.server import Incoming
from p2pstore.wire.transport.sockets import split_address

log = logging.getLogger(__name__)

_GREETING_SECONDS = 3.0
_FAREWELL_SECONDS = 2.0


class Peer:
    """A running peer: what lasts from its start to its stop, around `parts` that may be replaced.

    A split changes the shape of the cluster, so the parts are then built anew. The listener and the
    switchboard stay, and calls wait meanwhile.
    """

    parts: Assembly

    def __init__(
        self, runtime: Runtime, network: Network, home: Home, port: int, roll: Roll
    ) -> None:
        self.switchboard = Switchboard()
        self.traffic = Traffic()
        self._runtime = runtime
        self._network = network
        self._home = home
        self._roll = roll
        self._splitting = Splitting(runtime, network)
        self._recoding = Recoding(runtime)
        self._lasting = Lasting(
            runtime, network, port, self.traffic, self.switchboard, self._splitting, self._recoding
        )
        self._interrupted = tasks.Bell()
        self._retired = trio.Event()
        self._followed = trio.Event()
        self.switchboard.lasting_routes.add(Follow, self._follow)
        self.switchboard.lasting_routes.add(Split, self._split)
        self.switchboard.lasting_routes.add(Recode, self._recode)
        self.switchboard.lasting_routes.add(FollowRecode, self._follow_recode)

    @property
    def mesh(self) -> Mesh:
        return self.parts.mesh

    @property
    def cluster(self) -> Cluster:
        return self.parts.cluster

    @property
    def store(self) -> Store:
        return self.parts.store

    async def retirement(self) -> None:
        """Wait until the peer has stopped serving. Return if it left by choice, and else raise.

        It raises a FencedError if a later start superseded it, and a RetiredError if it was put out
        for good. After a leave it lingers a moment, so that the command which follows the leave is
        told of its end.
        """
        await self._retired.wait()
        self._check_latest()
        if not self.parts.leaver.is_empty:
            raise RetiredError(f"{self.mesh.directory.ousted}: this daemon has stopped for good")
        with trio.move_on_after(_FAREWELL_SECONDS):
            await self._followed.wait()
            await trio.sleep(0.1)  # For the answer to be sent.

    def on_connect(self, name: str) -> None:
        """Retry at once whatever waits for the peer that has just connected, since it is back."""
        if self.switchboard.directory:
            peer, _ = split_name(name)
            self.mesh.links.forgive(peer)
            self.cluster.folding.wake(peer)
            self.store.guests.wake(peer)

    async def run(self, joining: bool, task_status: trio.TaskStatus[None]) -> None:
        """Build the parts and run them, again after each attempt to commit a split, until ousted.

        Calls wait while there are no parts to answer them. It reports as started once it has
        greeted its neighbors, since they may know that it must not run.

        | The parts stop because | Then |
        |---|---|
        | A split was committed, or failed to be | They are built anew, and transfers go on |
        | So was a change of code, or its members became a pool | Likewise |
        | A later start of this incarnation is known | It stops, and the home can be served again |
        | It left, was evicted or was restored elsewhere | It stops, and retires the home |
        | Its home is from before a split | It stops, and retires the home |

        If it stops before it has started, it raises the reason. Otherwise `retirement` reports it.
        """
        disk, transfers, started = self._runtime.disk, list[Transfer](), False
        async with AsyncExitStack() as hold:
            await hold.enter_async_context(self.switchboard.holding_all())
            while not self._retired.is_set():
                home = await decision.finish(self._runtime, self._network, self._home)
                async with assemble(self._lasting, home, self._roll) as self.parts:
                    self.store.take_back(transfers)
                    await self._splitting.tidy(self.parts)
                    await self._recoding.tidy(self.parts)
                    await hold.aclose()
                    self.mesh.directory.must_stop.connect(self._interrupted.ring)
                    self.parts.disks.pooled.connect(self._interrupted.ring)
                    with trio.move_on_after(0 if joining else _GREETING_SECONDS):
                        await self.mesh.gossip.greet()
                    if not (started or self.mesh.directory.ousted):
                        started = True
                        task_status.started()
                    await self._work(joining, hold)
                    transfers = self.store.transfers()
                if reason := self.mesh.directory.ousted:
                    log.warning("%s", reason)
                    if not self.mesh.directory.superseded:
                        with suppress(OSError):
                            home.retire(disk, reason)
                    self._retired.set()
                else:
                    self._home, self._roll = Home.load(disk, home.path), Roll()
        if not started:
            self._check_latest()
            raise RetiredError(f"{reason}: the home in {home.path} cannot be served again")

    def _check_latest(self) -> None:
        """Raise a FencedError if this daemon has given way to a later start of the same peer."""
        if self.mesh.directory.superseded:
            raise FencedError(
                f"{self.mesh.directory.ousted}. Once no other daemon runs as this peer, start this "
                "one again, and it catches up"
            )

    async def _work(self, joining: bool, hold: AsyncExitStack) -> None:
        """Run the workers until the peer is ousted or pooled, or has prepared a change.

        It returns with all calls held back in `hold`, which the caller releases when it has parts.
        """
        directory = self.mesh.directory
        async with tasks.background() as nursery:
            if not (joining or directory.ousted):
                nursery.start_soon(self.parts.workers.run)
            while not (directory.ousted or self.parts.disks.is_outdated):
                if (change := self._due) and await change.prepare(self.parts):
                    break
                await self._interrupted.wait(float("inf"))
            await hold.enter_async_context(self.switchboard.holding_all())
        if (change := self._due) and not (directory.ousted or self.parts.disks.is_outdated):
            await change.commit(self.parts)

    @property
    def _due(self) -> Splitting | Recoding | None:
        return next((change for change in (self._splitting, self._recoding) if change.is_due), None)

    @property
    def _is_between_parts(self) -> bool:
        """Whether `parts` are closed, and others will follow or the peer is about to retire."""
        return self.switchboard.directory is not self.mesh.directory and not self._retired.is_set()

    def _open_parts(self) -> Assembly:
        """Return the parts to a call that has passed no gate, or raise if they are closed."""
        if self.switchboard.directory is not self.mesh.directory:
            raise UnreachableError("the peer is stopping, or taking up a change: try it again")
        return self.parts

    async def _split(self, request: Split, _: Incoming) -> Done:
        if self._recoding.phase:
            raise RefusedError("a change of code is under way")
        await self._splitting.begin(self._open_parts(), request)
        self._interrupted.ring()
        return Done()

    async def _recode(self, request: Recode, _: Incoming) -> Done:
        if self._splitting.phase:
            raise RefusedError("a split is under way")
        await self._recoding.begin(self._open_parts(), request)
        self._interrupted.ring()
        return Done()

    async def _follow_recode(self, _request: FollowRecode, _: Incoming) -> Outstanding:
        return self._recoding.outstanding()

    async def _follow(self, request: Follow, _: Incoming) -> Outstanding:
        """Return what is left of a split, an eviction or a leave, for the command that polls it."""
        if request.operation == "split":
            return self._splitting.outstanding()
        if self._is_between_parts:
            return Outstanding(("the peer is taking up a change",), 1)
        if request.operation == "evict":
            return self._open_parts().evictor.outstanding(request.peer)
        if self._retired.is_set() and self.parts.leaver.is_empty:
            self._followed.set()
            return Outstanding(())
        return self.parts.leaver.outstanding()


@asynccontextmanager
async def open_peer(
    runtime: Runtime, network: Network, home: Home, *, joining: bool = False
) -> AsyncIterator[Peer]:
    """Call the roll, listen, and run a peer for the length of the block.

    Raise a RetiredError if the home may not be served again, and a FencedError if another daemon
    runs as this peer. One that is `joining` runs no workers, and so does not gossip unasked.
    """
    home.check_in_service(runtime.disk)
    roll = await call_roll(runtime, network, home)
    last_port, setting = home.load_boot(runtime).port, f"listen in {home.config_file}"
    with closing(
        await listen(network.listen, home.settings.listen, last_port, setting)
    ) as listener:
        peer = Peer(runtime, network, home, split_address(listener.address)[1], roll)
        async with tasks.background() as nursery:
            dispatch = peer.switchboard.from_peer
            nursery.start_soon(
                server.serve, listener, dispatch, peer.traffic, is_peer, peer.on_connect
            )
            await nursery.start(peer.run, joining)
            yield peer
