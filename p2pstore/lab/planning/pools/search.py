"""Picks the codes of one group of linked sites, for what they store and the disks that they have.

A site's data takes stored / k of each data slot: its height. Its parity is as high as the highest
that it folds, so a network is cheap when heights are equal. The search therefore tries each k that
makes them so, and for each finds the cheapest δ with which every site can be lost and every site's
shards fit. That second step is greedy, and so not sure to find the best.

What is minimised is a *score*: the bytes on disk, plus a price for each site that has several disks
and cannot lose one alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from math import ceil, inf
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from p2pstore.code import pooling
from p2pstore.code.parameters import FIELD_SIZE, Parameters
from p2pstore.lab.planning.linking import Graph
from p2pstore.lab.planning.pools import space
from p2pstore.mesh.agreements.terms import most_members

MAX_SLOTS = most_members()
_SLOT_PRICE = 0.001
"""Of the data, for each slot of the average site. More slots are more files for every put."""
_TIE = 1.02
"""Plans that score within this of the best count as equal, and the one that holds most is taken."""
_WATER_LEVELS = 5

_Floats: TypeAlias = NDArray[np.float64]
_Counts: TypeAlias = NDArray[np.intp]


@dataclass(frozen=True)
class Site:
    """`price` is how many more bytes on disk it is worth for the site to survive a disk alone."""

    sizes: tuple[float, ...]
    stored: float
    price: float


@dataclass(frozen=True)
class Demands:
    """Each site survives `alone` disks by itself, and with `site_loss` all of them with help."""

    site_loss: bool
    alone: int
    min_k: int
    spread: bool


class Found(NamedTuple):
    """`growth` is how many times what the sites store would fit. `prices` are in `score`."""

    codes: list[Parameters]
    score: float
    growth: float
    prices: float


class _Options(NamedTuple):
    """For given k, each site's score and growth at each δ and d0. An impossible one has none."""

    score: _Floats
    growth: _Floats


class Search:
    """It takes about a millisecond for each choice of k, of which there are at most 200."""

    def __init__(self, sites: Sequence[Site], graph: Graph, demands: Demands) -> None:
        self._sites, self._demands = sites, demands
        self._linked = np.array([[b in others for b in range(len(graph))] for others in graph])
        self._hosts = self._linked | np.eye(len(sites), dtype=bool)
        self._stored = np.array([site.stored for site in sites], float)
        self._room = np.array([_rooms(site.sizes, demands.alone) for site in sites])
        self._price = np.array([site.price * _is_bare(len(site.sizes)) for site in sites])
        self._choices = sorted({*self._choices_of_k()}, key=lambda k: (sum(k), k))

    def cheapest(self) -> Found | None:
        """Return the codes with the lowest score at which the data fits, or None if it cannot."""
        found = {k: plan for k in self._choices if (plan := self._solve(k, self._options(k), 1.0))}
        if not found:
            return None
        best = min(found.values(), key=lambda plan: plan.score)
        limit = best.score * _TIE
        return self._grow(best, [k for k, plan in found.items() if plan.score <= limit], limit)

    def most_growth(self) -> float:
        """Return how many times what the sites store fits at any cost. 0 if no code will do."""
        return self._grow(Found([], inf, 0.0, inf), self._choices, inf).growth

    def _grow(self, best: Found, choices: Sequence[tuple[int, ...]], limit: float) -> Found:
        """Return the plan that holds most, within `limit`, and survives no less than `best`."""
        prices = best.prices
        for k in choices:
            options = self._options(k)
            while plan := self._solve(k, options, best.growth * _TIE):
                if plan.score > limit or plan.prices > prices:
                    break
                best = plan
                if plan.growth == inf:
                    return best
        return best

    def _choices_of_k(self) -> Iterator[tuple[int, ...]]:
        """At home k follows what each site stores. Spread data follows k, so k follows the room."""
        weights = [self._stored]
        if self._demands.spread:
            rooms = np.array([sum(site.sizes) for site in self._sites], float)
            levels = np.geomspace(rooms.min(), np.sort(rooms)[-2:][0], _WATER_LEVELS)
            weights = [np.minimum(rooms, level) for level in levels]
        least = self._demands.min_k
        for weight in weights:
            shares = weight / (weight.max() or 1)
            for top in range(least, MAX_SLOTS):
                yield tuple(max(least, ceil(top * share - 1e-9)) for share in shares)
                if not self._demands.spread:
                    yield tuple(max(least, round(top * share)) for share in shares)

    def _options(self, choice: tuple[int, ...]) -> _Options:
        k = np.array(choice)
        heights, factor = self._stored / k, space.file_factor()
        if self._demands.spread:
            hosts = self._hosts @ k
            heights = self._hosts @ (self._stored / hosts)
            factor = space.spread_file_factor([*zip(self._stored, k, hosts, strict=True)])
        site, delta, d0 = np.ogrid[: len(k), :MAX_SLOTS, :MAX_SLOTS]
        r = delta + d0
        n = k[site] + r
        folded = (self._hosts * heights).max(axis=1)
        parity = np.where(delta > 0, folded[site], heights[site])
        used = factor * ((k * heights)[site] + r * parity)
        at = site, np.minimum(n, MAX_SLOTS), d0
        room = self._room[at] * ((r > 0) & (n <= MAX_SLOTS))
        with np.errstate(divide="ignore", invalid="ignore"):
            growth = np.where(room > 0, room / used, -1.0)
        slots = n * _SLOT_PRICE * max(self._stored.mean(), 1.0)
        return _Options(used + self._price[at] + slots, growth)

    def _solve(self, choice: tuple[int, ...], options: _Options, growth: float) -> Found | None:
        """Return the best codes found with these k that hold `growth` times the data, or None."""
        k, sites = np.array(choice), np.arange(len(choice))
        scores = np.where(options.growth >= growth, options.score, inf)
        d0 = scores.argmin(axis=2)
        at = sites[:, None], np.arange(MAX_SLOTS), d0
        delta = _lend(self._linked, k * self._demands.site_loss, scores[at], options.growth[at])
        if delta is None:
            return None
        r = delta + d0[sites, delta]
        if (k + r + self._hosts @ delta).max() > FIELD_SIZE:
            return None
        codes = [Parameters(choice[site], int(r[site]), int(delta[site])) for site in range(len(k))]
        chosen = sites, delta, r - delta
        prices = self._price[sites, k + r, r - delta].sum()
        return Found(codes, scores[chosen].sum(), options.growth[chosen].min(), prices)


