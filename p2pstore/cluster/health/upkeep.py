"""What an operator does to a cluster's members: scrub them, replace them, and wait for repair."""

from collections.abc import Awaitable, Callable

import trio

from p2pstore.cluster.api import Rebuild
from p2pstore.cluster.folding.readiness import Gauge
from p2pstore.cluster.folding.recall import Recall
from p2pstore.cluster.folding.retirer import Retirer
from p2pstore.cluster.folding.senders import Senders
from p2pstore.cluster.repair.healer import Healer
from p2pstore.cluster.repair.repairer import Repairer
from p2pstore.cluster.repair.scrubber import Scrubber
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.knowledge import Knowledge
from p2pstore.cluster.rows.scanner import Scan, Scanner
from p2pstore.cluster.rows.store import Rows
from p2pstore.disks.pinned import PinnedRoster
from p2pstore.disks.roster import Roster
from p2pstore.errors import RefusedError
from p2pstore.mesh.agreements.book import Agreements
from p2pstore.wire.messages.control import MemberStatus, Owed, Scrubbed

_POLL_SECONDS = 0.02


class Upkeep:
    """Implements `api.Upkeep`."""

    def __init__(
        self,
        agreements: Agreements,
        roster: Roster,
        rows: Rows,
        index: RowIndex,
        knowledge: Knowledge,
        scanner: Scanner,
        gauge: Gauge,
        repairer: Repairer,
        healer: Healer,
        scrubber: Scrubber,
        senders: Senders,
        recall: Recall,
        retirer: Retirer,
    ) -> None:
        self._agreements = agreements
        self._roster = roster
        self._rows = rows
        self._index = index
        self._knowledge = knowledge
        self._scanner = scanner
        self._gauge = gauge
        self._repairer = repairer
        self._healer = healer
        self._scrubber = scrubber
        self._senders = senders
        self._recall = recall
        self._retirer = retirer

    @property
    def mended(self) -> int:
        return self._repairer.mended

    @property
    def filling(self) -> int:
        return len({self._roster.bands[band].disks[slot] for band, slot in self._roster.filling})

    @property
    def is_whole(self) -> bool:
        complete = not (self._absent() or self._roster.is_filling)
        return complete and self._scanner.state is Scan.DONE and not self._index.damage

    def members(self) -> tuple[MemberStatus, ...]:
        return self._roster.status()

    def owed(self) -> Owed:
        unfolds, repairs = self._retirer.count() + len(self._senders.strays), self._healer.owed
        workers = [s.worker for s in self._senders if s.is_behind or s.strays]
        workers += [self._retirer.worker] if unfolds else []
        workers += [self._healer.worker] if repairs else []
        reasons = dict.fromkeys(worker.problem for worker in workers if worker.problem)
        return Owed(self._index.owed.count(), unfolds, repairs, tuple(reasons))

    def rebuild(self) -> Rebuild:
        givers = (agreement.peer for agreement in self._agreements.active if agreement.takes)
        return Rebuild(
            auditing=not self._senders.all_audited,
            repairing=bool(self.filling or self._healer.owed),
            refolding=not all(map(self._knowledge.vouches_for, givers)),
        )

    async def check_members(self) -> None:
        await self._scanner.check_members()

    async def repair(self) -> None:
        for sender in self._senders:
            await sender.worker.complete_pass()
        healer = self._healer.worker
        await healer.complete_pass()
        while not (healer.problem or (healer.idle and self._recall.worker.idle)):
            await trio.sleep(_POLL_SECONDS)

    async def scrub(self) -> Scrubbed:
        before, lost = self.mended, self._index.lost
        rows, size = await self._scrubber.scrub()
        await self.repair()
        damaged = self._healer.owed
        problem = self._healer.worker.problem if damaged else ""
        damaged += lost.count(own=True) + lost.count(own=False)
        problem = problem or ("they hold pieces that cannot be decoded" if damaged else "")
        return Scrubbed(rows, size, self.mended - before, damaged, self._absent(), problem)

    async def replace(
        self, member: int | None, adopt: Callable[[int], Awaitable[None]]
    ) -> tuple[int, ...]:
        roster = self._roster
        assert isinstance(roster, PinnedRoster)
        await roster.refresh()
        chosen = self._absent() if member is None else (member,)
        for index in chosen:
            if index in roster.bands[0].present - roster.bands[0].filling:
                roster.vacancy(index)
                if self._gauge.margin(without=index) < 0:
                    raise RefusedError(
                        f"member {index} can still be read, and the cluster needs it until the "
                        "others are rebuilt: run `sync` first"
                    )
            await adopt(index)
        await self.check_members()
        return chosen

    async def discard_garbage(self) -> None:
        await self._rows.discard_garbage()

    def shrink(self) -> None:
        self._index.shrink()

    def _absent(self) -> tuple[int, ...]:
        return tuple(i for i, state in enumerate(self._roster.conditions()) if state == "missing")
