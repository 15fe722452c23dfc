"""A plain model of every key: what a read may return, given when each write began and ended."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

from p2pstore.lab.simulation.checks.excuses import Excuse

Match: TypeAlias = Callable[[bytes | None], bool]
"""Whether an answer fits a value. None stands for no object."""


class ViolationError(Exception):
    """The peers did something that an invariant forbids."""


@dataclass(eq=False)
class Write:
    """`value` is None for a delete. A write that failed has no end, until a read shows it."""

    value: bytes | None
    began: float
    ended: float = math.inf
    protected: float = math.inf
    """When it was acknowledged without a warning, or synced."""
    forfeited: float = math.inf
    """When its site was lost, if that was before it was protected."""
    shown: float = math.inf
    replaced: "tuple[Write, float] | None" = None
    """The write that a read has shown in its place, and when."""

    def is_due(self, began: float, at_keeper: bool) -> bool:
        """Whether a read that began then must allow for it."""
        kept = at_keeper and self.ended < began and self.forfeited == math.inf
        return kept or self.protected < began


class Model:
    def __init__(self) -> None:
        self.excused: Counter[Excuse] = Counter()
        self._clock = 0
        self._writes: dict[str, list[Write]] = defaultdict(lambda: [Write(None, -1, 0, 0)])

    def now(self) -> int:
        """A moment that is later than every earlier one."""
        self._clock += 1
        return self._clock

    def begin(self, address: str, value: bytes | None) -> Write:
        self._writes[address].append(write := Write(value, self.now()))
        return write

    def acknowledge(self, write: Write, *, protected: bool) -> None:
        write.ended = min(write.ended, self.now())
        if protected:
            write.protected = self.now()

    def withdraw(self, address: str, write: Write) -> None:
        """It was refused with the promise that nothing had changed."""
        if write.value is not None and write.shown < math.inf:
            raise ViolationError(f"a write of {address} was refused, and yet has been read")
        self._writes[address].remove(write)

    def note_sync(self, addresses: Iterable[str], began: int) -> None:
        for write in self._of(addresses):
            if write.is_due(began, at_keeper=True):
                write.protected = min(write.protected, self.now())

    def forfeit(self, addresses: Iterable[str]) -> None:
        """Their site has lost what it alone had."""
        for write in self._of(addresses):
            if write.protected == math.inf:
                write.forfeited = self.now()

    def give_up(self, address: str, *, deleted: bool) -> None:
        """An operator was told that it is deleted, or else that it may be at any older version."""
        if deleted:
            return self.acknowledge(self.begin(address, None), protected=True)
        began, ended = self.now(), self.now()
        for write in self._writes[address]:
            write.began, write.shown, write.replaced = began, math.inf, None
            if write.ended < math.inf:
                write.ended = write.protected = ended
        return None

    def is_protected(self, address: str) -> bool:
        """Whether every write that may be its latest is."""
        possible = self._possible(address, self.now(), at_keeper=False)
        return all(write.protected < math.inf for write in possible)

    def is_surely(self, address: str, value: bytes) -> bool:
        """Whether no write that ever began can be later than one of this value."""
        writes = self._writes[address]
        return any(
            write.value == value and all(o is write or o.ended < write.began for o in writes)
            for write in writes
        )

    def allows(self, address: str, value: bytes | None) -> bool:
        """Whether its keeper could answer with this now."""
        return any(w.value == value for w in self._possible(address, self.now(), at_keeper=True))

    def check_read(
        self,
        address: str,
        matches: Match,
        began: int,
        *,
        at_keeper: bool,
        excuse: Excuse | None = None,
    ) -> None:
        """Raise unless the answer is one that a read could give. An `excuse` allows an old one."""
        writes = self._writes[address]
        fitting = [w for w in self._possible(address, began, at_keeper) if matches(w.value)]
        if not any(matches(write.value) for write in writes):
            raise ViolationError(f"{address} reads as bytes that were never written")
        if not fitting and excuse:
            self.excused[excuse] += 1
        elif not fitting and matches(None):
            raise ViolationError(f"{address} was acknowledged, and is said not to exist")
        elif not fitting:
            raise ViolationError(f"{address} came back after it was replaced or deleted")
        else:
            self._count_excuses(writes, fitting, began)
            if len(fitting) == 1 and not excuse:
                self._note_shown(writes, fitting[0], began, at_keeper)

    def _possible(self, address: str, began: int, at_keeper: bool) -> list[Write]:
        """A write is out of date once one that began after it is due, or was shown in its place."""
        writes = self._writes[address]
        latest = max(write.began for write in writes if write.is_due(began, at_keeper))

        def is_replaced(write: Write) -> bool:
            by, when = write.replaced or (write, math.inf)
            return when < began and by.is_due(began, at_keeper)

        return [write for write in writes if write.ended > latest and not is_replaced(write)]

    def _note_shown(self, writes: list[Write], shown: Write, began: int, at_keeper: bool) -> None:
        now = self.now()
        shown.ended, shown.shown = min(shown.ended, now), min(shown.shown, now)
        if at_keeper and shown.forfeited < began:
            shown.forfeited = math.inf
        for other in writes:
            if other is not shown and other.shown < began and other.is_due(began, at_keeper):
                other.replaced = other.replaced or (shown, now)

    def _count_excuses(self, writes: list[Write], fitting: list[Write], began: int) -> None:
        ended = max(write.ended for write in fitting)
        if missed := [w for w in writes if ended < w.began and w.ended < began]:
            lost = missed[-1].forfeited < math.inf
            self.excused[Excuse.FORFEIT if lost else Excuse.UNSYNCED] += 1
        elif all(write.ended == math.inf for write in fitting):
            self.excused[Excuse.UNDER_WAY] += 1

    def _of(self, addresses: Iterable[str]) -> list[Write]:
        return [write for address in addresses for write in self._writes[address]]
