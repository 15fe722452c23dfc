"""The paper's Algorithm 1: finds a compatible graph on any topology.

The paper leaves the choices open. Here each level is one round, in which every peer that can spare
the parity looks for the nearest edge or triangle to pair with one of its own. So a peer joins one
group in a round, and b(g) is at most three. Each cycle is checked before it is added.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations, islice, permutations
from statistics import fmean
from typing import TypeAlias

import networkx as nx

from p2pstore.code.delays import outwards
from p2pstore.code.layout.compatibility import CompatibleGraph
from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.layout.cycles import DEFAULT_FLOOR, Cycle, check_wishes, reserved

_Side: TypeAlias = tuple[str, ...]

_GROUP_CYCLES = 3
# Once a cycle is found, so many more of the nearest peers are tried for a better one.
_FURTHER_PEERS = 6
# A dense network has far more triangles than it needs, and its cliques take long to list.
_CLIQUES = 8
_TRIANGLES = 12
# Dense networks can also have very many sides that do not fit.
_TRIES = 20_000


@dataclass(frozen=True)
class Found:
    """`reason` says why no peer reached the level that was asked for, if none did."""

    cycles: tuple[Cycle, ...]
    reason: str = ""


def find_cycles(
    cooperation: Cooperation,
    levels: int,
    *,
    floor: int = DEFAULT_FLOOR,
    gamma: int = 1,
    latency_ms: Mapping[frozenset[str], float] | None = None,
    unfit: Collection[str] = (),
) -> Found:
    """The cycles to add, so that peers have up to `levels` levels and d0 of at least `floor`.

    A link without a latency counts as the average one. The `unfit` peers are left out.
    """
    check_wishes(levels, floor, gamma)
    search = _Search(cooperation, floor, gamma, latency_ms or {}, unfit)
    for level in range(2, levels + 1):
        search.fill(level)
    graph = search.graph
    cycles = graph.cycles[len(cooperation.cycles) :]
    reached = 1 + max(len({c.level(p) for c in own}) for p, own in graph.cycles_of.items())
    reason = search.why_not(reached + 1) if reached < levels else ""
    return Found(tuple(cycles if cooperation.cycles else search.by_distance(cycles)), reason)


class _Search:
    def __init__(
        self,
        cooperation: Cooperation,
        floor: int,
        gamma: int,
        latency_ms: Mapping[frozenset[str], float],
        unfit: Collection[str],
    ) -> None:
        self.graph = CompatibleGraph(cooperation.peers, cooperation.neighbors)
        for cycle in cooperation.cycles:
            self.graph.add(cycle)
        self._floor, self._gamma, self._unfit = floor, gamma, unfit
        self._network: nx.Graph[str] = nx.Graph()
        self._network.add_nodes_from(cooperation.peers)
        usual = fmean(latency_ms.values()) if latency_ms else 1.0
        self._network.add_weighted_edges_from(
            # Of two equally fast paths, the one with fewer links is nearer.
            (a, b, latency_ms.get(frozenset((a, b)), usual) + 0.001)
            for a, others in cooperation.neighbors.items()
            for b in others
        )
        self._lengths = {
            a: {b: link["weight"] for b, link in links.items()}
            for a, links in self._network.adjacency()
        }
        self._sides: dict[str, list[_Side]] = {}
        self._untried: dict[str, dict[_Side, None]] = {}
        self._gave_up = False

    def fill(self, level: int) -> None:
        self._untried.clear()
        # Peers with few neighbors gain most from a cycle, and have the fewest to choose from.
        for peer in sorted(self._lengths, key=lambda peer: len(self.graph.neighbors[peer])):
            if not self.graph.has_level(peer, level) and (cycle := self._best(peer, level)):
                self.graph.add(cycle)

    def by_distance(self, cycles: Iterable[Cycle]) -> list[Cycle]:
        """Renumber each peer's levels, so that those with nearer partners come first."""
        ranks: dict[tuple[str, int], int] = {}
        for peer, own in self.graph.cycles_of.items():
            spans = defaultdict[int, list[float]](list)
            for cycle in own:
                spans[cycle.level(peer)] += (
                    self._distance(peer, other) for other in cycle.partners(peer)
                )
            order = sorted((fmean(spans[level]), level) for level in spans)
            ranks |= {(peer, level): rank for rank, (_, level) in enumerate(order, 2)}

        def renumbered(cycle: Cycle) -> Cycle:
            return cycle.relevelled(lambda peer: ranks[peer, cycle.level(peer)])

        return list(map(renumbered, cycles))

    def why_not(self, level: int) -> str:
        peers, neighbors = self.graph.peers, self.graph.neighbors
        spare = [peer for peer in peers if self._can_spare(peer)]
        if len(peers) < 4:
            cause = "a cycle needs four peers"
        elif all(len(others) == len(peers) - 1 for others in neighbors.values()):
            cause = "all peers are neighbors, and a cycle joins peers that are not"
        elif not spare:
            cause = (
                f"it takes {self._gamma} from a peer's d0, and no peer can spare that and stay at "
                f"the floor of {self._floor}. Raise r, or lower delta or the floor"
            )
        elif self._gave_up:
            cause = (
                "the network is dense, and no cycle turned up among the triangles that were tried"
            )
        else:
            whose = "" if len(spare) == len(peers) else " of peers that can spare the parity"
            cause = (
                f"no two links, and no two triangles,{whose} are far enough apart: a cycle joins "
                "peers that do not cooperate yet"
            )
        return f"No peer has level {level}: {cause}."

    def _can_spare(self, peer: str) -> bool:
        own = self.graph.peers[peer]
        d0 = own.r - own.delta - reserved(peer, self.graph.cycles_of[peer])
        return peer not in self._unfit and d0 - self._gamma >= self._floor

    def _is_open(self, peer: str, level: int) -> bool:
        wide = (
            c.level(peer) == level and c.gamma >= self._gamma for c in self.graph.cycles_of[peer]
        )
        return peer not in self._unfit if any(wide) else self._can_spare(peer)

    def _open_sides(self, peer: str, level: int) -> Iterator[_Side]:
        """First those with the fewest peers that have this level already, then the tightest."""
        if peer not in self._sides:
            self._sides[peer] = sorted(self._edges_and_triangles(peer), key=self._spread)
        if (sides := self._untried.get(peer)) is None:
            sides = self._untried[peer] = dict.fromkeys(self._sides[peer])
        for side in sorted(sides, key=lambda side: self._taken(side, level)):
            if self._fits(side, level):
                yield side
            else:
                del sides[side]  # Groups only grow, so it will not fit later in the round either.

    def _fits(self, side: _Side, level: int) -> bool:
        group = self.graph.group_with([(peer, level) for peer in side])
        return (
            group.size <= _GROUP_CYCLES
            and not self.graph.group_objection(group)
            and all(self._is_open(peer, level) for peer in side)
        )

    def _taken(self, peers: Collection[str], level: int) -> float:
        return sum(self.graph.has_level(peer, level) for peer in peers) / len(peers)

    def _spread(self, side: _Side) -> float:
        return sum(self._lengths[side[0]][other] for other in side[1:]) / len(side)

    def _edges_and_triangles(self, peer: str) -> list[_Side]:
        # By number, because the order in which networkx lists cliques of names varies by process.
        others, neighbors = [*self._network[peer]], self.graph.neighbors
        around: nx.Graph[int] = nx.Graph()
        around.add_edges_from(
            (a, b)
            for a, b in combinations(range(len(others)), 2)
            if others[b] in neighbors[others[a]]
        )
        cliques = islice(nx.find_cliques(around), _CLIQUES)
        pairs = (islice(combinations(sorted(clique), 2), _TRIANGLES) for clique in cliques)
        triangles = {(peer, others[a], others[b]): None for some in pairs for a, b in some}
        self._gave_up |= around.number_of_edges() > min(len(triangles), _TRIANGLES)
        return [*((peer, other) for other in others), *islice(triangles, _TRIANGLES)]

    def _best(self, peer: str, level: int) -> Cycle | None:
        """Of the near cycles, the one that brings this level to most peers; then the nearest."""
        ours = list(self._open_sides(peer, level))
        found: list[tuple[float, int, float, Cycle]] = []
        further, tries = _FURTHER_PEERS, 0
        for other, distance in self._outwards(peer) if ours else ():
            if self._cooperate(peer, other) or self._untried.get(other) == {}:
                continue
            usable = [
                side for side in ours if len(side) == 3 or not self._cooperate(side[1], other)
            ]
            for theirs in self._open_sides(other, level) if usable else ():
                tries += len(usable)
                if cycle := next(
                    filter(None, (self._pair(s, theirs, level) for s in usable)), None
                ):
                    far = distance + self._spread(theirs)
                    found.append(
                        (self._taken(cycle.peers, level), self._stranded(cycle, level), far, cycle)
                    )
                    break
            further -= bool(found)
            self._gave_up |= tries >= _TRIES
            if further < 0 or tries >= _TRIES:
                break
        return min(found, key=lambda option: option[:3])[3] if found else None

    def _stranded(self, cycle: Cycle, level: int) -> int:
        """How many peers it would leave with no free neighbor to make a side with."""
        used, neighbors = {*cycle.peers}, self.graph.neighbors

        def is_free(peer: str) -> bool:
            return peer not in used and not self.graph.has_level(peer, level)

        around = filter(is_free, {other for peer in used for other in neighbors[peer]})
        return sum(not any(map(is_free, neighbors[peer])) for peer in around)

    def _pair(self, ours: _Side, theirs: _Side, level: int) -> Cycle | None:
        if len(ours) != len(theirs) or not {*ours}.isdisjoint(theirs):
            return None
        clashes = [(a, b) for a in ours for b in theirs if self._cooperate(a, b)]
        if len(clashes) > (3 if len(ours) == 3 else 0):
            return None
        levels = (level,) * len(ours)
        for order in permutations(theirs):
            if all(ours.index(a) == order.index(b) for a, b in clashes):
                cycle = Cycle((ours, order), (levels, levels), self._gamma)
                return None if self.graph.objection(cycle) else cycle
        return None

    def _cooperate(self, a: str, b: str) -> bool:
        return a == b or b in self.graph.neighbors[a] or b in self.graph.partners[a]

    def _outwards(self, peer: str) -> Iterator[tuple[str, float]]:
        """Peers can dial each other even where no path of links joins them."""
        reached = set()
        for other, distance in outwards(self._lengths, peer, 0.0):
            reached.add(other)
            yield other, distance
        yield from ((other, math.inf) for other in self._lengths if other not in reached)

    def _distance(self, a: str, b: str) -> float:
        try:
            return float(nx.bidirectional_dijkstra(self._network, a, b)[0])
        except nx.NetworkXNoPath:
            return math.inf
