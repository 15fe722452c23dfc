"""What an operator does to a pool, at any moment of any story."""

from collections.abc import Callable
from contextlib import suppress
from random import Random

import trio

from p2pstore.client import disks
from p2pstore.client.transfer import no_progress
from p2pstore.errors import P2PStoreError
from p2pstore.lab.simulation.machine.site import Site
from p2pstore.wire.messages.disks import RemoveDisk

CHANGES = ["add disk", "remove disk"] * 2
_MAX_DISKS = 9
_PATIENCE_SECONDS = 5.0


async def change_disks(rng: Random, site: Site, change: str, trace: Callable[[str], None]) -> bool:
    """Begin to add or remove a disk, and return whether the peer said that it has."""
    with suppress(P2PStoreError), trio.move_on_after(_PATIENCE_SECONDS):
        if change == "remove disk":
            await site.session(trace).call(RemoveDisk(site.path_of(rng.choice(site.disk_names))))
            return True
        if len(site.disk_names) < _MAX_DISKS:
            await site.client(trace).add_disk(site.path_of(site.unused_disk_name()))
            return True
    return False


async def settle(site: Site, seconds: float, trace: Callable[[str], None]) -> None:
    """Wait until a pool is balanced, and its leaving disks are gone."""
    if site.is_pool:
        await disks.settle(site.session(trace), "", no_progress, seconds)
