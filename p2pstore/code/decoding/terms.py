"""Turns solved coefficients into steps that ask for as few blocks as possible."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from p2pstore.code.decoding.steps import Role, Step
from p2pstore.code.field import Matrix


class Term(NamedTuple):
    """`weights` times the reply of `step`."""

    weights: Matrix
    step: Step


def combine(
    cluster: str,
    role: Role,
    about: str,
    shards: Sequence[int],
    weights: Matrix,
    terms: Sequence[Term] = (),
) -> Step:
    """The step for weights·shards plus every term. Shards of zero weight are not read."""
    used = np.flatnonzero(weights.any(axis=0))
    matrix = np.hstack([weights[:, used], *(term.weights for term in terms)])
    return Step(
        cluster,
        role,
        about,
        len(matrix),
        matrix.tobytes(),
        tuple(shards[i] for i in used.tolist()),
        tuple(term.step for term in terms),
    )
