"""The built-in forms. Peers are numbered from 0 here, and named p1 to pN at the end."""

import random
import re
from collections.abc import Callable
from dataclasses import dataclass

from p2pstore.code.layout.cycles import Cycle
from p2pstore.errors import InvalidError
from p2pstore.lab.topology.draft import Draft, check_size

Links = list[tuple[int, int]]

_PAPER12 = {
    1: [2], 2: [3, 5], 3: [4], 4: [5, 6], 5: [6, 8], 6: [7],
    7: [8, 9, 11], 8: [9], 9: [10], 10: [11, 12], 11: [12],
}  # fmt: skip
_SWAPS_PER_LINK = 4
# The cycles of the paper's multi-level example. Each side is (peer, level) pairs.
_PAPER12_CYCLES = [
    ([(2, 2), (3, 2)], [(8, 2), (9, 2)]),
    ([(2, 3), (3, 3)], [(10, 3), (11, 3)]),
    ([(4, 2), (6, 2)], [(8, 2), (9, 2)]),
    ([(4, 3), (5, 2), (6, 3)], [(12, 2), (10, 2), (11, 2)]),
    ([(7, 2), (8, 3), (9, 3)], [(11, 2), (12, 2), (10, 2)]),
]


def _at_least_one(**numbers: int) -> None:
    for letter, number in numbers.items():
        if number < 1:
            raise InvalidError(f"{letter} is {number}: it must be at least 1")


def _complete(n: int) -> tuple[int, Links]:
    _at_least_one(N=n)
    check_size(n, n * (n - 1) // 2)
    return n, [(a, b) for a in range(n) for b in range(a + 1, n)]


def _around(n: int, steps: range) -> Links:
    return [(a, (a + step) % n) for step in steps for a in range(n)]


def _ring(n: int, reach: int = 1) -> tuple[int, Links]:
    _at_least_one(N=n, D=reach)
    if 2 * reach >= n - 1:
        return _complete(n)
    check_size(n, n * reach)
    return n, _around(n, range(1, reach + 1))


def _grid(width: int, height: int) -> tuple[int, Links]:
    _at_least_one(W=width, H=height)
    n = width * height
    check_size(n, 2 * n - width - height)
    across = [(a, a + 1) for a in range(n) if (a + 1) % width]
    return n, across + [(a, a + width) for a in range(n - width)]


def _random(n: int, degree: int) -> tuple[int, Links]:
    """A ring through the peers in random order, which keeps them connected, and random chords.

    Only `Random.random` is used: Python keeps its sequence the same across versions, which
    neither its other methods nor the generators of networkx promise.
    """
    _at_least_one(N=n)
    if degree >= n:
        raise InvalidError(f"DEGREE is {degree}: with {n} peers it can be at most {n - 1}")
    check_size(n, (n * degree + 1) // 2)
    draw = random.Random(n * 1_000_003 + degree).random
    ring = _around(n, range(1, 2)) if degree >= 2 else []
    chords = _around(n, range(2, degree // 2 + 1))
    if degree % 2:
        # With n odd as well, the peer at n // 2 gets two of these.
        chords += [(a, a + n // 2) for a in range((n + 1) // 2)]
    _swap_ends(chords, ring, draw)
    order = sorted(range(n), key=lambda _: draw())
    return n, [(order[a], order[b]) for a, b in ring + chords]


def _swap_ends(chords: Links, fixed: Links, draw: Callable[[], float]) -> None:
    """Turn a-b and c-d into a-c and b-d, at random. Every peer keeps its degree."""
    taken = {frozenset(link) for link in fixed + chords}
    for _ in range(_SWAPS_PER_LINK * len(chords)):
        i, j = int(draw() * len(chords)), int(draw() * len(chords))
        (a, b), (c, d) = chords[i], chords[j]
        if draw() < 0.5:
            c, d = d, c
        new = {frozenset((a, c)), frozenset((b, d))}
        if len({a, b, c, d}) == 4 and taken.isdisjoint(new):
            taken -= {frozenset((a, b)), frozenset((c, d))}
            taken |= new
            chords[i], chords[j] = (a, c), (b, d)


def _paper12() -> tuple[int, Links]:
    return 12, [(a - 1, b - 1) for a, later in _PAPER12.items() for b in later]


def paper12_cycles(gamma: int = 1) -> list[Cycle]:
    cycles = []
    for sides in _PAPER12_CYCLES:
        x, y = (tuple(f"p{number}" for number, _ in side) for side in sides)
        x_levels, y_levels = (tuple(level for _, level in side) for side in sides)
        cycles.append(Cycle((x, y), (x_levels, y_levels), gamma))
    return cycles


@dataclass(frozen=True)
class Form:
    usage: str
    example: str
    pattern: str
    make: Callable[..., tuple[int, Links]]


FORMS = {
    "complete": Form("complete:N", "complete:5", r"complete:(\d+)", _complete),
    "ring": Form("ring:N[:D]", "ring:8:2", r"ring:(\d+)(?::(\d+))?", _ring),
    "grid": Form("grid:WxH", "grid:4x3", r"grid:(\d+)[x×](\d+)", _grid),
    "random": Form("random:N:DEGREE", "random:20:4", r"random:(\d+):(\d+)", _random),
    "paper12": Form("paper12", "paper12", r"paper12", _paper12),
}
USAGE = ", ".join(form.usage for form in FORMS.values())


def form_of(spec: str) -> str:
    return spec.partition(":")[0].strip().lower()


def _match(spec: str) -> re.Match[str] | None:
    form = FORMS.get(form_of(spec))
    return re.fullmatch(form.pattern, spec.strip().lower()) if form else None


def is_well_formed(spec: str) -> bool:
    return _match(spec) is not None


def build(spec: str) -> Draft:
    form, match = FORMS[form_of(spec)], _match(spec)
    if not match:
        raise InvalidError(f"write this form as {form.usage}, for example {form.example}")
    numbers = [digits for digits in match.groups() if digits]
    if any(len(digits) > 30 for digits in numbers):
        raise InvalidError(f"that number is far above the limit: try {form.example}")
    n, links = form.make(*map(int, numbers))
    draft = Draft()
    names = [draft.mention(f"p{index + 1}") for index in range(n)]
    for a, b in links:
        draft.link(names[a], names[b])
    return draft
