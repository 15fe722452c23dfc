"""Makes a lost home anew from a kit and the site's disks, asking whichever peers answer.

The kit's secret opens the copy of the home on each member. Those may be out of date, so the newest
is taken and checked against all the copies' directories and the peers' answers.

| If | The restore |
|---|---|
| No disk has a copy | Raises a NoCopyError, so that the caller can try the network alone |
| The disks are in use, or are another peer's or network's | Fails |
| The peer answers, or its departure is final | Is refused |
| No copy is by the peer, or by a cluster that it was split from | Raises a NoCopyError |
| Its record has a higher incarnation than the newest copy | Is refused: it has other disks now |
| That copy is from before a split | Halves the copy's terms and ledger, and goes on |
| Its record has a later epoch than that copy | Takes the ledger from the records, and warns |
| Otherwise | Takes the copy's ledger |
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from itertools import chain, count, islice
from pathlib import Path

from p2pstore import names
from p2pstore.disks import marker
from p2pstore.disks.files.place import sole_writer
from p2pstore.disks.remote.client import SCHEME
from p2pstore.errors import NotFoundError, P2PStoreError, RefusedError
from p2pstore.home.copy import HomeCopy
from p2pstore.home.home import Boot, Charter, Home
from p2pstore.home.kit import Kit
from p2pstore.home.listening import DEFAULT_LISTEN, listen
from p2pstore.home.settings import Settings, is_wildcard
from p2pstore.membership.restore import disks, from_network
from p2pstore.membership.restore.disks import Found
from p2pstore.membership.split import decision
from p2pstore.mesh.agreements import ledger, terms
from p2pstore.mesh.agreements.ledger import Ledger
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.mesh.gossip.protocol import Gossip
from p2pstore.model import codec
from p2pstore.model.lineage import Division
from p2pstore.runtime import tasks
from p2pstore.runtime.files import make_folders
from p2pstore.runtime.seam import Disk, Network, Runtime
from p2pstore.wire.identity import Identity
from p2pstore.wire.transport.links import Links
from p2pstore.wire.transport.sockets import join_address, split_address

_OTHERS_ASKED = 16
_STEP = 256


class NoCopyError(NotFoundError):
    """None of the disks holds a copy of this peer's home."""


@dataclass(frozen=True)
class RestoreOptions:
    """What the operator asks of a restore. A `listen` or `advertise` of None stays as it was."""

    members: Sequence[str] = ()
    """The members, or a pool's disks: their markers say which."""
    listen: str | None = None
    advertise: str | None = None
    meet: Sequence[str] = ()
    """Where other peers are now, if not where they were."""
    pool: bool = False
    """Whether they are to be a pool, if they are all blank."""


@dataclass(frozen=True)
class Rebuilt:
    """A restored home, and what the operator should know about it."""

    home: Home
    warnings: tuple[str, ...] = ()


async def rebuild(
    runtime: Runtime,
    network_of: Callable[[Identity], Network],
    kit: Kit,
    name: str,
    path: Path,
    wishes: RestoreOptions,
) -> Rebuilt:
    """Write the home of the peer `name` at `path`, and tell the peers that answer.

    The module's table says when it refuses. Nothing is written until every check has passed.
    `network_of` gives a network that proves an identity, since peers are asked as a visitor and
    member processes as their peer.
    """
    found = await _read_disks(runtime, network_of, kit, path, wishes.members)
    identity = from_network.visitor(runtime, kit.secret)
    network, directory = network_of(identity), from_network.blank_directory(runtime, identity, path)
    for copy in {f.copy.directory: f.copy for f in found if f.copy}.values():
        directory.merge(copy.statements)
    async with tasks.background() as nursery:
        gossip = Gossip(directory, links := Links(network, nursery, directory.contact))
        for address in wishes.meet:
            await from_network.meet(links, gossip, address)
        peer = disks.whose(name, found, directory)
        heard = await _ask_around(gossip, directory, peer)
        await from_network.check_lost(gossip, directory, peer)

        splits = disks.history(peer, found, directory)
        if not (newest := disks.newest(peer, splits, found)):
            raise NoCopyError(f"none of these disks holds a copy of the home of {name}")
        charter, agreed = _make_successor(runtime, newest, directory, peer, name, splits)
        if heard:  # No later restore from older disks, which hears nobody, may outrank it.
            charter = codec.replace(charter, incarnation=charter.incarnation + _STEP)
        home = Home(path, charter, Settings(()))
        members = [home.marker(i) for i in range(terms.parameters_of(charter.terms).n)]
        settings, port = _settings(newest, peer, wishes)
        if is_pool := bool(settings.disks) or any(f.marker and f.marker.pooled for f in found):
            placed: Mapping[int, Found] = {}
            settings = replace(settings, members=(), disks=tuple(wishes.members))
        else:
            placed = disks.arrange(members, found, directory)
            settings = _with_members(settings, placed, len(members))
        settings, warnings = _without_lost_files(runtime.disk, path, settings)
        settings.check(len(members))
        with closing(await listen(network.listen, settings.listen, port, "--listen")) as trial:
            port = split_address(trial.address)[1]
        home = replace(home, settings=settings)
        if _is_outdated(newest, directory, peer):
            agreed = from_network.ledger_from_records(directory, home, [newest])
            warnings.append(f"these disks missed a later start of {name}, and have to catch up")

        epoch = max(newest.boot.epoch + 1, *map(directory.epoch_after, (peer, newest.charter.id)))
        if is_pool:
            warnings += _adopt_pool(runtime, home, found)
        else:
            make_folders(runtime.disk, path)
            warnings += _adopt_blanks(runtime.disk, home, placed)
        moved = directory.contact(peer).address != settings.address(port)
        from_network.settle(runtime, home, agreed, Boot(epoch, port), directory)
        await gossip.publish(peer, heard)
    if moved and directory.linked(peer) and not heard:
        warnings.append(
            "no other peer answers at its last address. If they have all moved too, run "
            "`meet HOST:PORT` here once one of them serves"
        )
    return Rebuilt(home, tuple(warnings))


