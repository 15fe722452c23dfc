import random

from p2pstore.cluster.rows import coding


def test_blocks_that_are_passed_through_equal_those_that_are_multiplied():
    rng, passed = random.Random(0), 0
    for _ in range(500):
        inputs = [rng.randbytes(rng.choice((0, 5, 9, 9))) for _ in range(rng.randint(0, 4))]
        count = rng.randint(1, 4)
        matrix = bytes(rng.choice((0, 0, 0, 1, 1, 2, 255)) for _ in range(count * len(inputs)))
        blocks = coding.multiply_apart(matrix, count, inputs)
        assert [*map(len, blocks)] == [max(map(len, inputs), default=0)] * count
        assert b"".join(blocks) == coding.multiply(matrix, count, inputs)
        passed += sum(block is given for block in blocks for given in inputs if given)
    assert passed > 50
