"""Moves bands between the disks that are there, a batch at a time.

It aims at seats in proportion to each disk's weight, so that all fill up together. It sets out only
when they are well off that, and then keeps to one target until a disk comes, goes or fills up.
"""

from collections.abc import Awaitable
from contextlib import suppress

import trio

from p2pstore.cluster.pooling.reseater import Reseater
from p2pstore.cluster.pooling.scales import Scales
from p2pstore.cluster.pooling.unseated import UnseatedShards
from p2pstore.cluster.rows.scanner import Scan, Scanner
from p2pstore.code import pooling
from p2pstore.disks.pool import layout, placement
from p2pstore.disks.pool.layout import Seats
from p2pstore.disks.pool.moving import Move
from p2pstore.disks.pool.pool import DiskPool
from p2pstore.disks.roster import Seat
from p2pstore.errors import NotYetError, P2PStoreError
from p2pstore.runtime.pacing import Pace
from p2pstore.runtime.workers import Duty, Worker, Workers

_CHECK_SECONDS = 30.0
_BATCH_BYTES = 64 * 1024 * 1024
_BATCH_SEATS = 512
_ROTATE_FILL = 0.5
_ROTATE_GAIN = 1.04


class Balancer:
    """Runs the worker that moves bands, at up to `rate` bytes a second, or with 0, flat out."""

    def __init__(
        self,
        pool: DiskPool,
        scanner: Scanner,
        scales: Scales,
        unseated: UnseatedShards,
        reseater: Reseater,
        pace: Pace,
        rate: float,
        workers: Workers,
    ) -> None:
        self.worker = workers.add(
            Worker("balancing the disks", Duty.WATCH, self._balance, _CHECK_SECONDS)
        )
        self.sides: dict[int, frozenset[int]] = {}
        """While a split is prepared, the slots that each disk may have."""
        self._pool = pool
        self._scanner = scanner
        self._scales = scales
        self._unseated = unseated
        self._reseater = reseater
        self._pace = pace
        self._rate = rate
        self._target: Seats = ()
        self._aimed_for: object = None
        self._copied = 0
        """The bytes of the present batch that have been copied."""
        self._moving = trio.Lock()

    def left(self) -> tuple[int, int]:
        """Return how many seats have yet to be moved, and about how many bytes."""
        moves, sizes = self._moves(), self._scales.seat_bytes()
        return len(moves), max(
            0, int(sum(sizes[band][slot] for band, slot in moves)) - self._copied
        )

    def look(self) -> None:
        """Take aim now, unless a batch is being moved, so that `left` is up to date."""
        if not self._moving.locked():
            with suppress(NotYetError):
                self._aim()
            if self._moves():
                self.worker.wake()

    async def _balance(self) -> None:
        """Move every band that can be moved, and raise the first failure."""
        failure: P2PStoreError | None = None
        tried: set[int] = set()
        while True:
            async with self._moving:
                self._aim()
                if not (batch := self._next_batch(tried)):
                    break
                move = Move(self._pool, batch)
                try:
                    await move.run(self._throttle, self._scanner.paused)
                finally:
                    self._copied = 0
            failure = failure or move.failure
            await self._unseated.worker.complete_pass()
        if failure or self._moves():
            raise failure or NotYetError(self._unseated.worker.problem or "some bands must wait")

    def _aim(self) -> None:
        """Set the target anew if the disks have changed, or if it has been reached."""
        pool = self._pool
        weights = self._scales.weights()
        failing = [pool.drives[disk] for disk in weights if pool.drives[disk].trouble]
        waiting = not all(self._reseater.is_overdue(drive.failing_since) for drive in failing)
        if pool.missing_since or waiting or not (weights and pool.layout.seats):
            self._target = ()
            return
        if self._scanner.state is not Scan.DONE:
            self._target = ()
            raise NotYetError("the disks have yet to be scanned")
        full = [disk for disk in weights if pool.drives[disk].is_full]
        aim = [*weights], full, failing, pool.arrivals, dict(self.sides)
        if aim != self._aimed_for or not self._moves():
            pressed = bool(full or failing or pool.layout.leaving or self.sides)
            self._aimed_for = aim
            self._target = self._arrange(weights) if pressed or not pool.is_filling else ()

    def _arrange(self, weights: dict[int, float]) -> Seats:
        """Return the seats to aim at, which are the present ones if those are good enough."""
        pool, code, seats = self._pool, self._pool.terms.code, self._pool.layout.seats
        if self.sides:
            return placement.separate(seats, weights, self.sides, code)
        most = pool.most_slots(len(weights))
        wanted = placement.quotas(weights, code.n, most, len(seats))
        rotate = self._is_lopsided(weights, most)
        if placement.is_balanced(seats, wanted, most) and not rotate:
            return seats
        return placement.arrange(seats, wanted, code.k, rotate=rotate)

    def _is_lopsided(self, weights: dict[int, float], most: int) -> bool:
        """Return whether some disk is filling up ahead of the pool.

        That is so in a pool made from members, where the same disks have all the parity.
        """
        held, n = self._scales.held(), self._pool.terms.code.n
        room = n * pooling.slot_bytes([*weights.values()], n, most)
        fullest = max(
            (held[disk] / weight for disk, weight in weights.items() if weight), default=0
        )
        return bool(room) and fullest > max(_ROTATE_FILL, _ROTATE_GAIN * held.total() / room)

    def _moves(self) -> dict[Seat, int]:
        return layout.changes(self._pool.layout.seats, self._target, range(len(self._target)))

    def _next_batch(self, tried: set[int]) -> dict[Seat, int]:
        """Return the moves of the next few bands that are not yet `tried`, and add those to it."""
        sizes, batch, size = self._scales.seat_bytes(), dict[Seat, int](), 0.0
        for band in range(len(self._target)):
            moves = layout.changes(self._pool.layout.seats, self._target, [band])
            if moves and band not in tried and not self._pool.has_unseated(band):
                tried.add(band)
                batch |= moves
                size += sum(sizes[band][slot] for _, slot in moves)
                if size >= _BATCH_BYTES or len(batch) >= _BATCH_SEATS:
                    break
        return batch

    async def _throttle(self, copying: Awaitable[int]) -> None:
        began = trio.current_time()
        size = await self._pace.run(copying)
        self._copied += size
        await trio.sleep_until(began + (size / self._rate if self._rate else 0))
