"""Decides which disk gets which seat. Nothing here does I/O.

A disk's *weight* is the bytes that the pool can have on it: those that it has, and those that are
free. Changes are spaced evenly over the bands, since a small site has rows only in the first few.
"""

from collections import Counter
from collections.abc import Mapping, Sequence, Set

from p2pstore.code import pooling
from p2pstore.code.parameters import Parameters
from p2pstore.disks.pool.layout import Seats
from p2pstore.disks.roster import Seat

_SLACK = 0.04


def quotas(weights: Mapping[int, float], n: int, most: int, bands: int) -> dict[int, int]:
    """Return how many seats each disk should have, for the first to be full as late as can be."""
    shares = pooling.shares([*weights.values()], n, most)
    found = {disk: int(share * bands + 1e-9) for disk, share in zip(weights, shares, strict=True)}
    for _ in range(n * bands - sum(found.values())):
        roomy = (disk for disk in found if found[disk] < most * bands)
        found[max(roomy, key=lambda disk: weights[disk] / (found[disk] + 1))] += 1
    return found


def is_balanced(seats: Seats, wanted: Mapping[int, int], most: int) -> bool:
    """Return whether the seats are so near their quotas that moving some is not worth it."""
    held = Counter(disk for band in seats for disk in band)
    crowded = any(max(Counter(band).values()) > most for band in seats)
    return not crowded and all(
        abs(held[disk] - quota) <= max(_SLACK * quota, bool(quota and held[disk]))
        for disk, quota in (dict.fromkeys(held, 0) | dict(wanted)).items()
    )


def arrange(seats: Seats, wanted: Mapping[int, int], k: int, *, rotate: bool = False) -> Seats:
    """Return seats that meet the quotas `wanted`, moving as few as it can.

    Each disk gets as even a number of every band as its quota allows, so a band is on as many disks
    as can be. What moves is chosen to give each disk the same mix of data and parity. With
    `rotate`, seats are also swapped for that alone. A new pool's are on a disk that is not wanted.
    """
    n, bands = len(seats[0]), len(seats)
    parity_part = (n - k) / n
    excess = dict.fromkeys(wanted, 0.0)  # Of parity seats, over the disk's fair part.
    for band in seats:
        for slot, disk in enumerate(band):
            if disk in excess:
                excess[disk] += (slot >= k) - parity_part
    steps = {disk: amount / bands for disk, amount in excess.items()}
    due, result = dict.fromkeys(wanted, 0.0), []  # The part of `excess` to be rid of by now.

    def note(disk: int, slot: int, sign: int) -> None:
        if disk in due:
            due[disk] += sign * ((slot >= k) - parity_part)

    for old, counts in zip(seats, _counts(seats, wanted), strict=True):
        due = {disk: amount + steps[disk] for disk, amount in due.items()}
        new, vacant = list(old), []
        for disk, held in Counter(old).items():
            for _ in range(held - counts[disk]):
                own = [slot for slot in range(n) if new[slot] == disk and slot not in vacant]
                vacant.append(slot := own[-1] if due.get(disk, 0) > 0 else own[0])
                note(disk, slot, -1)
        takers = [*(counts - Counter(old)).elements()]
        for slot in sorted(vacant, reverse=True):
            new[slot] = min(takers, key=lambda disk: due[disk] if slot >= k else -due[disk])
            takers.remove(new[slot])
            note(new[slot], slot, 1)
        while rotate:
            data = min(range(k), key=lambda slot: due[new[slot]])
            parity = max(range(k, n), key=lambda slot: due[new[slot]])
            if due[new[parity]] - due[new[data]] <= 1.001:
                break
            due[new[parity]] -= 1
            due[new[data]] += 1
            new[data], new[parity] = new[parity], new[data]
        result.append(tuple(new))
    return tuple(result)


def separate(
    seats: Seats, weights: Mapping[int, float], sides: Mapping[int, Set[int]], code: Parameters
) -> Seats:
    """Return seats in which each disk has only the slots that `sides` gives it, for a split."""
    result = [list(band) for band in seats]
    for slots in sorted({tuple(sorted(slots)) for slots in sides.values()}):
        own = {disk: weights.get(disk, 0.0) for disk in sides if sides[disk] == {*slots}}
        part = tuple(tuple(band[slot] for slot in slots) for band in seats)
        most = -(-len(slots) // len(own))
        if not all({*band} <= own.keys() for band in part):
            k = sum(slot < code.k for slot in slots)
            part = arrange(part, quotas(own, len(slots), most, len(seats)), k)
        for band, disks in zip(result, part, strict=True):
            for slot, disk in zip(slots, disks, strict=True):
                band[slot] = disk
    return tuple(map(tuple, result))


def reseat(
    seats: Seats, lost: int, weights: Mapping[int, float], most: int
) -> dict[Seat, int] | None:
    """Return a new disk among `weights` for each seat of the disk `lost`, moving no other.

    It is None if some seat could only go where `most` of its band are already, or there is no room.
    """
    held, moves = Counter(disk for band in seats for disk in band), {}
    for number, band in enumerate(seats):
        counts = Counter(band)
        for slot in (slot for slot, disk in enumerate(band) if disk == lost):
            takers = [disk for disk, weight in weights.items() if weight and counts[disk] < most]
            if not takers:
                return None
            moves[number, slot] = taker = min(takers, key=lambda d: (held[d] + 1) / weights[d])
            held[taker] += 1
            counts[taker] += 1
    return moves


def _counts(seats: Seats, wanted: Mapping[int, int]) -> Sequence[Counter[int]]:
    """Return how many slots of each band each disk is to have: its average, or one more.

    A disk that needs one more in every band that is left gets it, and one that has had its number
    does not. Any choice among the others can be completed, so the choice keeps what is there, until
    two disks are two seats off the steady pace at which they are to gain or lose them.
    """
    bands = len(seats)
    least = Counter({disk: quota // bands for disk, quota in wanted.items()})
    left = {disk: quota % bands for disk, quota in wanted.items()}
    above = [Counter(band) - least for band in seats]
    pace = {d: (left[d] - sum(d in extra for extra in above)) / bands for d in wanted}
    behind, extras, result = dict.fromkeys(wanted, 0.0), len(seats[0]) - least.total(), []
    for number, had in enumerate(above):
        behind = {disk: amount + pace[disk] for disk, amount in behind.items()}
        ranks = {
            disk: (left[disk] == bands - number, 2 * (disk in had) + behind[disk])
            for disk in wanted
            if left[disk]
        }
        chosen = sorted(ranks, key=ranks.__getitem__, reverse=True)[:extras]
        assert len(chosen) == extras
        for disk in wanted:
            left[disk] -= disk in chosen
            behind[disk] -= (disk in chosen) - (disk in had)
        result.append(least + Counter(chosen))
    return result
