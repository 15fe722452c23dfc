"""Chooses the columns of cross parities, so that the equations that helpers hold are independent.

Any free columns serve one lost site. But two sites that give a helper the same ones leave it with
the sum of their data, and if they do so everywhere, they cannot both be lost.

The first choice is the columns of the two peers' `berths`. Otherwise columns are drawn by a hash of
the two names, which leaves a system with no equation to spare singular about once in 256. So a draw
is tested, by rank, against the loss of this site with each one that shares a helper with it.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from hashlib import shake_128

import numpy as np

from p2pstore.code import field
from p2pstore.code.field import Matrix
from p2pstore.code.layout import berths
from p2pstore.code.layout.berths import Berths
from p2pstore.code.layout.cycles import Cycle
from p2pstore.code.parameters import FIELD_SIZE, Parameters

_DRAWS = 16
# These two bound the work of one choice.
_MAX_RIVALS = 32
_MAX_UNKNOWNS = 64


class Holdings:
    """Who gives which columns to whom at the first level, as far as one chooser knows."""

    def __init__(self) -> None:
        self._rows: dict[str, bytes] = {}
        self._gives = defaultdict[str, dict[str, bytes]](dict)
        self._givers = defaultdict[str, set[str]](set)
        self._equations = defaultdict[str, int](int)

    def add(self, giver: str, rows: bytes, helper: str, columns: bytes) -> None:
        """`rows` are the giver's data rows. The first word on a giver and a helper holds."""
        if columns and helper not in self._gives[giver]:
            self._rows[giver] = rows
            self._gives[giver][helper] = columns
            self._givers[helper].add(giver)
            self._equations[giver] += len(columns)

    def choose(
        self,
        giver: str,
        code: Parameters,
        taken: Iterable[bytes],
        helper: str,
        width: int,
        pair: Berths | None = None,
    ) -> bytes | None:
        """`width` columns that are not `taken`, or None if the field is exhausted."""
        free = _free(code, taken)
        if len(free) < width:
            return None
        losses = self._losses(giver, code.data_rows, helper, width) if width else []
        tried: list[tuple[int, bytes]] = []
        berthed = pair.columns(width) if pair else b""
        usable = len(berthed) == width and {*berthed} <= {*free}
        if usable and not self._shares_berth(code.data_rows, helper, berthed):
            if not (wasted := sum(x.wasted(berthed) for x in losses if not x.is_cauchy(berthed))):
                return berthed
            tried.append((wasted, berthed))
        for drawn in _draws(giver, helper, free, width):
            if not (wasted := sum(loss.wasted(drawn) for loss in losses)):
                return drawn
            tried.append((wasted, drawn))
        return min(tried, key=lambda attempt: attempt[0])[1]

    def _shares_berth(self, rows: bytes, helper: str, columns: bytes) -> bool:
        return any(
            _overlap(rows, self._rows[rival], [columns[0] ^ self._gives[rival][helper][0]])
            for rival in (self._givers[helper] if columns else ())
        )

    def _losses(self, giver: str, rows: bytes, helper: str, width: int) -> list["_Loss"]:
        """Of the giver with each other site whose recovery may turn on the new equations."""
        own = self._gives[giver]
        if self._equations[giver] >= 2 * _MAX_UNKNOWNS:
            return []
        losses = []
        for rival in sorted({r for j in (helper, *own) for r in self._givers[j]} - {giver, helper}):
            unknowns, theirs = len(rows) + len(self._rows[rival]), self._gives[rival]
            most = max(self._equations[giver], self._equations[rival])
            if unknowns > _MAX_UNKNOWNS or most >= 2 * unknowns:
                continue
            shared = sum(len(own[j]) for j in own if j in theirs) + width * (helper in theirs)
            only_own = self._equations[giver] + width - shared - len(own.get(rival, b""))
            only_theirs = self._equations[rival] - shared - len(theirs.get(giver, b""))
            # A site that can be decoded first leaves one lost site, which any columns serve.
            jointly = only_own < len(rows) and only_theirs < len(self._rows[rival])
            if jointly and only_own + shared + only_theirs > unknowns - 2:
                losses.append(_Loss((giver, rival), (rows, self._rows[rival]), own, theirs, helper))
        return losses[:_MAX_RIVALS]


