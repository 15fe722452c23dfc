"""Picks codes, links and a placement for pools: the lowest real cost at which the data fits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from statistics import fmean

from p2pstore.code.layout.cooperation import MAX_SPREAD_HOSTS, Cooperation
from p2pstore.code.parameters import Parameters
from p2pstore.errors import InvalidError
from p2pstore.lab.planning import linking
from p2pstore.lab.planning.goals import Goal
from p2pstore.lab.planning.linking import Graph, Link
from p2pstore.lab.planning.pools.search import MAX_SLOTS, Demands, Search, Site
from p2pstore.lab.planning.sites import Sites
from p2pstore.lab.topology import Topology
from p2pstore.lab.topology.amounts import amount_text
from p2pstore.wire.messages.objects import Placement

MAX_SITES = 64
_CHEAP = 0.51
"""Surviving a disk alone is worth this much of what a site stores, or of the average if more."""
_SPREAD_SAVES = 0.9
"""Spread buckets must cost less than this of those at home, since their cost is an estimate."""
_USUAL_FILL = 2 / 3
"""Of the most that fits. A plan is made for this much if nobody says what the sites store."""
_ANY_SIZE = 10**12
_AMPLE = 100


@dataclass(frozen=True)
class PoolSuggestion:
    """`other` is the best network with the other placement, if one was sought and fits."""

    topology: Topology
    goal: Goal
    max_links: int
    placement: Placement
    other: Topology | None
    overhead_bound: None = None
    is_lowest: None = None
    """The search proves no bound."""

    @property
    def promise(self) -> str:
        goal, parts = self.goal, []
        if goal.alone:
            parts.append(f"every site survives {goal.alone} of its disks alone")
        if goal.sites or goal.helped:
            parts.append("any one site can be lost whole")
        return ", and at the same time ".join(parts)


@dataclass(frozen=True)
class _Plan:
    graph: Graph
    codes: list[Parameters]
    score: float


def suggest_pools(
    sites: Sites, goal: Goal, max_links: int, placement: Placement | None = None
) -> PoolSuggestion:
    """Raises an InvalidError that says what to change if nothing meets the goal, or fits."""
    _check(sites, goal)
    placements: list[Placement] = [placement] if placement else ["home", "spread"]
    if not any(sites.stored_bytes.values()):
        sites = _with_usual_amounts(sites, goal, max_links, placements[0])
    planners = {each: _Planner(sites, goal, max_links, each) for each in placements}
    plans = {each: plan for each, planner in planners.items() if (plan := planner.cheapest())}
    if not plans:
        raise _why_not(sites, max(planner.most_growth() for planner in planners.values()))
    chosen = min(plans, key=lambda p: plans[p].score * (_SPREAD_SAVES if p == "home" else 1))
    networks = {each: planners[each].topology(plan) for each, plan in plans.items()}
    topology = networks.pop(chosen)
    return PoolSuggestion(topology, goal, max_links, chosen, next(iter(networks.values()), None))


def _check(sites: Sites, goal: Goal) -> None:
    if len(sites.disks) > MAX_SITES:
        raise InvalidError(
            f"{len(sites.disks):,} sites are above the limit of {MAX_SITES} for a plan with pools: "
            "plan them in groups, or give each a count of 3 or more disks, without sizes"
        )
    if goal.sites > 1:
        raise InvalidError(
            "a plan with pools survives one site: ask for that, or give counts of disks, "
            "without sizes"
        )
    if goal.min_k >= MAX_SLOTS:
        raise InvalidError(f"k + r is at most {MAX_SLOTS} in a plan with pools: lower --min-k")
    for name, count in sites.disks.items():
        if sites.sized and name not in sites.sized:
            raise InvalidError(
                f"the disks of {name} have no sizes, and others do: write them like {count}x4TB"
            )
        if count <= goal.alone:
            raise InvalidError(
                f"{name} has too few disks: to survive {goal.alone} alone it needs "
                f"{goal.alone + 1}, and it has {count}. Add disks, or ask for less"
            )
        alone = len(sites.disks) == 1 or (sites.links and not any(name in x for x in sites.links))
        if alone and (goal.sites or goal.helped):
            raise InvalidError(
                f"nothing lets {name} be lost: it has no other site to link to. Add a site or a "
                "link, or ask for less"
            )


def _with_usual_amounts(sites: Sites, goal: Goal, max_links: int, placement: Placement) -> Sites:
    """Take each site to store in proportion to its disks."""
    stored = {name: count * _ANY_SIZE for name, count in sites.disks.items()}
    if sites.sized:
        stored = {name: sum(own.sizes) for name, own in sites.sized.items()}
        full = _Planner(replace(sites, stored_bytes=stored), goal, max_links, placement)
        if growth := full.most_growth():
            stored = {name: round(size * growth * _USUAL_FILL) for name, size in stored.items()}
    note = "No amounts are given, so these follow each site's disks. --stored sets them."
    return replace(sites, stored_bytes=stored, notes=(*sites.notes, note))


def _why_not(sites: Sites, growth: float) -> InvalidError:
    if not growth:
        return InvalidError(
            f"no code with k + r up to {MAX_SLOTS} was found that meets the goal: allow more "
            "links, or ask for less"
        )
    total = sum(sites.stored_bytes.values())
    return InvalidError(
        f"{amount_text(total)} do not fit: in these proportions the disks hold about "
        f"{amount_text(total * growth)} and meet the goal. {_advice(sites)}"
    )


def _advice(sites: Sites) -> str:
    """Whichever site is lost, the others must hold all the data between them."""
    spaces = {name: sum(own.sizes) for name, own in sites.sized.items()}
    largest = max(spaces, key=spaces.__getitem__)
    rest = sum(spaces.values()) - spaces[largest]
    if 0 < rest < sum(sites.stored_bytes.values()):
        return (
            f"Without {largest} there are only {amount_text(rest)} of disks: add disks at the "
            "other sites, or store less"
        )
    return "Add disks, or store less"


class _Planner:
    """Tries each candidate set of links for one placement, a group of linked sites at a time."""

    def __init__(self, sites: Sites, goal: Goal, max_links: int, placement: Placement) -> None:
        self._sites, self._names = sites, list(sites.disks)
        spread = placement == "spread"
        self._demands = Demands(bool(goal.sites or goal.helped), goal.alone, goal.min_k, spread)
        self._max_links = min(max_links, MAX_SPREAD_HOSTS) if spread else max_links
        self._usual_ms = fmean(sites.latency_ms.values()) if sites.latency_ms else 0.0
        stored = [sites.stored_bytes.get(name, 0) for name in self._names]
        self._pools = [
            Site(self._sizes(name), size, _CHEAP * max(size, fmean(stored)))
            for name, size in zip(self._names, stored, strict=True)
        ]

    def cheapest(self) -> _Plan | None:
        plans = filter(None, map(self._cheapest_on, self._graphs()))
        return min(plans, key=lambda plan: plan.score, default=None)

    def most_growth(self) -> float:
        return max(min(s.most_growth() for _, s in self._groups(g)) for g in self._graphs())

    def topology(self, plan: _Plan) -> Topology:
        sites, names = self._sites, self._names
        graph = plan.graph if self._demands.spread else self._trimmed(plan)
        links = [(names[a], names[b]) for a, b in linking.links_of(graph)]
        return Topology(
            Cooperation(dict(zip(names, plan.codes, strict=True)), links),
            {p: sites.latency_ms[p] for p in map(frozenset, links) if p in sites.latency_ms},
            sites.notes,
            sites.stored_bytes,
            sites.disks,
            sites.sized,
            sites.disks,
        )

    def _sizes(self, name: str) -> tuple[float, ...]:
        """Disks of unknown sizes are taken to be alike, and large enough for any plan."""
        if own := self._sites.sized.get(name):
            return own.sizes
        return (_AMPLE * sum(self._sites.stored_bytes.values()),) * self._sites.disks[name]

    def _graphs(self) -> list[Graph]:
        count, place = len(self._names), {name: i for i, name in enumerate(self._names)}
        links = [(place[a], place[b]) for a, b in self._sites.links]
        if not self._demands.site_loss and not self._demands.spread:
            return [linking.graph_of(count, ())]
        if 0 < len(links) < count * (count - 1) // 2:
            allowed = linking.graph_of(count, links)
            return [linking.thinned(allowed, self._max_links, self._latency_ms)]
        if count <= self._max_links + 1:
            return [linking.graph_of(count, combinations(range(count), 2))]
        by_amount = sorted(range(count), key=lambda site: -self._pools[site].stored)
        return [*linking.groupings(by_amount, self._max_links)]

    def _groups(self, graph: Graph) -> Iterator[tuple[list[int], Search]]:
        for group in linking.components(graph):
            within = [{group.index(other) for other in graph[site]} for site in group]
            yield group, Search([self._pools[site] for site in group], within, self._demands)

    def _cheapest_on(self, graph: Graph) -> _Plan | None:
        codes: dict[int, Parameters] = {}
        score = 0.0
        for group, search in self._groups(graph):
            if not (found := search.cheapest()):
                return None
            codes |= zip(group, found.codes, strict=True)
            score += found.score
        return _Plan(graph, [codes[site] for site in sorted(codes)], score)

    def _trimmed(self, plan: _Plan) -> Graph:
        """Drop each link that no site needs, slowest first. At home that can only save space."""
        graph, codes = [set(others) for others in plan.graph], plan.codes

        def spares(site: int, other: int) -> bool:
            return sum(codes[j].delta for j in graph[site] - {other}) >= codes[site].k

        def expense(link: Link) -> tuple[float, int]:
            return -self._latency_ms(link), sum(codes[end].delta for end in link)

        for a, b in sorted(linking.links_of(graph), key=expense):
            if spares(a, b) and spares(b, a):
                graph[a].remove(b)
                graph[b].remove(a)
        return graph

    def _latency_ms(self, link: Link) -> float:
        pair = frozenset(self._names[site] for site in link)
        return self._sites.latency_ms.get(pair, self._usual_ms)
