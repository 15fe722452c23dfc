"""Ten daemons with the default code, two of which are lost."""

import shutil
from contextlib import contextmanager
from itertools import combinations

from tests.support import content

SIZE = 8 * 16384 - 1000


@contextmanager
def dead(network, names):
    for name in names:
        network.local("kill", name)
    yield
    network.local("up")


def test_any_two_of_ten_sites_are_read_while_dead_and_restored(network, long):
    network.local("up", "--topology", "complete:10", "--block-size", 16384)
    stored = {f"{name}:bucket/key": content(name, SIZE) for name in network.names}
    for address, data in stored.items():
        network["p1"].put(address, data)
    assert network.warnings == []

    def read_all(lost):
        reader = network[next(name for name in network.names if name not in lost)]
        assert {address: reader.get(address) for address in stored} == stored
        assert {reader.explain(f"{name}:bucket/key").method for name in lost} == {"joint"}

    for pair in combinations(network.names, 2) if long else [("p1", "p2"), ("p9", "p10")]:
        with dead(network, pair):
            read_all(pair)

    for name in (pair := ("p4", "p5")):
        network.local("kill", name)
        shutil.rmtree(network.home(name))
    read_all(pair)
    for name in pair:
        network.local("restore", name, "--no-wait")
    for name in network.names:
        network[name].sync(120)
    for name in pair:
        assert network[name].explain("bucket/key").method == "local"
    with dead(network, ("p3", "p6")):
        read_all(("p3", "p6"))
