"""Which members fail. In every model, each member fails with the same chance: the rate."""

from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from p2pstore.code.layout.cooperation import Cooperation

Model: TypeAlias = Literal["independent", "bursty", "site", "mixed"]
Flags: TypeAlias = NDArray[np.bool_]
Counts: TypeAlias = NDArray[np.intp]


class Members:
    """All the members of a network, numbered site by site. A site is a peer's position."""

    def __init__(self, cooperation: Cooperation) -> None:
        codes = cooperation.peers.values()
        self.k, self.r = np.array([c.k for c in codes]), np.array([c.r for c in codes])
        self.n = self.k + self.r
        self.first = np.cumsum(self.n) - self.n
        self.site = np.repeat(np.arange(len(codes)), self.n)
        self.index = np.arange(len(self.site)) - self.first[self.site]
        self.is_data = self.index < self.k[self.site]

    def __len__(self) -> int:
        return len(self.site)

    def per_site(self, erased: Flags) -> Counts:
        """From a row for each trial and a column for each member, to a column for each site."""
        return np.add.reduceat(erased, self.first, axis=1, dtype=np.intp)


def draw(
    members: Members, model: Model, rate: float, burst: int, trials: int, rng: np.random.Generator
) -> Flags:
    def each(chance: float | NDArray[np.float64]) -> Flags:
        return rng.random((trials, len(members))) < chance

    def sites(chance: float) -> Flags:
        return (rng.random((trials, len(members.n))) < chance)[:, members.site]

    if model == "independent":
        return each(rate)
    if model == "site":
        return sites(rate)
    if model == "mixed":
        half = 1 - (1 - rate) ** 0.5
        return sites(half) | each(half)
    # A burst starts at any member and takes the next ones of its site, going round at the end.
    n = members.n[members.site]
    starts = each(1 - (1 - rate) ** (1 / np.minimum(burst, n)))
    erased = np.zeros_like(starts)
    for behind in range(min(burst, n.max())):
        erased |= starts[:, members.first[members.site] + (members.index - behind) % n]
    return erased
