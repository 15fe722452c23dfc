"""Keeps segments from being collected while an upload or a download is under way."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import trio

from p2pstore.errors import ChangedError, RefusedError
from p2pstore.objects.format.records import Extent
from p2pstore.runtime.signals import Signal
from p2pstore.wire.messages.objects import LEASE_SECONDS
from p2pstore.wire.messages.succession import Transfer

MAX_LEASES = 4096


@dataclass
class Lease:
    expires: float
    reads: int | None
    """The sequence number of the version being downloaded."""
    spread: bool = False
    private: bool = False
    """No client knows of it, so it ends with its request and is not handed on."""
    extents: dict[int, Extent] = field(default_factory=dict)
    """What has been uploaded, by its offset in the object."""


class Leases:
    def __init__(self, random_bytes: Callable[[int], bytes]) -> None:
        self.released: Signal[[]] = Signal()
        self._random_bytes = random_bytes
        self._leases: dict[bytes, Lease] = {}
        self._held: Counter[int] = Counter()

    def grant(
        self, reads: int | None = None, *, spread: bool = False, private: bool = False
    ) -> bytes:
        if len(self._leases) >= MAX_LEASES and len(self._live()) >= MAX_LEASES:
            raise RefusedError(f"{MAX_LEASES} large transfers are under way: wait for one to end")
        name = self._random_bytes(16)
        self._leases[name] = Lease(trio.current_time() + LEASE_SECONDS, reads, spread, private)
        return name

    def renew(self, name: bytes) -> Lease:
        lease = self._leases.get(name)
        if lease is None:
            raise ChangedError("the peer restarted or the transfer timed out: start it again")
        lease.expires = trio.current_time() + LEASE_SECONDS
        return lease

    def release(self, name: bytes) -> None:
        if self._leases.pop(name, None):
            self.released.emit()

    @contextmanager
    def holding(self, segments: Iterable[int]) -> Iterator[None]:
        """Keep these segments for the length of one request."""
        held = set(segments)
        self._held.update(held)
        try:
            yield
        finally:
            for segment in held:
                assert self._held[segment] > 0
                self._held[segment] -= 1
                if not self._held[segment]:
                    del self._held[segment]

    def export(self, owner: str) -> Iterator[Transfer]:
        for name, lease in self._leases.items():
            extents = tuple((offset, *extent) for offset, extent in lease.extents.items())
            if not lease.private:
                yield Transfer(owner, name, lease.reads, lease.spread, extents)

    def take_over(self, transfer: Transfer) -> None:
        """Go on with a transfer that began at the namespace's last keeper."""
        extents = {extent[0]: extent[1:] for extent in transfer.extents}
        expires = trio.current_time() + LEASE_SECONDS
        if len(self._live()) < MAX_LEASES:
            self._leases[transfer.lease] = Lease(
                expires, transfer.reads, transfer.spread, extents=extents
            )

    def uploaded(self) -> set[int]:
        """The segments of uploads that have no key yet."""
        return {extent[0] for lease in self._live() for extent in lease.extents.values()}

    def being_read(self) -> tuple[set[int], set[int]]:
        """Segments, and versions by their sequence number."""
        return set(self._held), {lease.reads for lease in self._live() if lease.reads is not None}

    def _live(self) -> list[Lease]:
        now = trio.current_time()
        self._leases = {name: lease for name, lease in self._leases.items() if lease.expires > now}
        return list(self._leases.values())
