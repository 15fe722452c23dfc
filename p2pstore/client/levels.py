"""Changes a network's higher levels. The search runs here, so that it never holds up a peer."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from p2pstore.client.progress import follow
from p2pstore.client.session import Session
from p2pstore.client.transfer import Progress
from p2pstore.code.layout.compatibility import CompatibleGraph
from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.layout.cycles import Cycle, check_wishes
from p2pstore.code.parameters import Parameters
from p2pstore.errors import NotFoundError, P2PStoreError, RefusedError
from p2pstore.runtime import tasks
from p2pstore.wire.messages.control import Outstanding
from p2pstore.wire.messages.levels import Description, GetLayout, SetCycle

_CYCLES_AT_ONCE = 8
_NAMED = 5


@dataclass(frozen=True)
class Levels:
    """How many cycles were added and withdrawn, and the result. `notes` say what was left out."""

    added: int
    withdrawn: int
    hierarchies: Mapping[str, tuple[int, ...]]
    exposed: tuple[str, ...]
    """The peers that would not survive the loss of their whole site."""
    notes: tuple[str, ...] = ()


class _Network:
    """What the peers said of themselves. It is by id, since names can recur."""

    def __init__(self, described: Iterable[Description]) -> None:
        by_name = sorted(described, key=lambda d: (len(d.record.name), d.record.name))
        self.peers = {description.record.id: description for description in by_name}
        records = [description.record for description in self.peers.values()]
        sides = {(r.id, a.peer): a for r in records for a in r.agreements if not a.closing}
        mutual = {pair: side for pair, side in sides.items() if pair[::-1] in sides}
        codes = {
            r.id: Parameters(r.terms.k, r.terms.r, r.terms.delta, r.terms.indicators)
            for r in records
        }
        self.plain = Cooperation(codes, (pair for pair, side in mutual.items() if not side.cycle))
        cycles = {side.cycle: None for side in sides.values() if side.cycle}
        self.cycles = sorted(cycles, key=lambda cycle: max(map(max, cycle.levels)))

    def name(self, peer: str) -> str:
        return self.peers[peer].record.name if peer in self.peers else peer

    def fitting(self, cycles: Iterable[Cycle], floor: int = 0) -> Cooperation:
        graph = CompatibleGraph(self.plain.peers, self.plain.neighbors)
        for cycle in cycles:
            if not graph.objection(cycle, floor):
                graph.add(cycle)
        return self.plain.with_cycles(graph.cycles)

    @property
    def latency_ms(self) -> dict[frozenset[str], float]:
        return {
            frozenset((peer, other)): ms
            for peer, description in self.peers.items()
            for other, ms in description.delays.items()
            if other in self.plain.neighbors[peer]
        }


class Leveller:
    def __init__(self, session: Session, progress: Progress, patience: float) -> None:
        self._session = session
        self._progress = progress
        self._patience = patience

    async def reach(self, levels: int, floor: int, gamma: int) -> Levels:
        """Keep the cycles that fit these wishes, and add those that Algorithm 1 finds."""
        check_wishes(levels, floor, gamma)
        from p2pstore.code.layout.search import find_cycles  # networkx is slow to load.

        network = await self._look()
        low = (cycle for cycle in network.cycles if max(map(max, cycle.levels)) <= levels)
        kept = network.fitting(low, floor).cycles
        withdrawn = [cycle for cycle in network.cycles if cycle not in kept]
        network = await self._change(network, withdrawn, wanted=False)
        unfit = {peer: d.objection for peer, d in network.peers.items() if d.objection}
        base, latency_ms = network.fitting(network.cycles), network.latency_ms
        found = find_cycles(
            base, levels, floor=floor, gamma=gamma, latency_ms=latency_ms, unfit=unfit
        )
        network = await self._change(network, found.cycles, wanted=True)
        notes = [f"Left out: {why}." for why in unfit.values() if levels > 1]
        return _result(network, found.cycles, withdrawn, filter(None, (found.reason, *notes)))

    async def arrange(self, named: Sequence[Cycle]) -> Levels:
        """Leave the network with exactly these cycles, whose peers are given by name."""
        network = await self._look()
        ids = {network.name(peer): peer for peer in network.peers}
        if unknown := [peer for cycle in named for peer in cycle.peers if peer not in ids]:
            raise NotFoundError(f"there is no peer named {unknown[0]}: `status` lists the peers")
        # Checked by name, so that an error names the peers.
        codes = {name: network.plain.peers[peer] for name, peer in ids.items()}
        Cooperation(
            codes, ((network.name(a), network.name(b)) for a, b in network.plain.links), named
        )
        cycles = [cycle.renamed(ids.__getitem__) for cycle in named]
        withdrawn = [cycle for cycle in network.cycles if cycle not in cycles]
        network = await self._change(network, withdrawn, wanted=False)
        added = [cycle for cycle in cycles if cycle not in network.cycles]
        return _result(await self._change(network, added, wanted=True), added, withdrawn, ())

    async def _change(
        self, network: _Network, cycles: Sequence[Cycle], *, wanted: bool
    ) -> _Network:
        async def change(cycle: Cycle) -> str:
            try:
                await self._session.call(SetCycle(cycle, wanted))
            except P2PStoreError as error:
                return f"{cycle.renamed(network.name)}: {error}"
            return ""

        if failures := list(filter(None, await tasks.gather(change, cycles, _CYCLES_AT_ONCE))):
            raise RefusedError(
                f"{len(failures)} of {len(cycles)} cycles were not changed, so run this again "
                f"once the cause is gone. {failures[0]}"
            )
        await follow(self._outstanding, self._progress, self._patience)
        network = await self._look()
        if undone := [cycle for cycle in cycles if (cycle in network.cycles) != wanted]:
            raise RefusedError(
                f"the change to the cycle of {undone[0].renamed(network.name)} did not hold: check "
                "`status` on those peers, and run this again"
            )
        return network

    async def _describe(self) -> list[Description]:
        found: list[Description] = []
        while True:
            page = await self._session.call(GetLayout(found[-1].record.id if found else ""))
            found += page.peers
            if not page.more:
                return found

    async def _look(self) -> _Network:
        return _Network(await self._describe())

    async def _outstanding(self) -> Outstanding:
        described = await self._describe()
        work = [f"at {d.record.name}, {what}" for d in described for what in d.work]
        return Outstanding(tuple(work[:_NAMED]), sum(d.left for d in described))


def _result(
    network: _Network, added: Sequence[Cycle], withdrawn: Sequence[Cycle], notes: Iterable[str]
) -> Levels:
    now = network.fitting(network.cycles)
    hierarchies = {network.name(peer): now.hierarchy(peer) for peer in now.peers}
    exposed = (network.name(peer) for peer in now.peers if not now.survives_site_loss(peer))
    return Levels(len(added), len(withdrawn), hierarchies, tuple(exposed), tuple(notes))
