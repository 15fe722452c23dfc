"""A cooperation graph, and what the paper's theorems promise each peer in it.

M_i is the set of peer i's neighbors. I_i^ℓ are its helpers at level ℓ, which at level 1 are M_i and
above that its partners, and A_i^ℓ are those up to level ℓ. B_i^ℓ are the further peers that those
helpers depend on. Levels count a peer's own from 1, whatever numbers its cycles skip.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property

from p2pstore.code.layout.compatibility import CompatibleGraph
from p2pstore.code.layout.cycles import Cycle, hierarchy
from p2pstore.code.parameters import FIELD_SIZE, Parameters
from p2pstore.errors import InvalidError

MAX_SPREAD_HOSTS = 15
"""The most neighbors over which a peer spreads a segment."""


class Cooperation:
    """Peers with their parameters, the links between neighbors, and compatible cycles."""

    def __init__(
        self,
        peers: Mapping[str, Parameters],
        links: Iterable[tuple[str, str]],
        cycles: Iterable[Cycle] = (),
    ) -> None:
        self.peers = dict(peers)
        self.links = tuple(links)
        linked: dict[str, dict[str, None]] = {name: {} for name in peers}
        for a, b in self.links:
            if a == b:
                raise InvalidError(f"{a} is linked to itself: remove that link")
            for end, other in ((a, b), (b, a)):
                if end not in linked:
                    raise InvalidError(f"the link {a} - {b} names {end}, which is not a peer")
                linked[end][other] = None
        self.neighbors = {name: tuple(others) for name, others in linked.items()}
        for name, own in self.peers.items():
            borrowed = sum(self._deltas(self.neighbors[name]))
            if borrowed > own.spare_indicators:
                raise InvalidError(
                    f"field exhausted at {name}: its k + r + delta and its neighbors' deltas add "
                    f"up to {own.n + own.delta + borrowed}, above {FIELD_SIZE}. "
                    "Give it fewer neighbors, or lower k, r or delta"
                )
        graph = CompatibleGraph(self.peers, self.neighbors)
        for cycle in cycles:
            graph.add(cycle)
        self.cycles = tuple(graph.cycles)
        self.cycles_of = graph.cycles_of

    def with_cycles(self, more: Iterable[Cycle]) -> "Cooperation":
        return Cooperation(self.peers, self.links, (*self.cycles, *more))

    def _deltas(self, names: Iterable[str]) -> list[int]:
        return [self.peers[name].delta for name in names]

    @property
    def overhead(self) -> float:
        """Bytes on disk for each byte stored, when every cluster fills the same rows."""
        return sum(p.n for p in self.peers.values()) / sum(p.k for p in self.peers.values())

    @property
    def depth(self) -> int:
        """The most levels that any peer has."""
        return 1 + max(len(self.levels(name)) for name in self.peers)

    def hierarchy(self, name: str) -> tuple[int, ...]:
        deltas = self._deltas(self.neighbors[name])
        return hierarchy(name, self.peers[name], deltas, self.cycles_of[name])

    def survives_site_loss(self, name: str) -> bool:
        return self.hierarchy(name)[-1] >= self.peers[name].n

    def levels(self, name: str) -> dict[int, list[Cycle]]:
        """The peer's cycles at each of its levels from 2 up."""
        own = self.cycles_of[name]
        numbers = sorted({cycle.level(name) for cycle in own})
        return {
            level: [cycle for cycle in own if cycle.level(name) == number]
            for level, number in enumerate(numbers, 2)
        }

    def helpers(self, name: str, level: int) -> tuple[str, ...]:
        """The paper's I_i^ℓ."""
        if level == 1:
            return self.neighbors[name]
        return tuple(p for cycle in self.levels(name).get(level, ()) for p in cycle.partners(name))

    def matrix_row(self, name: str) -> dict[str, int]:
        """The entries of the cooperation matrix D that are not 0: each helper's level."""
        return {p: level for level in (1, *self.levels(name)) for p in self.helpers(name, level)}

    def second_neighbors(self, name: str, level: int = 1) -> set[str]:
        """The paper's B_i^ℓ."""
        needed = {far for j in self.helpers(name, level) for far in self._sharing(j, name)}
        return needed - self._known(name, level)

    def tolerance(self, name: str, decodable: Iterable[str], level: int = 1) -> int:
        """The paper's λ(W): erasures mended when A_i^ℓ and W, here `decodable`, can decode."""
        W = {*decodable}

        def isolates(helper: str, at: int) -> bool:
            return self._sharing(helper, name) <= self._known(name, at) | W

        deltas = self._deltas(j for j in self.neighbors[name] if isolates(j, 1))
        gammas = (
            cycle.gamma
            for at, cycles in self.levels(name).items()
            for cycle in cycles
            if at <= level and any(isolates(j, at) for j in cycle.partners(name))
        )
        return self.peers[name].r + sum(deltas) + sum(gammas)

    def cross_columns(self, name: str) -> dict[str, bytes]:
        """The columns of each B_ij and E, as daemons choose them when they join in this order."""
        return dict(self._columns[name])

    @cached_property
    def _columns(self) -> dict[str, dict[str, bytes]]:
        from p2pstore.code.layout import columns  # Short commands do without its numpy.

        return columns.lay_out(self.peers, self.neighbors, self.cycles_of)

    def _known(self, name: str, level: int) -> set[str]:
        return {name, *(p for p, at in self.matrix_row(name).items() if at <= level)}

    def _sharing(self, helper: str, name: str) -> set[str]:
        """Those whose cross parities `helper` adds to that of `name`."""
        return {*self.helpers(helper, self.matrix_row(helper)[name])}
