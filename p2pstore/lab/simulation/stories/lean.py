"""Small networks with lean codes, in which r = δ. Such a site mends no lost member alone."""

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.parameters import Parameters

# Peers that are all linked, and the code of each. Every one survives the loss of a site.
NETWORKS = [
    [Parameters(2, 1, 1)] * 3,
    [Parameters(1, 1, 1)] * 2,
    [Parameters(2, 2, 2)] * 3,
    [Parameters(3, 1, 1)] * 4,
    [Parameters(4, 3, 1), Parameters(2, 2, 2), Parameters(1, 2, 2)],
    [Parameters(3, 3, 2), Parameters(2, 2, 2), Parameters(1, 1, 1)],
]


def with_lean_peer(cooperation: Cooperation) -> Cooperation:
    """Add one beside the first peer. It has no parity to spare for a cycle of its own."""
    name, first = f"p{len(cooperation.peers) + 1}", next(iter(cooperation.peers))
    peers = {**cooperation.peers, name: Parameters(1, 1, 1)}
    return Cooperation(peers, [*cooperation.links, (first, name)], cooperation.cycles)
