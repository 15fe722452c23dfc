"""What a peer has yet to do, and waiting until it has done it."""

import trio

from p2pstore.cluster.wiring import Cluster
from p2pstore.daemon.status.reporter import Reporter
from p2pstore.mesh.mesh import Mesh
from p2pstore.objects.store import Store
from p2pstore.runtime.workers import Chore
from p2pstore.wire.messages.control import Outstanding, Sync

_POLL_SECONDS = 0.02
_MAX_POLL_SECONDS = 0.25
_LOOK_SECONDS = 5.0
_HOST_SECONDS = 3.0


class Backlog:
    def __init__(self, mesh: Mesh, cluster: Cluster, store: Store, reporter: Reporter) -> None:
        self._mesh = mesh
        self._cluster = cluster
        self._store = store
        self._reporter = reporter

    async def wait(self, request: Sync) -> Outstanding:
        cluster, began = self._cluster, trio.current_time()
        deadline = began + request.timeout_ms / 1000
        # However short the time-out, "in sync" is said only after a look, which takes a moment.
        with trio.move_on_at(deadline + _LOOK_SECONDS):
            await cluster.check_members()
            if not request.backlog:
                cluster.reconciler.resume()
            chores = self._chores(request.backlog)
            looks = [chore.ask() for chore in chores]
            while True:
                work = self.work(request.backlog)
                if request.backlog:
                    looked = all(map(Chore.has_run, chores, looks))
                else:
                    looked = all(chore.idle for chore in self._chores(False))
                unchecked: tuple[str, ...] = ()
                if looked and not (work or request.backlog):
                    work, unchecked = await self._abroad()
                if trio.current_time() >= deadline if work else looked:
                    return Outstanding(work, self._left(), (*self._reporter.losses(), *unchecked))
                for chore in chores:
                    chore.skip_rest()
                waited = trio.current_time() - began
                await trio.sleep(min(_POLL_SECONDS + waited / 10, _MAX_POLL_SECONDS))
        work = self.work(request.backlog) or ("it is still checking what it owes",)
        return Outstanding(work, self._left(), self._reporter.losses())

    def work(self, backlog: bool = False) -> tuple[str, ...]:
        cluster, name = self._cluster, self._mesh.directory.name
        owed, roster = self._reporter.owed(), cluster.roster
        counts = (
            (owed.folds * (cluster.reconciler.is_behind or not backlog), "folds are owed"),
            (owed.unfolds * (not backlog), "pieces wait to be unfolded"),
            (owed.repairs, "rows wait for repair"),
            (len(roster.filling & {*roster.present}), "members are being rebuilt"),
        )
        work = [f"{count} {what}" for count, what in counts if count]
        for owner in cluster.completion.undecided():
            work.append(f"it has yet to tell which writes of {name(owner)} are lost")
            work += filter(None, [self._store.kept[owner].keeper.chore.problem])
        unanswered = (a.peer for a in self._mesh.agreements.all if a.takes is None)
        work += [f"{name(peer)} has not answered a proposal" for peer in unanswered]
        work += [f"{name(peer)} is being unlinked" for peer in self._ending()]
        for owner, kept in self._store.kept.items():
            if (why := kept.evacuator.chore.problem) or kept.evacuator.left:
                work.append(f"the data of {name(owner)} is being moved{why and f' ({why})'}")
        return (*work, *owed.reasons) if work or not backlog else ()

    async def _abroad(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """What the other clusters that hold this peer's data still owe, and which cannot say."""
        work, unchecked, directory = list[str](), list[str](), self._mesh.directory
        for kept in list(self._store.kept.values()):
            if await kept.census.hosts():
                with trio.move_on_after(_HOST_SECONDS) as patience:
                    await kept.census.review()
                silent = [
                    why for host, why in kept.census.unchecked.items() if host != directory.me
                ]
                silent += ["a peer is slow to answer"] * patience.cancelled_caught
                unchecked += (
                    f"pieces at other peers may not be protected: {why}" for why in silent
                )
                work += (f"{directory.name(host)} owes folds" for host in sorted(kept.census.owing))
        return tuple(work), tuple(unchecked)

    def _chores(self, backlog: bool) -> list[Chore]:
        cluster, store, reconciler = self._cluster, self._store, self._cluster.reconciler
        chores = [cluster.healer.chore, store.inheriting, self._mesh.seeker.chore]
        chores += (reconciler.recalling, *(c.chore for c in reconciler.couriers.values()))
        if backlog:
            return chores + [kept.evacuator.chore for kept in store.kept.values()]
        chores += (reconciler.retiring, cluster.guests.chore)
        return chores + [chore for kept in store.kept.values() for chore in kept.chores]

    def _left(self) -> int:
        owed, index = self._reporter.owed(), self._cluster.index
        moves = sum(kept.evacuator.left for kept in self._store.kept.values())
        ending = sum(index.piece_count(peer) + 1 for peer in self._ending())
        return owed.folds + owed.repairs + moves + ending

    def _ending(self) -> list[str]:
        agreements = self._mesh.agreements
        broken = self._mesh.reviewer.broken()
        return [a.peer for a in agreements.sealed if a not in agreements.active or a in broken]
