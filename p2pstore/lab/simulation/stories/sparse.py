"""Small networks with higher levels. In most of them a site survives only with its cycles."""

from random import Random

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.layout.cycles import Cycle
from p2pstore.code.parameters import Parameters
from p2pstore.lab.simulation.stories.lean import with_lean_peer

# The code, the links, and each cycle's sides, level and gamma. A digit stands for a peer.
_NETWORKS = [
    (Parameters(2, 3, 1), "12 34", [("12", "34", 2, 1)]),
    (Parameters(2, 4, 1), "12 34", [("12", "34", 2, 1)]),
    (Parameters(3, 5, 1), "12 34", [("12", "34", 2, 2)]),
    (Parameters(2, 4, 2), "12 23 34 45", [("12", "45", 2, 1)]),
    (Parameters(3, 3, 1), "12 23 13 45 56 46 14", [("123", "456", 2, 1)]),
    (Parameters(2, 4, 1), "12 34 56", [("12", "34", 2, 1), ("12", "56", 3, 1)]),
    (Parameters(2, 4, 1), "12 34 56", [("12", "34", 2, 1), ("12", "56", 2, 2)]),
]


def network_with_levels(rng: Random, *, lean: bool = False) -> Cooperation:
    code, pairs, cycles = rng.choice(_NETWORKS)
    links = [(f"p{pair[0]}", f"p{pair[1]}") for pair in pairs.split()]
    network = Cooperation(
        dict.fromkeys(sorted({peer for link in links for peer in link}), code),
        links,
        (
            Cycle((tuple(x), tuple(y)), ((level,) * len(x),) * 2, gamma).renamed("p{}".format)
            for x, y, level, gamma in cycles
        ),
    )
    return with_lean_peer(network) if lean else network
