"""How many bytes each band has, and from that, how many each disk of a pool has and could have."""

import sqlite3
from collections import Counter
from collections.abc import Collection, Mapping

from p2pstore.code import pooling
from p2pstore.disks.pool.layout import Seats
from p2pstore.disks.pool.pool import DiskPool
from p2pstore.disks.roster import Share

_SPARE = 1.02


class Scales:
    """Estimates from two counters for each band, which triggers keep in the row index.

    A shard that is lacking is counted as if it had been rebuilt.
    """

    def __init__(self, database: sqlite3.Connection, pool: DiskPool) -> None:
        self._db = database
        self._pool = pool
        self._code = pool.terms.code
        self._count_bands(pool.terms.own.cluster, pool.terms.bands, self._code.n)

    def seat_bytes(self) -> list[list[float]]:
        """Return the bytes of each slot of each band."""
        k, r, found = self._code.k, self._code.r, []
        for own, shards in self._db.execute("SELECT own, shards FROM bands ORDER BY band"):
            found.append([own / k] * k + [max(own / k, (shards - own) / r)] * r)
        return found

    def held(self, seats: Seats | None = None) -> Counter[int]:
        """Return the bytes that each disk has, or would have with these `seats`."""
        held = Counter[int]()
        for disks, sizes in zip(seats or self._pool.layout.seats, self.seat_bytes(), strict=False):
            for disk, size in zip(disks, sizes, strict=True):
                held[disk] += int(size)
        return held

    def weights(self, without: Collection[int] = ()) -> dict[int, float]:
        """Return what the pool can have on each disk that is there and is staying.

        One that is failing counts as having no room, even for what it has.
        """
        pool, held = self._pool, self.held()
        return {
            disk: 0.0 if pool.drives[disk].trouble else free + held[disk]
            for disk, free in pool.free_bytes().items()
            if disk not in (*without, *pool.layout.leaving)
        }

    def lacking_bytes(self, weights: Mapping[int, float], most: int) -> int:
        """Return how much more room these disks need for all that the pool has, or 0."""
        n = self._code.n
        room = n * pooling.slot_bytes([*weights.values()], n, most)
        return max(0, int(self.held().total() * _SPARE - room))

    def shares(self) -> list[Share]:
        """Return the room and the slots of each file system, once the pool is balanced."""
        pool, code, weights = self._pool, self._code, self.weights()
        if not weights:
            return []
        slots = pooling.shares([*weights.values()], code.n, pool.most_slots(len(weights)))
        used, free, held = self.held().total() / code.n, Counter[str](), Counter[str]()
        scale = 1_000_000  # Counters add up whole numbers.
        for (disk, weight), share in zip(weights.items(), slots, strict=True):
            free[device := pool.drives[disk].room.disk] += int(weight - share * used)
            held[device] += int(share * scale)
        parts = code.k / code.n / scale, code.r / code.n / scale
        return [Share(max(0, free[d]), held[d] * parts[0], held[d] * parts[1]) for d in +held]

    def _count_bands(self, cluster: str, bands: int, n: int) -> None:
        shards = f"{{0}}.shard_bytes * {n} / max(1, {n} - length({{0}}.missing))"
        is_own = f"{{0}}.cluster = '{cluster}'"
        replaced = "coalesce((SELECT size FROM pieces WHERE id = new.id), 0)"
        self._db.execute("CREATE TABLE IF NOT EXISTS bands (band INTEGER PRIMARY KEY, own, shards)")
        for name, event, which, change in (
            ("row_added", "AFTER INSERT ON rows", "new", f"shards = shards + {shards}"),
            ("row_removed", "AFTER DELETE ON rows", "old", f"shards = shards - {shards}"),
            (
                "piece_added",
                f"BEFORE INSERT ON pieces WHEN {is_own}",
                "new",
                f"own = own + new.size - {replaced}",
            ),
            (
                "piece_removed",
                f"AFTER DELETE ON pieces WHEN {is_own}",
                "old",
                "own = own - old.size",
            ),
        ):
            update = f"UPDATE bands SET {change} WHERE band = {which}.row % {bands}"
            trigger = f"CREATE TRIGGER IF NOT EXISTS {name} {event} BEGIN {update}; END"
            self._db.execute(trigger.format(which))
        if not self._db.execute("SELECT 1 FROM bands").fetchone():
            own, total = (
                dict(self._db.execute(f"SELECT row % {bands}, {rest} GROUP BY 1"))
                for rest in (
                    f"sum(size) FROM pieces WHERE {is_own.format('pieces')}",
                    f"sum({shards.format('rows')}) FROM rows",
                )
            )
            with self._db:
                counted = ((band, own.get(band, 0), total.get(band, 0)) for band in range(bands))
                self._db.executemany("INSERT INTO bands VALUES (?, ?, ?)", counted)
