import random
from itertools import combinations, product

import pytest

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.errors import InvalidError
from p2pstore.lab.planning.goals import Goal, parse_goal
from p2pstore.lab.planning.sites import Sites, load_sites
from p2pstore.lab.planning.suggest import suggest


@pytest.mark.parametrize(
    ("words", "goal"),
    [
        ("any one site, and two disks anywhere", Goal(1, 2)),
        ("Survive the loss of a whole site plus 3 dead drives at the same time.", Goal(1, 3)),
        ("any site", Goal(1)),
        ("any one site, and any two other disks anywhere else", Goal(1, 2)),
        ("two site failures", Goal(2)),
        ("2 disks at each site, alone", Goal(alone=2)),
        ("six disks at one site & one disk per site", Goal(alone=1, helped=6)),
        ("one site, or five disks anywhere, with help", Goal(1, 2, 5, 5)),
    ],
)
def test_goals_are_read_from_plain_words(words, goal):
    assert parse_goal(words) == goal


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "is empty"),
        ("one site or", "is empty"),
        ("no disks", "nothing to survive"),
        ("a meteor", "'a meteor' are not understood: write 'any N sites'"),
        ("not one site", "not understood"),
        ("1.5 disks", "not understood"),
        ("three sites", "no more than two"),
        ("one site and one site", "two sites that need help"),
        ("one site and two disks anywhere with help", "leave out 'with help'"),
        ("two disks and three disks", "add them up"),
        ("one site " * 99, "above 300 characters"),
    ],
)
def test_other_words_are_refused(words, message):
    with pytest.raises(InvalidError, match=message):
        parse_goal(words)


def most_data_members(disks, links, d0):
    """By trying every delta at every site. 0 if nothing survives site loss."""
    best = 0
    for deltas in product(*(range(count - d0) for count in disks.values())):
        delta = dict(zip(disks, deltas, strict=True))
        borrowed = {
            n: sum(delta[b if a == n else a] for a, b in links if n in (a, b)) for n in disks
        }
        k = [min(disks[n] - d0 - delta[n], borrowed[n]) for n in disks]
        best = max(best, sum(k) if all(k) else 0)
    return best


@pytest.mark.parametrize("seed", range(25))
def test_no_code_has_a_lower_overhead_and_no_link_is_spare(seed):
    draw = random.Random(seed)
    disks = {name: draw.randint(3, 7) for name in "abcde"}
    links = tuple(draw.sample([*combinations(disks, 2)], draw.randint(4, 10)))
    if not (best := most_data_members(disks, links, 2)):
        with pytest.raises(InvalidError, match="nothing lets"):
            suggest(Sites(disks, links), Goal(1, 2), 15)
        return
    found = suggest(Sites(disks, links), Goal(1, 2), 15)
    cooperation = found.topology.cooperation
    assert cooperation.overhead == sum(disks.values()) / best >= found.overhead_bound
    for link in cooperation.links:
        fewer = Cooperation(cooperation.peers, {*cooperation.links} - {link})
        assert not all(map(fewer.survives_site_loss, disks))


def test_fewer_lenders_need_fewer_links_at_the_same_overhead():
    even, few = (
        suggest(load_sites("5x12"), Goal(1, 2), 15, fewest_links=wish).topology.cooperation
        for wish in (False, True)
    )
    assert (len(even.links), len(few.links), even.overhead, few.overhead) == (10, 7, 1.5, 1.5)


def test_disks_that_are_mended_alone_need_no_links():
    cooperation = suggest(load_sites("3x12"), Goal(alone=3), 15).topology.cooperation
    assert not cooperation.links
    assert {(own.k, own.r, own.delta) for own in cooperation.peers.values()} == {(9, 3, 0)}


def test_the_fastest_links_are_chosen(tmp_path):
    fast = {("a", "c"), ("b", "d")}
    rows = (f"{a},{b},{5 if (a, b) in fast else 80}" for a, b in combinations("abcd", 2))
    (path := tmp_path / "net.csv").write_text("\n".join(["source,target,latency", *rows]))
    topology = suggest(load_sites(str(path), "6"), Goal(1), 1).topology
    assert topology.latency_ms == dict.fromkeys(map(frozenset, fast), 5)


def test_a_thousand_sites_come_within_a_thousandth_of_the_bound():
    found = suggest(load_sites("1000x12"), Goal(1, 2), 15)
    cooperation = found.topology.cooperation
    assert all(map(cooperation.survives_site_loss, cooperation.peers))
    assert cooperation.overhead == pytest.approx(found.overhead_bound, rel=0.001)


@pytest.mark.parametrize(
    ("sites", "goal", "max_links", "message"),
    [
        ("a=12", Goal(1), 15, "no other site to link to"),
        ("a=12,b=2", Goal(1, 2), 15, "b has too few disks"),
        ("a=12,b=3", Goal(1, 2), 15, "nothing lets a lose 12 of its 12 disks.*can lend 0"),
        ("2x12", Goal(1, 2, min_k=6), 15, "to lend 6.*can lend 4"),
        ("2x200", Goal(1), 15, "above the limit of 128"),
        ("3x12", Goal(1), 1, "raise --max-links"),
        ("4x12", Goal(2), 15, "at least five"),
        ("grid:6x1", Goal(2), 15, "sure to survive any two sites"),
        ("2000x12", Goal(1), 999, "lower --max-links to 200"),
    ],
)
def test_it_says_why_nothing_meets_a_goal(sites, goal, max_links, message):
    with pytest.raises(InvalidError, match=message):
        suggest(load_sites(sites), goal, max_links)
