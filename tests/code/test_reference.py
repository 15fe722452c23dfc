from dataclasses import replace

import numpy as np
import pytest

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.parameters import Parameters
from p2pstore.code.reference import Indicators, ReferenceCode
from p2pstore.errors import InvalidError, UnrecoverableError

PAPER12 = "1-2 2-3 2-5 3-4 4-5 4-6 5-6 5-8 6-7 7-8 7-9 7-11 8-9 9-10 10-11 10-12 11-12"
# The powers of β in GF(16), where β⁴ = β + 1.
BETA = [1, 2, 4, 8, 3, 6, 12, 11, 5, 10, 7, 14, 15, 13, 9]
PAIR = Cooperation({"1": Parameters(3, 3, 1), "2": Parameters(3, 3, 1)}, [("1", "2")])
M1, M2 = [1, 2, 4], [2, 1, 0]
C1, C2 = [1, 2, 4, 9, 0, 0], [2, 1, 0, 12, 0, 13]
MIXED = Cooperation(
    {"a": Parameters(3, 3, 2), "b": Parameters(5, 2, 1), "c": Parameters(2, 2, 0)},
    [("a", "b"), ("c", "a")],
)


def paper_indicators(neighbor):
    return Indicators(BETA[1:4], [BETA[7]], BETA[8:11], {neighbor: [BETA[11]]})


@pytest.fixture(scope="module")
def example():
    indicators = {"1": paper_indicators("2"), "2": paper_indicators("1")}
    return ReferenceCode(PAIR, m=4, indicators=indicators)


@pytest.fixture(scope="module")
def paper12():
    peers = {str(i): Parameters(4, 3, 1) for i in range(1, 13)}
    return ReferenceCode(Cooperation(peers, [link.split("-") for link in PAPER12.split()]))


def column(symbols):
    return np.array(symbols)[:, None]


def times(code, symbols, matrix):
    """A row vector times a matrix. galois takes seconds to compile its own @."""
    return (code.field(symbols)[:, None] * matrix).sum(axis=0)


def random_messages(code, seed=1):
    rng = np.random.default_rng(seed)
    peers = code.cooperation.peers
    return {name: rng.integers(0, code.field.order, (own.k, 5)) for name, own in peers.items()}


def spoil(shards, erased):
    spoiled = {name: array.copy() for name, array in shards.items()}
    for name, lost in erased.items():
        spoiled[name][list(lost)] ^= 1
    return spoiled


def test_the_example_has_the_papers_matrices(example):
    T = np.array([[6, 15, 11, 10], [1, 3, 14, 12], [4, 9, 8, 7], [3, 1, 10, 11]])
    for peer, other in ("12", "21"):
        assert np.array_equal(example.T(peer), T)
        assert np.array_equal(example.A(peer), T[:3, :3])
        assert np.array_equal(example.B(peer, other), T[:3, 3:])
        assert np.array_equal(example.U(peer), T[3:, :3])
    own = np.hstack([np.eye(3), T[:3, :3]])
    cross = np.hstack([np.zeros((3, 3)), np.take(BETA, [[13, 9, 3], [10, 6, 0], [14, 10, 4]])])
    assert example.generator.tolist() == np.block([[own, cross], [cross, own]]).tolist()


def test_the_example_has_the_papers_codewords_and_cross_parities(example):
    shards = example.encode({"1": column(M1), "2": column(M2)})
    assert shards["1"].ravel().tolist() == C1
    assert shards["2"].ravel().tolist() == C2
    assert times(example, M1, example.B("1", "2")).tolist() == [14]
    assert times(example, M2, example.B("2", "1")).tolist() == [11]


def test_the_example_mends_two_erasures_locally(example):
    message = example.decode("1", {"1": column([1, 0, 4, 0, 0, 0])}, {"1": [1, 3]})
    assert message.ravel().tolist() == M1
    # The paper's third unknown is the folded cross parity, β⁷.
    parity = times(example, M1, example.A("1")) + times(example, [BETA[7]], example.U("1"))
    assert parity.tolist() == C1[3:]


def test_the_example_mends_four_erasures_only_with_its_neighbor(example):
    damaged, erased = {"1": column([0, 0, 4, 0, 0, 0])}, {"1": [0, 1, 3, 4]}
    assert example.decode("1", {**damaged, "2": column(C2)}, erased).ravel().tolist() == M1
    with pytest.raises(UnrecoverableError):
        example.decode("1", damaged, erased)


