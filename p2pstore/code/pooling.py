"""What a pool of unequal disks can hold and survive, given the n slots of its cluster's rows.

A disk takes all its slots of a row with it. So a cluster that mends d0 slots alone survives t disks
only if none has more than d0 / t of them, and that limit is what keeps a large disk from filling.
"""

from collections.abc import Iterable, Sequence


def tolerance(n: int, d0: int, disks: int) -> int:
    """Return how many of its `disks` a pool is laid out to survive without help."""
    return d0 // -(-n // disks)


def most_slots(n: int, d0: int, disks: int) -> int:
    """Return how many slots of a row one disk may hold: as many as keep the `tolerance`."""
    survived = tolerance(n, d0, disks)
    return d0 // survived if survived else n


def slot_bytes(sizes: Sequence[float], n: int, most: int) -> float:
    """Return the bytes that each slot can grow to, if no disk holds more than `most` of a row.

    A disk that is larger than `most` such slots is not used beyond that.
    """
    assert most * len(sizes) >= n
    ordered = sorted(sizes, reverse=True)
    capped = range(-(-n // most))
    return min(sum(ordered[count:]) / (n - count * most) for count in capped)


def shares(sizes: Sequence[float], n: int, most: int) -> list[float]:
    """Return the slots of an average row that each disk should hold, for the pool to hold most.

    They add up to n. Where the disks with room are too few for that, the others share the rest.
    """
    if each := slot_bytes(sizes, n, most):
        return [min(most, size / each) for size in sizes]
    roomy = sum(size > 0 for size in sizes)
    return [most if size > 0 else (n - roomy * most) / (len(sizes) - roomy) for size in sizes]


def disks_within(slots: int, held: Iterable[int]) -> int:
    """Return how many disks, whichever they are, take no more than this many `slots` with them.

    `held` is how many slots of one row each disk has.
    """
    count = 0
    for taken in sorted(held, reverse=True):
        if (slots := slots - taken) < 0:
            break
        count += 1
    return count
