"""Lists what cannot be decoded, for `give-up`, `scrub` and `restore`, and gives it up on request.

Giving up cannot be undone, so it is refused while a peer or a member that is out of sight may still
have some of what is missing.
"""

from collections.abc import Sequence
from itertools import islice

import trio

from p2pstore.cluster.api import Cluster
from p2pstore.errors import InvalidError, RefusedError
from p2pstore.mesh.mesh import Mesh
from p2pstore.model import codec
from p2pstore.objects.read.losses import Loss
from p2pstore.objects.store import Store
from p2pstore.wire.messages.control import GiveUp, Losses
from p2pstore.wire.messages.succession import Assess, Forecast
from p2pstore.wire.transport.server import Incoming, Routes

_NAMED = 1000
_NAMED_DOUBTS = 8
_FORECAST_SECONDS = 30.0


def summarize(losses: Sequence[Loss]) -> Losses:
    """Merge the losses of several namespaces into one reply, with short lists and full counts."""
    objects = [(name, n in loss.substitutes) for loss in losses for n, name in loss.objects.items()]
    tables = [description for loss in losses for description in loss.descriptions]
    named = sorted(objects)[:_NAMED]
    doubts = {doubt: None for loss in losses for doubt in loss.doubts}
    return Losses(
        tuple(name for name, _ in named),
        tuple(name for name, older in named if older),
        len(objects),
        tuple(tables[:_NAMED]),
        len(tables),
        tuple(islice(doubts, _NAMED_DOUBTS)),
        segments=sum(len(loss.segments) for loss in losses),
    )


class LossAdmin:
    """Answers `GiveUp` for the namespaces kept here, and `Assess` for those of a lost peer."""

    def __init__(self, mesh: Mesh, cluster: Cluster, store: Store) -> None:
        self._directory = mesh.directory
        self._cluster = cluster
        self._store = store
        self._giving_up = trio.Lock()

    def add_routes(self, routes: Routes, control: Routes) -> None:
        routes.add(Assess, self._on_assess)
        control.add(GiveUp, self._on_give_up)

    async def assess(self) -> Losses:
        """Return what cannot be decoded in the namespaces kept here. Nothing is given up."""
        return summarize([await kept.assess() for kept in list(self._store.kept.values())])

    async def _on_give_up(self, request: GiveUp, _: Incoming) -> Losses:
        """List what is lost, and with `confirm` give it up, unless any namespace has a doubt.

        The reply also names the other keepers that have a lost piece in this cluster, since only a
        keeper can give up its own.
        """
        directory, cluster = self._directory, self._cluster
        async with self._giving_up:
            await cluster.upkeep.check_members()
            await cluster.folding.visit_neighbors()
            await self._store.open_all()
            found = [(kept, await kept.assess()) for kept in list(self._store.kept.values())]
            losses = summarize([loss for _, loss in found])
            if request.confirm and losses.doubts:
                raise RefusedError(
                    f"nothing is given up while more may turn up: {losses.doubts[0]}. Bring back, "
                    "`restore` or `evict` each peer that is down, and bring back or replace each "
                    "member that is missing"
                )
            for kept, loss in found if request.confirm else ():
                await kept.give_up(loss)
        keepers = set(map(directory.departures.keeper, cluster.inventory.lost_segments()))
        others = sorted(map(directory.name, keepers - {directory.me}))
        return codec.replace(losses, elsewhere=tuple(others))

    async def _on_assess(self, request: Assess, _: Incoming) -> Forecast:
        """Forecast what a lost peer would come back without, from what the other peers hold.

        The search begins with the newest writes and has a time limit. The notes say if it ran out.
        """
        if request.peer == self._directory.me:
            raise InvalidError("a peer that answers is not lost")
        losses, notes = [], dict[str, None]()
        with trio.move_on_after(_FORECAST_SECONDS) as patience:
            for owner in self._directory.departures.kept_by(request.peer):
                losses.append(loss := Loss())
                namespace = self._store.namespace(owner)
                await namespace.assessor.assess(loss, None, skip=request.peer)
                notes |= dict.fromkeys(
                    (*namespace.indexer.warnings(), namespace.indexer.staleness())
                )
        if patience.cancelled_caught:
            notes["only the newest writes were checked: once it serves, `give-up` checks all"] = (
                None
            )
        return Forecast(summarize(losses), tuple(notes))