class _Loss:
    """Two lost sites, of which the first is about to give `helper` more equations."""

    def __init__(
        self,
        names: tuple[str, str],
        rows: tuple[bytes, bytes],
        own: Mapping[str, bytes],
        theirs: Mapping[str, bytes],
        helper: str,
    ) -> None:
        self._rows = rows
        self._beside = theirs.get(helper, b"")
        others = {*own, *theirs} - {*names, helper}
        self._held = [(own.get(j, b""), theirs.get(j, b"")) for j in sorted(others)]

    def is_cauchy(self, columns: bytes) -> bool:
        """Whether what their common helpers hold is one Cauchy matrix."""
        held = (*self._held, (columns, self._beside))
        offsets = {x ^ y for ours, theirs in held for x, y in zip(ours, theirs, strict=False)}
        return len(offsets) <= 1 and not _overlap(*self._rows, offsets)

    def wasted(self, columns: bytes) -> int:
        """How many more of the helper's equations other columns could make independent."""
        before = [self._block(*held) for held in self._held]
        # Whatever the columns are, the helper's equations are combinations of these.
        own = field.identity(sum(map(len, self._rows)))[: len(self._rows[0])]
        possible = own, self._block(b"", self._beside)
        equations = np.vstack([*before, self._block(columns, self._beside), *possible])
        first = sum(map(len, before))
        new = [row - first for row in field.independent_rows(equations) if row >= first]
        return min(len(new), len(columns)) - sum(row < len(columns) for row in new)

    def _block(self, *columns: bytes) -> Matrix:
        height = max(map(len, columns))
        parts = (
            field.cauchy(given, rows) if len(given) == height else field.zeros(height, len(rows))
            for given, rows in zip(columns, self._rows, strict=True)
        )
        return np.hstack([*parts])


def _overlap(rows: bytes, other_rows: bytes, offsets: Iterable[int]) -> bool:
    """Whether columns that differ by these offsets give two blocks the same coefficient."""
    return any(row ^ offset in other_rows for offset in offsets for row in rows)


def for_cycle(giver: str, code: Parameters, taken: Iterable[bytes], gamma: int) -> bytes | None:
    """The columns of a new cycle's E, or None if the field is exhausted."""
    free = _free(code, taken)
    return next(_draws(giver, "", free, gamma)) if len(free) >= gamma else None


def widened(
    giver: str,
    code: Parameters,
    taken: Iterable[bytes],
    helper: str,
    old: bytes,
    width: int,
    pair: Berths | None,
) -> bytes | None:
    """`width` columns that begin with the `old`, or None if the field is exhausted.

    They follow the `pair` of berths that the old ones did, while the helper's berth has columns.
    Otherwise the further ones are drawn, so that no two givers are likely to add the same.
    """
    free, more = _free(code, taken), width - len(old)
    if pair and width <= berths.COLUMNS and {*pair.columns(width)[len(old) :]} <= {*free}:
        return pair.columns(width)
    return old + next(_draws(giver, helper, free, more)) if len(free) >= more else None


def lay_out(
    peers: Mapping[str, Parameters],
    neighbors: Mapping[str, Collection[str]],
    cycles: Mapping[str, Iterable[Cycle]],
) -> dict[str, dict[str, bytes]]:
    """Each peer's columns for each helper, as daemons negotiate them when they join in this order.

    Each links to the earlier of its neighbors in order, and then the cycles are made.
    """
    given: dict[str, dict[str, bytes]] = {name: {} for name in peers}
    order = {name: position for position, name in enumerate(peers)}
    holdings, berthed, occupied = Holdings(), dict[str, int](), set[int]()

    def berth(name: str, known: int) -> int | None:
        count = berths.needed(peers[name]) if known <= berths.MAX_PEERS else 0
        if name not in berthed and (first := berths.lowest_free(count, occupied)) is not None:
            berthed[name] = first
            occupied.update(range(first, first + count))
        return berthed.get(name)

    def give(giver: str, helper: str, pair: Berths | None) -> bytes:
        code, width = peers[giver], peers[helper].delta
        columns = holdings.choose(giver, code, given[giver].values(), helper, width, pair)
        assert columns is not None
        holdings.add(giver, code.data_rows, helper, columns)
        given[giver][helper] = columns
        return columns

    for known, name in enumerate(peers, 1):
        earlier = (other for other in neighbors[name] if order[other] < order[name])
        for other in sorted(earlier, key=order.__getitem__):
            pair = None
            theirs = berth(other, known) if berths.needed(peers[name]) else None
            if theirs is not None and (own := berth(name, known)) is not None:
                pair = Berths(own, theirs)
            offered = give(name, other, pair)
            give(other, name, berths.in_answer(berthed.get(other), offered))
    for name, code in peers.items():
        for cycle in cycles[name]:
            columns = for_cycle(name, code, given[name].values(), cycle.gamma)
            assert columns is not None
            given[name] |= dict.fromkeys(cycle.partners(name), columns)
    return given


def _free(code: Parameters, taken: Iterable[bytes]) -> list[int]:
    used = set(b"".join(taken))
    return [x for x in range(FIELD_SIZE - code.spare_indicators, FIELD_SIZE) if x not in used]


def _draws(giver: str, helper: str, free: list[int], width: int) -> Iterator[bytes]:
    """They leave the upper half of the field to berths, while the lower has room."""
    lower = [x for x in free if x < FIELD_SIZE // 2]
    pool = lower if len(lower) >= width + _DRAWS else free
    for draw in range(_DRAWS):
        keys = shake_128(f"{giver}\0{helper}\0{draw}".encode()).digest(2 * len(pool))
        shuffled = np.argsort(np.frombuffer(keys, ">u2"), kind="stable")
        yield bytes(pool[position] for position in shuffled[:width])
