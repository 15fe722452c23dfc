"""Gives a topology its higher levels: the file's own cycles, or those that Algorithm 1 finds."""

from dataclasses import replace

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.layout.cycles import check_wishes
from p2pstore.errors import InvalidError
from p2pstore.lab.topology.builtin import paper12_cycles
from p2pstore.lab.topology.draft import Topology

_PAPER12_LEVELS = 3


def with_levels(
    topology: Topology, levels: int | None, floor: int, gamma: int, *, paper12: bool = False
) -> Topology:
    """`levels` caps a file's cycles. The paper's network gets the paper's, where they fit."""
    check_wishes(1 if levels is None else levels, floor, gamma)
    plain = topology.cooperation
    if plain.cycles:
        return _capped(_unused(topology, gamma, "the file's cycles have their own"), levels, floor)
    if levels in (None, 1):
        return _unused(topology, gamma, "it needs --levels 2 or more")
    spare = min(code.r - code.delta for code in plain.peers.values()) - floor
    if paper12 and levels == _PAPER12_LEVELS and spare >= (_PAPER12_LEVELS - 1) * gamma:
        return replace(topology, cooperation=plain.with_cycles(paper12_cycles(gamma)))
    from p2pstore.code.layout.search import find_cycles

    assert levels
    found = find_cycles(plain, levels, floor=floor, gamma=gamma, latency_ms=topology.latency_ms)
    notes = (*topology.notes, *filter(None, [found.reason]))
    return replace(topology, cooperation=plain.with_cycles(found.cycles), notes=notes)


def _unused(topology: Topology, gamma: int, reason: str) -> Topology:
    notes = [f"--gamma has no effect: {reason}."] * (gamma != 1)
    return replace(topology, notes=(*topology.notes, *notes))


def _capped(topology: Topology, levels: int | None, floor: int) -> Topology:
    given, notes = topology.cooperation, topology.notes
    kept = [c for c in given.cycles if levels is None or max(map(max, c.levels)) <= levels]
    if len(kept) < len(given.cycles):
        notes += (f"The file's cycles above level {levels} are left out.",)
    elif levels and levels > max(max(map(max, cycle.levels)) for cycle in kept):
        notes += (f"The file has its own cycles, so none are added for level {levels}.",)
    cooperation = Cooperation(given.peers, given.links, kept)
    for peer in (peer for cycle in kept for peer in cycle.peers):
        if (d0 := cooperation.hierarchy(peer)[0]) < floor:
            raise InvalidError(
                f"the cycles leave {peer} a d0 of {d0}, below the floor of {floor}: raise its r, "
                "or lower --floor"
            )
    return replace(topology, cooperation=cooperation, notes=notes)
