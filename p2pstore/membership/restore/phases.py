"""A restore from end to end: a lost peer comes back under its own name, with its data.

The command makes the home (`from_network`, or `from_kit`). It learns the directory, refuses if the
peer still answers, and then takes the one durable step: a home and a record with a higher
incarnation, which shuts out the old daemon. The new daemon does the rest as ordinary work:

| Phase | Until | Done by |
|---|---|---|
| listing | Each neighbor has said which pieces it holds | `cluster.folding.sender` |
| rebuilding | Those pieces are decoded, and every member is filled | `cluster.repair.healer` |
| refolding | Each neighbor has sent its own folds again | Their senders |
| indexing | The catalog has every table, or what it lacks is given up | `objects.write.catch_up` |

The work overlaps, and the phase is the first that is not over. Writes are refused only while it is
listing. No phase is stored: after a crash it follows again from the members' markers.
"""

import logging
from enum import StrEnum, auto

from p2pstore.cluster.api import Cluster
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.objects.store import Store
from p2pstore.runtime.workers import Duty, Worker, Workers

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1.0


class Phase(StrEnum):
    LISTING = auto()
    REBUILDING = auto()
    REFOLDING = auto()
    INDEXING = auto()


class Restore:
    """Follows a restore, if this start has one. The members must have been scanned.

    `first_start` says that this home's incarnation has never run. A later start that finds its
    members still mostly blank goes on with the same restore.
    """

    def __init__(
        self,
        directory: Directory,
        cluster: Cluster,
        store: Store,
        workers: Workers,
        *,
        first_start: bool,
    ) -> None:
        self._cluster = cluster
        self._store = store
        self._worker: Worker | None = None
        blank = cluster.upkeep.filling and not cluster.inventory.sees_own_pieces
        if directory.own.incarnation and (first_start or blank):
            self._worker = workers.add(
                Worker("following the restore", Duty.WATCH, self._look, _LOOK_SECONDS)
            )

    @property
    def phase(self) -> Phase | None:
        """None once it has been seen to be over, so that no later repair passes for part of it."""
        if not self._worker or self._worker.stopped:
            return None
        rebuild = self._cluster.upkeep.rebuild()
        indexed = all(kept.is_indexed for kept in self._store.kept.values())
        unfinished = {
            Phase.LISTING: rebuild.auditing,
            Phase.REBUILDING: rebuild.repairing,
            Phase.REFOLDING: rebuild.refolding,
            Phase.INDEXING: not indexed,
        }
        return next((phase for phase in Phase if unfinished[phase]), None)

    async def _look(self) -> None:
        if self._worker and not self.phase:
            log.info("the restore is over")
            self._worker.stop()
