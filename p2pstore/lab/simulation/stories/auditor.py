"""Holds what the peers say against what the oracle finds on their disks."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from p2pstore.errors import CorruptError, IncompleteError, P2PStoreError
from p2pstore.lab.simulation.checks.excuses import Excuse
from p2pstore.lab.simulation.checks.model import ViolationError
from p2pstore.lab.simulation.checks.oracle import Contents, Shard
from p2pstore.lab.simulation.machine.site import Site
from p2pstore.lab.simulation.world import World
from p2pstore.mesh.agreements.ledger import equations
from p2pstore.names import Address
from p2pstore.wire.messages.control import Status


async def check_promises(world: World) -> None:
    """Wherever `status --check` passes, each loss that it promises to survive is survivable.

    No client may be writing, and no fault may strike meanwhile.
    """
    for site in world.sites:
        site.spare()
        site.cure()
    for site in world.sites:
        with suppress(P2PStoreError):
            status = await site.client(world.trace).status()
            world.note("status fails" if status.problems else "status passes", site.name)
            if status.problems:
                world.trace(f"    {status.problems}")
            elif any(other.rotten for other in world.sites):
                world.model.excused[Excuse.ROT] += 1
            else:
                _check_promise(world, site, status)


def _check_promise(world: World, site: Site, status: Status) -> None:
    shards = world.oracle.shards([other for other in world.sites if other.running])
    if status.pool:
        _check_alone(world, site, status)
    for what, is_lost in _promised_losses(world, site, status):
        left = [shard for shard in shards if not is_lost(shard)]
        for owner in world.kept_by(site):
            contents = world.oracle.contents(left, world.ids[owner])
            for address in world.workload.addresses_of(owner):
                name = _name(address)
                readable = contents.whole and name not in contents.lost
                if not (readable and world.model.allows(address, contents.values.get(name))):
                    raise ViolationError(
                        f"status passes at {site.name}, and {address} would not survive {what}"
                    )
        world.events["promise checked"] += 1


def _check_alone(world: World, site: Site, status: Status) -> None:
    """No row has more shards on the disks that a pool says it can lose alone than it can mend."""
    rows: dict[int, Counter[int]] = defaultdict(Counter)
    for shard in world.oracle.shards([site]):
        rows[shard.header.row][shard.disk] += 1
    for row, held in rows.items():
        taken = sum(count for _, count in held.most_common(status.tolerance[0]))
        if taken > status.hierarchy[0]:
            raise ViolationError(f"{site.name} overstates how many disks its row {row} can lose")


def _promised_losses(
    world: World, site: Site, status: Status
) -> Iterator[tuple[str, Callable[[Shard], bool]]]:
    rng, names = world.rng, site.disk_names
    names = [int(d.path.rpartition("/")[2]) for d in status.disks if d.state != "missing"] or names
    disks = rng.sample(names, min(len(names), status.tolerance[-1]))
    yield f"the loss of its disks {disks}", lambda s: s.site is site and s.disk in disks
    if equations(site.ledger.agreements, ()) >= site.parameters.k:
        for lost in world.sites:
            yield f"the loss of {lost.name}", partial(_is_at, lost)


def _is_at(site: Site, shard: Shard) -> bool:
    return shard.site is site


async def check_readable(world: World, *, tolerable: bool) -> list[str]:
    """Whatever the oracle can recover is read, and no answer is wrong. Returns what is not read.

    If the damage is `tolerable`, every protected write must be there. The network must be calm.
    """
    unread = []
    for address in world.workload.addresses:
        reader = world.rng.choice([site for site in world.sites if site.running])
        before = _contents(world, address)
        try:
            await world.workload.read(reader, address)
        except CorruptError as error:
            raise ViolationError(f"{address} reads as corrupt: {error}") from error
        except P2PStoreError as error:
            world.note("unreadable", f"{address} via {reader.name}: {error}")
            unread.append(address)
            await _check_refusal(world, reader, address, error, before, tolerable)
    return unread


async def _check_refusal(
    world: World,
    reader: Site,
    address: str,
    error: P2PStoreError,
    before: Contents,
    tolerable: bool,
) -> None:
    after, name = _contents(world, address), _name(address)
    value = after.values.get(name)
    if tolerable and world.model.is_protected(address) and name in after.lost:
        raise ViolationError(f"{address} was protected, and is lost: {error}")
    unlisted = not (before.whole and after.whole) or "nobody can list" in str(error)
    excused = isinstance(error, IncompleteError) and unlisted
    if (
        value is not None
        and value == before.values.get(name)
        and world.model.is_surely(address, value)
    ):
        with suppress(P2PStoreError):
            if excused and await reader.client(world.trace).get(address, allow_stale=True) == value:
                world.model.excused[Excuse.GAP] += 1
                return
        raise ViolationError(f"{address} can be recovered, and cannot be read: {error}")
    if tolerable and world.model.is_protected(address) and not excused:
        raise ViolationError(f"{address} was protected, and cannot be read: {error}")


def _contents(world: World, address: str) -> Contents:
    shards = world.oracle.shards([site for site in world.sites if site.running])
    return world.oracle.contents(shards, world.ids[Address.parse(address).peer])


def _name(address: str) -> tuple[str, str]:
    parsed = Address.parse(address)
    return parsed.bucket, parsed.key
