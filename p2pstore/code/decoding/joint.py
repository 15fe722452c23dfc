"""The joint solve: every surviving shard is one equation in all the pieces of the row."""

from collections.abc import Sequence

import numpy as np

from p2pstore.code import field
from p2pstore.code.decoding.steps import Step
from p2pstore.code.decoding.terms import Term, combine
from p2pstore.code.decoding.views import ClusterView, Unknown
from p2pstore.code.field import Matrix


def solve(views: Sequence[ClusterView], target: Unknown, wanted: Matrix, host: str) -> Step | None:
    """A flat tree in which `host` gathers wanted·m, or None if the shards do not determine it."""
    spans: dict[Unknown, slice] = {}
    size = 0
    for piece in (target, *(piece for view in views for piece in view.pieces)):
        if piece not in spans:
            spans[piece] = slice(size, size + piece.k)
            size += piece.k

    given = np.vstack([field.zeros(0, size), *(_equations(v, spans, size) for v in views)])
    weights = field.express(np.pad(wanted, ((0, 0), (0, size - target.k))), given)
    if weights is None:
        return None

    terms = []
    start = 0
    for view in views:
        L, R = field.factor(weights[:, start : start + len(view.shards)])
        start += len(view.shards)
        if len(R):
            terms.append(Term(L, combine(view.name, "equations", target.cluster, view.shards, R)))
    return combine(host, "piece", target.cluster, (), field.zeros(len(wanted), 0), terms)


def _equations(view: ClusterView, spans: dict[Unknown, slice], size: int) -> Matrix:
    local = view.equations(view.shards)
    equations = field.zeros(len(local), size)
    if view.piece:
        equations[:, spans[view.piece]] = local[:, : view.k]
    for fold in view.folds:
        of_slots = local[:, view.k :][:, view.positions(fold)]
        equations[:, spans[fold.piece]] ^= field.product(of_slots, fold.equations)
    return equations