async def _read_disks(
    runtime: Runtime,
    network_of: Callable[[Identity], Network],
    kit: Kit,
    path: Path,
    locations: Sequence[str],
) -> list[Found]:
    """Return what each location holds, or raise a NoCopyError if none has a copy of a home.

    The folders are locked while they are read, which refuses those that a daemon is still using.
    """
    folders = [location for location in locations if not location.startswith(SCHEME)]
    with ExitStack() as locks:
        for location in folders:
            with suppress(OSError):  # It is reported as a member that cannot be read.
                locks.enter_context(sole_writer(runtime, path / location))
        found = [disks.read_folder(runtime.disk, kit.secret, path, folder) for folder in folders]
    if processes := [location for location in locations if location not in folders]:
        peer = next((f.marker.cluster for f in found if f.marker), kit.id)
        network = network_of(Identity(kit.secret, peer, runtime.random_bytes(32)))
        found += await disks.read_processes(network, kit.secret, processes)
    if not any(f.copy for f in found):
        problems = "".join(f" ({f.location}: {f.problem})" for f in found[:4] if f.problem)
        raise NoCopyError(f"no member holds a copy of the home{problems}")
    return found


async def _ask_around(gossip: Gossip, directory: Directory, peer: str) -> list[str]:
    """Learn what has happened since the disks were written. Return the peers that answered."""

    async def ask(other: str) -> bool:
        with suppress(P2PStoreError):
            await gossip.exchange(other, tell=False)
            return True
        return False

    others = chain(directory.linked(peer), islice(directory.successors(), _OTHERS_ASKED))
    asked = [other for other in dict.fromkeys(others) if other != peer]
    return [o for o, told in zip(asked, await tasks.gather(ask, asked), strict=True) if told]


def _is_outdated(copy: HomeCopy, directory: Directory, peer: str) -> bool:
    """Return whether the peer's record is from a later start than the copy."""
    record = directory.record(peer)
    return bool(record and record.version >> 32 > copy.boot.epoch)


def _make_successor(
    runtime: Runtime,
    copy: HomeCopy,
    directory: Directory,
    peer: str,
    name: str,
    splits: tuple[Division, ...],
) -> tuple[Charter, Ledger]:
    """Return the charter and ledger of the peer's next incarnation, which has a new key.

    They are the copy's, halved by each of `splits` that it has missed. Raise a RefusedError if the
    peer has been restored since the copy was made.
    """
    charter, agreed = copy.charter, copy.agreed
    sides = [*(division.cluster for division in splits[1:]), peer]
    for depth in range(len(charter.terms.divisions), len(splits)):
        charter = decision.half_charter(charter, splits[depth], sides[depth])
        agreed = ledger.of_half(agreed, splits[: depth + 1], sides[depth])
    assert (charter.id, charter.terms.divisions) == (peer, splits)
    record = directory.record(peer)
    incarnation = copy.charter.incarnation if copy.charter.id == peer else 0
    if record and record.incarnation > incarnation:
        raise RefusedError(
            f"{record.name} has been restored at {record.address} since these disks were written: "
            "pass the disks that it has now, or if those are lost, `restore` it with a token"
        )
    if record and record.terms.recodes > charter.terms.recodes:
        raise RefusedError(
            f"{record.name} has changed its code since these disks were written: pass the disks "
            "that it has now, or if those are lost, `restore` it with a token on empty ones"
        )
    # A small step, so that a restore by token which nobody here has heard of still outranks it.
    incarnation += 1 + runtime.random_bytes(1)[0] % _STEP
    name = record.name if record else names.check_peer_name(name)
    key = runtime.random_bytes(32)
    return codec.replace(charter, name=name, key=key, incarnation=incarnation), agreed


