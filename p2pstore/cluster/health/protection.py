"""Works out how many more members the weakest row can lose with help. It errs on the low side."""

from collections.abc import Collection
from typing import NamedTuple


class Helper(NamedTuple):
    """A neighbor, or a cycle's two partners, holding `width` equations about each piece."""

    width: int
    decodes: bool
    """Whether it answers, and can decode all its own rows alone."""
    isolates: bool
    """Whether it can supply its equations, with every other cluster's piece taken out.

    It must decode and have folded every piece, and those that share its parity must decode too.
    """


def margin_with_help(lent: int, alone: int, helpers: Collection[Helper]) -> int:
    """Return the margin with the helpers' aid: the paper's λ, less what is already lost.

    `alone` is the margin without help. `lent` is r - d0, the parity that the cluster spends on
    others' folds. It serves the cluster's own piece again if every helper can supply what it
    folded.
    """
    own_parity = lent if all(helper.decodes for helper in helpers) else 0
    return alone + own_parity + sum(helper.width for helper in helpers if helper.isolates)
