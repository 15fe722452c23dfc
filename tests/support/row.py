"""Plans and runs a decoding without any peer."""

import numpy as np

from p2pstore.code import field
from p2pstore.code.decoding import planner
from p2pstore.code.decoding.views import ClusterView, Contribution, Unknown


class Row:
    """One row of a network. `dead` peers do not answer, and `empty` ones have no piece."""

    def __init__(self, cooperation, erased, dead=(), empty=()):
        self.cooperation, self.dead, self.empty = cooperation, set(dead), set(empty)
        self.erased = {name: set(erased.get(name, ())) for name in cooperation.peers}
        for name in dead:
            self.erased[name] = set(range(cooperation.peers[name].n))
        self.asked = []

    def piece(self, name):
        return Unknown(name, 0, self.cooperation.peers[name].data_rows)

    def view(self, name):
        own = self.cooperation.peers[name]
        slots = dict.fromkeys(self.cooperation.neighbors[name], own.fold_rows)
        for cycle in self.cooperation.cycles_of[name]:
            slots |= dict.fromkeys(cycle.partners(name), cycle.slots(name))
        folds = tuple(
            Contribution(self.piece(j), self.cooperation.cross_columns(j)[name], rows)
            for j, rows in slots.items()
            if j not in self.empty and rows
        )
        first = own.k if name in self.empty else 0
        shards = tuple(i for i in range(first, own.n) if i not in self.erased[name])
        piece = None if name in self.empty else self.piece(name)
        return ClusterView(name, own.k, own.parity_columns, piece, folds, shards)

    def plan(self, name, reader=None, blocks=None, **options):
        target, self.asked = self.piece(name), []
        while True:
            views = tuple(self.view(other) for other in self.asked if other not in self.dead)
            more = planner.frontier(views, self.asked, target, self.cooperation.matrix_row)
            wanted = blocks or range(target.k)
            plan = planner.plan(views, target, wanted, reader or name, jointly=not more, **options)
            if plan or not more:
                return plan
            self.asked += more

    def run(self, step, shards):
        assert step.cluster not in self.dead
        assert not self.erased[step.cluster] & set(step.shards)
        inputs = [shards[step.cluster][list(step.shards)]]
        inputs += [self.run(child, shards) for child in step.children]
        matrix = np.frombuffer(step.matrix, np.uint8).reshape(step.width, step.inputs)
        return field.product(matrix, np.vstack(inputs))
