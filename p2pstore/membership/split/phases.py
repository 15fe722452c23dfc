"""Splits a running peer in two: checks, prepares the halves' parity, and takes the decision."""

import logging
import math
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import trio

from p2pstore import names
from p2pstore.cluster.splitting.splitter import Splitter
from p2pstore.daemon.assembly import Assembly
from p2pstore.errors import InvalidError, P2PStoreError, RefusedError
from p2pstore.home.home import RESERVED_FILE, SPLIT_FILE, Boot, Home
from p2pstore.home.listening import listen
from p2pstore.membership.split import decision
from p2pstore.membership.split.decision import Half, Outcome, SplitRecord
from p2pstore.mesh.agreements import ledger
from p2pstore.mesh.gossip.directory import sign
from p2pstore.model import codec
from p2pstore.model.lineage import Division
from p2pstore.runtime import tasks
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.files import ensure_file, make_folders, read_file
from p2pstore.runtime.seam import Network, Runtime
from p2pstore.wire.messages.control import Outstanding, Split
from p2pstore.wire.transport.sockets import join_address, split_address

log = logging.getLogger(__name__)

_ROWS_AT_ONCE = 2
# The peer is paused for the last pass: when it is this short, or after this many.
_FEW_ROWS = 16
_PASSES = 8
_STALL_SECONDS = 60.0
_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class _Plan:
    division: Division
    sibling: Home
    port: int
    splitter: Splitter


