"""Says how much more this peer can store with full protection, and warns before it is full."""

from collections.abc import Iterator

from p2pstore.cluster.api import Healths, LendingTerms
from p2pstore.cluster.capacity import forecast
from p2pstore.cluster.capacity.lending import Budget, Lender
from p2pstore.cluster.capacity.meter import Meter
from p2pstore.cluster.rows.index import RowIndex
from p2pstore.cluster.rows.scanner import Scan, Scanner
from p2pstore.cluster.rows.shape import Shape
from p2pstore.mesh.mesh import Mesh
from p2pstore.model import codec
from p2pstore.model.sizes import format_size
from p2pstore.wire.messages.cluster import Offer
from p2pstore.wire.messages.control import DISKS, Capacity, SiteRoom, describe_limit

_WARN_SHARE = 0.8


class Outlook:
    """Implements `api.Space`. It asks no other peer: their offers come with their health."""

    def __init__(
        self,
        mesh: Mesh,
        shape: Shape,
        index: RowIndex,
        scanner: Scanner,
        meter: Meter,
        lender: Lender,
    ) -> None:
        self._agreements = mesh.agreements
        self._name = mesh.directory.name
        self._shape = shape
        self._index = index
        self._scanner = scanner
        self._meter = meter
        self._lender = lender

    def set_terms(self, terms: LendingTerms) -> None:
        self._lender.set_terms(terms)

    async def offer(self, asker: str) -> Offer | None:
        """Return what this site can still take for `asker`, or None if it folds nothing for it."""
        if not ((agreement := self._agreements.get(asker)) and agreement.takes):
            return None
        await self._meter.look()
        return codec.replace(self._lender.offer(asker), doubt=self._doubt())

    async def capacity(self, health: Healths) -> Capacity:
        await self._meter.look()
        lender, code = self._lender, self._shape.parameters
        budget, zones = lender.budget(), self._index.widths.zones(self._shape.id)
        free, pieces = forecast.FreeRows(zones, lender.block), sum(zone.taken for zone in zones)
        own = forecast.rows_that_fit(budget.stores, free, own=True) * code.k * lender.block
        sites = [SiteRoom(self._shape.name, own, DISKS, self._doubt())]
        helpers = (agreement.peer for agreement in self._agreements.active if agreement.gives)
        sites += sorted((self._site(peer, health, pieces) for peer in helpers), key=_by_name)
        least = min((s for s in sites if s.free_bytes is not None), key=_by_room)
        kept = lender.kept_room(budget)
        lendable = min(
            forecast.parity_room(budget.stores), budget.lendable, kept.spare + kept.parity
        )
        capacity = Capacity(
            free_bytes=_by_room(least),
            limited_by=least.name,
            cause=least.cause,
            unknown=tuple(f"{site.name} {site.doubt}" for site in sites if site.doubt),
            sites=tuple(sites),
            lent_bytes=code.r * budget.widths.lent,
            shared_bytes=code.r * budget.widths.shared,
            lendable_bytes=int(code.r * lendable),
            lend_limit_bytes=budget.lend_bytes,
            keep_bytes=budget.keep_bytes,
            refusing=tuple(sorted(map(self._name, lender.refusals()))),
        )
        return codec.replace(capacity, warnings=tuple(self._warnings(capacity, budget)))

    def _doubt(self) -> str:
        if not self._meter.answered:
            return "has a disk that does not tell its room"
        return "" if self._scanner.state is Scan.DONE else "has yet to scan its disks"

    def _site(self, peer: str, health: Healths, pieces: int) -> SiteRoom:
        """Return what a helper offers, less the folds that it is owed, which come first."""
        name, answer = self._name(peer), health.get(peer)
        if not answer:
            return SiteRoom(name, doubt="does not answer")
        if not (offer := answer.offer):
            return SiteRoom(name, doubt="does not tell its room, and may need an upgrade")
        if offer.doubt:
            return SiteRoom(name, doubt=offer.doubt)
        rows = max(0, offer.rows - max(0, pieces - offer.held))
        return SiteRoom(name, rows * self._shape.k * self._lender.block, offer.cause)

    def _warnings(self, capacity: Capacity, budget: Budget) -> Iterator[str]:
        if not budget.stores:
            return
        code, widths, refusals = self._shape.parameters, budget.widths, self._lender.refusals()
        is_own = capacity.sites[0].free_bytes == capacity.free_bytes
        if is_short := _is_nearly_full(widths.own_bytes, capacity.free_bytes):
            amount = format_size(capacity.free_bytes)
            room = f"only {amount} more" if capacity.free_bytes else "nothing more"
            remedy = "delete something, or add a disk" if is_own else "see `capacity` there"
            yield (
                f"it can store {room} with full protection, "
                f"{describe_limit(capacity.limited_by, capacity.cause)}: {remedy}"
            )
        used = code.k * widths.own + code.r * widths.parity
        left = code.n * forecast.room_alone(budget.stores, 0)
        are_full = used > 0 and _is_nearly_full(used, left)
        if are_full and not (is_short and is_own):
            yield f"its disks are {used / (used + left):.0%} full: add a disk"
        lent, lendable = capacity.lent_bytes, capacity.lendable_bytes
        if lent and _is_nearly_full(lent, lendable) and not (refusals or are_full):
            yield (
                f"it can lend only {format_size(lendable)} more to its neighbors, beyond the "
                f"{format_size(lent)} that they have: see `capacity`"
            )
        for name, why in sorted((self._name(peer), why) for peer, why in refusals.items()):
            yield f"it refuses to protect new data of {name}, since it {why}: see `capacity`"


def _is_nearly_full(used: float, free: float) -> bool:
    return used >= _WARN_SHARE * (used + free)


def _by_name(site: SiteRoom) -> str:
    return site.name


def _by_room(site: SiteRoom) -> int:
    return site.free_bytes or 0
