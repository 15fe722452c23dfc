"""A story of churn: peers join, leave, split, and are lost, while clients work and faults strike.

A site is lost only when everything that was acknowledged is folded, and its neighbors can cover it.
Each change is asked for again until it is done, as an operator would. If no fault strikes during a
change that loses no site, no client's request may fail either.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import trio

from p2pstore.code.parameters import Parameters
from p2pstore.errors import InvalidError, NotFoundError
from p2pstore.home.invitation import Invitation
from p2pstore.lab.simulation.checks.model import ViolationError
from p2pstore.lab.simulation.machine.site import HALF, Site
from p2pstore.lab.simulation.stories.auditor import check_promises
from p2pstore.lab.simulation.stories.lean import NETWORKS as LEAN_NETWORKS
from p2pstore.lab.simulation.stories.sparse import network_with_levels
from p2pstore.lab.simulation.world import World
from p2pstore.mesh.agreements.ledger import equations
from p2pstore.runtime import tasks
from p2pstore.wire.messages.control import Join

_NETWORKS = [
    [Parameters(2, 4, 2)] * 3,
    [Parameters(2, 3, 1)] * 3,
    [Parameters(3, 4, 2), Parameters(3, 4, 2), Parameters(2, 2, 1)],
    [Parameters(2, 4, 2), Parameters(2, 3, 1), Parameters(1, 2, 1)],
    [Parameters(2, 2, 1)] * 4,
    [Parameters(3, 5, 2), Parameters(2, 3, 2), Parameters(1, 2, 1)],
]
_FAULTS = [
    *("crash", "power cut") * 3,
    "lost index",
    "unplug",
    "full",
    "partition",
    *["relief"] * 7,
]
_KINDS = {"put": 14, "put if": 2, "delete": 6, "get": 8, "range": 2, "ls": 2, "compact": 1}
_CHANGES = 3
_REQUESTS = 4
_MAX_SITES = 6
_Change = Callable[[], Awaitable[None]]


class Churn:
    def __init__(self, world: World, levels: bool, *, lean: bool = False) -> None:
        self._levels = levels
        self._lean = lean
        self._networks = LEAN_NETWORKS if lean else _NETWORKS
        self._world = world
        self._rng = world.rng
        self._names = 0
        self._inviters: dict[str, Site] = {}
        self._busy: list[Site] = []
        self._smooth_since: float | None = None

    async def run(self) -> None:
        world = self._world
        if self._levels:
            await world.build(network_with_levels(self._rng, lean=self._lean))
        else:
            await world.found(self._rng.choice(self._networks))
        for site in world.sites:
            await self._welcome(site)
        for _ in range(5):
            await world.workload.request(self._rng.choice(world.sites), "put")
        for _ in range(_CHANGES):
            await self._change()
        world.check()
        await world.heal()
        if survivors := self._survivors():
            world.lose(self._rng.choice(survivors))
            await world.read_all(self._rng.choice(world.sites))

    async def _work(self) -> None:
        world, rng = self._world, self._rng
        for _ in range(_REQUESTS):
            await trio.sleep(rng.choice([0, rng.uniform(0, 0.2), rng.uniform(0, 1.5)]))
            site, began = rng.choice(world.sites), trio.current_time()
            (kind,) = rng.choices([*_KINDS], [*_KINDS.values()])
            serving = site.running and site not in self._busy
            error = await world.workload.request(site, kind)
            smooth = self._smooth_since is not None and self._smooth_since <= began
            failed = error and not isinstance(error, NotFoundError) and kind != "compact"
            if failed and smooth and serving and not site.ledger.departure:
                raise ViolationError(f"with no fault, a {kind} failed: {error}")

    async def _change(self) -> None:
        world, rng = self._world, self._rng
        await self._settle()
        kind = rng.choice(
            ["join", "relink", "leave", "leave", "split", "split", "restore", "evict"]
            + ["levels", "levels", "levels", "restore", "evict"] * self._levels
        )
        fatal, taken = kind in ("restore", "evict"), list[Site]()
        kinds = (
            [kind]
            if fatal or rng.random() < 0.7
            else [kind, rng.choice(["join", "relink", "leave", "split"])]
        )
        await world.perhaps_recode()
        changes = [change for kind in kinds if (change := self._choose(kind, taken))]
        async with tasks.nursery() as nursery:
            if changes and rng.random() < 0.7:
                nursery.start_soon(self._disturb, rng.uniform(0.5, 6), "split" in kinds)
            elif not fatal:
                self._smooth_since = trio.current_time()
            for change in (*changes, self._work, self._work):
                nursery.start_soon(change)
        self._smooth_since = None
        world.check()
        await check_promises(world)

    def _choose(self, kind: str, taken: list[Site]) -> _Change | None:
        """`taken` are the sites that another change of the same moment is about."""
        sites, rng = self._world.sites, self._rng
        free = [site for site in sites if site not in taken]
        crowded, few = len(sites) >= _MAX_SITES + self._levels, len(free) < 3
        if kind == "join":
            return None if crowded else self._join
        if kind == "levels":
            return self._set_levels
        if kind == "relink":
            return None if few else partial(self._relink, *rng.sample(free, 2))
        options = {
            "leave": (self._leave, [] if few else free),
            "split": (self._split, [] if crowded else [s for s in free if _shares(s, self._lean)]),
            "restore": (self._restore, self._survivors()),
            "evict": (self._evict, [] if few else self._survivors()),
        }
        change, candidates = options[kind]
        if not candidates:
            return None
        taken.append(site := rng.choice(candidates))
        return partial(change, site)

    async def _disturb(self, seconds: float, splitting: bool) -> None:
        world, rng = self._world, self._rng
        world.switch.unruly = rng.choice([0.0, 0.03, 0.1])
        for site in world.sites:
            site.weaken(() if splitting else [rng.choice(site.disk_names)])
            site.on_crash = world.inspect
        with trio.move_on_after(seconds):
            while True:
                await world.strike(
                    rng.choice([*world.sites, *world.changing]), rng.choice(world.faults(_FAULTS))
                )
                await trio.sleep(rng.choice([rng.expovariate(10), rng.expovariate(2)]))
        await world.calm()

    async def _settle(self) -> None:
        """Every write that is acknowledged from now on is protected too."""
        world = self._world
        await world.calm()
        await trio.sleep(1)
        for _ in range(2):
            await world.sync()
        for site in world.sites:
            site.weaken(())
        world.changing.clear()
        world.workload.newcomers.clear()
        world.model.note_sync(world.workload.addresses, world.model.now())

    async def _welcome(self, site: Site) -> None:
        if self._rng.random() < 0.5:
            create = partial(
                site.client(self._world.trace).create_bucket, "bucket", placement="spread"
            )
            await self._world.insist(create)
        self._world.workload.newcomers.add(site.name)
        self._world.add_keys(site, 2)

    def _survivors(self) -> list[Site]:
        return [
            site
            for site in self._world.sites
            if equations(site.ledger.agreements, ()) >= site.parameters.k
        ]

    def _new_name(self) -> str:
        self._names += 1
        return f"n{self._names}"

    async def _join(self) -> None:
        world, rng = self._world, self._rng
        site = world.machine()
        site.found(self._new_name(), rng.choice(rng.choice(self._networks)), world.secret)
        world.note("join", site.name)
        world.workload.newcomers.add(site.name)
        world.sites.append(site)
        self._busy.append(site)
        await site.start()

        async def join() -> None:
            named = rng.choice(
                [None, tuple({self._world.other(site).name: None for _ in range(2)})]
            )
            # Two newcomers that joined through each other would be a network of their own.
            while self._inviters.get((inviter := self._world.other(site)).name) is site:
                pass
            self._inviters[site.name] = inviter
            await site.session(world.trace).call(Join(inviter.address, named))

        await self._world.insist(join)
        await self._welcome(site)
        self._busy.remove(site)

    async def _relink(self, site: Site, other: Site) -> None:
        client = site.client(self._world.trace)
        linked = any(agreement.peer == other.id for agreement in site.ledger.agreements)
        self._world.note("unlink" if linked else "link", f"{site.name} and {other.name}")

        async def relink() -> None:
            if not linked and any(a.peer == other.id and a.cycle for a in site.ledger.agreements):
                return  # Another change has made them partners meanwhile.
            with suppress(InvalidError):  # An earlier attempt has done it.
                await (client.unlink if linked else client.link)(other.name, timeout=30)

        await self._world.insist(relink, lambda: site.retired or other.retired)

    async def _set_levels(self) -> None:
        world, rng = self._world, self._rng
        world.note("levels", str(steps := rng.choice([[1], [3], [1, 2], [1, 3]])))

        async def attempt(levels: int) -> None:
            client = rng.choice(world.sites).client(world.trace)
            await client.set_levels(levels, gamma=rng.choice([1, 1, 2]), timeout=30)

        for levels in steps:
            await self._world.insist(partial(attempt, levels))

    async def _leave(self, site: Site) -> None:
        world = self._world
        world.note("leave", site.name)

        def leave() -> Awaitable[object]:
            heir = self._rng.choice(["", self._world.other(site).name])
            return site.client(world.trace).leave(heir, timeout=30)

        await self._world.insist(leave, lambda: site.retired)
        world.sites.remove(site)
        self._busy.append(site)
        members = (site.member(i) for i in site.disk_names if i not in site.weak)
        files = (name for member in members if member for name, _ in member.files())
        if kept := [name for name in files if "rows/" in name]:
            raise ViolationError(f"{site.name} has left, and still has {kept}")

    async def _split(self, site: Site) -> None:
        if not (shares := _shares(site, self._lean)):
            return  # It was asked to change its code after it was chosen.
        world, half, name = self._world, self._world.machine(), self._new_name()
        k, r, delta = self._rng.choice(shares)
        world.note("split", f"{site.name} gives {k, r, delta} to {name}")
        world.changing.append(site)
        site.may_recode = False
        before = site.terms.divisions
        # The half is down until it is served, and meanwhile only its neighbors can answer for it.
        if equations(site.ledger.agreements, ()) + site.parameters.delta - delta < k:
            self._smooth_since = None

        def has_split() -> bool:
            site.reload()
            return site.terms.divisions != before and not site.split_record

        async def split() -> None:
            client = site.client(world.trace)
            if len(site.disk_names) == 1:
                await client.add_disk(site.path_of(site.unused_disk_name()))
            await client.split(name, HALF, k=k, r=r, delta=delta, listen=half.address)

        await self._world.insist(split, has_split)
        if not has_split():
            raise ViolationError(f"{site.name} says that it has split, and has not")
        half.receive_half(site)
        world.changing.append(half)
        world.sites.append(half)
        self._busy.append(half)
        await half.start()
        await self._welcome(half)
        self._busy.remove(half)

    async def _restore(self, lost: Site) -> None:
        world, site = self._world, self._world.machine()
        world.lose(lost)
        world.note("restore", lost.name)
        await trio.sleep(self._rng.uniform(0, 2))
        await self._world.insist(
            lambda: site.restore(
                lost.name, Invitation(world.secret, self._world.other(lost).address)
            )
        )
        world.changing.append(site)
        world.sites.append(site)
        await site.start()
        await self._haunt(lost)

    async def _evict(self, lost: Site) -> None:
        world = self._world
        world.lose(lost)
        world.note("evict", lost.name)
        await trio.sleep(self._rng.uniform(0, 2))

        def evict() -> Awaitable[object]:
            return world.other(lost).client(world.trace).evict(lost.name, timeout=30)

        # Two operators may have the same idea at once.
        await tasks.gather(self._world.insist, [evict] * self._rng.choice([1, 2]))
        await self._haunt(lost)

    async def _haunt(self, lost: Site) -> None:
        """The machine was only switched off."""
        if self._rng.random() < 0.5:
            self._world.note("old daemon", lost.name)
            lost.switched_off = False
            await lost.start()
            complaint = f"the old daemon of {lost.name} was never fenced off"
            await self._world.until(lambda: lost.retired, complaint)


def _shares(site: Site, lean: bool) -> list[tuple[int, int, int]]:
    """Every way to give away part of a cluster. A half may have r = δ only if `lean`."""
    code = site.parameters
    if site.asked_to_recode or site.terms.recodes:  # Its old rows would have to be compacted first.
        return []
    return [
        (k, r, delta)
        for k in range(1, code.k)
        for r in range(1, code.r)
        for delta in range(min(r + lean, code.delta + 1))
        if code.r - r + lean > code.delta - delta
    ]
