"""Keeps segments from being collected while an upload or a download is under way."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from p2pstore.errors import ChangedError, RefusedError
from p2pstore.objects.format.records import Extent
from p2pstore.runtime.signals import Signal
from p2pstore.wire.messages.objects import LEASE_SECONDS
from p2pstore.wire.messages.succession import Transfer

MAX_LEASES = 4096


class Claim(NamedTuple):
    """The room that a write takes in its bucket's quota. `key` is empty if it is not known."""

    bucket: str
    key: str
    size: int


@dataclass
class Lease:
    """One transfer's hold on segments, which lapses unless it is renewed."""

    expires: float
    reads: int | None
    """The sequence number of the version being downloaded."""
    spread: bool = False
    private: bool = False
    """Whether no client knows of it. It then ends with its request, and is not handed on."""
    extents: dict[int, Extent] = field(default_factory=dict)
    """What has been uploaded, by its offset in the object."""
    claim: Claim | None = None
    """What the upload is for, with its declared size or else as much as has arrived."""


class Leases:
    """One namespace's leases and holds, which keep the collector from segments that are in use.

    A *lease* spans requests and expires, since its client may vanish. A *hold* lasts for one block
    of code. Both are in memory only, so a restart ends every transfer. Expired leases are dropped
    when the live ones are next listed, which costs a pass over all of them.
    """

    def __init__(self, random_bytes: Callable[[int], bytes]) -> None:
        self.released: Signal[[]] = Signal()
        self._random_bytes = random_bytes
        self._leases: dict[bytes, Lease] = {}
        self._held: Counter[int] = Counter()

    def grant(
        self,
        reads: int | None = None,
        *,
        spread: bool = False,
        private: bool = False,
        claim: Claim | None = None,
    ) -> bytes:
        """Return the name of a new lease: on the version `reads`, or else for an upload.

        Raises a RefusedError if too many are live.
        """
        if len(self._leases) >= MAX_LEASES and len(self._live()) >= MAX_LEASES:
            raise RefusedError(f"{MAX_LEASES} large transfers are under way: wait for one to end")
        name = self._random_bytes(16)
        expires = trio.current_time() + LEASE_SECONDS
        self._leases[name] = Lease(expires, reads, spread, private, claim=claim)
        return name

    def renew(self, name: bytes) -> Lease:
        """Extend a lease and return it, or raise a ChangedError if it is gone."""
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
        """Keep these segments from being collected for the length of the block."""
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
        """Yield the leases that clients know of, for the next keeper to `take_over`."""
        for name, lease in self._leases.items():
            extents = tuple((offset, *extent) for offset, extent in lease.extents.items())
            if not lease.private:
                yield Transfer(owner, name, lease.reads, lease.spread, extents)

    def take_over(self, transfer: Transfer) -> None:
        """Go on with a transfer that began at the last keeper, unless too many leases are live."""
        extents = {extent[0]: extent[1:] for extent in transfer.extents}
        expires = trio.current_time() + LEASE_SECONDS
        if len(self._live()) < MAX_LEASES:
            self._leases[transfer.lease] = Lease(
                expires, transfer.reads, transfer.spread, extents=extents
            )

    def uploaded(self) -> set[int]:
        """Return the segments that hold data of uploads which have no key yet."""
        return {extent[0] for lease in self._live() for extent in lease.extents.values()}

    def claims(self) -> list[Claim]:
        """Return the claims of the uploads whose key is known."""
        return [lease.claim for lease in self._live() if lease.claim and lease.claim.key]

    def being_read(self) -> tuple[set[int], set[int]]:
        """Return the held segments, and the sequence numbers of the versions being downloaded."""
        return set(self._held), {lease.reads for lease in self._live() if lease.reads is not None}

    def _live(self) -> list[Lease]:
        now = trio.current_time()
        self._leases = {name: lease for name, lease in self._leases.items() if lease.expires > now}
        return list(self._leases.values())
