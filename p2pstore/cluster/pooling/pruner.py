"""Deletes the shards of a pool's other codes: the one before a change, or one that never came."""

from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.knowledge import Knowledge
from p2pstore.disks.pool.drive import Drive
from p2pstore.disks.pool.pool import DiskPool
from p2pstore.runtime import tasks
from p2pstore.runtime.workers import Duty, Worker, Workers

_CHECK_SECONDS = 60.0


class Pruner:
    """Runs the worker that does so, once for each disk that arrives.

    Earlier codes wait until every row is known to be whole in the present one. A disk that is back
    from a backup may otherwise have all that is left of some row. The next code waits until
    the cluster knows its own pieces, since the home may be from before that code came into use.
    """

    def __init__(
        self, pool: DiskPool, index: RowIndex, knowledge: Knowledge, workers: Workers
    ) -> None:
        self.worker = workers.add(
            Worker("clearing other codes", Duty.RECLAIM, self._prune_all, _CHECK_SECONDS)
        )
        self._pool = pool
        self._index = index
        self._knowledge = knowledge
        self._done: set[Drive] = set()
        self._drafting = False

    async def expect_draft(self, drafting: bool) -> None:
        """Spare the next code's shards from now on, or delete them again."""
        self._drafting, self._done = drafting, set()
        if drafting:
            await self.worker.complete_pass()
        self.worker.wake()

    async def _prune_all(self) -> None:
        pool, recodes = self._pool, self._pool.terms.recodes
        damaged = pool.is_filling or self._index.damage or self._index.lost.count(own=True)
        is_safe = not (damaged or pool.missing_since)
        if self._knowledge.knows_own_pieces and not self._drafting:
            done = self._done = self._done & {*pool.drives.values()}

            async def prune(drive: Drive) -> None:
                await drive.prune([*range(recodes * is_safe), recodes + 1])
                done.update([drive] if is_safe or not recodes else [])

            fit = (d for d in pool.drives.values() if pool.is_told(d) and not d.trouble)
            await tasks.gather(prune, [drive for drive in fit if drive not in done])