class Splitting:
    def __init__(self, runtime: Runtime, network: Network) -> None:
        self._runtime = runtime
        self._network = network
        self._plan: _Plan | None = None
        self._busy = False
        self._left = 0
        self._failure: P2PStoreError | None = InvalidError("no split is under way")

    @property
    def is_due(self) -> bool:
        return self._plan is not None

    def outstanding(self) -> Outstanding:
        if self._busy:
            return Outstanding((f"{self._left} rows have yet to be halved",), self._left + 1)
        if self._failure:
            raise self._failure
        return Outstanding(())

    async def begin(self, parts: Assembly, request: Split) -> None:
        if self._busy:
            raise RefusedError("a split is already under way")
        self._busy = True
        parts.cycler.is_splitting = lambda: self._busy
        try:
            await parts.cluster.check_members()
            self._plan = await self._make_plan(parts, request)
            self._left, self._failure = parts.cluster.index.row_count(), None
        finally:
            self._busy = self.is_due

    async def prepare(self, parts: Assembly) -> bool:
        """Halve nearly every row, while the peer serves. False if the split is called off."""
        assert self._plan
        try:
            await self._withdraw_cycles(parts)
            await self._record(parts).store(SplitRecord(self._plan.division).pack())
            await self._plan.splitter.clear()
            for _ in range(_PASSES):
                if await self._pass(parts, self._plan.splitter) <= _FEW_ROWS:
                    break
        except P2PStoreError as error:
            self._fail(error)
            await self.tidy(parts)
        return self.is_due

    async def commit(self, parts: Assembly) -> None:
        """With nothing else running. The peer is built anew after it, whether it split or not."""
        assert self._plan
        try:
            await self._pass(parts, self._plan.splitter)
            _check_fit(parts)
            self._reserve(self._plan.sibling.path, parts.home.charter.id)
            if await self._plan.splitter.outdated():
                raise RefusedError("its rows keep changing")
            async with parts.mesh.agreements.deciding():
                if parts.mesh.agreements.cycles:
                    raise RefusedError("it is still in a cycle")
                decided = SplitRecord(self._plan.division, self._outcome(parts, self._plan))
                await self._record(parts).store(decided.pack())
            self._plan = None
        except P2PStoreError as error:
            self._fail(error)

    async def tidy(self, parts: Assembly) -> None:
        """Remove what a split that did not happen has left, if every member is there for it."""
        disk, path = self._runtime.disk, parts.home.path
        with suppress(P2PStoreError, OSError):
            if begun := decision.load(disk, path):
                await parts.cluster.splitter(begun.division).clear()
                decision.forget(disk, path)
        self._busy = False

    def _record(self, parts: Assembly) -> Cell:
        return Cell(self._runtime, parts.home.path / SPLIT_FILE)

    def _fail(self, error: P2PStoreError) -> None:
        log.warning("the split is called off: %s", error)
        if self._plan:
            with suppress(OSError):
                self._runtime.disk.remove(self._plan.sibling.path / RESERVED_FILE)
        self._plan, self._failure = None, RefusedError(f"nothing was split, because {error}")

    async def _withdraw_cycles(self, parts: Assembly) -> None:
        """A side of a cycle has no place for two halves, so none can be kept."""
        for cycle in parts.mesh.agreements.cycles:
            await parts.cycler.check_unneeded(cycle)
        for cycle in parts.mesh.agreements.cycles:
            await parts.cycler.close(cycle)
        rows, least, deadline = self._left, math.inf, math.inf
        while parts.mesh.agreements.cycles:
            work, left = parts.cycler.work()
            self._left = rows + left
            if left < least:
                least, deadline = left, trio.current_time() + _STALL_SECONDS
            elif trio.current_time() > deadline:
                raise RefusedError(f"its cycles could not be withdrawn: {'; '.join(work)}")
            await trio.sleep(_POLL_SECONDS)

    async def _pass(self, parts: Assembly, splitter: Splitter) -> int:
        rows = await splitter.outdated()
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            self._left = len(rows) - start
            work = tasks.gather(splitter.prepare, rows[start : start + _ROWS_AT_ONCE])
            # Resting would only let more rows change, except in a long first pass.
            await (parts.cluster.healer.pace.run(work) if len(rows) > 64 * _FEW_ROWS else work)
        return len(rows)

    async def _make_plan(self, parts: Assembly, request: Split) -> _Plan:
        home, whole = parts.home, parts.cluster.shape.parameters
        if parts.mesh.directory.named(names.check_peer_name(request.name)):
            raise InvalidError(f"another peer is already named {request.name}")
        kept = whole.kept_after_giving(request.k, request.r, request.delta)
        whole.halves(*kept)
        _check_fit(parts)
        division = Division(
            home.charter.id,
            self._runtime.random_bytes(8).hex(),
            (whole.k, whole.r, whole.delta),
            kept,
            whole.indicators,
        )
        charter = codec.replace(
            decision.half_charter(home.charter, division, division.sibling),
            name=request.name,
            key=self._runtime.random_bytes(32),
            incarnation=0,
        )
        settings = replace(
            parts.places.settings,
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
        return _Plan(division, sibling, port, parts.cluster.splitter(division))

    def _reserve(self, path: Path, me: str) -> None:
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

    def _outcome(self, parts: Assembly, plan: _Plan) -> Outcome:
        division, directory, boot = plan.division, parts.mesh.directory, parts.epoch.boot
        charter = decision.half_charter(parts.home.charter, division, division.cluster)
        kept = Home(parts.home.path, charter, parts.places.settings)
        halves, records = [], []
        for home, port in ((kept, boot.port), (plan.sibling, plan.port)):
            agreed = ledger.of_half(
                parts.mesh.agreements.ledger, charter.terms.divisions, home.charter.id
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
        roster = parts.cluster.roster
        places = tuple(kept.settings.members[roster.position(i)] for i in roster.present)
        return Outcome(places, (halves[0], halves[1]), directory.pack(*records))


def _any_port(address: str) -> str:
    return join_address(split_address(address)[0], 0)


def _check_fit(parts: Assembly) -> None:
    cluster, name = parts.cluster, parts.home.charter.name
    if parts.leaver.is_leaving:
        raise RefusedError(f"{name} is leaving")
    whole = len(cluster.roster.present) == cluster.shape.n and not cluster.roster.filling
    if not (whole and cluster.is_checked) or cluster.index.damage():
        raise RefusedError(
            f"{name} has members that are missing or damaged: `member replace` and `sync` first"
        )
