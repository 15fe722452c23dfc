import re

import pytest

from p2pstore.code.layout.cycles import Cycle
from p2pstore.errors import InvalidError
from p2pstore.lab.topology import load_cycles, load_topology
from p2pstore.lab.topology.write import to_toml

# The triangles abc and def, and the path g - h - i.
LINKS = ["ab", "bc", "ac", "de", "ef", "df", "gh", "hi"]
NETWORK = f"links = {[list(link) for link in LINKS]}\n[defaults]\nr = 5\ndelta = 1\n"


def cycle(first, second, more=""):
    return f"[[cycles]]\nbetween = {[list(first), list(second)]}\n{more}\n"


@pytest.fixture
def toml(saved):
    return lambda *parts: saved("".join(parts), "net.toml")


def test_cycles_give_their_peers_levels_and_partners(toml):
    triangles = cycle("abc", "def", "level = 3\nlevels = { d = 2 }\ngamma = 2")
    cooperation = load_topology(toml(NETWORK, cycle("ab", "gh"), triangles)).cooperation
    assert cooperation.hierarchy("a") == (1, 7, 8, 10)
    assert cooperation.matrix_row("a") == {"b": 1, "c": 1, "g": 2, "h": 2, "e": 3, "f": 3}
    assert cooperation.cycles[1].levels == ((3, 3, 3), (2, 3, 3))
    assert cooperation.cycles[1].matching == (("a", "d"), ("b", "e"), ("c", "f"))


def test_levels_caps_a_files_cycles_and_the_floor_guards_them(toml):
    path = toml(NETWORK, cycle("ab", "gh"), cycle("ab", "de", "level = 3"))
    capped = load_topology(path, levels=2)
    assert [str(each) for each in capped.cooperation.cycles] == ["a, b with g, h"]
    assert capped.notes == ("The file's cycles above level 2 are left out.",)
    assert "none are added for level 4" in load_topology(path, levels=4).notes[0]
    with pytest.raises(InvalidError, match="leave a a d0 of 2, below the floor of 3"):
        load_topology(path, floor=3)


def test_cycles_can_stand_alone_for_a_running_network(toml):
    assert load_cycles(toml(cycle("ab", "cd"))) == [Cycle((("a", "b"), ("c", "d")), ((2, 2),) * 2)]
    with pytest.raises(InvalidError, match="it has no"):
        load_cycles(toml(NETWORK))


def test_written_cycles_are_read_back(toml):
    paper = load_topology("paper12", k=10, r=6, delta=1, levels=3, gamma=2)
    assert load_topology(toml(to_toml(paper))).cooperation.cycles == paper.cooperation.cycles


@pytest.mark.parametrize(
    ("cycles", "message"),
    [
        (cycle("ad", "be"), "condition 2 fails, that cycles are disjoint: a and b"),
        (cycle("ab", "de") * 2, "a and d already cooperate in another cycle"),
        (cycle("ab", "gi"), "condition 3 fails, that each group lies in a clique: g and i"),
        (cycle("ab", "gh") + cycle("de", "hi"), "g and i would share a group"),
        (cycle("ab", "gh") + cycle("ab", "de", "levels = { a = 3 }"), "condition 4 fails"),
        (cycle("ab", "de", "gamma = 5"), "d0 of a would be -1"),
        ("k = 247\n" + cycle("ab", "de", "gamma = 2"), "field exhausted"),
        (cycle("ab", "def"), "cycle 1: a cycle is between two pairs of peers or two triples"),
        (cycle("ab", "bc"), "names a peer twice"),
        (cycle("ab", "dz"), "'z' is not among the file's peers"),
        (cycle("ab", "de", "level = 1"), "levels are from 2 to 8"),
        (cycle("ab", "de", "levels = 3"), "write levels = { NAME = 3 }"),
        (cycle("ab", "de", "levels = { g = 3 }"), "g, which is on neither side"),
        (cycle("ab", "de", "gamma = 0"), "gamma is 0"),
        (cycle("ab", "de", "gama = 1"), "did you mean 'gamma'"),
        ('[[cycles]]\nbetween = ["a", "b"]', "give its two sides"),
    ],
)
def test_a_cycle_that_does_not_fit_is_refused_with_the_condition(toml, cycles, message):
    with pytest.raises(InvalidError, match=re.escape(message)):
        load_topology(toml(NETWORK, cycles))
