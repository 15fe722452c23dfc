"""Places peers in the plane, so that distances follow the number of links between them.

The layouts of networkx need scipy from 500 nodes on. This is Brandes and Pich's pivot MDS, and then
stress majorization where the network is small enough.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from p2pstore.lab.planning.linking import Graph, components

Points: TypeAlias = NDArray[np.complex128]

_PIVOTS = 30
_MAX_REFINED = 300
_ROUNDS = 120


def layout(graph: Graph) -> Points:
    """Connected parts stand side by side in rows, the largest first."""
    parts = sorted(components(graph), key=len, reverse=True)
    points = np.zeros(len(graph), complex)
    row_width = 1.1 * math.sqrt(sum((math.sqrt(len(part)) + 0.6) ** 2 for part in parts))
    x = y = row_height = 0.0
    for part in parts:
        place = {site: index for index, site in enumerate(part)}
        own = _connected([[place[other] for other in graph[site]] for site in part])
        own -= complex(own.real.min(), own.imag.max())
        own *= math.sqrt(len(part)) / (max(np.ptp(own.real), np.ptp(own.imag)) or 1)
        if x and x + np.ptp(own.real) > row_width:
            x, y, row_height = 0.0, y - row_height, 0.0
        points[part] = own + complex(x, y)
        x += max(np.ptp(own.real), 0.5) + 1
        row_height = max(row_height, np.ptp(own.imag) + 1.2)
    return points


def _connected(graph: Sequence[Sequence[int]]) -> Points:
    count = len(graph)
    # Where most peers are neighbors, distances say little, and on a circle no link hides a peer.
    if count < 3 or (count > 3 and sum(map(len, graph)) > 0.6 * count * (count - 1)):
        angles = math.pi / 2 * (count > 2) - math.tau * np.arange(count) / count
        return np.array(np.exp(1j * angles), np.complex128)
    refined = count <= _MAX_REFINED
    hops = [_hops(graph, site) for site in range(count if refined else 1)]
    while len(hops) < _PIVOTS and not refined:
        hops.append(_hops(graph, int(np.min(hops, axis=0).argmax())))
    squares = np.array(hops, float).T ** 2
    centered = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    axes, weights, _ = np.linalg.svd(centered, full_matrices=False)
    points: Points = axes[:, 0] * weights[0] ** 0.5 + 1j * axes[:, 1] * weights[1] ** 0.5
    # Peers with the same neighbors would coincide.
    nudge = np.exp(2.4j * np.arange(count)) * np.sqrt((np.arange(count) * 0.618) % 1)
    points += nudge * np.abs(points).max() * 0.1 / np.max(hops)
    return _refined(points, np.array(hops, float)) if refined else points


def _refined(points: Points, hops: NDArray[np.float64]) -> Points:
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(1)) - weights, 1e-10, hermitian=True)
    for _ in range(_ROUNDS):
        apart = points[:, None] - points
        pulls = (weights * hops / (np.abs(apart) + 1e-9) * apart).sum(1)
        points = (inverse * pulls).sum(1)
    return points


def _hops(graph: Sequence[Sequence[int]], start: int) -> list[int]:
    hops, queue = [-1] * len(graph), [start]
    hops[start] = 0
    for site in queue:
        for other in graph[site]:
            if hops[other] < 0:
                hops[other] = hops[site] + 1
                queue.append(other)
    return hops
