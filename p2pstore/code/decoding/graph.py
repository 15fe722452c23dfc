"""The paper's decoding graph, as a tree of steps.

A damaged cluster i needs two kinds of help. To use its own parity it needs s_i, so all its
neighbors' pieces must be known. And a neighbor j can give it the δ_j equations m_i·B_ij, which is
s_j less the other cross parities, once j's other neighbors' pieces are known. Pieces become known
in rounds, each using only earlier ones, so no request waits on itself.

A higher level works the same way, with partners for neighbors, except that its s can also come from
the rest of its group. Where there is more help than is needed, the quickest is used.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from p2pstore.code import field
from p2pstore.code.decoding.groups import Groups, Level
from p2pstore.code.decoding.steps import MAX_DEPTH, MAX_STEPS, Step
from p2pstore.code.decoding.terms import Term, combine
from p2pstore.code.decoding.views import ClusterView, Contribution, Unknown
from p2pstore.code.delays import Delays
from p2pstore.code.field import Matrix


class TooLargeError(Exception):
    """The tree repeats shared branches, and has outgrown the limits of one request."""


class _Source(NamedTuple):
    """Equations that other clusters supply, and how a host asks for a combination of them."""

    equations: Matrix
    ask: Callable[[Matrix, str], list[Term]]
    delay: int = 0


class _Recipe(NamedTuple):
    """What determines a piece: some of its own cluster's shards, and other clusters' help."""

    shards: tuple[int, ...]
    equations: Matrix
    sources: list[_Source]
    helpers: list[str]

    def solve(self, wanted: Matrix) -> Matrix | None:
        padded = np.pad(wanted, ((0, 0), (0, self.equations.shape[1] - wanted.shape[1])))
        given = np.vstack([self.equations, *(source.equations for source in self.sources)])
        return field.express(padded, given)

    def shares(self, weights: Matrix) -> Iterator[tuple[_Source, Matrix]]:
        """Each source that `weights` uses, with its part of them."""
        start = len(self.shards)
        for source in self.sources:
            share = weights[:, start : (start := start + len(source.equations))]
            if share.any():
                yield source, share


class DecodingGraph:
    """Built for one row and one reader. Of equally quick helpers, the earlier in `views` are used.

    With `relay`, helpers add up replies for the reader, which saves it bytes and costs it time.
    """

    def __init__(
        self, views: Sequence[ClusterView], reader: str, delays: Delays, relay: bool
    ) -> None:
        self._views = views
        self._reader = reader
        self._between = delays.between
        self._relay = relay
        self._groups = Groups(views)
        self._homes = {view.piece: view for view in views if view.piece}
        self._steps = 0
        self._known = {
            piece: _Recipe(view.shards, view.equations(view.shards), [], [])
            for piece, view in self._homes.items()
            if view.decodes_alone(piece)
        }
        self._rounds = dict.fromkeys(self._known, 0)
        self._waits = dict.fromkeys(self._known, 0)

    def reaches(self, target: Unknown) -> bool:
        pieces = dict.fromkeys(piece for view in self._views for piece in view.pieces)
        while target not in self._known:
            found = {}
            for piece in (piece for piece in pieces if piece not in self._known):
                recipe = self._recipe(piece)
                if (weights := recipe.solve(field.identity(piece.k))) is not None:
                    found[piece] = recipe
                    self._waits[piece] = max(
                        (s.delay for s, _ in recipe.shares(weights)), default=0
                    )
            if not found:
                return False
            self._rounds |= dict.fromkeys(found, max(self._rounds.values(), default=0) + 1)
            self._known |= found
        return True

    def tree(self, target: Unknown, wanted: Matrix) -> Step:
        """The root step, whose reply is wanted·m for a target that `reaches` accepted."""
        host = self._reader
        if len(wanted) < target.k and self._relay:
            # Every helper's reply is as wide as the answer, so let one of them add them up.
            host = next((j for j in self._known[target].helpers if j != host), host)
        if 3 * self._rounds[target] + 2 > MAX_DEPTH:
            raise TooLargeError
        return self._piece(target, wanted, host)

    def _recipe(self, piece: Unknown) -> _Recipe:
        home = self._homes.get(piece)
        shards: tuple[int, ...] = ()
        equations = field.zeros(0, piece.k)
        sources: list[_Source] = []
        if home:
            sums = [list(self._sums(home, level)) for level in home.levels]
            shards = home.shards if all(sums) else home.data_shards
            equations = home.equations(shards)
            sources += (source for ways in sums for source in ways if all(sums))
        host = piece.cluster if shards else self._reader
        offers = [
            (self._cross_delay(view, fold, host), depth, view, fold, recipe)
            for view in self._views
            for fold in view.folds
            if fold.piece == piece
            and (depth := self._waits_for(view, fold)) is not None
            and (recipe := self._slots_recipe(view, fold))
        ]
        offers.sort(key=lambda offer: offer[:2])
        for delay, _, view, fold, recipe in offers:
            B = np.pad(fold.equations, ((0, 0), (0, equations.shape[1] - piece.k)))
            sources.append(_Source(B, partial(self._cross, view, fold, recipe), delay))
        sources.sort(key=lambda source: source.delay)
        return _Recipe(shards, equations, sources, [offer[2].name for offer in offers])

    def _sums(self, home: ClusterView, level: Level) -> Iterator[_Source]:
        """The ways in which a damaged cluster can learn one level's s."""
        s = _select(home, level[0])
        group = self._groups.others(home, level)
        recipes = [recipe for view, at in group if (recipe := self._slots_recipe(view, at[0]))]
        if group and len(recipes) == len(group):
            mates = [
                (view, at[0], recipe) for (view, at), recipe in zip(group, recipes, strict=True)
            ]
            delay = max(self._between(home.name, v.name) + self._own_wait(v) for v, _ in group)
            yield _Source(s, partial(self._group_sum, mates), delay)
        if all(fold.piece in self._known for fold in level):

            def ask(wanted: Matrix, host: str) -> list[Term]:
                return self._sum(home, level, field.product(wanted, s)[:, home.k :], host)

            yield _Source(s, ask, self._delay(level, home.name))

    def _delay(self, folds: Sequence[Contribution], host: str) -> int:
        """How long `host` waits for all of these known pieces."""

        def delay(piece: Unknown) -> int:
            source = piece.cluster if self._known[piece].shards else host
            return self._between(host, source) + self._waits[piece]

        return max((delay(fold.piece) for fold in folds), default=0)

    def _own_wait(self, view: ClusterView) -> int:
        return self._waits[view.piece] if view.piece in self._known else 0

    def _cross_delay(self, view: ClusterView, fold: Contribution, host: str) -> int:
        wait = max(self._own_wait(view), self._delay(_sharing(view, fold), view.name))
        return self._between(host, view.name) + wait

    def _waits_for(self, view: ClusterView, fold: Contribution) -> int | None:
        """The last round that `view` depends on to isolate `fold`, or None if it cannot."""
        others = [other.piece for other in _sharing(view, fold)]
        if not all(other in self._known for other in others):
            return None
        return max((self._rounds[other] for other in others), default=0)

    def _slots_recipe(self, view: ClusterView, fold: Contribution) -> _Recipe | None:
        """How a helper finds the slots that hold `fold`, if it can."""
        equations = view.equations(view.shards)
        m = field.identity(equations.shape[1])[: view.k]
        sources = []
        if view.piece and self._rounds.get(view.piece):
            sources.append(_Source(m, partial(self._ask_piece, view.piece)))
        recipe = _Recipe(view.shards, equations, sources, [])
        return None if recipe.solve(_select(view, fold)) is None else recipe

    def _follow(self, recipe: _Recipe, wanted: Matrix, host: str) -> tuple[Matrix, list[Term]]:
        """The weights of the recipe's own shards, and the terms to ask others for."""
        self._steps += 2  # This step, and the sum that it may hand to a helper.
        if self._steps > MAX_STEPS:
            raise TooLargeError
        weights = recipe.solve(wanted)
        assert weights is not None
        terms: list[Term] = []
        for source, share in recipe.shares(weights):
            L, R = field.factor(share)
            terms += [Term(field.product(L, w), step) for w, step in source.ask(R, host)]
        return weights[:, : len(recipe.shards)], terms

    def _piece(self, piece: Unknown, wanted: Matrix, host: str) -> Step:
        """wanted·m, worked out where the piece's shards are, or else by `host`."""
        recipe = self._known[piece]
        if recipe.shards:
            host = piece.cluster
        weights, terms = self._follow(recipe, wanted, host)
        return combine(host, "piece", piece.cluster, recipe.shards, weights, terms)

    def _ask_piece(self, piece: Unknown, wanted: Matrix, host: str) -> list[Term]:
        L, R = field.factor(wanted)
        return [Term(L, self._piece(piece, R, host))] if len(R) else []

    def _cross(
        self, view: ClusterView, fold: Contribution, recipe: _Recipe, wanted: Matrix, _host: str
    ) -> list[Term]:
        """wanted times the cross parity `fold`, which `view` isolates from its slots."""
        of_slots = field.product(wanted, _select(view, fold))
        weights, terms = self._follow(recipe, of_slots, view.name)
        terms += self._sum(view, _sharing(view, fold), of_slots[:, view.k :], view.name)
        step = combine(view.name, "cross", fold.piece.cluster, recipe.shards, weights, terms)
        return [Term(field.identity(len(wanted)), step)]

    def _group_sum(
        self, mates: Sequence[tuple[ClusterView, Contribution, _Recipe]], wanted: Matrix, _host: str
    ) -> list[Term]:
        """wanted times a level's s, from the others of its group and their widest folds."""
        terms = []
        for view, fold, recipe in mates:
            width = min(wanted.shape[1], len(fold.slots))
            L, R = field.factor(wanted[:, :width])
            if len(R):
                of_slots = field.product(R, _select(view, fold)[:width])
                weights, more = self._follow(recipe, of_slots, view.name)
                step = combine(view.name, "sum", view.name, recipe.shards, weights, more)
                terms.append(Term(L, step))
        return terms

    def _sum(
        self, view: ClusterView, folds: Sequence[Contribution], wanted: Matrix, host: str
    ) -> list[Term]:
        """wanted times what `folds` add to s.

        The reader has one of the contributors add the replies up. It then receives one reply in
        place of many, and so, over the whole tree, about as much as was lost.
        """
        adder = host
        if host == self._reader and len(folds) > 1 and self._relay:
            holders = (f.piece.cluster for f in folds if self._known[f.piece].shards)
            adder = min(
                holders, key=lambda j: self._between(host, j) + self._delay(folds, j), default=host
            )
        terms: list[Term] = []
        for fold in folds:
            of_piece = field.product(wanted[:, view.positions(fold)], fold.equations)
            terms += self._ask_piece(fold.piece, of_piece, adder)
        if adder == host or not terms:
            return terms
        step = combine(adder, "sum", view.name, (), field.zeros(len(wanted), 0), terms)
        return [Term(field.identity(len(wanted)), step)]


def _sharing(view: ClusterView, fold: Contribution) -> list[Contribution]:
    """The other folds that were added to any of `fold`'s slots."""
    return [other for other in view.folds if other != fold and set(other.slots) & set(fold.slots)]


def _select(view: ClusterView, fold: Contribution) -> Matrix:
    """The slots that hold `fold`, in terms of (m, s)."""
    return field.identity(view.k + len(view.slots))[view.k :][view.positions(fold)]
