"""Collects one row's manifests over a growing radius, until a plan can be made. No data moves."""

import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

import trio

from p2pstore.cluster.api import HiddenError, UnfinishedError
from p2pstore.cluster.rows.coding import Unknowns
from p2pstore.cluster.rows.editor import version_of
from p2pstore.code.decoding import planner
from p2pstore.code.decoding.steps import Plan
from p2pstore.code.delays import Delays
from p2pstore.errors import ChangedError, P2PStoreError, UnreachableError, UnrecoverableError
from p2pstore.mesh.mesh import Mesh
from p2pstore.model import codec
from p2pstore.model.manifest import Piece
from p2pstore.runtime import tasks
from p2pstore.runtime.seam import Runtime
from p2pstore.wire.messages.cluster import RowReport, Version

MAX_CLUSTERS = 1024
# With more clusters than this, making a plan could stall other tasks.
_INLINE_CLUSTERS = 16
_ASKING_AT_ONCE = 32
_BULKY_BYTES = 64 * 1024


class _HiddenUnfinishedError(UnfinishedError, HiddenError):
    """The piece's write never finished, and something that might decode it is out of sight."""


# By whether anything is out of sight, and whether the piece is shown to be unfinished.
_FAILURES: dict[tuple[bool, bool], type[UnrecoverableError]] = {
    (False, False): UnrecoverableError,
    (True, False): HiddenError,
    (False, True): UnfinishedError,
    (True, True): _HiddenUnfinishedError,
}


class DividedError(ChangedError):
    """The piece's cluster has split, so the piece must be read as its halves."""


@dataclass(frozen=True)
class Window:
    """What one plan decodes: `length` bytes from `offset` in each of some blocks of a piece."""

    blocks: range
    offset: int
    length: int


