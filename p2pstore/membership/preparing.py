"""What a split and a change of code share: preparing every row while the peer goes on serving."""

from collections.abc import Callable
from typing import Protocol

from p2pstore.cluster.api import Cluster, Preparer
from p2pstore.errors import RefusedError
from p2pstore.home.home import Boot, Home
from p2pstore.home.places import Places
from p2pstore.membership.leave import Leaver
from p2pstore.membership.levels import CycleChanger
from p2pstore.mesh.mesh import Mesh
from p2pstore.runtime import tasks

_ROWS_AT_ONCE = 2
# The peer is paused for the last pass: when it is this short, or after this many.
_FEW_ROWS = 16
_PASSES = 8


class RunningPeer(Protocol):
    """The parts of the peer that such a change uses.

    They are passed to each step and never kept, because the change outlasts them.
    """

    @property
    def home(self) -> Home: ...
    @property
    def boot(self) -> Boot: ...
    @property
    def places(self) -> Places: ...
    @property
    def mesh(self) -> Mesh: ...
    @property
    def cluster(self) -> Cluster: ...
    @property
    def leaver(self) -> Leaver: ...
    @property
    def cycles(self) -> CycleChanger: ...


async def prepare_most(peer: RunningPeer, preparer: Preparer, left: Callable[[int], None]) -> None:
    """Prepare rows until few change during a pass. `left` is told how many that pass has to go."""
    await preparer.clear()
    for _ in range(_PASSES):
        if await _pass(peer, preparer, left) <= _FEW_ROWS:
            return


async def prepare_rest(peer: RunningPeer, preparer: Preparer, left: Callable[[int], None]) -> None:
    """Prepare the last rows, with the peer paused, or raise if it is not fit for the change."""
    await _pass(peer, preparer, left)
    check_fit(peer)
    if await preparer.outdated():
        raise RefusedError("its rows keep changing")


def check_fit(peer: RunningPeer) -> None:
    """Raise a RefusedError if the peer is leaving, or lacks any member, shard or piece."""
    cluster, name = peer.cluster, peer.home.charter.name
    if peer.places.settings.disks and not cluster.pooling:
        raise RefusedError(f"the members of {name} are becoming a pool: try again")
    if peer.leaver.phase:
        raise RefusedError(f"{name} is leaving")
    # A new half would vouch for the other's list of pieces, which nobody else can.
    if peer.mesh.agreements.ledger.unaccounted:
        raise RefusedError(
            f"{name} may have had pieces that nobody can list: `sync`, or `give-up`, first"
        )
    if not cluster.upkeep.is_whole:
        raise RefusedError(
            f"{name} has members that are missing or damaged: `member replace` and `sync` first"
        )


async def _pass(peer: RunningPeer, preparer: Preparer, left: Callable[[int], None]) -> int:
    """Prepare each row that has changed since it was last prepared, and return how many."""
    rows = await preparer.outdated()
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        left(len(rows) - start)
        work = tasks.gather(preparer.prepare, rows[start : start + _ROWS_AT_ONCE])
        # Resting would only let more rows change, except in a long first pass.
        await (peer.cluster.pace.run(work) if len(rows) > 64 * _FEW_ROWS else work)
    return len(rows)
