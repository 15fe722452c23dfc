"""Adds, restores and splits the peers of a local network, with the calls that real ones use."""

import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress

import trio

from p2pstore import names
from p2pstore.client.asynchronous import connect, open_session
from p2pstore.client.forecast import Outlook
from p2pstore.client.losses import describe_losses
from p2pstore.client.progress import STALL_SECONDS, StalledError, catch_up
from p2pstore.client.transfer import Progress, no_progress
from p2pstore.code.parameters import Parameters
from p2pstore.daemon import enrol
from p2pstore.disks import marker
from p2pstore.disks.marker import Marker
from p2pstore.errors import InvalidError, NotFoundError, UnreachableError
from p2pstore.home.home import Home
from p2pstore.home.invitation import Invitation
from p2pstore.home.settings import Settings
from p2pstore.lab.local import LocalNetwork
from p2pstore.mesh.agreements.terms import parameters_of
from p2pstore.runtime import tasks
from p2pstore.runtime.host.system import SystemDisk
from p2pstore.wire.messages.control import GiveUp, Joined, Losses, Sync

_DEGRADED_SECONDS = 3.0
_LOOK_MS = 1000


async def add(
    network: LocalNetwork,
    name: str,
    parameters: Parameters,
    neighbors: Sequence[str] | None,
    progress: Progress = no_progress,
    *,
    wait: bool = True,
) -> Joined:
    """With `wait`, returns once the newcomer's neighbors have folded their pieces into it."""
    _check_new(network, name)
    invitation = _invitation(network, neighbors or ())
    await network.note_peer(name, parameters)
    try:
        disks = network.blueprint.pool_of(name, network.home(name))
        spec = enrol.PeerSpec(name, parameters, network.blueprint.block_bytes, disks=disks)
        joined = await enrol.join(network.home(name), spec, invitation, neighbors)
    finally:
        await _forget_unless_made(network, name)
    network.enlist_members(name)
    await network.start(name)
    if wait:
        await _settle(network, (name, *joined.neighbors), progress)
    return joined


async def restore(
    network: LocalNetwork, name: str, *, wait: bool = True, progress: Progress = no_progress
) -> Outlook:
    """With `wait`, says what cannot be decoded. Run again after an interruption, it goes on."""
    home = network.process(name).home
    if not Home.exists(home):
        await network.kill(name)
        await tasks.gather(lambda member: member.stop(kill=True), network.members(name))
        shutil.rmtree(home / "index", ignore_errors=True)
        settings = Settings(disks=network.blueprint.pool_of(name, home))
        await enrol.restore(home, _invitation(network, ()), name, settings)
        network.enlist_members(name)
    status = await network.start(name)
    if not wait:
        return Outlook(None, ())
    await _settle(network, (name, *status.neighbors), progress)
    async with open_session(home) as session:
        warnings = (await session.call(Sync(_LOOK_MS))).warnings
        losses = await session.call(GiveUp()) if warnings else Losses()
    return Outlook(losses, (*warnings, *describe_losses(losses)))


async def split(
    network: LocalNetwork,
    name: str,
    new: str,
    *,
    k: int | None = None,
    r: int | None = None,
    delta: int | None = None,
    wait: bool = True,
    progress: Progress = no_progress,
) -> None:
    """Run again after an interruption, it goes on."""
    disk, old_members = SystemDisk(), network.members(name)
    if not _has_split(network, name, new):
        if new not in network.blueprint.later or Home.exists(network.home(new)):
            _check_new(network, new)
        await network.note_peer(new, Parameters(1, 1, 0))
        try:
            async with connect(network.process(name).home) as client:
                if len(disks := await client.disks()) == 1:  # Each half needs one.
                    taken = disks[0].path.endswith("/1")
                    await client.add_disk(network.home(name) / "disks" / ("0" if taken else "1"))
                await client.split(new, network.home(new), k=k, r=r, delta=delta, progress=progress)
        except UnreachableError:  # It may have got far enough to finish at its next start.
            raise
        except BaseException:
            await _forget_unless_made(network, new)
            raise
    halves = {(home := Home.load(disk, network.home(n))).charter.id: home for n in (name, new)}
    for member in old_members:
        if isinstance(found := marker.read(disk, member.root), Marker):
            target = halves[found.cluster].path / "disks" / str(found.member)
            if target != member.root:
                await member.stop()
                target.parent.mkdir(exist_ok=True)
                member.root.rename(target)
    for home in halves.values():
        await network.note_peer(home.charter.name, parameters_of(home.charter.terms))
    await network.start(name)
    status = await network.start(new)
    if wait:
        await _settle(network, (new, *status.neighbors), progress)


def _has_split(network: LocalNetwork, name: str, new: str) -> bool:
    """Whether the last split of `name` gave `new`, and this command did not live to start it."""
    if new not in network.blueprint.later or network.process(new).find():
        return False
    with suppress(NotFoundError):
        first, second = (Home.load(SystemDisk(), network.home(n)).charter for n in (name, new))
        return any(d.sides == (first.id, second.id) for d in first.terms.divisions[-1:])
    return False


def _check_new(network: LocalNetwork, name: str) -> None:
    if names.check_peer_name(name) in network.blueprint.codes:
        raise InvalidError(f"{network.folder} has, or once had, a peer {name}: pick another name")


async def _forget_unless_made(network: LocalNetwork, name: str) -> None:
    if not Home.exists(network.home(name)):
        with trio.CancelScope(shield=True):
            await network.note_peer(name, None)
        with suppress(OSError):
            network.home(name).rmdir()


def _invitation(network: LocalNetwork, preferred: Iterable[str]) -> Invitation:
    running = [name for name in network.running() if Home.exists(network.home(name))]
    if not running:
        raise UnreachableError(f"no peer of {network.folder} is running: `local up` first")
    host = next((name for name in preferred if name in running), running[0])
    return enrol.invite(network.home(host))


async def _settle(network: LocalNetwork, peers: Iterable[str], progress: Progress) -> None:
    """Wait for the work that a change has caused. With a peer down, some of it cannot be done."""
    running = network.running()

    async def settle(name: str) -> None:
        async with connect(network.home(name)) as client:
            status = await client.status()
        whole = all(peer.state != "dead" for peer in status.peers if peer.name in status.neighbors)
        async with open_session(network.home(name)) as session:
            with suppress(*() if whole else (StalledError,)):
                await catch_up(session, progress, STALL_SECONDS if whole else _DEGRADED_SECONDS)

    await tasks.gather(settle, [name for name in peers if name in running])
