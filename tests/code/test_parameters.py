import pytest

from p2pstore.code.parameters import Parameters
from p2pstore.errors import InvalidError


def test_the_defaults_mend_two_disks_alone_and_all_twelve_with_four_neighbors():
    default = Parameters()
    assert (default.k, default.r, default.delta, default.n) == (8, 4, 2, 12)
    assert default.hierarchy([2, 2, 2, 2]) == (2, 12)


def test_a_lean_code_mends_nothing_alone_and_its_whole_site_with_help():
    assert Parameters(2, 1, 1).is_lean
    assert not Parameters(2, 2, 1).is_lean
    assert Parameters(2, 1, 1).hierarchy([1, 1]) == (0, 3)


@pytest.mark.parametrize(
    ("whole", "given", "kept"),
    [
        ((8, 4, 2), {}, (4, 2, 1)),
        ((2, 2, 2), {}, (1, 1, 1)),
        ((4, 3, 3), {"r": 2}, (2, 1, 1)),
        ((2, 2, 1), {"delta": 0}, (1, 1, 1)),
    ],
)
def test_a_split_divides_what_is_not_named_so_that_both_halves_are_codes(whole, given, kept):
    code = Parameters(*whole)
    assert code.kept_after_giving(**given) == kept
    assert sum(half.n for half in code.halves(*kept)) == code.n


def test_a_split_gives_up_mending_alone_only_when_told_to():
    with pytest.raises(InvalidError, match=r"\(4, 2, 2\) would mend no .* Pass --delta 1"):
        Parameters(8, 4, 3).kept_after_giving()


def test_lending_lowers_d0_and_borrowing_raises_d1():
    assert Parameters(5, 4, 0).hierarchy([]) == (4, 4)
    assert Parameters(5, 4, 3).hierarchy([1, 0, 5]) == (1, 10)


@pytest.mark.parametrize(
    ("k", "r", "delta", "reason"),
    [
        (0, 4, 2, "k is 0"),
        (8, 0, 0, "at least 1 parity member"),
        (8, 4, -1, "delta is -1"),
        (8, 4, 5, "delta is 5 and r is 4"),
        (251, 4, 2, "is 257"),
    ],
)
def test_impossible_parameters_are_refused_with_the_reason(k, r, delta, reason):
    with pytest.raises(InvalidError, match=reason):
        Parameters(k, r, delta)


@pytest.mark.parametrize(
    ("k", "r", "delta"), [(1, 1, 0), (8, 4, 2), (3, 5, 4), (2, 1, 1), (250, 4, 2)]
)
def test_indicators_share_out_the_field_in_a_fixed_order(k, r, delta):
    own = Parameters(k, r, delta)
    groups = [own.data_rows, own.fold_rows, own.parity_columns]
    assert [len(group) for group in groups] == [k, delta, r]
    assert b"".join(groups) + own.cross_columns(own.spare_indicators, []) == bytes(range(256))


def test_cross_columns_fill_the_gaps_that_neighbors_left():
    assert Parameters().cross_columns(3, [bytes([14, 15]), bytes([17])]) == bytes([16, 18, 19])


def test_an_exhausted_field_gives_no_columns():
    own = Parameters(248, 4, 2)
    assert own.cross_columns(3, []) is None
    assert own.cross_columns(2, [b"\xfe"]) is None
    assert own.cross_columns(1, [b"\xfe"]) == b"\xff"
    assert own.cross_columns(0, [b"\xfe\xff"]) == b""
