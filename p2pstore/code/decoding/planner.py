"""Chooses how to decode: alone, along the decoding graph, or jointly.

A caller alternates `plan` with `frontier`, surveying a growing radius of clusters. It allows the
joint solve once the frontier is empty, when it has seen every equation that bears on the target.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import lru_cache

from p2pstore.code import field
from p2pstore.code.decoding import joint
from p2pstore.code.decoding.graph import DecodingGraph, TooLargeError
from p2pstore.code.decoding.steps import Plan
from p2pstore.code.decoding.terms import combine
from p2pstore.code.decoding.views import ClusterView, Unknown
from p2pstore.code.delays import Delays

_NO_DELAYS = Delays()


@lru_cache(maxsize=256)
def plan(
    views: tuple[ClusterView, ...],
    target: Unknown,
    blocks: range,
    reader: str,
    *,
    jointly: bool,
    flat: bool = False,
    delays: Delays = _NO_DELAYS,
    bulky: bool = False,
) -> Plan | None:
    """How `reader` gets `blocks` of `target`. `views` come cheapest first.

    `flat` keeps helpers from calling each other, for when they cannot. In a `bulky` read, the
    bytes that reach the reader matter more than one more round trip.
    """
    wanted = field.identity(target.k)[list(blocks)]
    for view in views:
        if view.piece == target:
            of_row = field.identity(view.k + len(view.slots))[list(blocks)]
            weights = field.express(of_row, view.equations(view.shards))
            if weights is not None:
                alone = combine(view.name, "piece", view.name, view.shards, weights)
                return Plan("local", alone, delays)

    graph = DecodingGraph(views, reader, delays, relay=bulky or not delays)
    reached = graph.reaches(target)
    if reached and not flat:
        try:
            return Plan("graph", graph.tree(target, wanted), delays)
        except TooLargeError:
            pass
    if not (reached or jointly):
        return None
    nearest = sorted(views, key=lambda view: delays.between(reader, view.name))
    root = joint.solve(nearest, target, wanted, reader)
    return Plan("graph" if reached else "joint", root, delays) if root else None


def frontier(
    views: Sequence[ClusterView],
    asked: Collection[str],
    target: Unknown,
    neighbors: Callable[[str], Iterable[str]],
) -> list[str]:
    """The clusters not yet asked that may hold an equation bearing on `target`."""
    by_name = {view.name: view for view in views}
    wanted: dict[str, None] = {}
    pieces = [target]
    seen = {target}
    for piece in pieces:
        home = by_name.get(piece.cluster)
        if piece.cluster not in asked:
            wanted[piece.cluster] = None
        elif not (home and home.decodes_alone(piece)):
            wanted |= {name: None for name in neighbors(piece.cluster) if name not in asked}
            for view in views:
                if piece in view.pieces:
                    pieces += [p for p in dict.fromkeys(view.pieces) if p not in seen]
                    seen.update(view.pieces)
    return list(wanted)