def _lend(
    linked: NDArray[np.bool_], need: _Counts, scores: _Floats, growth: _Floats
) -> _Counts | None:
    """Return each site's δ, so that those of its neighbors add up to its need, or None if none do.

    `scores` and `growth` are by site and δ. Each step buys the help that is cheapest for what it
    covers. Of equals, it takes the shortest step, at the site that is left with most room.
    """
    sites, deltas = np.arange(len(need)), np.arange(MAX_SLOTS)
    possible = np.isfinite(scores)
    most = (possible * deltas).max(axis=1)
    if not possible.any(axis=1).all() or (linked @ most < need).any():
        return None
    delta: _Counts = scores.argmin(axis=1)
    while (short := np.maximum(need - linked @ delta, 0)).any():
        steps = np.maximum(deltas - delta[:, None], 0)
        gains = (linked @ np.minimum(short[:, None], deltas))[sites[:, None], steps]
        with np.errstate(divide="ignore", invalid="ignore"):
            rates = np.where(gains > 0, (scores - scores[sites, delta][:, None]) / gains, inf)
        at, to = np.nonzero(rates <= rates.min() + abs(rates.min()) * 1e-9)
        chosen = np.lexsort((-growth[at, to], steps[at, to]))[0]
        delta[at[chosen]] = to[chosen]
    # Later steps may have made earlier ones needless.
    for site in np.argsort(growth[sites, delta], kind="stable"):
        spare = (linked @ delta - need)[linked[site]].min(initial=MAX_SLOTS)
        least = max(0, delta[site] - spare)
        delta[site] = least + scores[site, least : delta[site] + 1].argmin()
    return delta


def _by_code() -> Iterator[tuple[int, int]]:
    return ((n, d0) for n in range(2, MAX_SLOTS + 1) for d0 in range(n))


@cache
def _rooms(sizes: tuple[float, ...], alone: int) -> _Floats:
    """By n and d0, a pool's room, or 0 where it would not survive `alone` disks."""
    rooms = np.zeros((MAX_SLOTS + 1, MAX_SLOTS))
    for n, d0 in _by_code():
        if pooling.tolerance(n, d0, len(sizes)) >= alone:
            rooms[n, d0] = space.room(sizes, n, d0)
    return rooms


@cache
def _is_bare(disks: int) -> _Floats:
    """By n and d0, 1 where a pool of several disks survives none of them alone."""
    bare = np.zeros((MAX_SLOTS + 1, MAX_SLOTS))
    for n, d0 in _by_code():
        bare[n, d0] = disks > 1 and not pooling.tolerance(n, d0, disks)
    return bare
