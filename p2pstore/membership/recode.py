"""Changes the code of a running peer that has a pool. Its id, name and namespace stay.

| Phase | Until | The peer |
|---|---|---|
| planning | The new code, the neighbors' help and the disks' room have been checked | Serves |
| encoding | Nearly every row has shards in the new code beside its own | Serves |
| committing | The last rows have too, and the new identity is stored | Holds calls back |

Storing the identity is the one durable step. A failure or a crash before it calls the change off.
Ordinary work does the rest, in the peer that is then built anew:

- `cluster.pooling.pruner` deletes the shards of whichever code is not in use.
- `mesh.agreements.widener` at each neighbor adds columns, if δ has grown, and its folds follow.
- `objects.reclaim.compactor` packs the old pieces, which are short if k has grown.
"""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum, auto

from p2pstore.cluster.api import Recoder
from p2pstore.code.parameters import Parameters
from p2pstore.errors import InvalidError, NotPoolError, P2PStoreError, RefusedError
from p2pstore.home import copy
from p2pstore.home.home import Home
from p2pstore.membership import preparing
from p2pstore.membership.preparing import RunningPeer
from p2pstore.mesh.agreements import releases, terms
from p2pstore.model import codec
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.files import remove_index
from p2pstore.runtime.seam import Runtime
from p2pstore.wire.messages.control import DiskStatus, Outstanding
from p2pstore.wire.messages.disks import Recode

log = logging.getLogger(__name__)


class Phase(StrEnum):
    PLANNING = auto()
    ENCODING = auto()
    COMMITTING = auto()


@dataclass(frozen=True)
class _Plan:
    code: Parameters
    recoder: Recoder


class Recoding:
    """The state of a change of code, which lasts while the peer's other parts are built anew.

    The peer calls its methods as it does those of `Splitting`.
    """

    def __init__(self, runtime: Runtime) -> None:
        self.phase: Phase | None = None
        self._runtime = runtime
        self._plan: _Plan | None = None
        self._left = 0
        self._failure: P2PStoreError | None = InvalidError("no change of code is under way")

    @property
    def is_due(self) -> bool:
        return self._plan is not None

    def outstanding(self) -> Outstanding:
        """Return what is left. Raise why the change was called off, or that none has begun."""
        if self.phase:
            return Outstanding((f"{self._left} rows have yet to be encoded",), self._left + 1)
        if self._failure:
            raise self._failure
        return Outstanding(())

    async def begin(self, peer: RunningPeer, request: Recode) -> None:
        """Check the request and plan the change, or raise. The present code is no error."""
        if self.phase:
            raise RefusedError("a change of code is already under way")
        self.phase, old = Phase.PLANNING, peer.cluster.parameters
        try:
            asked = zip(
                (request.k, request.r, request.delta), (old.k, old.r, old.delta), strict=True
            )
            k, r, delta = (now if wanted is None else wanted for wanted, now in asked)
            if (k, r, delta) != (old.k, old.r, old.delta):
                await peer.cluster.upkeep.check_members()
                code = old.grown(k, r, delta, (a.gives for a in peer.mesh.agreements.all))
                _check(peer, code)
                if not peer.cluster.pooling:
                    raise NotPoolError("only a pool can change its code: run `disk pool` first")
                (recoder := peer.cluster.recoder(code)).check_room()
                self._plan = _Plan(code, recoder)
            self._left, self._failure = peer.cluster.inventory.row_count(), None
        finally:
            self.phase = Phase.PLANNING if self.is_due else None

    async def prepare(self, peer: RunningPeer) -> bool:
        """Encode nearly every row while the peer serves, and return whether to `commit`."""
        assert self._plan
        assert peer.cluster.pooling
        try:
            self.phase = Phase.ENCODING
            await peer.cluster.pooling.expect_draft(True)
            await preparing.prepare_most(peer, self._plan.recoder, self._note_left)
        except P2PStoreError as error:
            self._fail(error)
            await self.tidy(peer)
        return self.is_due

    async def commit(self, peer: RunningPeer) -> None:
        """Encode the last rows, check again, and store the new identity; or call the change off.

        The caller must have held back all calls and stopped the workers, and builds the peer anew.
        """
        assert self._plan
        self.phase, code, charter = Phase.COMMITTING, self._plan.code, peer.home.charter
        try:
            await preparing.prepare_rest(peer, self._plan.recoder, self._note_left)
            async with peer.mesh.agreements.deciding():
                _check(peer, code)
                await self._plan.recoder.seal()
                charter = codec.replace(
                    charter, terms=terms.recoded(peer.mesh.agreements.terms, code)
                )
                await self._decide(peer.home, Home(peer.home.path, charter, peer.places.settings))
            log.info("its code is now k=%d r=%d delta=%d", code.k, code.r, code.delta)
            self._plan = None
        except P2PStoreError as error:
            self._fail(error)

    async def tidy(self, peer: RunningPeer) -> None:
        """Clear the phase, and remove what is left of the code that is not in use."""
        home = peer.home
        if peer.cluster.pooling:
            await peer.cluster.pooling.expect_draft(False)
        if recodes := home.charter.terms.recodes:
            earlier = codec.replace(home.charter.terms, recodes=recodes - 1)
            name = replace(home, charter=codec.replace(home.charter, terms=earlier)).row_index
            with suppress(OSError, P2PStoreError):
                remove_index(self._runtime.disk, home.index_folder / f"{name}.db")
                async with peer.mesh.agreements.deciding():
                    await peer.mesh.agreements.want_all()
        self.phase = None

    async def _decide(self, old: Home, new: Home) -> None:
        """Store the new identity, and give the disks a copy of the home that has it."""
        identity = Cell(self._runtime, new.identity_file)
        try:
            await identity.store(new.pack_identity())
        except P2PStoreError:
            await identity.store(old.pack_identity())  # The new one may show, and not be durable.
            raise
        with suppress(OSError, P2PStoreError):
            copy.store_stopped(self._runtime, new, locked=True)

    def _note_left(self, rows: int) -> None:
        self._left = rows

    def _fail(self, error: P2PStoreError) -> None:
        log.warning("the change of code is called off: %s", error)
        self._plan, self._failure = None, RefusedError(f"the code was not changed, because {error}")


def _check(peer: RunningPeer, code: Parameters) -> None:
    """Raise unless the peer may take this code now, and would be no less safe from site loss."""
    agreements, old = peer.mesh.agreements, peer.cluster.parameters
    terms.recoded(agreements.terms, code)
    if agreements.terms.divisions:
        raise RefusedError("a peer that has been through a split cannot change its code")
    if agreements.cycles:
        raise RefusedError("it is in a cycle: run `levels 1` first, and add the levels again after")
    if old.k <= (held := agreements.lasting_equations) < code.k:
        raise RefusedError(
            f"its neighbors' deltas add up to {held}, so with k = {code.k} it would not survive "
            "the loss of its site: `link` another, or raise a neighbor's delta first"
        )
    if {*b"".join(a.gives for a in agreements.all)} & {*code.used_indicators}:
        raise RefusedError("its links changed meanwhile")
    if code.is_lean and not old.is_lean:
        releases.check_network(peer.mesh.directory)
    preparing.check_fit(peer)
    if any(disk.state in ("removing", "missing") for disk in _disks(peer)):
        raise RefusedError("a disk is missing or being removed: see `disk list`")


def _disks(peer: RunningPeer) -> tuple[DiskStatus, ...]:
    return peer.cluster.pooling.disks() if peer.cluster.pooling else ()
