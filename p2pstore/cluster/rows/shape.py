"""A cluster's identity and parameters, and the quorums that follow from them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from p2pstore.code.parameters import Parameters
from p2pstore.model.manifest import Manifest


@dataclass(frozen=True)
class Shape:
    """Says how many members a change needs, and how many must be seen to rule one out."""

    id: str
    name: str
    parameters: Parameters
    reserved: Callable[[], int]
    """Returns how many parities the higher levels take up now."""
    is_recoded: bool
    """Whether the code has ever changed, so that pieces and folds may be narrower than it."""

    @property
    def k(self) -> int:
        return self.parameters.k

    @property
    def n(self) -> int:
        return self.parameters.n

    @property
    def empty(self) -> Manifest:
        """The manifest of a row with no piece and no fold."""
        return Manifest(self.k, self.parameters.parity_columns)

    @property
    def quorum(self) -> int:
        """How many members a change needs: enough to decode the row alone, and a majority."""
        return max(self.k + self.parity_quorum, self._least_quorum)

    @property
    def parity_quorum(self) -> int:
        """How many parity members a change must reach: δ plus those reserved, and at least 1."""
        return max(self.parameters.delta + self.reserved(), 1)

    def meets_every_quorum(self, members: Collection[int]) -> bool:
        """Return whether every quorum includes one of these members.

        If so, one of them has each acknowledged piece, and every later change will see one of them.
        """
        return len(members) > self.n - self._least_quorum

    def sees_every_fold(self, members: Collection[int]) -> bool:
        """Return whether these members are enough to show each fold that was acknowledged.

        A fold writes only parity. So they must be a quorum, which includes a witness of its
        generation, or else include one of every parity quorum.
        """
        parity = sum(member >= self.k for member in members)
        return len(members) >= self._least_quorum or parity > self.parameters.r - self._least_parity

    @property
    def _least_parity(self) -> int:
        """The parity quorum with no higher level.

        Levels come and go, so any row may have been changed with no more parity members than this.
        """
        return max(self.parameters.delta, 1)

    @property
    def _least_quorum(self) -> int:
        return max(self.k + self._least_parity, self.n // 2 + 1)
