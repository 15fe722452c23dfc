"""How the agreements divide a cluster's parity between its own rows and the higher levels."""

from p2pstore.cluster.rows.index import RowIndex
from p2pstore.code.layout import cycles
from p2pstore.mesh.agreements import ledger, terms
from p2pstore.mesh.agreements.book import Agreements


class Levels:
    """Works out the cluster's hierarchy from its present agreements, afresh at each call."""

    def __init__(self, cluster: str, agreements: Agreements, index: RowIndex) -> None:
        self._cluster = cluster
        self._agreements = agreements
        self._index = index

    def reserved(self) -> int:
        """Return how many parities the cycles take up, or are about to.

        A cycle that is closing counts for as long as any of its folds is here.
        """
        in_use = (
            a.cycle
            for a in self._agreements.all
            if a.cycle and (not a.closing or self._index.row_limit(a.peer))
        )
        return cycles.reserved(self._cluster, in_use)

    def hierarchy(self) -> tuple[int, ...]:
        """Return how many members a row may lose: alone (d0), and with the help of each level.

        A cycle that is being made or withdrawn lowers d0, and adds no level.
        """
        agreements = self._agreements
        own = terms.parameters_of(agreements.terms)
        deltas = (len(agreement.gives) for agreement in agreements.neighbors)
        whole = ledger.whole_cycles(agreements.active)
        _, *helped = cycles.hierarchy(self._cluster, own, deltas, whole)
        return own.r - own.delta - self.reserved(), *helped
