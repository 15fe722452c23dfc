"""A cluster's code parameters, and the Cauchy indicators that follow from them.

k is the number of data members and r the number of parity members. delta (δ) is how many of the
r parities the cluster lends to its neighbors: the width of each cross parity that it folds.
A code is *lean* if it lends them all. It then mends nothing alone, which suits a single disk.

A cluster's matrices are all parts of one Cauchy matrix T, so their indicators must differ:

                   r parity columns    δ_j columns for each neighbor j
    k data rows           A                       B_j
    δ fold rows           U                    (not used)

A split cuts T in two. Each half keeps the indicators of its own rows and columns.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice

from p2pstore.errors import InvalidError

FIELD_SIZE = 256


@dataclass(frozen=True)
class Parameters:
    k: int = 8
    r: int = 4
    delta: int = 2
    indicators: bytes = field(default=b"", repr=False)
    """Of the data rows, fold rows and parity columns. Empty stands for 0, 1, 2 and so on."""

    def __post_init__(self) -> None:
        if self.k < 1:
            raise InvalidError(f"k is {self.k}: a cluster needs at least 1 data member")
        if self.r < 1:
            raise InvalidError(f"r is {self.r}: a cluster needs at least 1 parity member")
        if not 0 <= self.delta <= self.r:
            raise InvalidError(
                f"delta is {self.delta} and r is {self.r}: delta must be from 0 to r, "
                "since a cluster cannot lend more parity than it has"
            )
        if self.indicators and not (
            len({*self.indicators}) == len(self.indicators) == self.n + self.delta
        ):
            raise InvalidError("a cluster needs k + r + delta different indicators")
        if self.spare_indicators < 0:
            raise InvalidError(
                f"k + r + delta is {self.n + self.delta}, and the field has only {FIELD_SIZE} "
                "elements: lower k or r"
            )

    @property
    def n(self) -> int:
        return self.k + self.r

    @property
    def is_lean(self) -> bool:
        return self.delta == self.r

    @property
    def used_indicators(self) -> bytes:
        return self.indicators or bytes(range(self.n + self.delta))

    @property
    def data_rows(self) -> bytes:
        return self.used_indicators[: self.k]

    @property
    def fold_rows(self) -> bytes:
        return self.used_indicators[self.k : self.k + self.delta]

    @property
    def parity_columns(self) -> bytes:
        return self.used_indicators[self.k + self.delta :]

    @property
    def spare_indicators(self) -> int:
        """The most that the deltas of this cluster's neighbors can add up to."""
        return FIELD_SIZE - (max(self.indicators) + 1 if self.indicators else self.n + self.delta)

    def cross_columns(self, width: int, taken: Iterable[bytes]) -> bytes | None:
        """The lowest `width` free column indicators, or None if the field is exhausted."""
        used = set(b"".join(taken))
        free = [x for x in range(FIELD_SIZE - self.spare_indicators, FIELD_SIZE) if x not in used]
        return bytes(free[:width]) if len(free) >= width else None

    def kept_after_giving(
        self, k: int | None = None, r: int | None = None, delta: int | None = None
    ) -> tuple[int, int, int]:
        """The k, r and delta that a split leaves here. What is not named is divided evenly.

        A cluster that mends a member alone gets a half that cannot only if `delta` is named.
        """
        k = self.k // 2 if k is None else k
        r = self.r // 2 if r is None else r
        if delta is None and self.is_lean:
            delta = r
        elif delta is None:
            delta = max(0, min(self.delta // 2, r - 1))
            if 0 < k < self.k and r > 0 and 0 < self.r - r == self.delta - delta:
                raise InvalidError(
                    f"(k, r, delta) = {(self.k, self.r, self.delta)} cannot be split evenly: the "
                    f"half {(self.k - k, self.r - r, self.delta - delta)} would mend no lost "
                    f"member alone. Pass --delta {delta} to accept that"
                )
        return self.k - k, self.r - r, self.delta - delta

    def halves(self, k: int, r: int, delta: int) -> tuple["Parameters", "Parameters"]:
        """The paper's split: a cluster that keeps the first k, r and delta, and one of the rest."""
        rest = self.k - k, self.r - r, self.delta - delta
        if not all(a >= 1 and b >= 1 and 0 <= c <= b for a, b, c in ((k, r, delta), rest)):
            raise InvalidError(
                f"(k, r, delta) = {(self.k, self.r, self.delta)} cannot be split into "
                f"{(k, r, delta)} and {rest}: each half needs k >= 1, r >= 1 and r >= delta >= 0"
            )
        data, folds, parity = self.data_rows, self.fold_rows, self.parity_columns
        return (
            Parameters(k, r, delta, data[:k] + folds[:delta] + parity[:r]),
            Parameters(*rest, data[k:] + folds[delta:] + parity[r:]),
        )

    def grown(self, k: int, r: int, delta: int, taken: Iterable[bytes]) -> "Parameters":
        """A code that keeps these indicators, so that what is stored and folded stays valid.

        Further ones are the lowest that are neither this code's nor `taken`.
        """
        Parameters(k, r, delta)
        if k < self.k or delta < self.delta:
            raise InvalidError(f"k is {self.k} and delta is {self.delta}, and neither can fall")
        used = {*self.used_indicators, *b"".join(taken)}
        free = (indicator for indicator in range(FIELD_SIZE) if indicator not in used)
        kinds = (self.data_rows, k), (self.fold_rows, delta), (self.parity_columns, r)
        indicators = b"".join(
            had[:n] + bytes(islice(free, max(0, n - len(had)))) for had, n in kinds
        )
        if len(indicators) < k + r + delta:
            raise InvalidError("its links leave too few indicators for that code: lower k or r")
        return Parameters(k, r, delta, indicators)

    def hierarchy(self, neighbor_deltas: Iterable[int]) -> tuple[int, int]:
        """The paper's (d0, d1): erasures mended alone, and with every neighbor's help."""
        return self.r - self.delta, self.r + sum(neighbor_deltas)
