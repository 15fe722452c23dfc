"""Higher levels on real daemons, through the command line."""

import pytest

from tests.support import content

SIZE = 100_000
PAIRS = """
links = [["a", "b"], ["c", "d"]]
[defaults]
k = 2
r = 4
delta = 1
[[cycles]]
between = [["a", "b"], ["c", "d"]]
"""


@pytest.mark.long
def test_the_papers_example_reads_back_from_more_losses_than_level_one_can_mend(network):
    network.local("up", "--topology", "paper12", "--k", 10, "--r", 5, "--delta", 1, "--levels", 3)
    for name in network.names:
        network[name].put("bucket/key", content(name, SIZE))
    hierarchies = [network[name].status().hierarchy for name in network.names]
    assert [d[0] for d in hierarchies] == [4, 2, 2, 2, 3, 2, 3, 2, 2, 2, 2, 3]
    assert [d[-1] for d in hierarchies] == [6, 10, 9, 10, 10, 10, 10, 11, 11, 11, 11, 9]
    for name, (_, d1, *_, top) in (("p2", hierarchies[1]), ("p8", hierarchies[7])):
        assert top > d1
        with network.without_disks({name: top}):
            assert network["p1"].get(f"{name}:bucket/key") == content(name, SIZE)
            assert network[name].explain("bucket/key").method == "graph"
        with network.without_disks({name: top + 1}):
            assert not network[name].explain("bucket/key").recoverable


def test_a_files_cycles_are_made_removed_and_made_again(network, tmp_path):
    (file := tmp_path / "pairs.toml").write_text(PAIRS)
    network.local("up", "--topology", file)
    network["a"].put("bucket/key", content(1, SIZE))
    assert b"partner at level 2" in network.run("a", "status", "--check").stdout
    assert b"would not survive" in network.run("b", "levels", 1).stderr
    network.run("b", "levels", status=2)
    assert b"then run `levels`" in network.local("up", "--levels", 3, status=1).stderr

    file.write_text(
        PAIRS.replace('between = [["a", "b"], ["c", "d"]]', 'between = [["a", "c"], ["b", "d"]]')
    )
    assert b"condition 2" in network.run("b", "levels", "--topology", file, status=1).stderr
    file.write_text(PAIRS[PAIRS.index("[[cycles]]") :])
    assert network.json("c", "levels", "--topology", file)["hierarchies"]["a"] == [2, 5, 6]
    network.destroy("a")
    assert network["d"].get("a:bucket/key") == content(1, SIZE)
