from collections import Counter
from random import Random

import pytest

from p2pstore.code import pooling
from p2pstore.disks.pool import layout, placement


def counts(seats):
    return Counter(disk for band in seats for disk in band)


def laid_out(weights, k, n, most, bands=256, seats=None, **options):
    wanted = placement.quotas(weights, n, most, bands)
    return placement.arrange(seats or ((-1,) * n,) * bands, wanted, k, **options), wanted


def drawn(seed):
    rng = Random(seed)
    k, r = rng.randint(1, 8), rng.randint(1, 5)
    weights = {disk: rng.choice([1, 2, 3, 10]) * 1e12 for disk in range(rng.randint(1, 9))}
    return rng, k, k + r, rng.randint(0, r), weights


@pytest.mark.parametrize("seed", range(25))
def test_a_pool_is_used_as_far_as_its_tolerance_allows_and_spread_as_wide_as_it_can(seed):
    _, k, n, d0, weights = drawn(seed)
    most = pooling.most_slots(n, d0, len(weights))
    seats, wanted = laid_out(weights, k, n, most)
    assert counts(seats) == +Counter(wanted)
    assert placement.is_balanced(seats, wanted, most)
    for disk, quota in wanted.items():
        assert {band.count(disk) for band in seats} <= {quota // 256, -(-quota // 256)}
        parity = sum(band[k:].count(disk) for band in seats)
        assert abs(parity - quota * (n - k) / n) <= 2 + quota / 50
    assert max(max(Counter(band).values()) for band in seats) <= most
    room = min(weights[disk] * 256 / held for disk, held in counts(seats).items())
    assert room >= 0.98 * pooling.slot_bytes([*weights.values()], n, most)
    # A site with few rows fills its disks in proportion too.
    assert all(abs(held - wanted[disk] / 4) <= 3 for disk, held in counts(seats[:64]).items())
    assert placement.arrange(seats, wanted, k) == seats


@pytest.mark.parametrize("seed", range(25))
def test_a_new_disk_takes_its_share_and_little_else_moves(seed):
    rng, k, n, d0, weights = drawn(seed)
    before, _ = laid_out(weights, k, n, pooling.most_slots(n, d0, len(weights)))
    weights[99] = rng.choice([1, 4, 20]) * 1e12
    most = pooling.most_slots(n, d0, len(weights))
    after, wanted = laid_out(weights, k, n, most, seats=before)
    assert not placement.is_balanced(before, wanted, most)
    assert counts(after) == +Counter(wanted)
    assert max(max(Counter(band).values()) for band in after) <= most
    least = (counts(after) - counts(before)).total()
    assert least <= len(layout.changes(before, after, range(256))) <= 1.3 * least


def test_members_that_became_a_pool_stay_until_parity_is_to_rotate():
    seats, weights = ((0, 1, 2, 3),) * 256, dict.fromkeys(range(4), 1.0)
    assert laid_out(weights, 2, 4, 1, seats=seats)[0] == seats
    rotated, _ = laid_out(weights, 2, 4, 1, seats=seats, rotate=True)
    assert all(126 <= held <= 130 for held in counts(band[2:] for band in rotated).values())


def test_a_dead_disk_is_reseated_only_where_the_tolerance_is_kept():
    weights = dict.fromkeys(range(5), 1.0)
    seats, _ = laid_out(weights, 2, 4, 1)
    del weights[0]
    moves = placement.reseat(seats, 0, weights, 1)
    assert len(moves) == counts(seats)[0]
    after = layout.PoolLayout("0" * 16, seats=seats).moved(moves).seats
    assert {len({*band}) for band in after} == {4}
    del weights[1]
    assert placement.reseat(after, 1, weights, 1) is None
