"""A story of one calamity: clients work, it strikes, and an operator mends what can be mended.

Whatever happened, there must be a way out: rebuilds end by themselves, what is lost is named, and
once that is given up every peer is whole again.
"""

from contextlib import suppress

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.parameters import Parameters
from p2pstore.errors import P2PStoreError
from p2pstore.lab.simulation import operator
from p2pstore.lab.simulation.checks.model import ViolationError
from p2pstore.lab.simulation.machine.site import Site
from p2pstore.lab.simulation.stories import storm
from p2pstore.lab.simulation.stories.auditor import check_promises, check_readable
from p2pstore.lab.simulation.stories.calamities import CALAMITIES, Calamities
from p2pstore.lab.simulation.stories.lean import NETWORKS as LEAN_NETWORKS
from p2pstore.lab.simulation.stories.sparse import network_with_levels
from p2pstore.lab.simulation.world import World
from p2pstore.runtime import tasks

# In the first, two lost sites need a joint solve. In the ring, not all who share parity are linked.
_WIDE = [Parameters(2, 3, 2)] * 4
_RING = Cooperation(
    {f"p{n}": Parameters(2, 2, 1) for n in range(1, 5)},
    [(f"p{n}", f"p{n % 4 + 1}") for n in range(1, 5)],
)
_STEPS = 2
_REBUILD_SECONDS = 100.0
_HOPELESS_SECONDS = 15.0


async def ordeal(world: World, levels: bool, name: str = "", *, lean: bool = False) -> None:
    """The calamity is the one of this `name`, or else any."""
    rng = world.rng
    name = name or rng.choice([*CALAMITIES])
    if lean and not levels:
        await world.found(rng.choice(LEAN_NETWORKS))
    elif name == "two sites lost" and not levels and rng.random() < 0.5:
        await world.found(_WIDE)
    elif levels or rng.random() < 0.15:
        await world.build(network_with_levels(rng, lean=lean) if levels else _RING)
    else:
        await world.found(rng.choice([*storm.NETWORKS, storm.NETWORKS[0], _WIDE]))
    await storm.open_for_work(world)
    for site in world.sites:
        for address in world.workload.addresses_of(site.name)[:2]:
            await world.workload.request(site, "put", address)
    for site in world.sites:  # A home from before a change of code cannot be served.
        site.may_recode = name not in ("rollback", "copied home")
    await world.perhaps_recode()
    await tasks.gather(lambda site: storm.work(world, site, _STEPS), world.sites)
    world.check()
    calamities = Calamities(world)
    world.note(name, "")
    world.changing += world.sites
    await CALAMITIES[name](calamities)
    await _mend(world, calamities.tolerable)
    await world.heal()
    await check_promises(world)


async def _mend(world: World, tolerable: bool) -> None:
    world.note("mend", "")
    await world.calm()
    await world.reconnect()
    for site in world.sites:
        await site.client(world.trace).replace_member(wait=False)
        await operator.write_off_missing(site, world.trace)
    await check_promises(world)
    for site in world.sites:
        await _rebuild(world, site, tolerable)
    world.workload.rolled_back.clear()
    unread = await check_readable(world, tolerable=tolerable)
    for site in world.sites:  # What is lost must not drag down what is written now.
        for address in world.workload.addresses_of(site.name)[2:] * (3 if unread else 1):
            await world.workload.request(site, "put", address)
    await check_promises(world)
    unread = [address for address in unread if not address.endswith("/2")]
    for site in world.sites:
        await _give_up(world, site, unread, tolerable)


async def _rebuild(world: World, site: Site, tolerable: bool) -> None:
    """Past what the code tolerates, some work may have to wait until losses are given up."""
    try:
        await world.workload.sync(site, _REBUILD_SECONDS if tolerable else _HOPELESS_SECONDS)
    except P2PStoreError as error:
        if tolerable:
            raise ViolationError(f"the rebuild of {site.name} never ends: {error}") from error
        world.note("rebuild waits", f"at {site.name}: {error}")


async def _give_up(world: World, site: Site, unread: list[str], tolerable: bool) -> None:
    client, owners = site.client(world.trace), world.kept_by(site)
    lost = [address for address in unread if address.partition(":")[0] in owners]
    if lost and not (await client.status()).problems:
        raise ViolationError(f"status passes at {site.name}, and {lost[0]} cannot be read")
    if lost and not (await client.scrub()).unreadable:
        raise ViolationError(f"scrub passes at {site.name}, and {lost[0]} cannot be read")

    async def give_up() -> None:
        listed = await client.give_up()
        if unnamed := [a for a in lost if not (a in listed.objects or listed.table_count)]:
            with suppress(P2PStoreError):
                await world.workload.read(site, unnamed[0])
                return
            raise ViolationError(f"{unnamed[0]} cannot be read, and is not named as lost")
        if listed.object_count or listed.table_count or listed.segments:
            try:
                listed = await client.give_up(confirm=True)
            finally:
                for owner in owners if not listed.doubts else ():
                    named = listed.objects, listed.older, listed.table_count
                    world.note_given_up(owner, *named, tolerable)

    await world.insist(give_up)
