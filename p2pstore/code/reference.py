"""The paper's constructions, written down plainly on galois, for any GF(2^m).

This is the model that the rest of `code` is tested against, so it shares no arithmetic with
`field` or `kernel`. It is slow, and the daemon never imports it.

Each peer i has one Cauchy matrix T_i, with a B_ij for each neighbor j:

    T_i = | A_i  B_ij ... |   k_i rows
          | U_i  not used |   δ_i rows

Its message m_i has the codeword c_i = (m_i, m_i·A_i + Σ_j m_j·B_ji·U_i). Each higher level adds
rows V to T_i, and each cycle columns E; a partner j adds m_j·E·V. As in the paper, these
are row vectors, and the generator matrix G gives (c_1 ... c_p) = (m_1 ... m_p)·G.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import galois
import numpy as np
from numpy.typing import ArrayLike, NDArray

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.parameters import FIELD_SIZE
from p2pstore.errors import InvalidError, UnrecoverableError

# A galois array: its +, * and @ are those of the field.
FieldArray: TypeAlias = Any


@dataclass(frozen=True)
class Indicators:
    """The distinct field elements that name the rows and columns of one peer's T."""

    data_rows: Sequence[int]
    fold_rows: Sequence[int]
    parity_columns: Sequence[int]
    cross_columns: Mapping[str, Sequence[int]]  # by neighbor or partner
    level_rows: Mapping[str, Sequence[int]] = field(default_factory=dict)  # by partner


