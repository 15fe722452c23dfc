"""Candidate sets of links. A graph here is each site's set of neighbors, with sites by number."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations
from typing import TypeAlias

Link: TypeAlias = tuple[int, int]
Graph: TypeAlias = list[set[int]]

_MAX_OFFSETS = 200


def graph_of(count: int, links: Iterable[Link]) -> Graph:
    graph: Graph = [set() for _ in range(count)]
    for a, b in links:
        graph[a].add(b)
        graph[b].add(a)
    return graph


def links_of(graph: Graph) -> list[Link]:
    return [(a, b) for a, others in enumerate(graph) for b in sorted(others) if a < b]


def components(graph: Sequence[Iterable[int]]) -> Iterator[list[int]]:
    seen: set[int] = set()
    for first in range(len(graph)):
        if first not in seen:
            seen.add(first)
            found = [first]
            for site in found:
                found += (new := set(graph[site]) - seen)
                seen |= new
            yield sorted(found)


def groupings(order: Sequence[int], max_links: int) -> Iterator[Graph]:
    """Groups of sites that are all linked. `order` is by size, so that like sites share a group.

    A group lends as much as its largest site needs, so the fewest groups cost least.
    """
    count, size = len(order), max_links + 1
    groups = [order[first : first + size] for first in range(0, count, size)]

    def cliques(groups: Iterable[Sequence[int]]) -> list[Link]:
        return [link for group in groups for link in combinations(group, 2)]

    yield graph_of(count, cliques(groups))
    if len(groups) > 1:
        # A short last group lends as much as a full one. A ring over the last two may need less.
        tail = [*groups[-2], *groups[-1]]
        ring = _ring(tail, range(1, max_links // 2 + 1))
        if max_links % 2:
            half = len(tail) // 2
            ring += [(tail[place], tail[place + half]) for place in range(half)]
        yield graph_of(count, cliques(groups[:-2]) + ring)
        # Sites that are too small to lend anything need a large one in their group.
        yield graph_of(count, cliques(order[first :: len(groups)] for first in range(len(groups))))


def sparse_rings(order: Sequence[int], max_links: int) -> list[Graph]:
    """Rings with ever more chords, chosen so that any two sites have few neighbors in common."""
    count = len(order)
    offsets: list[int] = []
    graphs = []

    def steps(more: int) -> set[int]:
        return {sign * offset % count for offset in (*offsets, more) for sign in (1, -1)}

    def crowding(more: int) -> tuple[int, int]:
        own = steps(more)
        shared = Counter((a - b) % count for a in own for b in (*own, 0) if a != b)
        return max(shared.values()) - len(own), sum(times**2 for times in shared.values())

    while options := [
        offset
        for offset in range(1, min(count // 2, _MAX_OFFSETS) + 1)
        if offset not in offsets and len(steps(offset)) <= max_links
    ]:
        offsets.append(min(options, key=crowding))
        graphs.append(graph_of(count, _ring(order, offsets)))
    return graphs


def thinned(graph: Graph, max_links: int, latency_ms: Callable[[Link], float]) -> Graph:
    """Sites take turns to pick their fastest link, those with the least choice first."""
    if max(map(len, graph)) <= max_links:
        return [set(others) for others in graph]
    kept: Graph = [set() for _ in graph]
    choices = {
        a: iter([b for _, b in sorted((latency_ms((a, b)), b) for b in graph[a])])
        for a in sorted(range(len(graph)), key=lambda site: len(graph[site]))
    }
    for turn in range(max_links):
        for a, rest in choices.items():
            free = (b for b in rest if b not in kept[a] and len(kept[b]) < max_links)
            if len(kept[a]) <= turn and (b := next(free, None)) is not None:
                kept[a].add(b)
                kept[b].add(a)
    return kept


def _ring(sites: Sequence[int], offsets: Iterable[int]) -> list[Link]:
    return [(a, sites[(at + step) % len(sites)]) for step in offsets for at, a in enumerate(sites)]
