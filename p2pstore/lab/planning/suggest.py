"""Picks k, r, delta and links for a goal: the lowest overhead, and no link that is not needed."""

from dataclasses import dataclass
from statistics import fmean

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.parameters import FIELD_SIZE, Parameters
from p2pstore.errors import InvalidError
from p2pstore.lab.planning import designs, linking
from p2pstore.lab.planning.designs import Design
from p2pstore.lab.planning.goals import Goal
from p2pstore.lab.planning.lending import least_lending
from p2pstore.lab.planning.linking import Graph, Link
from p2pstore.lab.planning.sites import Sites
from p2pstore.lab.topology import Topology
from p2pstore.lab.topology.draft import MAX_LINKS

MAX_DISKS = FIELD_SIZE // 2
"""A site that survives its loss needs an indicator for each disk, and as many again for help."""
# More chords take long to choose, and gain little against two lost sites.
_TWO_SITE_LINKS = 24


@dataclass(frozen=True)
class Suggestion:
    """No single-level code within `max_links` meets the goal below `overhead_bound`."""

    topology: Topology
    goal: Goal
    max_links: int
    overhead_bound: float

    @property
    def promise(self) -> str:
        return str(self.goal)

    @property
    def placement(self) -> None:
        """The choice does not weigh what the sites store, and so has none."""

    @property
    def is_lowest(self) -> bool:
        return self.topology.cooperation.overhead <= self.overhead_bound

    @property
    def groups(self) -> int:
        """The connected parts of the network."""
        neighbors = self.topology.cooperation.neighbors
        place = {name: index for index, name in enumerate(neighbors)}
        return len([*linking.components([[place[n] for n in own] for own in neighbors.values()])])


def suggest(sites: Sites, goal: Goal, max_links: int, *, fewest_links: bool = False) -> Suggestion:
    """Sites share the lending in proportion to their disks, unless `fewest_links`."""
    search = _Search(sites, goal, max_links)
    search.check()
    found, most_k = search.two_sites() if goal.sites == 2 else search.one_site(fewest_links)
    design, names = search.best_of(found), search.names
    peers = {
        name: Parameters(k, disks - k, delta)
        for name, disks, k, delta in zip(names, design.disks, design.k, design.delta, strict=True)
    }
    links = [(names[a], names[b]) for a, b in linking.links_of(design.graph)]
    topology = Topology(
        Cooperation(peers, links),
        {
            pair: sites.latency_ms[pair]
            for pair in map(frozenset, links)
            if pair in sites.latency_ms
        },
        sites.notes,
        sites.stored_bytes,
        sites.disks,
    )
    return Suggestion(topology, goal, max_links, sum(design.disks) / most_k)