class ReferenceCode:
    """One row of a whole network, as a single linear code.

    The field's polynomial is Conway's: 0x11D for m = 8, and the paper's x⁴ + x + 1 for m = 4.
    A peer that `indicators` leaves out gets those that the daemon would give it. In a field
    too small for those, its cross columns are the lowest that are free.
    """

    def __init__(
        self,
        cooperation: Cooperation,
        *,
        m: int = 8,
        indicators: Mapping[str, Indicators] | None = None,
    ) -> None:
        self.cooperation = cooperation
        self.field = _field(m)
        self._check_peers(indicators or ())
        self.indicators = {peer: _defaults(cooperation, peer, m) for peer in cooperation.peers}
        self.indicators.update(indicators or {})
        for peer in cooperation.peers:
            self._check_indicators(peer)
        # Which rows of G are each peer's blocks, and which columns its shards.
        self._rows = _ranges({peer: own.k for peer, own in cooperation.peers.items()})
        self._columns = _ranges({peer: own.n for peer, own in cooperation.peers.items()})
        self.generator: FieldArray = self._assemble()

    def T(self, peer: str) -> FieldArray:
        own = self.indicators[peer]
        helpers = self.cooperation.matrix_row(peer)
        cross = dict.fromkeys(x for j in helpers for x in own.cross_columns[j])
        return self._cauchy([*own.data_rows, *own.fold_rows], [*own.parity_columns, *cross])

    def V(self, peer: str, partner: str) -> FieldArray:
        """The rows of the level's V that this partner's E is wide enough to meet."""
        own = self.indicators[peer]
        return self._cauchy(own.level_rows[partner], own.parity_columns)

    def A(self, peer: str) -> FieldArray:
        own = self.indicators[peer]
        return self._cauchy(own.data_rows, own.parity_columns)

    def B(self, peer: str, neighbor: str) -> FieldArray:
        """For a partner, this is the E of their cycle."""
        own = self.indicators[peer]
        return self._cauchy(own.data_rows, own.cross_columns[neighbor])

    def U(self, peer: str) -> FieldArray:
        own = self.indicators[peer]
        return self._cauchy(own.fold_rows, own.parity_columns)

    def encode(self, messages: Mapping[str, ArrayLike]) -> dict[str, NDArray[Any]]:
        """Every peer's (n, length) shards from (k, length) messages. An absent message is zero."""
        shards = self._product(self.generator.T, self._stack(messages, self._rows))
        return {peer: np.array(shards[columns]) for peer, columns in self._columns.items()}

    def recoverable(
        self,
        peer: str,
        erased: Mapping[str, Collection[int]],
        *,
        blocks: Collection[int] | None = None,
        empty: Collection[str] = (),
    ) -> bool:
        """Whether the surviving shards determine these blocks (by default all) of peer's message.

        `erased` lists lost shards by peer. The peers in `empty` are known to have zero messages.
        """
        return self._solve(peer, self._survivors(erased), blocks, empty) is not None

    def decode(
        self,
        peer: str,
        shards: Mapping[str, ArrayLike],
        erased: Mapping[str, Collection[int]],
        *,
        blocks: Collection[int] | None = None,
        empty: Collection[str] = (),
    ) -> NDArray[Any]:
        """The blocks that `recoverable` asks about, or an UnrecoverableError.

        What `shards` holds in erased places is ignored. A peer that it leaves out has lost all.
        """
        absent = {j: range(own.n) for j, own in self.cooperation.peers.items() if j not in shards}
        survivors = self._survivors({**erased, **absent})
        received = self._stack(shards, self._columns)[survivors]
        weights = self._solve(peer, survivors, blocks, empty)
        if weights is None:
            raise UnrecoverableError(f"the surviving shards do not determine {peer}'s message")
        return np.array(self._product(weights.T, received))

    def _assemble(self) -> FieldArray:
        peers = self.cooperation.peers
        G = self.field.Zeros((sum(p.k for p in peers.values()), sum(p.n for p in peers.values())))
        parities = {peer: self._columns[peer][own.k :] for peer, own in peers.items()}
        for i, rows in self._rows.items():
            G[rows, self._columns[i][: len(rows)]] = 1
            G[np.ix_(rows, parities[i])] = self.A(i)
            for j, level in self.cooperation.matrix_row(i).items():
                folding = self.U(j) if level == 1 else self.V(j, i)
                G[np.ix_(rows, parities[j])] = self._product(self.B(i, j), folding)
        return G

    def _solve(
        self,
        peer: str,
        survivors: list[int],
        blocks: Collection[int] | None,
        empty: Collection[str],
    ) -> FieldArray | None:
        """The weight of each surviving shard (rows) in each wanted block (columns), if any do.

        A shard is a column of G and a block is a unit vector. The blocks are determined exactly
        when their unit vectors add nothing to the rank of the columns that are known.
        """
        self._check_peers([peer, *empty])
        units = self.field.Identity(len(self.generator))
        rows = self._rows[peer]
        wanted = units[:, list(rows) if blocks is None else _pick(rows, blocks, peer, "block")]
        zeros = units[:, [row for j in empty for row in self._rows[j]]]
        known = np.hstack([zeros, self.generator[:, survivors]])
        count = known.shape[1]
        system: FieldArray = np.hstack([known, wanted])
        reduced = system.row_reduce(ncols=count)
        pivots = [np.flatnonzero(row)[0] for row in np.array(reduced[:, :count]) if row.any()]
        if np.array(reduced[len(pivots) :]).any():
            return None
        weights = self.field.Zeros((count, wanted.shape[1]))
        weights[pivots] = reduced[: len(pivots), count:]
        return weights[zeros.shape[1] :]

    def _survivors(self, erased: Mapping[str, Collection[int]]) -> list[int]:
        self._check_peers(erased)
        lost = {x for j in erased for x in _pick(self._columns[j], erased[j], j, "shard")}
        return [x for x in range(self.generator.shape[1]) if x not in lost]

    def _stack(self, parts: Mapping[str, ArrayLike], places: Mapping[str, range]) -> FieldArray:
        """The peers' arrays one under another, with zeros for a peer that has none."""
        self._check_peers(parts)
        arrays = {peer: np.atleast_1d(part) for peer, part in parts.items()}
        length = max((array.shape[-1] for array in arrays.values()), default=0)
        stacked = self.field.Zeros((sum(map(len, places.values())), length))
        for peer, array in arrays.items():
            shape = (len(places[peer]), length)
            if array.shape != shape:
                raise InvalidError(f"{peer}'s array has the shape {array.shape}, not {shape}")
            try:
                stacked[places[peer]] = self.field(array)
            except (TypeError, ValueError) as error:
                raise InvalidError(f"{peer}'s array is not over {self.field.name}") from error
        return stacked

    def _cauchy(self, rows: Sequence[int], columns: Sequence[int]) -> FieldArray:
        if not len(rows) or not len(columns):
            return self.field.Zeros((len(rows), len(columns)))
        return np.reciprocal(np.subtract.outer(self.field(list(rows)), self.field(list(columns))))

    def _product(self, left: FieldArray, right: FieldArray) -> FieldArray:
        """left @ right, without the seconds that galois takes to compile that operator."""
        result = self.field.Zeros((left.shape[0], right.shape[1]))
        for column, row in zip(left.T, right, strict=True):
            result += np.multiply.outer(column, row)
        return result

    def _check_peers(self, names: Collection[str]) -> None:
        for name in names:
            if name not in self.cooperation.peers:
                raise InvalidError(f"{name} is not a peer of this code")

    def _check_indicators(self, peer: str) -> None:
        peers, own = self.cooperation.peers, self.indicators[peer]
        sizes = (peers[peer].k, peers[peer].delta, peers[peer].r)
        widths = {j: peers[j].delta for j in self.cooperation.neighbors[peer]}
        cycles = self.cooperation.cycles_of[peer]
        gammas = {j: cycle.gamma for cycle in cycles for j in cycle.partners(peer)}
        needed = sum(sizes) + sum(widths.values()) + sum(cycle.gamma for cycle in cycles)
        if needed > self.field.order:
            raise InvalidError(
                f"{self.field.name} is too small: {peer} needs {needed} distinct elements. Raise m"
            )
        groups = (own.data_rows, own.fold_rows, own.parity_columns)
        given_widths = {j: len(columns) for j, columns in own.cross_columns.items()}
        if tuple(map(len, groups)) != sizes or given_widths != widths | gammas:
            raise InvalidError(
                f"{peer}'s indicators must be k data rows, delta fold rows, r parity columns, "
                "and as many cross columns for each neighbor as that neighbor's delta"
            )
        elements = {x for group in (*groups, *own.cross_columns.values()) for x in group}
        higher = {x for rows in own.level_rows.values() for x in rows}
        if {j: len(rows) for j, rows in own.level_rows.items()} != gammas:
            raise InvalidError(f"{peer}'s indicators must have gamma level rows for each partner")
        distinct = len(elements) == needed and all(map(higher.isdisjoint, groups))
        if not (distinct and all(0 <= x < self.field.order for x in elements | higher)):
            raise InvalidError(
                f"{peer}'s indicators must be distinct elements of {self.field.name}"
            )


