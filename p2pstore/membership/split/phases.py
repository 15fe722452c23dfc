"""Splits a running peer in two.

| Phase | Until | The peer |
|---|---|---|
| planning | The code, the name, the new home and its port have been checked | Serves |
| withdrawing cycles | It is in no cycle, since a side of one has no place for two halves | Serves |
| separating | If its disks are a pool, each has the slots of one half only | Serves |
| halving | Nearly every row has the halves' parity beside its own | Serves |
| committing | The last rows have too, and the outcome is stored | Holds calls back |
| finishing | `decision` has made two homes of one, and the peer is built anew | Holds calls back |

Storing the outcome is the one durable step. A failure or a crash before it calls the split off, and
the prepared files are removed. After it, any start finishes the split.
"""

import logging
import math
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from functools import partial
from pathlib import Path

import trio

from p2pstore import names
from p2pstore.cluster.api import Preparer
from p2pstore.disks.pool.pool import DiskPool
from p2pstore.disks.remote.client import SCHEME
from p2pstore.errors import InvalidError, P2PStoreError, RefusedError
from p2pstore.home.home import RESERVED_FILE, SPLIT_FILE, Boot, Home
from p2pstore.home.listening import listen
from p2pstore.membership import preparing
from p2pstore.membership.preparing import RunningPeer
from p2pstore.membership.split import decision, pooled
from p2pstore.membership.split.decision import Half, Outcome, PooledDisk, SplitRecord
from p2pstore.mesh.agreements import ledger, releases
from p2pstore.mesh.gossip.directory import sign
from p2pstore.model import codec
from p2pstore.model.lineage import Division
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.files import ensure_file, make_folders, read_file
from p2pstore.runtime.seam import Network, Runtime
from p2pstore.wire.messages.control import Outstanding, Split
from p2pstore.wire.transport.sockets import join_address, split_address

log = logging.getLogger(__name__)

_STALL_SECONDS = 60.0
_POLL_SECONDS = 0.1


class Phase(StrEnum):
    """How far a split has come. The module's table says what ends each phase."""

    PLANNING = auto()
    WITHDRAWING = "withdrawing cycles"
    SEPARATING = auto()
    HALVING = auto()
    COMMITTING = auto()
    FINISHING = auto()


@dataclass(frozen=True)
class _Plan:
    """A split that has passed its checks: the sibling's unwritten home, and a port for it."""

    division: Division
    sibling: Home
    port: int
    splitter: Preparer
    disks: tuple[PooledDisk, ...]


