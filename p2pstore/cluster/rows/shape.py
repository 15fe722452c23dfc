"""A cluster's identity and parameters, and the quorums that follow from them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from p2pstore.code.parameters import Parameters
from p2pstore.model.manifest import Manifest


@dataclass(frozen=True)
class Shape:
    id: str
    name: str
    parameters: Parameters
    reserved: Callable[[], int]
    """How many parities the higher levels take up now."""

    @property
    def k(self) -> int:
        return self.parameters.k

    @property
    def n(self) -> int:
        return self.parameters.n

    @property
    def empty(self) -> Manifest:
        return Manifest(self.k, self.parameters.parity_columns)

    @property
    def quorum(self) -> int:
        """Members needed to change a row: enough to decode, and a majority."""
        return max(self.k + self.parity_quorum, self._least_quorum)

    @property
    def parity_quorum(self) -> int:
        return max(self.parameters.delta + self.reserved(), 1)

    def meets_every_quorum(self, members: Collection[int]) -> bool:
        """Every acknowledged piece is on one of such members, and every later change sees one."""
        return len(members) > self.n - self._least_quorum

    def sees_every_fold(self, members: Collection[int]) -> bool:
        parity = sum(member >= self.k for member in members)
        return len(members) >= self._least_quorum or parity > self.parameters.r - self._least_parity

    @property
    def _least_parity(self) -> int:
        """Levels come and go, so any row may have been changed with no more than these."""
        return max(self.parameters.delta, 1)

    @property
    def _least_quorum(self) -> int:
        return max(self.k + self._least_parity, self.n // 2 + 1)
