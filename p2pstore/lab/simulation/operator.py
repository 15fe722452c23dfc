"""What an operator does to a pool, at any moment of any story."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from random import Random

import trio

from p2pstore.client import disks
from p2pstore.client.progress import follow
from p2pstore.client.transfer import no_progress
from p2pstore.code import pooling
from p2pstore.errors import InvalidError, NotFoundError, P2PStoreError, RefusedError
from p2pstore.lab.simulation.machine.site import Site
from p2pstore.wire.messages.disks import FollowRecode, Recode, RemoveDisk

CHANGES = [*["add disk", "remove disk"] * 2, "recode"]
_MAX_DISKS = 9
_MAX_SLOTS = 9
_PATIENCE_SECONDS = 5.0


async def change_disks(rng: Random, site: Site, change: str, trace: Callable[[str], None]) -> bool:
    """Begin one of the `CHANGES`, and return whether the peer said that it has."""
    with suppress(P2PStoreError), trio.move_on_after(_PATIENCE_SECONDS):
        if change == "remove disk":
            await site.session(trace).call(RemoveDisk(site.path_of(rng.choice(site.disk_names))))
            return True
        if change == "recode":
            return await _recode(rng, site, trace)
        if len(site.disk_names) < _MAX_DISKS:
            await site.client(trace).add_disk(site.path_of(site.unused_disk_name()))
            return True
    return False


async def _recode(rng: Random, site: Site, trace: Callable[[str], None]) -> bool:
    """Ask for a larger code that survives no fewer disks, since the faults are chosen by that."""
    old, count = site.parameters, len(site.disk_names)
    k, r, delta = (
        old.k + rng.randint(0, 1),
        old.r + rng.randint(0, 2),
        old.delta + rng.randint(0, 1),
    )
    survived = pooling.tolerance(old.n, old.r - old.delta, count)
    if (
        not site.may_recode
        or k + r > _MAX_SLOTS
        or pooling.tolerance(k + r, r - delta, count) < survived
    ):
        return False
    site.asked_to_recode = True
    await site.session(trace).call(Recode(k, r, delta))
    return True


async def finish_recoding(site: Site, seconds: float, trace: Callable[[str], None]) -> None:
    """Wait until any change of code has been made or called off."""
    if site.asked_to_recode:
        with suppress(InvalidError, RefusedError):
            await follow(partial(site.session(trace).call, FollowRecode()), no_progress, seconds)


async def settle(site: Site, seconds: float, trace: Callable[[str], None]) -> None:
    """Wait until a pool is balanced, and its leaving disks are gone."""
    if site.is_pool:
        await disks.settle(site.session(trace), "", no_progress, seconds)


async def write_off_missing(site: Site, trace: Callable[[str], None]) -> None:
    """Remove each disk that is gone for good, as `status` advises, without waiting for that."""
    for disk in await site.client(trace).disks() if site.is_pool else ():
        if disk.state == "missing":
            with suppress(NotFoundError):  # An earlier removal of it has just ended.
                await site.session(trace).call(RemoveDisk(disk.path, force=True))
