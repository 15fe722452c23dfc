"""The paper's rule, which only counts erasures, repeated until no further peer is known.

A peer is known if it has at most d0 erasures. It is also known if all its neighbors are, and its
erasures are at most r plus the cross parities that can be isolated. A known peer's whole codeword
is known, so its neighbors also give it each higher level's sum: a group is a clique.
"""

import numpy as np

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.lab.experiments.durability.failures import Counts, Flags


class Rule:
    def __init__(self, cooperation: Cooperation) -> None:
        site = {name: position for position, name in enumerate(cooperation.peers)}
        levels = {name: cooperation.matrix_row(name) for name in site}

        def needed(helper: str, name: str) -> list[int]:
            """The helper, and the others that it adds to the cross parity of `name`."""
            givers = (p for p, level in levels[helper].items() if level == levels[helper][name])
            return [site[p] for p in (helper, *givers) if p != name]

        self._d0 = np.array([cooperation.hierarchy(name)[0] for name in site])
        self._r = [code.r for code in cooperation.peers.values()]
        self._neighbors = [[site[p] for p in cooperation.neighbors[name]] for name in site]
        # For each peer, the width of each cross parity and the ways to isolate it.
        self._crosses = [
            [(cooperation.peers[p].delta, [needed(p, name)]) for p in cooperation.neighbors[name]]
            + [
                (cycle.gamma, [needed(p, name) for p in cycle.partners(name)])
                for cycle in cooperation.cycles_of[name]
            ]
            for name in site
        ]

    def known(self, erasures: Counts) -> Flags:
        """Both have a row for each trial and a column for each site."""
        known: Flags = erasures <= self._d0
        active = np.flatnonzero(~known.all(axis=1))
        while active.size:
            advanced = np.zeros(len(known), bool)
            for site, neighbors in enumerate(self._neighbors):
                trials = active[~known[active, site]]
                trials = trials[known[np.ix_(trials, neighbors)].all(axis=1)]
                trials = trials[erasures[trials, site] <= self._tolerance(site, known[trials])]
                known[trials, site] = advanced[trials] = True
            active = np.flatnonzero(advanced)
        return known

    def _tolerance(self, site: int, known: Flags) -> Counts:
        tolerance = np.full(len(known), self._r[site])
        for width, ways in self._crosses[site]:
            tolerance += width * np.any([known[:, way].all(axis=1) for way in ways], axis=0)
        return tolerance
