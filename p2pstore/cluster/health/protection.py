"""How many more members the weakest row can lose. The figures err on the low side."""

from collections.abc import Collection
from typing import NamedTuple


class Helper(NamedTuple):
    """A neighbor, or a cycle's two partners, holding `width` equations about each piece."""

    width: int
    decodes: bool
    """It answers, and can decode all its own rows alone."""
    isolates: bool
    """It decodes and has folded every piece, and those that it adds them to decode too."""


def margin_with_help(lent: int, alone: int, helpers: Collection[Helper]) -> int:
    """The paper's λ, less what is already lost. `lent` is r - d0."""
    own_parity = lent if all(helper.decodes for helper in helpers) else 0
    return alone + own_parity + sum(helper.width for helper in helpers if helper.isolates)