def _settings(copy: HomeCopy, peer: str, wishes: RestoreOptions) -> tuple[Settings, int]:
    """Return the settings for the new home, and the port to try first, or 0 for any.

    They are the copy's, with these changes in order:

    | If | Then |
    |---|---|
    | The copy is by the cluster that `peer` split from | The hosts stay, with any port |
    | `wishes.listen` is given | It is used. Only with a wildcard host does `advertise` stay |
    | That also changes the port | An `advertise` that stays follows the new port |
    | `wishes.advertise` is given | It is used |
    """
    old, port = Settings.from_toml(copy.settings, Path("config.toml"), None), copy.boot.port
    if copy.charter.id != peer:  # Those addresses stayed with the other half.
        advertise = old.advertise and _any_port(old.advertise)
        old, port = replace(old, listen=_any_port(old.listen), advertise=advertise), 0
    if wishes.listen is not None:
        wildcard = is_wildcard(split_address(wishes.listen)[0])
        same_port = split_address(wishes.listen)[1] == split_address(old.listen)[1]
        advertise = old.advertise if same_port or not old.advertise else _any_port(old.advertise)
        old, port = replace(old, listen=wishes.listen, advertise=advertise if wildcard else ""), 0
    if wishes.advertise is not None:
        old = replace(old, advertise=wishes.advertise)
    return old, port


def _with_members(old: Settings, placed: Mapping[int, Found], size: int) -> Settings:
    """Return the settings with each member where it was `placed`.

    Any other has its old location if that is known and free, or else one in the home's `disks`.
    """
    members = {index: found.location for index, found in placed.items()}
    for index in range(size):
        earlier = old.members[index : index + 1] if len(old.members) == size else ()
        places = chain(earlier, (f"disks/{number}" for number in count(index)))
        if index not in members:
            members[index] = next(place for place in places if place not in members.values())
    return replace(old, members=tuple(members[index] for index in range(size)))


def _any_port(address: str) -> str:
    return join_address(split_address(address)[0], 0)


def _without_lost_files(disk: Disk, path: Path, settings: Settings) -> tuple[Settings, list[str]]:
    """Return the settings and any warning, with HTTPS taken out if a TLS file is gone.

    S3 is then turned off and the status page moves to loopback, because what was served over HTTPS
    must not come back in the clear.
    """
    try:
        for file in filter(None, (settings.tls_certificate, settings.tls_key)):
            disk.stamp(path / file)
    except OSError:
        return replace(settings, s3="", web=DEFAULT_LISTEN, tls_certificate="", tls_key=""), [
            f"{path / file} is gone, so S3 is off and the status page is on loopback: set s3, "
            "web and the TLS files in config.toml again"
        ]
    return settings, []


def _adopt_pool(runtime: Runtime, home: Home, found: Sequence[Found]) -> list[str]:
    """Make blank folders into new disks. Return a warning for each, and for any unusable one."""
    folders = [home.path / f.location for f in found if f.marker or f.is_blank]
    warnings = [f"{f.location} cannot be used ({f.problem})" for f in found if f.problem]
    adopted = from_network.adopt_disks(runtime, home, folders)
    return [*warnings, *(f"{root} was empty, and is a new disk" for root in adopted)]


def _adopt_blanks(disk: Disk, home: Home, placed: Mapping[int, Found]) -> list[str]:
    """Make blank folders into members to be rebuilt. Return a warning for each that is not whole.

    | A member's location | It is |
    |---|---|
    | Has a marker, or is a process that answered | Kept as it is |
    | Is blank, and no process is listed | Adopted as filling |
    | Is blank, and a process is listed | Left missing |
    | Has a problem, or was not listed | Left missing |

    A process does not show which member it is, so beside one a blank folder's index is not known.
    """
    warnings = []
    adopting = not any(found.is_remote for found in placed.values())
    for index, location in enumerate(home.settings.members):
        found = placed.get(index)
        if found and found.is_blank and adopting:
            marker.adopt(disk, home.path / location, home.marker(index, filling=True))
            warnings.append(f"{location} was empty, and will be rebuilt as member {index}")
        elif not found or found.problem or found.is_blank:
            why = "was not listed" if not found else f"cannot be used ({found.problem or 'empty'})"
            warnings.append(
                f"member {index} {why}: put its disk at {location}, or `member replace` it"
            )
    return warnings