@pytest.mark.parametrize(
    ("counts", "outcome"),
    [
        ({"2": 2}, "local"),
        ({"2": 6}, "helped"),
        ({"2": 7}, "lost"),
        ({"5": 7}, "helped"),
        ({"2": 4, "4": 4, "8": 4, "10": 4}, "helped"),
        ({"2": 4, "3": 3}, "helped"),
    ],
)
def test_paper12_recovers_and_loses_the_known_patterns(paper12, counts, outcome):
    erased = {peer: range(count) for peer, count in counts.items()}
    messages = random_messages(paper12)
    shards = spoil(paper12.encode(messages), erased)
    for peer in counts:
        alone = {**dict.fromkeys(messages, range(7)), peer: erased[peer]}
        assert paper12.recoverable(peer, alone) == (outcome == "local")
        assert paper12.recoverable(peer, erased) == (outcome != "lost")
        if outcome != "lost":
            assert np.array_equal(paper12.decode(peer, shards, erased), messages[peer])


@pytest.mark.parametrize("m", [4, 8, 16])
def test_mixed_parameters_round_trip_in_any_field(m):
    code = ReferenceCode(MIXED, m=m)
    messages = random_messages(code)
    erased = {"b": range(4)}
    shards = spoil(code.encode(messages), erased)
    assert {name: array.shape for name, array in shards.items()} == {
        "a": (6, 5),
        "b": (7, 5),
        "c": (4, 5),
    }
    assert np.array_equal(code.decode("b", shards, erased), messages["b"])


def test_the_default_code_is_the_daemons():
    code = ReferenceCode(MIXED)
    assert int(code.field.irreducible_poly) == 0x11D
    sums = np.bitwise_xor.outer(range(5), [5, 6, 7, *MIXED.cross_columns("a")["b"]])
    assert np.array_equal(np.reciprocal(code.T("a")), sums)
    shards = code.encode(random_messages(code))["a"]
    assert (type(shards), shards.dtype) == (np.ndarray, np.uint8)


def test_an_absent_message_is_zero():
    code = ReferenceCode(MIXED)
    b = random_messages(code)["b"]
    sparse = code.encode({"b": b})
    full = code.encode({"a": np.zeros((3, 5), int), "b": b, "c": np.zeros((2, 5), int)})
    assert all(np.array_equal(sparse[name], full[name]) for name in "abc")
    assert sparse["a"][3:].any()
    assert not sparse["c"].any()


def test_a_neighbor_known_to_be_empty_frees_the_parity_lent_to_it(example):
    erased = {"1": range(3), "2": range(6)}
    assert not example.recoverable("1", erased)
    assert example.recoverable("1", erased, empty=["2"])
    assert example.recoverable("2", erased, empty=["2"])
    shards = spoil(example.encode({"1": column(M1)}), erased)
    assert example.decode("1", shards, erased, empty=["2"]).ravel().tolist() == M1


def test_a_surviving_block_outlives_its_message(example):
    erased = {"1": [0, 3, 4, 5], "2": range(6)}
    assert not example.recoverable("1", erased, blocks=[0, 1])
    assert example.recoverable("1", erased, blocks=[1, 2])
    assert example.decode("1", {"1": column(C1)}, erased, blocks=[2, 1]).tolist() == [[4], [2]]


def test_no_shards_determine_only_no_blocks(example):
    erased = {"1": range(6), "2": range(6)}
    assert not example.recoverable("1", erased, blocks=[0])
    assert example.recoverable("1", erased, blocks=[])


def test_a_field_must_have_an_element_for_every_indicator():
    assert ReferenceCode(PAIR, m=3).T("1").shape == (4, 4)
    with pytest.raises(InvalidError, match="too small: a needs 9"):
        ReferenceCode(MIXED, m=3)
    with pytest.raises(InvalidError, match="m is 0"):
        ReferenceCode(PAIR, m=0)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"fold_rows": [BETA[11]]}, "distinct elements"),
        ({"fold_rows": [16]}, "distinct elements"),
        ({"fold_rows": []}, "delta fold rows"),
        ({"cross_columns": {}}, "cross columns"),
    ],
)
def test_unfit_indicators_are_refused(change, reason):
    with pytest.raises(InvalidError, match=reason):
        ReferenceCode(PAIR, m=4, indicators={"1": replace(paper_indicators("2"), **change)})


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda code: code.recoverable("3", {}), "3 is not a peer"),
        (lambda code: code.recoverable("1", {"3": []}), "3 is not a peer"),
        (lambda code: code.recoverable("1", {}, empty=["3"]), "3 is not a peer"),
        (lambda code: code.recoverable("1", {"1": [6]}), "no shard 6"),
        (lambda code: code.recoverable("1", {}, blocks=[-1]), "no block -1"),
        (lambda code: code.encode({"3": column(M1)}), "3 is not a peer"),
        (lambda code: code.encode({"1": M1}), "shape"),
        (lambda code: code.encode({"1": column(M1), "2": [M1] * 3}), "shape"),
        (lambda code: code.encode({"1": column([1, 2, 16])}), "not over GF"),
    ],
)
def test_a_mistaken_question_is_refused_and_not_answered(example, call, reason):
    with pytest.raises(InvalidError, match=reason):
        call(example)