class _Search:
    def __init__(self, sites: Sites, goal: Goal, max_links: int) -> None:
        self.names, self._disks = list(sites.disks), list(sites.disks.values())
        self._sites, self._goal = sites, goal
        count = len(self.names)
        self._max_links = min(max_links, count - 1)
        place = {name: index for index, name in enumerate(self.names)}
        self._allowed = linking.graph_of(count, ((place[a], place[b]) for a, b in sites.links))
        self._any_pair = len(sites.links) in (0, count * (count - 1) // 2)
        self._by_size = sorted(range(count), key=lambda site: -self._disks[site])
        self._usual_ms = fmean(sites.latency_ms.values()) if sites.latency_ms else 0.0

    def check(self) -> None:
        """Refuse what no choice of links or code can do."""
        goal, disks, count = self._goal, self._disks, len(self.names)
        for name, own in self._sites.disks.items():
            if own > MAX_DISKS:
                raise InvalidError(
                    f"{name} has {own} disks, above the limit of {MAX_DISKS} for a suggestion: "
                    "make it two sites, or put several disks in one member"
                )
            if own < goal.d0 + goal.min_k:
                raise InvalidError(
                    f"{name} has too few disks: to mend {goal.d0} alone and hold data it needs "
                    f"{goal.d0 + goal.min_k}, and it has {own}. Add disks, ask for less, or "
                    "give the disks' sizes for a plan with pools"
                )
        if count * self._max_links // 2 > MAX_LINKS and not self._sites.links:
            raise InvalidError(
                f"that could be above the limit of {MAX_LINKS:,} links: "
                f"lower --max-links to {2 * MAX_LINKS // count}"
            )
        if goal.sites == 2 and count < 5:
            raise InvalidError(
                "a promise for any two sites takes at least five, so that each has a neighbor "
                "that a second loss leaves alone: add sites, or ask for one"
            )
        most = [designs.most_delta(own, goal) for own in disks]
        in_all = sum(most)
        for site, need in enumerate(designs.needs(disks, goal)):
            others = self._allowed[site]
            at_hand = sum(most[o] for o in others) if self._sites.links else in_all - most[site]
            if most[site] + at_hand >= need:
                continue
            cause = "it has no other site to link to. Add a site or a link"
            if others or (count > 1 and not self._sites.links):
                cause = (
                    f"it needs its neighbors to lend {need - most[site]}, and the sites that it "
                    f"may link to can lend {at_hand}, since each keeps {goal.d0 + goal.min_k} "
                    "disks for its own data and parity. Add disks to them"
                )
            raise InvalidError(
                f"nothing lets {self.names[site]} lose {goal.d1(disks[site])} of its "
                f"{disks[site]} disks: {cause}, or ask for less"
            )

    def one_site(self, fewest_links: bool) -> tuple[list[Design], int]:
        """Designs, and a Σk that none can pass."""
        graphs = self._given()
        if self._any_pair:
            graphs += linking.groupings(self._by_size, self._max_links)
        found, most_k = [], self._most_k()
        for number, graph in enumerate(graphs):
            if graph in graphs[:number] or designs.unhelped(self._disks, self._goal, graph):
                continue
            design, most_here = designs.for_one_site(self._disks, self._goal, graph, fewest_links)
            found.append(design)
            if self._sites.links and graph == self._allowed:
                most_k = min(most_k, most_here)
        if not found:
            raise InvalidError(
                f"no way was found to give every site enough help with at most {self._max_links} "
                "links at each: raise --max-links"
            )
        return found, most_k

    def two_sites(self) -> tuple[list[Design], int]:
        most = min(self._max_links, _TWO_SITE_LINKS)
        graphs = linking.sparse_rings(self._by_size, most)[::-1] if self._any_pair else []
        if self._sites.links:
            # Fewer links can be better here, since fewer neighbors are shared.
            caps = range(min(most, max(map(len, self._allowed))), 1, -1)
            graphs += (linking.thinned(self._allowed, cap, self._latency_ms) for cap in caps)
        if not (found := designs.for_two_sites(self._disks, self._goal, graphs)):
            raise InvalidError(
                "no code was found that is sure to survive any two sites. Whichever two are lost, "
                "each needs a neighbor with a disk to lend that is not the other or linked to it. "
                "Allow more links, add disks, or ask for one site"
            )
        # What is left of the other sites has to hold all the data.
        left = sum(self._disks[site] - self._goal.d0 for site in self._by_size[2:])
        return found, min(self._most_k(), left)

    def best_of(self, found: list[Design]) -> Design:
        """By overhead, then by the links' total latency, then by their number."""

        def cost(design: Design) -> tuple[float, int]:
            links = linking.links_of(design.graph)
            return sum(map(self._latency_ms, links)), len(links)

        for data_members in sorted({sum(design.k) for design in found}, reverse=True):
            tied = [design for design in found if sum(design.k) == data_members]
            for design in tied:
                design.trim(self._latency_ms)
            if fitting := [design for design in tied if design.fits_field()]:
                return min(fitting, key=cost)
        raise InvalidError(
            f"the codes that were found need more than the field's {FIELD_SIZE} indicators at one "
            "site: lower --max-links, or make the largest site two"
        )

    def _given(self) -> list[Graph]:
        if not self._sites.links:
            return []
        return [linking.thinned(self._allowed, self._max_links, self._latency_ms)]

    def _most_k(self) -> int:
        lent = least_lending(designs.needs(self._disks, self._goal), self._max_links)
        return sum(self._disks) - self._goal.d0 * len(self._disks) - lent

    def _latency_ms(self, link: Link) -> float:
        pair = frozenset(self.names[site] for site in link)
        return self._sites.latency_ms.get(pair, self._usual_ms)
