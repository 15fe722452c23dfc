"""Answers the questions and commands of the layers above about a cluster's pool."""

import sqlite3
from collections.abc import Collection, Mapping

from p2pstore.cluster.api import Moving
from p2pstore.cluster.pooling.balancer import Balancer
from p2pstore.cluster.pooling.pruner import Pruner
from p2pstore.cluster.pooling.reseater import Reseater
from p2pstore.cluster.pooling.scales import Scales
from p2pstore.cluster.pooling.unseated import UnseatedShards
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.knowledge import Knowledge
from p2pstore.cluster.rows.levels import Levels
from p2pstore.cluster.rows.scanner import Scan, Scanner
from p2pstore.cluster.rows.shape import Shape
from p2pstore.cluster.rows.store import Rows
from p2pstore.code import pooling
from p2pstore.disks.pool import report
from p2pstore.disks.pool.pool import DiskPool
from p2pstore.disks.roster import Share
from p2pstore.errors import RefusedError
from p2pstore.runtime.pacing import Pace
from p2pstore.runtime.seam import Runtime
from p2pstore.runtime.workers import Workers
from p2pstore.wire.messages.control import DiskStatus, Outstanding


class Tender:
    """Implements `api.Pooling`, and builds the workers that keep the pool in order."""

    def __init__(
        self,
        runtime: Runtime,
        shape: Shape,
        pool: DiskPool,
        database: sqlite3.Connection,
        index: RowIndex,
        knowledge: Knowledge,
        levels: Levels,
        rows: Rows,
        scanner: Scanner,
        pace: Pace,
        moving: Moving,
        workers: Workers,
    ) -> None:
        self._pool = pool
        self._scanner = scanner
        self._pruner = Pruner(pool, index, knowledge, workers)
        self._scales = scales = Scales(database, pool)
        self.unseated = unseated = UnseatedShards(runtime, shape, pool, rows, index, pace, workers)
        self.reseater = reseater = Reseater(
            pool, levels, scanner, scales, moving.grace_seconds, workers
        )
        self.balancer = Balancer(
            pool, scanner, scales, unseated, reseater, pace, moving.bytes_per_second, workers
        )

    def wake(self) -> None:
        for part in (self.unseated, self.reseater, self.balancer, self._pruner):
            part.worker.wake()

    def hurry(self) -> None:
        self.reseater.hurry()
        self.balancer.worker.wake()

    async def reseat(self) -> None:
        await self.reseater.worker.complete_pass()

    async def expect_draft(self, drafting: bool) -> None:
        await self._pruner.expect_draft(drafting)

    def can_spare(self, disk: int) -> bool:
        pool = self._pool
        used = {*pool.layout.holders, *(d for found in pool.unseated.values() for d, _ in found)}
        return self._scanner.state is Scan.DONE and not (pool.is_filling or disk in used)

    def separate(self, sides: Mapping[int, Collection[int]]) -> None:
        self.balancer.sides = {disk: frozenset(slots) for disk, slots in sides.items()}
        self.balancer.worker.wake()

    def shares(self) -> list[Share]:
        return self._scales.shares()

    def disks(self) -> tuple[DiskStatus, ...]:
        pool, held = self._pool, self._scales.held()

        def status(entry: report.Entry) -> DiskStatus:
            drive = pool.drives.get(entry.disk) if entry.disk is not None else None
            state: str = entry.condition
            if drive and drive.number in pool.layout.leaving:
                state = "removing"
            elif drive and state == "ok" and drive.is_full:
                state = "full"
            return DiskStatus(
                entry.path,
                state,
                0 if entry.disk is None else held[entry.disk],
                drive.free_bytes if drive else 0,
                drive.room.total_bytes if drive else 0,
                "" if entry.state == entry.condition else entry.state,
            )

        return tuple(map(status, report.entries(pool)))

    def problems(self) -> list[str]:
        return self.reseater.outlook()

    def warnings(self) -> list[str]:
        return report.warnings(self._pool)

    def work(self) -> tuple[str, ...]:
        count, why = len(self._pool.unseated), self.unseated.worker.problem
        return (f"{count} bands have old files to clear{why and f' ({why})'}",) if count else ()

    def outstanding(self) -> Outstanding:
        self.balancer.look()
        seats, size = self.balancer.left()
        work = [*self.reseater.outlook(), *self.work()]
        if self._scanner.state is not Scan.DONE:
            work.append("the disks have yet to be scanned")
        if seats:
            work.append(f"{seats} slots of bands have yet to be moved")
            work += filter(None, [self.balancer.worker.problem])
        return Outstanding(tuple(work), size + seats)

    async def remove(self, disk: int, *, force: bool) -> None:
        pool, code = self._pool, self._pool.terms.code
        staying = {*pool.drives, *pool.missing_since} - {*pool.layout.leaving}
        weights, name = self._scales.weights([disk]), dict(pool.layout.places).get(disk)
        # One with no seat yet may be what an earlier removal counts on.
        emptying = pool.layout.holders.intersection(pool.layout.leaving)
        if disk in staying and (disk in pool.layout.holders or emptying):
            if not weights:
                raise RefusedError(f"no other disk could take the bands of {name}: `disk add` one")
            before, after = (
                pooling.tolerance(code.n, code.r - code.delta, len(staying) - fewer)
                for fewer in (0, 1)
            )
            before = min(before, pool.laid_out_for(code.r - code.delta))
            if after < before and not force:
                raise RefusedError(
                    f"without {name} the site would survive {after} of its disks alone, and now it "
                    f"survives {before}: `disk add` another first, or pass --force"
                )
            most = pool.most_slots(len(staying) - 1)
            fits = most * len(weights) >= code.n
            if not fits or self._scales.lacking_bytes(weights, most):
                raise RefusedError(
                    f"the other disks have too little room for the bands of {name}: delete "
                    "something, or `disk add` another first"
                )
        await pool.mark_leaving(disk, leaving=True)
