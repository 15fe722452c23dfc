"""A row that every peer has filled, as the daemon's planner would see it."""

import numpy as np

from p2pstore.code import field
from p2pstore.code.decoding import planner
from p2pstore.code.decoding.steps import Plan
from p2pstore.code.decoding.views import ClusterView, Contribution, Unknown
from p2pstore.code.field import Matrix
from p2pstore.code.layout.cooperation import Cooperation


class FullRow:
    def __init__(self, cooperation: Cooperation) -> None:
        self._cooperation = cooperation
        self._pieces = {p: Unknown(p, 0, code.data_rows) for p, code in cooperation.peers.items()}

    def view(self, name: str, lost: int = 0) -> ClusterView:
        """Of a cluster without its first `lost` members."""
        code, cooperation = self._cooperation.peers[name], self._cooperation
        givers = [(other, code.fold_rows) for other in cooperation.neighbors[name] if code.delta]
        givers += [
            (p, c.slots(name)) for c in cooperation.cycles_of[name] for p in c.partners(name)
        ]
        folds = tuple(
            Contribution(self._pieces[p], cooperation.cross_columns(p)[name], s) for p, s in givers
        )
        shards = tuple(range(lost, code.n))
        return ClusterView(name, code.k, code.parity_columns, self._pieces[name], folds, shards)

    def plan(self, name: str, lost: int) -> Plan | None:
        """How a peer that has lost its first members reads its piece, if no other has lost any."""
        piece, views = self._pieces[name], list[ClusterView]()
        while True:
            asked = [view.name for view in views]
            further = planner.frontier(views, asked, piece, self._cooperation.matrix_row)
            found = planner.plan(tuple(views), piece, range(piece.k), name, jointly=not further)
            if found or not further:
                return found
            views += (self.view(other, lost if other == name else 0) for other in further)

    def parity_matrix(self) -> Matrix:
        """The generator's parity columns: a row for each data block of the network."""
        ends = np.cumsum([piece.k for piece in self._pieces.values()])
        rows = {
            p: slice(end - p.k, end) for p, end in zip(self._pieces.values(), ends, strict=True)
        }
        parts = []
        for name, piece in self._pieces.items():
            view = self.view(name)
            part = field.zeros(ends[-1], len(view.columns))
            part[rows[piece]] = field.cauchy(piece.rows, view.columns)
            for fold in view.folds:
                U = field.cauchy(fold.slots, view.columns)
                part[rows[fold.piece]] = field.product(fold.equations.T, U)
            parts.append(part)
        return np.hstack(parts)
