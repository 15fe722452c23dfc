"""A story of faults: work and damage together, then healing, and last the loss of a site.

Faults stay within what the code tolerates. Between two healings, rot and lost disks hit at most
d0 members of each cluster. Crashes, full disks and partitions hit anything. A lean cluster has a d0
of 0, so its members are damaged only after the healing, when its neighbors hold every fold.
"""

from collections.abc import Sequence

import trio

from p2pstore.code.layout.cycles import reserved
from p2pstore.code.parameters import Parameters
from p2pstore.lab.simulation.machine.site import Site
from p2pstore.lab.simulation.stories.auditor import check_promises
from p2pstore.lab.simulation.stories.lean import NETWORKS as LEAN_NETWORKS
from p2pstore.lab.simulation.stories.sparse import network_with_levels
from p2pstore.lab.simulation.world import World
from p2pstore.mesh.agreements.ledger import whole_cycles
from p2pstore.runtime import tasks

# Peers that are all linked, and the code of each. Every one survives the loss of a site.
NETWORKS = [
    [Parameters(2, 2, 1)] * 3,
    [Parameters(2, 3, 1)] * 3,
    [Parameters(2, 4, 2)] * 2,
    [Parameters(1, 2, 1), Parameters(2, 3, 2), Parameters(2, 2, 1)],
    [Parameters(3, 2, 1)] * 4,
]
FAULTS = [
    *("crash", "power cut") * 2,
    *("lost index", "rot", "unplug", "lost disk", "replace", "full", "partition"),
    *("I/O errors", "failing flushes", "hung disk"),
    *["relief"] * 6,
]
_REQUESTS = {
    "put": 16,
    "put if": 3,
    "crowd": 1,
    "delete": 6,
    "get": 6,
    "range": 2,
    "ls": 2,
    "sync": 1,
    "compact": 2,
}
_KEYS = 3
_STEPS = 7


async def work(world: World, site: Site, steps: int, addresses: Sequence[str] = ()) -> None:
    """One client's requests, with pauses. They are about `addresses`, or about any key."""
    rng = world.rng
    for _ in range(steps):
        await trio.sleep(rng.choice([0, 0, rng.uniform(0, 3)]))
        (kind,) = rng.choices([*_REQUESTS], [*_REQUESTS.values()])
        if await world.workload.request(site, kind, rng.choice(addresses) if addresses else ""):
            await trio.sleep(0.5)


async def disturb(world: World) -> None:
    while True:
        await trio.sleep(world.rng.expovariate(2))
        await world.strike(world.rng.choice(world.sites), world.rng.choice(world.faults(FAULTS)))


async def open_for_work(world: World) -> None:
    """Give each site keys, some in a spread bucket, and choose the members that faults may hit."""
    rng = world.rng
    for site in world.sites:
        world.add_keys(site, _KEYS)
        if rng.random() < 0.3:
            await site.client(world.trace).create_bucket("bucket", placement="spread")
            world.note("spread bucket", site.name)
        code, cycles = site.parameters, whole_cycles(site.ledger.agreements)
        alone = code.r - code.delta - reserved(site.id, cycles)
        site.weaken(rng.sample(site.disk_names, site.tolerance(alone)))


async def storm(world: World, levels: bool, *, lean: bool = False) -> None:
    rng = world.rng
    if levels:
        await world.build(network_with_levels(rng, lean=lean))
    else:
        await world.found(rng.choice(LEAN_NETWORKS if lean else NETWORKS))
    await open_for_work(world)
    world.switch.unruly = rng.choice([0.0, 0.03, 0.1])
    for site in world.sites:
        site.on_crash = world.inspect
    async with tasks.background() as faults:
        faults.start_soon(disturb, world)
        await tasks.gather(lambda site: work(world, site, _STEPS), [*world.sites, *world.sites])
    for site in world.sites:
        site.spare()
        site.on_crash = lambda: None
    world.check()
    await check_promises(world)
    await world.heal()
    await check_promises(world)
    if lean:
        await _damage_a_lean_site(world)
    await _lose_a_site(world)


async def _damage_a_lean_site(world: World) -> None:
    rng = world.rng
    site = rng.choice([site for site in world.sites if site.parameters.is_lean])
    site.weaken(site.disk_names)
    world.changing.append(site)
    for _ in range(rng.randint(1, 3)):
        await world.strike(site, rng.choice(["rot", "rot", "lost disk"]))
    await world.read_all(rng.choice(world.sites))
    await world.heal()
    world.changing.remove(site)
    await check_promises(world)


async def _lose_a_site(world: World) -> None:
    lost, reader = world.rng.sample(world.sites, 2)
    world.note("lost site", lost.name)
    lost.doom(0, power=False)
    for index in lost.disk_names:
        lost.unplug(index, for_good=True)
    await world.read_all(reader, lost.name)
    if world.rng.random() < 0.4:
        world.note("rebuilt site", lost.name)
        if world.rng.random() < 0.5:
            lost.lose_indexes()
        await lost.start()
        await lost.client(world.trace).replace_member()
        await world.check_healed()