class RowSurvey:
    """One attempt to find a plan for a piece. It asks each cluster at most once, through `ask`.

    It starts at the piece's cluster, and goes on to the neighbors of each cluster whose piece is
    needed and does not decode alone, up to MAX_CLUSTERS in all.
    """

    def __init__(
        self,
        runtime: Runtime,
        mesh: Mesh,
        ask: Callable[[str, int], Awaitable[RowReport]],
        piece: Piece,
    ) -> None:
        self.reports: dict[str, RowReport] = {}
        self._failures: dict[str, P2PStoreError] = {}
        self._runtime = runtime
        self._answers: dict[str, RowReport | P2PStoreError | None] = {}
        self._answered = tasks.Bell()
        self._asking = trio.Semaphore(_ASKING_AT_ONCE)
        self._directory = mesh.directory
        self._timing = mesh.links.timing
        self._ask = ask
        self._piece = piece

    @property
    def versions(self) -> dict[str, Version]:
        """The version of its shards that each cluster reported, for which a plan is made."""
        return {name: version_of(r.generation, r.manifest) for name, r in self.reports.items()}

    async def plan(self, window: Window, *, flat: bool = False) -> Plan | None:
        """Return a plan for the window, or None once nobody who could help is left to ask.

        In a `flat` plan this peer calls every helper itself. Raises a DividedError on learning that
        the piece's cluster has split.
        """
        plan, frontier = await self._try_plan(window, flat)
        async with tasks.background() as nursery:
            while frontier and not plan:
                await self._widen(frontier, nursery)
                plan, frontier = await self._try_plan(window, flat)
        return plan

    async def _try_plan(self, window: Window, flat: bool) -> tuple[Plan | None, list[str]]:
        """Return a plan from the reports so far, or None, and the clusters to ask next."""
        me, lineage = self._directory.me, self._directory.lineage
        if lineage.pieces_now(self._piece) != [self._piece]:
            raise DividedError(f"{self._directory.name(self._piece.cluster)} has split")
        for name, report in self.reports.items():
            self.reports[name] = codec.replace(report, manifest=lineage.update(report.manifest))
        unknowns = Unknowns(window.offset)
        target = unknowns.of(self._piece)
        # Own shards cost nothing to fetch. After them, nearer clusters were surveyed first.
        order = sorted(self.reports.items(), key=lambda item: item[0] != me)
        views = tuple(unknowns.view(name, r.manifest, r.shards) for name, r in order)
        asked = {*self.reports, *self._failures}
        frontier = planner.frontier(views, asked, target, self._neighbors)
        frontier = frontier[: MAX_CLUSTERS - len(asked)]
        choose = partial(
            planner.plan,
            *(views, target, window.blocks, me),
            jointly=not frontier,
            flat=flat,
            delays=self._delays(),
            bulky=window.length >= _BULKY_BYTES,
        )
        inline = len(views) <= _INLINE_CLUSTERS
        return choose() if inline else await self._runtime.offload(choose), frontier

    def _delays(self) -> Delays:
        measured = {name: report.delays for name, report in self.reports.items()}
        return Delays.of(measured | {self._directory.me: self._timing.delays})

    async def _widen(self, frontier: list[str], nursery: trio.Nursery) -> None:
        """Ask every cluster in `frontier`, and take in their reports or failures.

        Where any link is slow, return at the first answer, which may be enough for a plan.
        """
        for name in frontier:
            if name not in self._answers:
                self._answers[name] = None
                nursery.start_soon(self._try, name)
        enough = any if self._delays() else all
        while not enough(self._answers[name] for name in frontier):
            await self._answered.wait(math.inf)
        for name in frontier:
            if isinstance(answer := self._answers[name], RowReport):
                self.reports[name] = answer
                self._directory.lineage.learn(answer.divisions)
            elif answer:
                self._failures[name] = answer

    def failure(self) -> UnrecoverableError:
        """Return the error that says why there is no plan, and names what is missing.

        Something is *hidden* if a peer whose departure is not final gave no report, or a report may
        have left out members. The piece is *unfinished* if `_never_sent_to` finds a helper.

        | Hidden | Unfinished | Error | Meaning |
        |---|---|---|---|
        | No | No | UnrecoverableError | The piece is lost |
        | Yes | No | HiddenError | It may be decoded later |
        | No | Yes | UnfinishedError | It is gone, but was never fully protected |
        | Yes | Yes | Both of those | It may turn up, but was never fully protected |
        """
        piece, name = self._piece, self._directory.name
        causes = [
            f"{name(peer)} is unreachable" if isinstance(error, UnreachableError) else str(error)
            for peer, error in sorted(self._failures.items(), key=lambda item: name(item[0]))
        ]
        helpers = self._directory.helpers(piece.cluster)
        for peer, report in self.reports.items():
            manifest = report.manifest
            holds = manifest.names(piece)
            first = 0 if manifest.piece else manifest.k
            members = range(first, manifest.k + len(manifest.columns))
            if not holds and (peer in helpers or peer == piece.cluster):
                causes.append(f"{name(peer)} has nothing of it")
            elif manifest.pieces and (lost := [i for i in members if i not in report.shards]):
                causes.append(f"{name(peer)} has lost members {', '.join(map(str, lost))}")
        if len(causes) > 12:
            causes[12:] = [f"and {len(causes) - 12} more"]
        hidden = not all(map(self._directory.departures.is_final, self._failures))
        hidden |= any(map(_may_hide_members, self.reports.values()))
        why = "; ".join(causes)
        message = f"row {piece.row} of {name(piece.cluster)} cannot be decoded: {why}"
        witnesses = self._never_sent_to(helpers)
        error = _FAILURES[hidden, bool(witnesses)](message)
        unsaid = all(self.reports[peer].absent is None for peer in witnesses)
        if isinstance(error, UnfinishedError) and unsaid:
            error.provided = tuple(witnesses)
        if isinstance(error, HiddenError):
            error.causes = why
        return error

    def _neighbors(self, cluster: str) -> list[str]:
        """Return the clusters that may hold folds of `cluster`'s pieces, allowing for splits.

        News of a split may have outrun the records of those that it concerns, so the neighbors of
        its other halves count too, and so does each half of a neighbor.
        """
        directory, lineage = self._directory, self._directory.lineage
        kin = dict.fromkeys((cluster, *(s for d in lineage.ancestry(cluster) for s in d.sides)))
        linked = (other for member in kin for other in directory.linked(member))
        return list({half: None for other in linked for half in lineage.family(other)})

    def _never_sent_to(self, helpers: list[str]) -> list[str]:
        """Return the helpers that vouch for the piece's cluster and yet lack the piece.

        Each shows that the write never finished. None counts if the piece's own cluster has or may
        be hiding the piece, or if any helper gave no report or may be hiding it.
        """
        piece, holder = self._piece, self.reports.get(self._piece.cluster)
        if holder and (holder.manifest.names(piece) or not (holder.sound or holder.absent == 0)):
            return []
        reports = {peer: self.reports[peer] for peer in helpers if peer in self.reports}
        if len(reports) < len(helpers) or any(
            not r.sound and r.absent != 0 for r in reports.values()
        ):
            return []
        return [
            peer
            for peer, report in reports.items()
            if report.sound
            and not (piece.cluster in report.awaited or report.manifest.names(piece))
        ]

    async def _try(self, cluster: str) -> None:
        try:
            async with self._asking:
                self._answers[cluster] = await self._ask(cluster, self._piece.row)
        except P2PStoreError as error:
            self._answers[cluster] = error
        self._answered.ring()


def _may_hide_members(report: RowReport) -> bool:
    """Return whether a member that did not answer may hold more than the report shows.

    The first release does not say how many were absent, so any shard that it lacks may be hidden.
    """
    if report.absent is not None:
        return bool(report.absent)
    manifest = report.manifest
    expected = len(manifest.columns) + (manifest.k if manifest.piece else 0)
    return not report.sound or bool(manifest.pieces and len(report.shards) < expected)
