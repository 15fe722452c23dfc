"""The paper's conditions for a compatible graph, checked one cycle at a time.

Sides that use the same level of the same peer form a group. Every cross parity goes to two peers of
one group, so their sums s add up to zero. If the group is a clique, each peer can therefore get its
own s from its neighbors, and higher levels cost nothing of d1.

Condition 1, that the first level follows the network's links, is how a Cooperation is made.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import combinations

from p2pstore.code.layout.cycles import Cycle, reserved
from p2pstore.code.parameters import FIELD_SIZE, Parameters
from p2pstore.errors import InvalidError


@dataclass
class Group:
    """`seats` are peers, each with its level. `size` is the paper's b(g), its number of cycles."""

    seats: set[tuple[str, int]] = field(default_factory=set)
    size: int = 0


class CompatibleGraph:
    def __init__(
        self, peers: Mapping[str, Parameters], neighbors: Mapping[str, Collection[str]]
    ) -> None:
        self.peers = peers
        self.neighbors = {name: frozenset(others) for name, others in neighbors.items()}
        self.cycles: list[Cycle] = []
        self.cycles_of: dict[str, list[Cycle]] = {name: [] for name in peers}
        self.partners: dict[str, set[str]] = {name: set() for name in peers}
        self._groups: dict[tuple[str, int], Group] = {}

    def add(self, cycle: Cycle) -> None:
        if objection := self.objection(cycle):
            raise InvalidError(f"the cycle of {cycle} does not fit: {objection}")
        for side, levels in zip(cycle.sides, cycle.levels, strict=True):
            group = self.group_with({*zip(side, levels, strict=True)})
            self._groups |= dict.fromkeys(group.seats, group)
        self.cycles.append(cycle)
        for peer in cycle.peers:
            self.cycles_of[peer].append(cycle)
            self.partners[peer].update(cycle.partners(peer))

    def objection(self, cycle: Cycle, floor: int = 0) -> str:
        """Why the cycle cannot be added with every d0 at `floor` or above. Empty if it can."""
        return next(self._objections(cycle, floor), "")

    def has_level(self, peer: str, level: int) -> bool:
        return (peer, level) in self._groups

    def group_with(self, seats: Collection[tuple[str, int]]) -> Group:
        """The group that one more side would be in."""
        joined = {id(group): group for seat in seats if (group := self._groups.get(seat))}.values()
        return Group({*seats}.union(*(g.seats for g in joined)), 1 + sum(g.size for g in joined))

    def group_objection(self, group: Group) -> str:
        for (a, _), (b, _) in combinations(sorted(group.seats), 2):
            if a == b:
                return (
                    f"condition 4 fails, that a peer has one level for each group: {a} would have "
                    "two in the same group. Give it the same level in each of them"
                )
            if b not in self.neighbors[a]:
                return (
                    f"condition 3 fails, that each group lies in a clique: {a} and {b} would share "
                    "a group and are not neighbors. Link them, or use another level"
                )
        return ""

    def _objections(self, cycle: Cycle, floor: int) -> Iterator[str]:
        for peer in cycle.peers:
            if peer not in self.peers:
                yield f"{peer} is not a peer"
        for a, b in cycle.pairs():
            if b in self.neighbors[a] or b in self.partners[a]:
                where = "as neighbors" if b in self.neighbors[a] else "in another cycle"
                yield (
                    f"condition 2 fails, that cycles are disjoint: {a} and {b} already cooperate "
                    f"{where}"
                )
        groups = [
            self.group_with({*zip(side, levels, strict=True)})
            for side, levels in zip(cycle.sides, cycle.levels, strict=True)
        ]
        if groups[0].seats & groups[1].seats:
            groups = [Group(groups[0].seats | groups[1].seats)]
        yield from filter(None, map(self.group_objection, groups))
        for peer in cycle.peers:
            own, cycles = self.peers[peer], [*self.cycles_of[peer], cycle]
            if (d0 := own.r - own.delta - reserved(peer, cycles)) < floor:
                yield f"d0 of {peer} would be {d0}, below {floor}. Raise its r, or lower gamma"
            columns = sum(self.peers[other].delta for other in self.neighbors[peer])
            columns += sum(other.gamma for other in cycles)
            if columns > own.spare_indicators or {*cycle.slots(peer)} & {*own.used_indicators}:
                yield f"field exhausted: {peer} would need more than {FIELD_SIZE} indicators"
