"""Chooses each site's delta, for given links.

A site with n disks that keeps d0 parities for itself and lends δ has k = n − d0 − δ, and
d1 = d0 + δ + its neighbors' δ. So the lowest overhead is the least Σδ at which each site and its
neighbors together lend d1 − d0. That is a covering problem, and NP-hard. This module searches for
a bounded number of steps, and proves a bound from the linear relaxation to say how close it came.
"""

import heapq
import math
import random
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Vector: TypeAlias = NDArray[Any]

_STEPS = 1500
_MIN_STEPS = 40
# Bounds the steps times the links, in very large networks.
_WORK = 40_000_000


class Lending:
    """`around[i]` is site i and its neighbors. They lend `need[i]`, and i at most `most[i]`."""

    def __init__(
        self, around: Sequence[Sequence[int]], need: Sequence[int], most: Sequence[int]
    ) -> None:
        self._around, self._need, self._most = around, np.array(need), np.array(most)
        self._sizes = np.array([len(sites) for sites in around])
        self._flat = np.concatenate(around)
        self._starts = np.cumsum(self._sizes) - self._sizes

    def solve(self, effort: float = 1.0) -> tuple[list[int], int]:
        """Deltas that meet every need, and a Σδ below which none can. `most` must meet them."""
        steps = max(_MIN_STEPS, min(int(_STEPS * effort), _WORK // len(self._flat)))
        bound = least_lending(self._need.tolist(), int(self._sizes.max()) - 1)
        best = self._completed(np.zeros_like(self._need), self._most)
        if best.sum() > bound:
            relaxed, proved = self._relax(steps)
            bound = max(bound, proved)
            starts = self._uniform(), np.floor(relaxed + 0.01), np.round(relaxed)
            rounded = (self._completed(start.astype(int), self._most) for start in starts)
            best = self._improved(min(best, *rounded, key=np.sum), bound, steps)
        return best.tolist(), bound

    def concentrated(self, deltas: Sequence[int]) -> list[int]:
        """The same Σδ or less from as few lenders as are found, so that fewer links are needed."""
        nothing = np.zeros_like(self._need)
        few = self._completed(nothing, self._most, evenly=False)
        evened = self._completed(nothing, np.where(few > 0, self._most, 0))
        return min(evened.tolist(), few.tolist(), list(deltas), key=sum)

    def _sums(self, values: _Vector) -> _Vector:
        return np.add.reduceat(values[self._flat], self._starts)

    def _uniform(self) -> _Vector:
        options = (np.minimum(self._most, delta) for delta in range(self._most.max() + 1))
        return np.array(next(lent for lent in options if (self._sums(lent) >= self._need).all()))

    def _completed(self, start: _Vector, limits: _Vector, *, evenly: bool = True) -> _Vector:
        """Lend one more wherever it helps the most sites, then take back what is not needed."""
        lent, most, around = start.tolist(), limits.tolist(), self._around
        lacking = self._need - self._sums(start)
        short, gain = lacking.tolist(), self._sums((lacking > 0).astype(int)).tolist()

        def rank(site: int) -> tuple[int, float, int]:
            share = (lent[site] + 0.5) / (most[site] + 1)
            return -gain[site], share if evenly or not lent[site] else -1.0, site

        queue = sorted(map(rank, range(len(lent))))
        while queue:
            site = (entry := heapq.heappop(queue))[2]
            if not gain[site] or lent[site] >= most[site]:
                continue
            if entry == rank(site):
                lent[site] += 1
                for other in around[site]:
                    short[other] -= 1
                    for lender in around[other] if short[other] == 0 else ():
                        gain[lender] -= 1
            heapq.heappush(queue, rank(site))
        for site in sorted(range(len(lent)), key=lambda site: len(around[site])):
            spare = min(lent[site], *(-short[other] for other in around[site]))
            lent[site] -= spare
            for other in around[site]:
                short[other] += spare
        return np.array(lent)

    def _relax(self, steps: int) -> tuple[_Vector, int]:
        """Fractional deltas by Chambolle and Pock's method. Its prices always give a bound."""
        scale = max(1.0, float(self._need.mean()))
        lent, prices, bound = np.zeros(len(self._need)), np.zeros(len(self._need)), 0.0
        for _ in range(steps):
            profit = self._sums(prices) - 1
            bound = max(bound, prices @ self._need - np.maximum(profit, 0) @ self._most)
            before, lent = lent, (lent + scale / self._sizes * profit).clip(0, self._most)
            lacking = self._need - self._sums(2 * lent - before)
            prices = np.maximum(0, prices + lacking / (scale * self._sizes))
        return lent, math.ceil(bound - 1e-6)

    def _improved(self, best: _Vector, bound: int, steps: int) -> _Vector:
        """Lend one less, and move parities until all is well. Needs gain weight while unmet."""
        draw = random.Random(0).random
        lent, weights, last = best.copy(), np.ones(len(best)), -1
        short, moved = self._need - self._sums(lent), np.zeros(len(best))

        def change(site: int, by: int, step: int) -> None:
            lent[site] += by
            short[list(self._around[site])] -= by
            moved[site] = step / (steps + 1)  # Below 1, so that it only breaks ties.

        for step in range(steps):
            if (unmet := np.flatnonzero(short > 0)).size:
                options = np.array(self._around[unmet[int(draw() * unmet.size)]])
                options = options[lent[options] < self._most[options]]
                gains = self._sums(weights * (short > 0)) - moved
                change(last := int(options[gains[options].argmax()]), 1, step)
                weights += short > 0
            if (short <= 0).all() and lent.sum() < best.sum():
                best = lent.copy()
            if best.sum() <= bound:
                break
            while lent.sum() >= best.sum():
                losses = self._sums(weights * (short >= 0)) + moved
                losses[last] += weights.sum()
                change(int(np.where(lent > 0, losses, np.inf).argmin()), -1, step)
        return best


def least_lending(need: Sequence[int], max_links: int) -> int:
    """A bound on Σδ for any links: a lent parity counts at no more than max_links + 1 sites."""
    return max(*need, -(-sum(need) // (max_links + 1)))
