"""Gives the seats of a dead disk to the others, where repair then rebuilds them.

| The disk | Its seats go to the others |
|---|---|
| Is being removed | At once. The command has weighed what that costs |
| Is missing, and a new disk is waiting, or an operator runs `sync` | At once, if that is safe |
| Is missing otherwise | After the grace in the settings, if that is safe |

It is safe if the site then survives as many disks as before, and they have the room. Without a new
disk, at least half of the disks must also be there: a loose cable is likelier than so many deaths.
"""

import logging
import math

import trio

from p2pstore.cluster.pooling.scales import Scales
from p2pstore.cluster.rows.levels import Levels
from p2pstore.cluster.rows.scanner import Scan, Scanner
from p2pstore.disks.pool import placement
from p2pstore.disks.pool.pool import DiskPool
from p2pstore.disks.roster import Seat
from p2pstore.runtime.workers import Duty, Worker, Workers

log = logging.getLogger(__name__)

_CHECK_SECONDS = 10.0
_ADD = "bring it back, or `disk add` another"


class Reseater:
    """Runs the worker that follows the table. The grace is `patience` seconds, or 0 for ever."""

    def __init__(
        self,
        pool: DiskPool,
        levels: Levels,
        scanner: Scanner,
        scales: Scales,
        patience: float,
        workers: Workers,
    ) -> None:
        self.worker = workers.add(
            Worker("replacing dead disks", Duty.PROTECT, self._reseat_all, _CHECK_SECONDS)
        )
        self._pool = pool
        self._levels = levels
        self._scanner = scanner
        self._scales = scales
        self._patience = patience or math.inf
        self._hurried = -math.inf

    def hurry(self) -> None:
        """End the grace of the disks that are missing or failing now, unless it is endless."""
        self._hurried = trio.current_time()
        self.worker.wake()

    def is_overdue(self, since: float) -> bool:
        """Return whether the grace of a disk is over, whose trouble began at this time."""
        waited = trio.current_time() - since >= self._patience
        return waited or (since <= self._hurried and self._patience < math.inf)

    def outlook(self) -> list[str]:
        """Return what is to become of each missing disk's bands, in words for an operator."""
        places, found = dict(self._pool.layout.places), []
        for disk, since in self._pool.missing_since.items():
            if not isinstance(fate := self._plan(disk), str):
                minutes = max(0.0, since + self._patience - trio.current_time()) / 60
                fate = "can be rebuilt on the other disks: `disk remove` it"
                if minutes < math.inf:
                    fate = (
                        f"will be rebuilt on the other disks in {minutes:.0f} minutes, or at `sync`"
                    )
            found.append(f"the bands of {places.get(disk, 'a missing disk')} {fate}")
        return found

    async def _reseat_all(self) -> None:
        pool = self._pool
        if pool.missing_since and self._scanner.state is Scan.DUE:
            await self._scanner.check_members()  # Only the index says how much room they need.
        has_new = self._has_new_disk
        for disk, since in list(pool.missing_since.items()):
            due = has_new or disk in pool.layout.leaving or self.is_overdue(since)
            if (
                due
                and disk in pool.missing_since
                and not isinstance(moves := self._plan(disk), str)
            ):
                log.warning(
                    "rebuilding the bands of %s elsewhere", dict(pool.layout.places).get(disk)
                )
                await pool.reseat(moves)
        if self._scanner.state is Scan.DUE:
            await self._scanner.check_members()

    @property
    def _has_new_disk(self) -> bool:
        """Whether some disk has room, and no seat that is not filling."""
        layout = self._pool.layout
        roomy = (disk for disk, weight in self._scales.weights().items() if weight)
        return bool(self._pool.missing_since) and not all(map(layout.whole_on, roomy))

    def _plan(self, disk: int) -> dict[Seat, int] | str:
        """Return a new disk for each seat of a missing one, or why they are not to be moved."""
        pool, weights = self._pool, self._scales.weights()
        holders, staying = pool.layout.holders, pool.layout.holders - {*pool.layout.leaving}
        forced = disk in pool.layout.leaving
        if not weights:
            return f"have no disk to go to: {_ADD}"
        most = pool.most_slots(len(staying | weights.keys()) if forced else len(holders))
        if not (forced or self._has_new_disk):
            absent = max(len(band.absent) for band in pool.bands)
            if len(pool.missing_since) > len(weights) or absent > self._levels.hierarchy()[-1]:
                return f"are not rebuilt while so much is missing: {_ADD}"
        moves = placement.reseat(pool.layout.seats, disk, weights, most)
        if moves is None:
            return f"cannot go to the other disks, or the site would survive fewer: {_ADD}"
        held = self._scales.held(pool.layout.moved(moves).seats)
        if any(held[taker] > weights[taker] for taker in {*moves.values()}):
            return f"do not fit on the other disks: {_ADD}"
        return moves