class Splitting:
    """The state of a peer's split, which lasts while the peer's other parts are built anew.

    A request calls `begin`. The peer's main task then calls `prepare`, stops all other work, calls
    `commit`, and builds the parts again. It calls `tidy` after every such build, the first
    included.
    """

    def __init__(self, runtime: Runtime, network: Network) -> None:
        self.phase: Phase | None = None
        self._runtime = runtime
        self._network = network
        self._plan: _Plan | None = None
        self._left = 0
        self._failure: P2PStoreError | None = InvalidError("no split is under way")

    @property
    def is_due(self) -> bool:
        """Whether a split has been planned, and is neither committed nor called off."""
        return self._plan is not None

    def outstanding(self) -> Outstanding:
        """Return what is left of the split. Raise why it was called off, or that none has begun."""
        if self.phase:
            return Outstanding((f"{self._left} rows have yet to be halved",), self._left + 1)
        if self._failure:
            raise self._failure
        return Outstanding(())

    async def begin(self, peer: RunningPeer, request: Split) -> None:
        """Check the request and plan the split, or raise. The work is left to `prepare`."""
        if self.phase:
            raise RefusedError("a split is already under way")
        self.phase = Phase.PLANNING
        try:
            await peer.cluster.upkeep.check_members()
            self._plan = await self._make_plan(peer, request)
            self._left, self._failure = peer.cluster.inventory.row_count(), None
        finally:
            self.phase = Phase.PLANNING if self.is_due else None

    async def prepare(self, peer: RunningPeer) -> bool:
        """Withdraw the cycles and halve nearly every row, while the peer serves.

        Return whether to `commit`. After a failure the split is called off and tidied away, and
        `outstanding` raises the reason. Cycles that were closed stay closed.
        """
        assert self._plan
        try:
            self.phase = Phase.WITHDRAWING
            await self._withdraw_cycles(peer)
            self.phase = Phase.SEPARATING
            await self._separate(peer, self._plan)
            self.phase = Phase.HALVING
            await self._record(peer).store(SplitRecord(self._plan.division).pack())
            await preparing.prepare_most(peer, self._plan.splitter, self._note_left)
        except P2PStoreError as error:
            self._fail(error)
            await self.tidy(peer)
        return self.is_due

    async def commit(self, peer: RunningPeer) -> None:
        """Halve the last rows, check again, and store the outcome; or else call the split off.

        The caller must have held back all calls and stopped the workers, so that no row changes. It
        builds the peer anew afterwards, whether it split or not.
        """
        assert self._plan
        self.phase = Phase.COMMITTING
        try:
            await preparing.prepare_rest(peer, self._plan.splitter, self._note_left)
            _check_widths(peer)
            _check_understood(peer, self._plan.division)
            pooled.check_separated(peer.places, self._plan.division, self._plan.disks)
            self._reserve(self._plan.sibling.path, peer.home.charter.id)
            async with peer.mesh.agreements.deciding():
                if peer.mesh.agreements.cycles:
                    raise RefusedError("it is still in a cycle")
                decided = SplitRecord(self._plan.division, self._outcome(peer, self._plan))
                await self._decide(peer, decided)
            self._plan, self.phase = None, Phase.FINISHING
        except P2PStoreError as error:
            self._fail(error)

    async def tidy(self, peer: RunningPeer) -> None:
        """Remove what a split that did not happen has left, and clear the phase.

        If a parity member is away or fails, the record stays, so that the next start tries again.
        """
        disk, path = self._runtime.disk, peer.home.path
        with suppress(P2PStoreError, OSError):
            if begun := decision.load(disk, path):
                await peer.cluster.splitter(begun.division).clear()
                decision.forget(disk, path)
        if peer.cluster.pooling:
            peer.cluster.pooling.separate({})
        self.phase = None

    async def _decide(self, peer: RunningPeer, decided: SplitRecord) -> None:
        """Store the outcome. It raises only if the old record is still there.

        If only the last flush fails, any start would find the outcome, so the split must go on.
        `decision.finish` stores it again before it acts.
        """
        try:
            await self._record(peer).store(decided.pack())
        except P2PStoreError:
            if decision.load(self._runtime.disk, peer.home.path) != decided:
                raise

    def _record(self, peer: RunningPeer) -> Cell:
        return Cell(self._runtime, peer.home.path / SPLIT_FILE)

    def _fail(self, error: P2PStoreError) -> None:
        """Call the split off: release the sibling's folder, and keep the reason for the client."""
        log.warning("the split is called off: %s", error)
        if self._plan:
            with suppress(OSError):
                self._runtime.disk.remove(self._plan.sibling.path / RESERVED_FILE)
        self._plan, self._failure = None, RefusedError(f"nothing was split, because {error}")

    async def _withdraw_cycles(self, peer: RunningPeer) -> None:
        """Close every cycle and wait until its agreements are gone. Refuse if that stalls.

        A side of a cycle has no place for two halves, so none can be kept. All are checked before
        any is closed, so that a failed check changes nothing.
        """
        for cycle in peer.mesh.agreements.cycles:
            await peer.cycles.check_unneeded(cycle)
        for cycle in peer.mesh.agreements.cycles:
            await peer.cycles.close(cycle)

        def cycles() -> Outstanding:
            work, left = peer.cycles.work()
            return Outstanding(
                (*(work or ["they are closing"]),) * bool(peer.mesh.agreements.cycles), left
            )

        await self._wait(cycles, "its cycles could not be withdrawn")

    async def _separate(self, peer: RunningPeer, plan: _Plan) -> None:
        if pooling := peer.cluster.pooling:
            pooling.separate({d.number: plan.division.members(d.side) for d in plan.disks})
            await self._wait(pooling.outstanding, "its bands could not be moved")

    async def _wait(self, ask: Callable[[], Outstanding], otherwise: str) -> None:
        """Return when `ask` shows no work, or raise a RefusedError if that has ceased to shrink."""
        rows, least, deadline = self._left, math.inf, math.inf
        while (now := ask()).work:
            self._left = rows + now.left
            if now.left < least:
                least, deadline = now.left, trio.current_time() + _STALL_SECONDS
            elif trio.current_time() > deadline:
                raise RefusedError(f"{otherwise}: {'; '.join(now.work)}")
            await trio.sleep(_POLL_SECONDS)
        self._left = rows

    def _note_left(self, rows: int) -> None:
        self._left = rows

    async def _make_plan(self, peer: RunningPeer, request: Split) -> _Plan:
        """Check the name, the halves' codes, the members and the port, and reserve the new home."""
        home, whole = peer.home, peer.cluster.parameters
        if peer.mesh.directory.named(names.check_peer_name(request.name)):
            raise InvalidError(f"another peer is already named {request.name}")
        kept = whole.kept_after_giving(request.k, request.r, request.delta)
        whole.halves(*kept)
        preparing.check_fit(peer)
        _check_widths(peer)
        division = Division(
            home.charter.id,
            self._runtime.random_bytes(8).hex(),
            (whole.k, whole.r, whole.delta),
            kept,
            whole.indicators,
        )
        _check_understood(peer, division)
        disks = pooled.share_out(peer.places, division, request.disks)
        charter = codec.replace(
            decision.half_charter(home.charter, division, division.sibling),
            name=request.name,
            key=self._runtime.random_bytes(32),
            incarnation=0,
        )
        settings = replace(
            peer.places.settings,
            listen=request.listen or _any_port(home.settings.listen),
            advertise=request.advertise
            or (
                not request.listen
                and home.settings.advertise
                and _any_port(home.settings.advertise)
            )
            or "",
        )
        settings.check(whole.n)
        with closing(await listen(self._network.listen, settings.listen, 0, "--listen")) as trial:
            _, port = split_address(trial.address)
        await self._runtime.offload(partial(self._reserve, Path(request.home), home.charter.id))
        sibling = Home(Path(request.home), charter, settings)
        return _Plan(division, sibling, port, peer.cluster.splitter(division), disks)

    def _reserve(self, path: Path, me: str) -> None:
        """Claim `path` for the sibling's home with a file that names this peer, or raise.

        The folder must be absent, empty, or reserved by this peer before, as a crash leaves it.
        """
        if not (path.is_absolute() and str(path).isprintable()):
            raise InvalidError("the new home needs a whole path, of characters that can be printed")
        disk = self._runtime.disk
        try:
            make_folders(disk, path)
            found = {*disk.names(path)} - {f"{RESERVED_FILE}.new"}
            ours = found == {RESERVED_FILE} and read_file(disk, path / RESERVED_FILE) == me.encode()
            if found and not ours:
                raise InvalidError(f"{path} is not empty: pick an unused folder")
            ensure_file(disk, path / RESERVED_FILE, me.encode())
        except OSError as error:
            raise InvalidError(f"cannot make a home in {path}: {error.strerror}") from error

    def _outcome(self, peer: RunningPeer, plan: _Plan) -> Outcome:
        """Return what both homes will hold, from the present ledger, directory and members."""
        division, directory, boot = plan.division, peer.mesh.directory, peer.boot
        charter = decision.half_charter(peer.home.charter, division, division.cluster)
        kept = Home(peer.home.path, charter, peer.places.settings)
        halves, records = [], []
        for home, port in ((kept, boot.port), (plan.sibling, plan.port)):
            agreed = ledger.of_half(
                peer.mesh.agreements.ledger, charter.terms.divisions, home.charter.id
            )
            settings = home.settings
            halves.append(
                Half(
                    str(home.path),
                    home.charter,
                    settings.listen,
                    settings.advertise,
                    agreed,
                    Boot(boot.epoch, port),
                )
            )
            records.append(
                sign(home.identity, home.record(agreed, directory.own.version + 1, port))
            )
        # `decision.finish` tells the half that stays from the new one by this order alone.
        assert tuple(half.charter.id for half in halves) == division.sides
        roster, packed = peer.places.roster, directory.pack(*records)
        if isinstance(roster, DiskPool):
            return Outcome((), (halves[0], halves[1]), packed, plan.disks, roster.layout.pack())
        positions = (roster.places.index(mounted.place) for mounted in roster.mounted().values())
        places = tuple(kept.settings.members[position] for position in positions)
        return Outcome(places, (halves[0], halves[1]), packed)


def _any_port(address: str) -> str:
    return join_address(split_address(address)[0], 0)


def _check_understood(peer: RunningPeer, division: Division) -> None:
    """Raise a RefusedError if a peer or a member process might reject the division."""
    if releases.has_lean_half(division):
        releases.check_network(peer.mesh.directory)
        if remote := [m for m in peer.places.settings.members if m.startswith(SCHEME)]:
            raise RefusedError(
                f"the member process at {remote[0]} cannot say whether it understands a half "
                "whose delta equals r: move it to a folder with `member replace` first"
            )


def _check_widths(peer: RunningPeer) -> None:
    """Raise a RefusedError if a neighbor gives fewer columns than the halves are to share."""
    for agreement in peer.mesh.agreements.sealed:
        if not agreement.cycle and len(agreement.takes or b"") < peer.cluster.parameters.delta:
            name = peer.mesh.directory.name(agreement.peer)
            raise RefusedError(f"{name} has yet to follow its change of code: upgrade or unlink it")
