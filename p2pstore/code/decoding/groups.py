"""Finds a cycle group in one row's manifests.

Above the first level, each cross parity is folded at two clusters of one group. So the group's sums
add up to zero, and a cluster gets its own from the others without asking any of its partners.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import TypeAlias

from p2pstore.code.decoding.views import ClusterView, Contribution, Unknown

Level: TypeAlias = tuple[Contribution, ...]


class Groups:
    def __init__(self, views: Sequence[ClusterView]) -> None:
        self._holders = defaultdict[tuple[Unknown, bytes], list[tuple[ClusterView, Level]]](list)
        for view in views:
            for level in view.levels:
                for fold in level:
                    self._holders[fold.piece, fold.columns].append((view, level))

    def others(self, view: ClusterView, level: Level) -> list[tuple[ClusterView, Level]]:
        """The levels whose sums add up to this one's. There are none if any fold lacks its twin."""
        group = [(view, level)]
        for _, folds in group:
            for fold in folds:
                holders = self._holders[fold.piece, fold.columns]
                if len(holders) != 2:
                    return []
                group += (holder for holder in holders if holder not in group)
        return group[1:]
