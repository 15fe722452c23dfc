"""Says what a peer has yet to do, and waits for it on behalf of `sync`."""

import trio

from p2pstore.cluster.api import Cluster
from p2pstore.daemon.status.reporter import Reporter
from p2pstore.mesh.agreements.reviewer import Reviewer
from p2pstore.mesh.mesh import Mesh
from p2pstore.objects.store import Store
from p2pstore.runtime.workers import Duty, Worker, Workers
from p2pstore.wire.messages.control import Outstanding, Sync

_POLL_SECONDS = 0.02
_MAX_POLL_SECONDS = 0.25
_LOOK_SECONDS = 5.0
_HOST_SECONDS = 3.0


class Backlog:
    """Collects the unfinished work of the cluster, the agreements and the kept namespaces."""

    def __init__(
        self,
        mesh: Mesh,
        reviewer: Reviewer,
        cluster: Cluster,
        store: Store,
        workers: Workers,
        reporter: Reporter,
    ) -> None:
        self._mesh = mesh
        self._cluster = cluster
        self._store = store
        self._reviewer = reviewer
        self._workers = workers
        self._reporter = reporter

    async def wait(self, request: Sync) -> Outstanding:
        """Wake the workers, and return once no work is left or the request's time is up.

        The result has no `work` only if the peer is in sync. That is said only after each awaited
        worker has made a pass, since it may find more. With `request.backlog`, it does not wait for
        puts under way, for reclaiming, or for other clusters, which busy clients would keep going.
        """
        cluster, began = self._cluster, trio.current_time()
        deadline = began + request.timeout_ms / 1000
        # However short the time-out, "in sync" is said only after a look, which takes a moment.
        with trio.move_on_at(deadline + _LOOK_SECONDS):
            await cluster.upkeep.check_members()
            if not request.backlog:
                cluster.folding.resume()
            if cluster.pooling and not request.backlog:
                cluster.pooling.hurry()
            workers = self._awaited(request.backlog)
            looks = [worker.ask() for worker in workers]
            while True:
                work = self.work(request.backlog)
                if request.backlog:
                    looked = all(map(Worker.has_run, workers, looks))
                else:
                    looked = all(worker.idle for worker in self._awaited(False))
                unchecked: tuple[str, ...] = ()
                if looked and not (work or request.backlog):
                    work, unchecked = await self._abroad()
                if trio.current_time() >= deadline if work else looked:
                    return Outstanding(work, self._left(), (*self._reporter.losses(), *unchecked))
                for worker in workers:
                    worker.skip_rest()
                waited = trio.current_time() - began
                await trio.sleep(min(_POLL_SECONDS + waited / 10, _MAX_POLL_SECONDS))
        work = self.work(request.backlog) or ("it is still checking what it owes",)
        return Outstanding(work, self._left(), self._reporter.losses())

    def work(self, backlog: bool = False) -> tuple[str, ...]:
        """Return a line for each kind of work that is left here, and why any of it is held up.

        With `backlog`, leave out unfolds, and the folds of puts that are under way.
        """
        cluster, name = self._cluster, self._mesh.directory.name
        owed = cluster.upkeep.owed()
        counts = (
            (owed.folds * (cluster.folding.is_behind or not backlog), "folds are owed"),
            (owed.unfolds * (not backlog), "pieces wait to be unfolded"),
            (owed.repairs, "rows wait for repair"),
            (cluster.upkeep.filling, "members are being rebuilt"),
        )
        work = [f"{count} {what}" for count, what in counts if count]
        work += cluster.pooling.work() if cluster.pooling else ()
        for owner in cluster.vouching.undecided():
            work.append(f"it has yet to tell which writes of {name(owner)} are lost")
            work += filter(None, [self._store.kept[owner].reclaimer.worker.problem])
        unanswered = (a.peer for a in self._mesh.agreements.all if a.takes is None)
        work += [f"{name(peer)} has not answered a proposal" for peer in unanswered]
        work += [f"{name(peer)} is being unlinked" for peer in self._ending()]
        for owner, kept in self._store.kept.items():
            if (why := kept.evacuator.worker.problem) or kept.evacuator.left:
                work.append(f"the data of {name(owner)} is being moved{why and f' ({why})'}")
        return (*work, *owed.reasons) if work or not backlog else ()

    async def _abroad(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Return what other clusters that hold this peer's data owe, and which did not say."""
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

    def _awaited(self, backlog: bool) -> list[Worker]:
        duties = {Duty.PROTECT} if backlog else {Duty.PROTECT, Duty.RECLAIM}
        return [worker for worker in self._workers if worker.duty in duties]

    def _left(self) -> int:
        """Count the rows, pieces and steps that are left, by which a client sees progress."""
        owed, inventory = self._cluster.upkeep.owed(), self._cluster.inventory
        moves = sum(kept.evacuator.left for kept in self._store.kept.values())
        ending = sum(inventory.piece_count(peer) + 1 for peer in self._ending())
        return owed.folds + owed.repairs + moves + ending

    def _ending(self) -> list[str]:
        """Return the peers whose agreements are closing or broken, or who are gone for good."""
        agreements = self._mesh.agreements
        broken = self._reviewer.broken()
        return [a.peer for a in agreements.sealed if a not in agreements.active or a in broken]
