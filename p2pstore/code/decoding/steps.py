"""A decoding plan: a tree of linear combinations, each worked out by one cluster."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias

from p2pstore.code.delays import Delays

Method: TypeAlias = Literal["local", "graph", "joint"]
Role: TypeAlias = Literal["piece", "cross", "sum", "equations"]

MAX_STEPS = 1024
MAX_DEPTH = 24


@dataclass(frozen=True)
class Step:
    """`cluster` multiplies `matrix` by its `shards` and then its children's replies.

    The matrix is row by row, with one row for each of the `width` blocks in the reply.
    `role` and `about` are for people: they say what the reply means, and for which cluster.
    """

    cluster: str
    role: str
    about: str
    width: int
    matrix: bytes
    shards: tuple[int, ...]
    children: tuple["Step", ...]

    @property
    def inputs(self) -> int:
        return len(self.shards) + sum(child.width for child in self.children)

    @property
    def depth(self) -> int:
        return 1 + max((child.depth for child in self.children), default=0)

    def walk(self) -> Iterator["Step"]:
        yield self
        for child in self.children:
            yield from child.walk()


@dataclass(frozen=True)
class Plan:
    method: Method
    root: Step
    delays: Delays
