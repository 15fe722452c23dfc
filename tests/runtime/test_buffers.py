from itertools import pairwise
from random import Random

from p2pstore.runtime import buffers


def test_parts_are_selected_and_recut_as_their_concatenation_would_be():
    rng = Random(0)
    for _ in range(2000):
        whole = rng.randbytes(rng.randrange(60))
        cuts = sorted(rng.choices(range(len(whole) + 1), k=rng.randrange(8)))
        parts = [whole[a:b] for a, b in pairwise([0, *cuts, len(whole)])]
        start, stop, stride = rng.randrange(70), rng.randrange(70), rng.randint(1, 25)
        assert b"".join(buffers.select(parts, range(start, stop))) == whole[start:stop]
        assert list(map(bytes, buffers.recut(parts, stride))) == [
            whole[at : at + stride] for at in range(0, len(whole), stride)
        ]
