"""Round-trip times to other peers, from the requests that gossip makes anyway."""

import math
from collections import defaultdict, deque

_KEPT = 8
_NEEDED = 3
# Links quicker than this are all as good as each other.
_NEAR_MS = 5
_STEPS_PER_DOUBLING = 8


class Timing:
    def __init__(self) -> None:
        self._samples = defaultdict[str, deque[float]](lambda: deque(maxlen=_KEPT))

    def note(self, peer: str, seconds: float) -> None:
        self._samples[peer].append(seconds * 1000)

    @property
    def delays(self) -> dict[str, int]:
        """In milliseconds. The least of a few samples leaves out the time that a peer was busy."""
        return {peer: _steady(min(ms)) for peer, ms in self._samples.items() if len(ms) >= _NEEDED}


def _steady(ms: float) -> int:
    """Rounded to steps of 9%, so that noise seldom voids a cached plan."""
    if ms < _NEAR_MS:
        return 0
    return round(math.pow(2, round(math.log2(ms) * _STEPS_PER_DOUBLING) / _STEPS_PER_DOUBLING))
