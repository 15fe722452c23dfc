"""The large faults, and the operators' mistakes. Nothing is settled before one strikes."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial

import trio

from p2pstore.code.parameters import Parameters
from p2pstore.errors import P2PStoreError
from p2pstore.home.invitation import Invitation
from p2pstore.lab.simulation import operator
from p2pstore.lab.simulation.checks.model import ViolationError
from p2pstore.lab.simulation.machine.site import Site
from p2pstore.lab.simulation.stories import storm
from p2pstore.lab.simulation.stories.auditor import check_promises, check_readable
from p2pstore.lab.simulation.world import World
from p2pstore.runtime import tasks
from p2pstore.wire.messages.control import Join

_STEPS = 3


class Calamities:
    """After each, every site that is left is running, though some may lack members or data."""

    def __init__(self, world: World) -> None:
        self.tolerable = True
        """Whether the code promises that every protected write has survived."""
        self._world = world
        self._rng = world.rng

    async def lose_in_a_write(self) -> None:
        """One neighbor is slow, so that the others are ahead of it."""
        world, site = self._world, self._rng.choice(self._world.sites)
        world.switch.cut.add(frozenset({site.place, world.other(site).place}))
        async with tasks.background() as nursery:
            for _ in range(self._rng.randint(1, 3)):
                nursery.start_soon(self._write, site, world.workload.addresses_of(site.name))
            await trio.sleep(self._rng.choice([0.01, 0.2, 2]) * self._rng.random())
            world.lose(site)
        await self._replace(site)

    async def lose_while_owing(self) -> None:
        world, site = self._world, self._rng.choice(self._world.sites)
        others = [other for other in world.sites if other is not site]
        for other in self._rng.sample(others, self._rng.choice([1, 1, len(others)])):
            other.doom(0, power=False)
        for _ in range(self._rng.randint(1, 3)):
            await self._write(site, world.workload.addresses_of(site.name))
        if self._rng.random() < 0.3:  # Later writes may overtake those that are owed.
            await tasks.gather(Site.start, others)
            await self._write(site, world.workload.addresses_of(site.name))
        world.lose(site)
        await self._replace(site)

    async def lose_in_a_storm(self) -> None:
        site = self._rng.choice(self._world.sites)
        await self._in_a_storm(lambda: self._world.lose(site))
        await self._replace(site)

    async def lose_two(self) -> None:
        world = self._world
        if len(world.sites) < 3:
            return await self.lose_in_a_storm()
        first, second = self._rng.sample(world.sites, 2)
        self.tolerable = False
        await self._in_a_storm(lambda: world.lose(first))
        if self._rng.random() < 0.5:
            world.lose(second)
            await self._look()
            await self._restore(first)
        else:
            await self._restore(first)
            await trio.sleep(self._rng.expovariate(5))
            world.lose(second)
            await self._look()
        return await self._restore(second)

    async def lose_homes(self) -> None:
        """The disks and the kits are left. Even the writes that warned must come back."""
        world = self._world
        homeless = self._rng.sample(world.sites, self._rng.choice([1, *[len(world.sites)] * 2]))

        def strike() -> None:
            for site in homeless:
                site.lose_home()
                world.sites.remove(site)

        await self._in_a_storm(strike)
        await world.calm()
        for site in homeless:
            world.relieve(site)
            world.note("restore from a kit", site.name)
            await world.insist(partial(site.restore_from_kit, world.secret))
            world.sites.append(site)
            await site.start()
            await self._write(site, world.workload.addresses_of(site.name))
        await self._look()

    async def damage(self) -> None:
        """More than d0 members of one site, and in some seeds of its helpers too."""
        world, rng = self._world, self._rng
        victims = rng.sample(world.sites, rng.choice([1, 1, 2, len(world.sites)]))
        self.tolerable = len(victims) == 1

        def strike() -> None:
            for site in victims:
                code, disks = site.parameters, site.disk_names
                least = site.tolerance(code.r - code.delta) + (site is victims[0])
                members = rng.sample(disks, rng.randint(least, len(disks)))
                world.note("lost members", f"{members} of {site.name}")
                for member in members:
                    site.unplug(member, for_good=True)
                world.model.forfeit(world.workload.addresses)
                if rng.random() < 0.4:
                    site.doom(0, power=False)
                    site.lose_indexes()

        await self._in_a_storm(strike)
        await self._look()

    async def lose_parity(self) -> None:
        """A site is only switched off, and meanwhile a neighbor's parity disks are replaced."""
        world = self._world
        if world.pools:  # No disk of a pool has parity alone.
            return await self.damage()
        await world.sync()
        site = self._rng.choice(world.sites)
        helper, self.tolerable = world.other(site), False
        world.lose(site, "switched off")
        for member in range(helper.parameters.k, helper.parameters.n):
            helper.unplug(member, for_good=True)
        await helper.client(world.trace).replace_member(wait=False)
        await trio.sleep(self._rng.uniform(0, 8))
        await self._look()
        heir = self._rng.choice(world.sites)
        with suppress(P2PStoreError):
            await heir.client(world.trace).evict(site.name, timeout=30)
        if not _has_evicted(heir, site):
            site.switched_off = False
            world.sites.append(site)
        await world.calm()
        if unread := await check_readable(world, tolerable=False):
            raise ViolationError(f"no disk of its own was lost, and {unread[0]} cannot be read")
        return None

    async def roll_back(self) -> None:
        world, rng, site = self._world, self._rng, self._rng.choice(self._world.sites)
        if rng.random() < 0.5:
            site.doom(0, power=False)
        snapshot = site.snapshot()
        await site.start()
        for _ in range(2):  # The second round reuses the rows that the first has freed.
            if world.pools:
                await world.strike(site, rng.choice(operator.CHANGES))
            await tasks.gather(lambda each: storm.work(world, each, _STEPS), [site, *world.sites])
            await world.sync()
        every = site.disk_names
        home, members = rng.choice(
            [
                (True, every),
                (True, every),
                (True, ()),
                (False, every),
                (False, rng.sample(every, min(2, len(every)))),
            ]
        )

        def strike() -> None:
            world.note("rolled back", f"{site.name}: {'the home and ' * home}members {[*members]}")
            site.doom(0, power=False)
            site.roll_back(snapshot, home=home, members=members)
            world.workload.rolled_back.add(site.name)
            world.model.forfeit(world.workload.addresses)

        if rng.random() < 0.5:
            await self._in_a_storm(strike)
        else:
            strike()
        if rng.random() < 0.3:
            world.switch.isolated.add(site.place)
        await site.start()
        await check_promises(world)
        await tasks.gather(lambda each: storm.work(world, each, _STEPS), [site, *world.sites])
        world.switch.isolated.clear()
        await self._look()

    async def copy_home(self) -> None:
        """The copy is served for a while, and thrown away. The two write different keys."""
        world, rng, site = self._world, self._rng, self._rng.choice(self._world.sites)
        first, *rest = world.workload.addresses_of(site.name)
        (copy := world.machine()).receive_copy(site)
        if hidden := rng.random() < 0.7:
            world.switch.isolated.add(site.place)
        await copy.start()
        world.note("copy served" if copy.running else "copy refused", site.name)
        if copy.running and not hidden:
            raise ViolationError(f"a copy of {site.name} was served beside it")
        others = [other for other in world.sites if other is not site]
        theirs = [a for other in others for a in world.workload.addresses_of(other.name)]
        async with tasks.nursery() as nursery:
            nursery.start_soon(storm.work, world, rng.choice(others), _STEPS, theirs)
            for _ in range(rng.randint(1, 2)):
                nursery.start_soon(self._write, site, rest)
                nursery.start_soon(self._write, copy, [first])
        await trio.sleep(rng.uniform(0, 5))
        if copy.running:
            await world.workload.sync(copy, 60, [first])
        if copy.running and rng.random() < 0.5:
            world.switch.isolated.clear()
            await world.calm()
            complaint = f"two daemons go on serving as {site.name}"
            await world.until(lambda: not (site.running and copy.running), complaint)
        copy.switched_off = True
        copy.doom(0, power=False)
        for _ in range(rng.randint(0, 2)):
            await self._write(site, rest)
        world.switch.isolated.clear()
        await world.calm()
        if hidden:
            await world.until(lambda: site.fenced > 0, f"{site.name} never heard of its copy")
        await self._look()

    async def usurp(self) -> None:
        """The old daemon is only cut off, and goes on writing while it is restored or evicted."""
        world, old = self._world, self._rng.choice(self._world.sites)
        addresses = world.workload.addresses_of(old.name)

        async def write_on() -> None:
            await world.workload.put_at_replaced(old, self._rng.choice(addresses))

        world.note("cut off", old.name)
        world.switch.isolated.add(old.place)
        world.sites.remove(old)
        world.model.forfeit(addresses)
        async with tasks.nursery() as nursery:
            nursery.start_soon(write_on)
            await self._replace(old)
        async with tasks.nursery() as nursery:
            nursery.start_soon(write_on)
            await trio.sleep(self._rng.uniform(0, 2))
            world.switch.isolated.clear()
            await world.calm()
            await write_on()
        await world.until(lambda: old.retired, f"the old daemon of {old.name} was never fenced off")

    async def unlink_host(self) -> None:
        """A newcomer with few links is a neighbor of a spread bucket, is unlinked, and is lost."""
        world, rng, site = self._world, self._rng, self._rng.choice(self._world.sites)
        client, host = site.client(world.trace), world.machine()
        host.found("host", Parameters(2, 2, 1), world.secret)
        await host.start()
        linked = dict.fromkeys([site, rng.choice(world.sites)])
        await host.session(world.trace).call(Join(site.address, tuple(s.name for s in linked)))
        world.sites.append(host)
        await client.create_bucket("bucket", placement="spread")
        await world.sync()
        for address in world.workload.addresses_of(site.name) * 2:
            await world.workload.request(site, "put", address)
        await check_promises(world)
        for other in linked:
            asker, named = rng.sample([other, host], 2)
            await asker.client(world.trace).unlink(named.name, timeout=60)
            await check_promises(world)
        await world.sync()
        world.lose(host)
        await self._look()

    async def _write(self, site: Site, addresses: Sequence[str]) -> None:
        kind = self._rng.choice(["put", "put", "put", "put", "delete", "crowd"])
        await self._world.workload.request(site, kind, self._rng.choice(addresses))

    async def _in_a_storm(self, strike: Callable[[], None]) -> None:
        """Strike at any instant, while clients work and lesser faults come and go."""
        world = self._world
        world.switch.unruly = self._rng.choice([0.0, 0.03, 0.1])
        async with tasks.nursery() as clients:
            for site in [*world.sites, *world.sites]:
                clients.start_soon(storm.work, world, site, _STEPS)
            with trio.move_on_after(self._rng.choice([0.05, 1, 4]) * self._rng.random()):
                await storm.disturb(world)
            strike()
        await check_promises(world)

    async def _look(self) -> None:
        """With the lesser faults ended, and nothing mended yet."""
        world = self._world
        await world.calm()
        await check_promises(world)
        await world.reconnect()
        await check_readable(world, tolerable=self.tolerable)
        await check_promises(world)

    async def _replace(self, lost: Site) -> None:
        await self._look()
        if len(self._world.sites) > 1 and self._rng.random() < 0.25:
            await self._evict(lost)
            return
        await self._restore(lost)
        if self._rng.random() < 0.25:
            await trio.sleep(self._rng.expovariate(10))
            self._world.lose(again := self._world.sites[-1], "lost while being restored")
            await self._restore(again)

    async def _restore(self, lost: Site) -> None:
        world, site = self._world, self._world.machine()
        world.note("restore", lost.name)

        async def restore() -> None:
            inviter = world.other(lost)
            if not any(other.running for other in world.sites):  # The storm has left none up.
                await inviter.start()
            await site.restore(lost.name, Invitation(world.secret, inviter.address))

        await world.insist(restore)
        world.sites.append(site)
        world.changing.append(site)
        await site.start()
        for _ in range(self._rng.randint(0, 2)):
            await self._write(site, world.workload.addresses_of(site.name))

    async def _evict(self, lost: Site) -> None:
        world, heir = self._world, self._world.other(lost)
        client = heir.client(world.trace)
        world.note("evict", lost.name)
        try:
            await client.evict(lost.name, timeout=60)
        except P2PStoreError as error:
            if _has_evicted(heir, lost):
                raise
            world.note("evict refused", str(error))
            try:
                done = await client.evict(lost.name, give_up=True, timeout=60)
            except P2PStoreError:  # Nothing is given up while a missing member may have it.
                replaced = [await s.client(world.trace).replace_member() for s in world.sites]
                if not any(each.members for each in replaced):
                    raise
                done = await client.evict(lost.name, give_up=True, timeout=60)
            world.note_given_up(lost.name, done.lost, done.older, done.lost_tables, self.tolerable)


def _has_evicted(heir: Site, site: Site) -> bool:
    return bool(heir.peer and heir.peer.mesh.directory.departures.is_final(site.id))


CALAMITIES: dict[str, Callable[[Calamities], Awaitable[None]]] = {
    "site lost in a write": Calamities.lose_in_a_write,
    "site lost while it owes": Calamities.lose_while_owing,
    "site lost in a storm": Calamities.lose_in_a_storm,
    "two sites lost": Calamities.lose_two,
    "homes lost": Calamities.lose_homes,
    "heavy damage": Calamities.damage,
    "parity lost": Calamities.lose_parity,
    "rollback": Calamities.roll_back,
    "copied home": Calamities.copy_home,
    "usurped": Calamities.usurp,
    "host unlinked": Calamities.unlink_host,
}
