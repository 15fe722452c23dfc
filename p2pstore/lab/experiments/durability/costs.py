"""What each scheme stores, and what it sends between sites when one site is damaged.

This code's traffic is counted in the plans of the daemon's own planner. The damaged site does the
reading and the repair, and loses its data members first.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.lab.experiments.durability.failures import Members
from p2pstore.lab.experiments.durability.row import FullRow
from p2pstore.lab.experiments.durability.schemes import COMPLETE, RULE, rivals

Damage: TypeAlias = Literal["none", "one member", "r members", "whole site"]
DAMAGES: tuple[Damage, ...] = get_args(Damage)
# Blocks that cross between sites, and the blocks that they are for. None if the data is lost.
_Traffic: TypeAlias = tuple[int, int] | None

_MAX_SITES = 24


@dataclass(frozen=True)
class Cost:
    """Traffic is in blocks that cross between sites, for each block written, read or rebuilt.

    It is over those sites that survive the damage, whose share is `survive`.
    """

    scheme: str
    overhead: float
    write: float
    damage: Damage
    survive: float
    read: float | None
    repair: float | None


def costs(cooperation: Cooperation, copies: int) -> list[Cost]:
    """In a large network, of some sites that are evenly spaced."""
    members, names = Members(cooperation), list(cooperation.peers)
    sites = range(0, len(names), -(-len(names) // _MAX_SITES))
    written = int(members.k[sites].sum())

    def lost(damage: Damage) -> list[tuple[int, int]]:
        return [(s, int((0, 1, members.r[s], members.n[s])[DAMAGES.index(damage)])) for s in sites]

    row, found = FullRow(cooperation), []
    # A cycle's cross parity is sent to both partners.
    write = sum(len(c) for s in sites for c in cooperation.cross_columns(names[s]).values())
    for scheme in (RULE, COMPLETE):
        for damage in DAMAGES:
            pairs = [
                _planned(row, names[site], count)
                if scheme == COMPLETE or count <= cooperation.hierarchy(names[site])[-1]
                else (None, None)
                for site, count in lost(damage)
            ]
            found.append(_cost(scheme, cooperation.overhead, write / written, damage, pairs))
    for scheme, rival in rivals(members, copies).items():
        write = sum(map(rival.write, sites))
        for damage in DAMAGES:
            erased = {s: (members.site == s) & (members.index < count) for s, count in lost(damage)}
            pairs = [(rival.read(s, e), rival.repair(s, e)) for s, e in erased.items()]
            found.append(_cost(scheme, rival.overhead, write / written, damage, pairs))
    return found


def _planned(row: FullRow, name: str, lost: int) -> tuple[_Traffic, _Traffic]:
    """Repair reads the piece. If too little parity is left to give the sums, it also refolds."""
    if not (plan := row.plan(name, lost)):
        return None, None
    view = row.view(name, lost)
    read = plan.root.width * (plan.root.cluster != name) + sum(
        child.width
        for step in plan.root.walk()
        for child in step.children
        if child.cluster != step.cluster
    )
    refolds = len(view.shards) - len(view.data_shards) < len(view.slots)
    return (read, view.k), (read + refolds * sum(len(fold.columns) for fold in view.folds), lost)


def _cost(
    scheme: str,
    overhead: float,
    write: float,
    damage: Damage,
    pairs: Sequence[tuple[_Traffic, _Traffic]],
) -> Cost:
    kept = [(read, repair) for read, repair in pairs if read and repair]

    def ratios() -> Iterator[float | None]:
        for crossing, useful in np.array(kept).reshape(-1, 2, 2).sum(axis=0):
            yield float(crossing / useful) if useful else None

    return Cost(scheme, overhead, write, damage, len(kept) / len(pairs), *ratios())
