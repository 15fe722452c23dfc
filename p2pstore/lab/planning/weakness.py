"""Which peers are weakest, and what would let a peer survive the loss of its site."""

from dataclasses import dataclass

from p2pstore.code.layout.cooperation import Cooperation


def strength(cooperation: Cooperation, name: str) -> tuple[bool, int, int]:
    """Exposed peers rank by the members that they can lose, the others by the help to spare."""
    hierarchy, n = cooperation.hierarchy(name), cooperation.peers[name].n
    survives = hierarchy[-1] >= n
    return survives, hierarchy[-1] - n * survives, hierarchy[0]


def weakest(cooperation: Cooperation) -> list[str]:
    """All that tie for last place."""
    strengths = {name: strength(cooperation, name) for name in cooperation.peers}
    least = min(strengths.values())
    return [name for name, own in strengths.items() if own == least]


@dataclass(frozen=True)
class Remedy:
    """Each field that is not 0 is a change that is enough by itself."""

    more_neighbors: int
    their_delta: int
    lower_k_to: int
    raise_neighbors_by: int
    """Both their delta and their r. That keeps their d0, and so their cycles and the floor."""

    def __str__(self) -> str:
        options = []
        if more := self.more_neighbors:
            options.append(f"add {more} neighbor{'s' * (more > 1)} with delta {self.their_delta}")
        if self.lower_k_to:
            options.append(f"lower k to {self.lower_k_to}")
        if self.raise_neighbors_by:
            options.append(f"raise the neighbors' delta and r by {self.raise_neighbors_by}")
        return ", or ".join(options) or "lower k and add neighbors: the field is too small for less"


def remedies(cooperation: Cooperation) -> dict[str, Remedy]:
    """For each peer that does not survive site loss. None of them exhausts the field."""
    room = {name: _room(cooperation, name) for name in cooperation.peers}
    # Raising by one takes at most two indicators at a peer, and one for each of its neighbors.
    most_raise = min(room[name] // (2 + len(cooperation.neighbors[name])) for name in room)
    found = {}
    for name, own in cooperation.peers.items():
        if (short := own.n - cooperation.hierarchy(name)[-1]) <= 0:
            continue
        deltas = [cooperation.peers[other].delta for other in cooperation.neighbors[name]]
        delta = max(deltas, default=own.delta) or 1
        # New links change which cycles can be found, so these must do without any.
        more = -(-(own.k - sum(deltas)) // delta)
        rise = -(-short // len(deltas)) if deltas else 0
        found[name] = Remedy(
            more if more * delta <= room[name] else 0,
            delta,
            own.k - short,
            rise if rise <= most_raise else 0,
        )
    return found


def _room(cooperation: Cooperation, name: str) -> int:
    own = cooperation.peers[name]
    return own.spare_indicators - (cooperation.hierarchy(name)[-1] - own.r)