def _field(m: int) -> Any:
    if m < 1:
        raise InvalidError(f"m is {m}: the field GF(2^m) needs m of at least 1")
    try:
        # The default mode compiles look-up tables. That takes a fraction of a second, and then
        # reduces a matrix ten times as fast as "python-calculate" does.
        return galois.GF(2**m)
    except LookupError as error:
        raise InvalidError(f"galois knows no polynomial for GF(2^{m}): lower m") from error


def _defaults(cooperation: Cooperation, peer: str, m: int) -> Indicators:
    own = cooperation.peers[peer]
    higher = {j: c.slots(peer) for c in cooperation.cycles_of[peer] for j in c.partners(peer)}
    cross = cooperation.cross_columns(peer)
    if 2**m < FIELD_SIZE:
        used = dict.fromkeys(b"".join(cross.values()))
        lowest = dict(zip(used, own.cross_columns(len(used), ()) or b"", strict=True))
        cross = {helper: bytes(lowest[x] for x in given) for helper, given in cross.items()}
    return Indicators(own.data_rows, own.fold_rows, own.parity_columns, cross, higher)


def _ranges(sizes: Mapping[str, int]) -> dict[str, range]:
    ranges, start = {}, 0
    for peer, size in sizes.items():
        ranges[peer] = range(start, start + size)
        start += size
    return ranges


def _pick(places: range, indices: Collection[int], peer: str, noun: str) -> list[int]:
    for index in indices:
        if not 0 <= index < len(places):
            raise InvalidError(f"{peer} has no {noun} {index}: it has 0 to {len(places) - 1}")
    return [places[index] for index in indices]
