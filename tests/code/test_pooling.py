from itertools import combinations
from random import Random

import pytest

from p2pstore.code import pooling


@pytest.mark.parametrize(
    ("n", "d0", "disks", "survived", "most"),
    [(12, 2, 12, 2, 1), (12, 2, 6, 1, 2), (12, 2, 5, 0, 12), (21, 4, 6, 1, 4), (3, 0, 1, 0, 3)],
)
def test_a_disk_holds_as_many_slots_as_keep_the_tolerance(n, d0, disks, survived, most):
    assert pooling.tolerance(n, d0, disks) == survived
    assert pooling.most_slots(n, d0, disks) == most


def test_a_large_disk_is_used_only_as_far_as_the_others_can_match_it():
    assert pooling.slot_bytes([10, 1, 1], 2, 1) == 2
    assert pooling.slot_bytes([10, 1, 1], 2, 2) == 6
    assert pooling.shares([10, 1, 1], 2, 1) == [1, 0.5, 0.5]


@pytest.mark.parametrize("seed", range(50))
def test_shares_make_whole_rows_and_leave_no_room_that_could_be_used(seed):
    rng = Random(seed)
    sizes = [rng.choice([0, 1, 2, 10, 100]) for _ in range(rng.randint(1, 8))]
    n = rng.randint(2, 12)
    most = pooling.most_slots(n, rng.randrange(n), len(sizes))
    shares, each = pooling.shares(sizes, n, most), pooling.slot_bytes(sizes, n, most)
    assert sum(shares) == pytest.approx(n)
    assert all(share <= most for share in shares)
    assert all(share * each <= size + 1e-9 for share, size in zip(shares, sizes, strict=True))
    more = each * 1.001 + 1e-6
    assert sum(min(size, most * more) for size in sizes) < n * more


@pytest.mark.parametrize("slots", range(-1, 9))
def test_disks_within_a_margin_are_any_that_many(slots):
    held = [3, 1, 2, 1]
    fitting = [c for c in range(1, 5) if max(map(sum, combinations(held, c))) <= slots]
    assert pooling.disks_within(slots, held) == max(fitting, default=0)
