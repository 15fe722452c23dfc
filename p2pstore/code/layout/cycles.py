"""A cycle: two edges, or two triangles, of neighbors that cooperate above the first level.

Each peer gives one cross parity, m·E, which is gamma (γ) blocks wide, to two partners on the other
side. They fold it through V, some further rows of their Cauchy matrix. Each of a peer's levels has
its own V, which is as high as the level's widest cycle: the paper's η.

The paper's cycles have a direction, and come in mirrored pairs. One Cycle here is such a pair.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate

from p2pstore.code.parameters import FIELD_SIZE, Parameters
from p2pstore.errors import InvalidError

MAX_LEVEL = 8
MAX_GAMMA = 16
DEFAULT_FLOOR = 1
"""Unless told otherwise, every peer goes on mending one lost member alone."""


@dataclass(frozen=True)
class Cycle:
    """`levels` has each peer's level, in the shape of `sides`.

    Of two triangles, the peers in the same position are matched: they are not partners.
    """

    sides: tuple[tuple[str, ...], tuple[str, ...]]
    levels: tuple[tuple[int, ...], tuple[int, ...]]
    gamma: int = 1

    def __post_init__(self) -> None:
        if {*map(len, (*self.sides, *self.levels))} not in ({2}, {3}):
            raise InvalidError(
                "a cycle is between two pairs of peers or two triples, with a level for each peer"
            )
        if len({*self.peers}) < len(self.peers):
            raise InvalidError("a cycle names a peer twice: its two sides must not overlap")
        if not all(2 <= level <= MAX_LEVEL for side in self.levels for level in side):
            raise InvalidError(f"a cycle's levels are from 2 to {MAX_LEVEL}")
        check_gamma(self.gamma)

    def __str__(self) -> str:
        return " with ".join(map(", ".join, self.sides))

    @property
    def peers(self) -> tuple[str, ...]:
        return self.sides[0] + self.sides[1]

    @property
    def matching(self) -> tuple[tuple[str, str], ...]:
        """The paper's matching graph: the pairs across the sides that do not cooperate."""
        return tuple(zip(*self.sides, strict=True)) if len(self.sides[0]) == 3 else ()

    def pairs(self) -> Iterator[tuple[str, str]]:
        """The pairs that do."""
        return ((peer, other) for peer in self.sides[0] for other in self.partners(peer))

    def side(self, peer: str) -> tuple[str, ...]:
        return self.sides[peer in self.sides[1]]

    def partners(self, peer: str) -> tuple[str, ...]:
        others, position = self.sides[peer in self.sides[0]], self.side(peer).index(peer)
        return others if len(others) == 2 else others[:position] + others[position + 1 :]

    def level(self, peer: str) -> int:
        return (self.levels[0] + self.levels[1])[self.peers.index(peer)]

    def seats(self, peer: str) -> set[tuple[str, int]]:
        """The peers of `peer`'s side, each with its level."""
        return {(other, self.level(other)) for other in self.side(peer)}

    def slots(self, peer: str) -> bytes:
        """The rows of V through which `peer` folds its partners' cross parities.

        They follow from the level alone, so need no negotiation. One may equal a column of B or E:
        the block of the Cauchy matrix where those two meet is never used.
        """
        first = FIELD_SIZE - 1 - (self.level(peer) - 2)
        return bytes(first - (MAX_LEVEL - 1) * block for block in range(self.gamma))

    def renamed(self, name: Callable[[str], str]) -> "Cycle":
        x, y = (tuple(map(name, side)) for side in self.sides)
        return Cycle((x, y), self.levels, self.gamma)

    def relevelled(self, level: Callable[[str], int]) -> "Cycle":
        x, y = (tuple(map(level, side)) for side in self.sides)
        return Cycle(self.sides, (x, y), self.gamma)


def check_gamma(gamma: int) -> None:
    if not 1 <= gamma <= MAX_GAMMA:
        raise InvalidError(f"gamma is {gamma}: it must be from 1 to {MAX_GAMMA}")


def check_wishes(levels: int, floor: int, gamma: int) -> None:
    if not 1 <= levels <= MAX_LEVEL:
        raise InvalidError(f"the number of levels is {levels}: it must be from 1 to {MAX_LEVEL}")
    if floor < 0:
        raise InvalidError(f"the floor is {floor}: it cannot be negative")
    check_gamma(gamma)


def reserved(peer: str, cycles: Iterable[Cycle]) -> int:
    """Ση: the parities that a peer's higher levels take from its local tolerance."""
    return len({slot for cycle in cycles for slot in cycle.slots(peer)})


def hierarchy(
    peer: str, own: Parameters, deltas: Iterable[int], cycles: Iterable[Cycle]
) -> tuple[int, ...]:
    """The paper's (d0, d1, ...). A level that the peer has no cycle at has no entry."""
    d0, d1 = own.hierarchy(deltas)
    distinct, gains = dict.fromkeys(cycles), Counter[int]()
    for cycle in distinct:
        gains[cycle.level(peer)] += cycle.gamma
    higher = (gain for _, gain in sorted(gains.items()))
    return d0 - reserved(peer, distinct), *accumulate(higher, initial=d1)
