"""The complete decoder: nothing is lost if the surviving parity determines every erased block.

That is so when the generator, cut down to the erased data rows and the surviving parity columns,
has full row rank. Peers that the paper's rule has recovered need no rows.
"""

import numpy as np

from p2pstore.code.field import PRODUCTS, Matrix
from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.lab.experiments.durability.failures import Flags, Members
from p2pstore.lab.experiments.durability.row import FullRow

_INVERSES = (PRODUCTS == 1).argmax(axis=1)
_BATCH_ENTRIES = 1 << 21


class CompleteDecoder:
    def __init__(self, cooperation: Cooperation) -> None:
        self._members = members = Members(cooperation)
        self._parity = FullRow(cooperation).parity_matrix()
        self._first_rows = np.cumsum(members.k) - members.k
        # Which parity columns each site's data is in. Floats, for numpy's fast product.
        reach = np.logical_or.reduceat(self._parity != 0, self._first_rows)
        self._reach = reach.astype(np.float32)

    def loses(self, erased: Flags, known: Flags) -> Flags:
        """For each trial, whether any data is lost. `known` are the sites already recovered."""
        members = self._members
        rows = (erased & ~known[:, members.site])[:, members.is_data]
        alive = (~erased[:, ~members.is_data]).astype(np.float32)
        unknowns = np.add.reduceat(rows, self._first_rows, axis=1, dtype=np.intp)
        columns = alive * ((unknowns > 0).astype(np.float32) @ self._reach) > 0
        heights, widths = unknowns.sum(axis=1), columns.sum(axis=1)
        # With fewer equations than unknowns, in all or for one site, there is nothing to solve.
        lost: Flags = (widths < heights) | (alive @ self._reach.T < unknowns).any(axis=1)
        for height in np.unique(heights[~lost & (heights > 0)]):
            alike = np.flatnonzero(~lost & (heights == height))
            step = max(1, _BATCH_ENTRIES // (height * widths[alike].max()))
            for trials in np.split(alike, range(step, len(alike), step)):
                lost[trials] = ~full_rank(self._cut(rows[trials], columns[trials]))
        return lost

    def _cut(self, rows: Flags, columns: Flags) -> Matrix:
        """A matrix for each trial. They have as many rows, and the narrower are padded with 0."""
        down = np.nonzero(rows)[1].reshape(len(rows), -1)
        across = np.argsort(~columns, axis=1, kind="stable")[:, : columns.sum(axis=1).max()]
        real = np.take_along_axis(columns, across, axis=1)
        matrices: Matrix = self._parity[down[:, :, None], across[:, None, :]] * real[:, None, :]
        return matrices


def full_rank(matrices: Matrix) -> Flags:
    """Whether each matrix has independent rows. Eliminates in all at once, and in place."""
    every = np.arange(len(matrices))
    independent = np.ones(len(matrices), bool)
    for top in range(matrices.shape[1]):
        row, below = matrices[:, top], matrices[:, top + 1 :]
        column = (row != 0).argmax(axis=1)
        pivot = row[every, column]
        independent &= pivot != 0
        factors = PRODUCTS[_INVERSES[pivot][:, None], below[every, :, column]]
        which, lower = np.nonzero(factors * independent[:, None])
        below[which, lower] ^= PRODUCTS[factors[which, lower][:, None], row[which]]
    return independent
