"""Makes a lost peer's home anew, from what the network remembers of it.

Members that outlived the home are kept. The others start empty and are marked as filling, so that
what they lack proves nothing. The peer then fills them as it does any replaced member.

`from_kit` shares the steps that do not depend on where the old state comes from.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from p2pstore.disks import marker
from p2pstore.disks.files.place import sole_writer
from p2pstore.disks.marker import Marker
from p2pstore.errors import InvalidError, P2PStoreError, RefusedError
from p2pstore.home import copy
from p2pstore.home.copy import HomeCopy, OtherNetworkError
from p2pstore.home.home import Boot, Charter, Home, located
from p2pstore.home.invitation import Invitation
from p2pstore.home.settings import Settings
from p2pstore.mesh.agreements import ledger, terms
from p2pstore.mesh.agreements.ledger import Ledger
from p2pstore.mesh.gossip.directory import Directory, sign
from p2pstore.mesh.gossip.protocol import Gossip
from p2pstore.runtime import tasks
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.files import make_folders
from p2pstore.runtime.seam import Disk, Network, Runtime
from p2pstore.wire.identity import Identity, is_peer
from p2pstore.wire.messages.mesh import Agreement, PeerRecord, Terms
from p2pstore.wire.transport.links import Links

_RANDOM_BITS = 16


def visitor(runtime: Runtime, secret: bytes) -> Identity:
    """Return a random identity to ask peers under. It is never gossiped, so it leaves no trace."""
    return Identity(secret, runtime.random_bytes(8).hex(), runtime.random_bytes(32))


async def restore(
    runtime: Runtime,
    network: Network,
    identity: Identity,
    invitation: Invitation,
    name: str,
    path: Path,
    settings: Settings,
    port: int,
) -> Home:
    """Write the home of the lost peer `name` at `path`, tell the network, and return the home.

    `identity` is a visitor's, and `network` must prove it. If `settings` lists no members, they are
    folders in the home. Raise a RefusedError if the peer is not lost: see `check_lost`.
    """
    directory = blank_directory(runtime, identity, path)
    async with tasks.background() as nursery:
        gossip = Gossip(directory, links := Links(network, nursery, directory.contact))
        inviter = await meet(links, gossip, invitation.address)
        peer = directory.find(name)

        async def ask(other: str) -> None:
            with suppress(P2PStoreError):
                await gossip.exchange(other, tell=False)

        await tasks.gather(ask, directory.linked(peer))
        copies = _learn_from_disks(runtime.disk, directory, invitation.secret, peer, path, settings)
        await check_lost(gossip, directory, peer)

        home = _draft(runtime, directory, peer, invitation.secret, path, settings)
        agreed, epoch = ledger_from_records(directory, home, copies), directory.epoch_after(peer)
        (adopt_disks if home.settings.disks else _adopt_members)(runtime, home)
        settle(runtime, home, agreed, Boot(epoch, port), directory)
        await gossip.publish(peer, [inviter, *directory.linked(peer)])
        return home


def blank_directory(runtime: Runtime, identity: Identity, path: Path) -> Directory:
    """Return a directory for a visitor, which knows no other peer yet and is never saved."""
    own = PeerRecord(identity.peer, "", 0, "", Terms(1, 1, 0, 0, 0, 0, 0), ())
    return Directory(identity, Cell(runtime, path / "visitor"), own)


async def meet(links: Links, gossip: Gossip, address: str) -> str:
    """Learn what the peer at `address` knows, and return its id."""
    if not is_peer(peer := await links.meet(address)):
        raise RefusedError(f"a member answers at {address}, not a peer")
    await gossip.exchange(peer, tell=False)
    return peer


async def check_lost(gossip: Gossip, directory: Directory, peer: str) -> None:
    """Raise a RefusedError if `peer` has left or was evicted, or if it still answers."""
    name = directory.name(peer)
    if directory.departures.is_final(peer):
        heir = directory.name(directory.departures.keeper(peer))
        raise RefusedError(
            f"{name} has left or was evicted, and {heir} has its objects: `join` instead"
        )
    if await gossip.answers(peer):
        raise RefusedError(
            f"{name} still answers at {directory.contact(peer).address}: stop it first"
        )


def settle(runtime: Runtime, home: Home, agreed: Ledger, boot: Boot, directory: Directory) -> None:
    """Write the home and its members' copies, and add its new record to a visitor's `directory`.

    This is the durable step of a restore. The caller then publishes the record. The home's own
    directory file keeps the old one, by which the first start knows that it follows a restore.
    """
    known = directory.record(home.charter.id)
    assert not known or known.incarnation < home.charter.incarnation, "it must oust the old daemon"
    record = sign(home.identity, home.record(agreed, boot.epoch << 32, boot.port))
    home.write(runtime.disk, agreed, boot, directory.pack(without=directory.me))
    copy.store_stopped(runtime, home)
    directory.merge([record])


def _learn_from_disks(
    disk: Disk, directory: Directory, secret: bytes, peer: str, path: Path, settings: Settings
) -> list[HomeCopy]:
    """Return the peer's copies on any surviving members, and merge what they know into `directory`.

    They may know of starts and restores that no peer heard of, which the new home must outrank.
    """
    record = directory.record(peer)
    assert record
    copies = []
    for location in located(settings, terms.parameters_of(record.terms).n, path).places:
        with suppress(OSError, OtherNetworkError):
            found = copy.unseal(secret, marker.read_copy(disk, path / location))
            if found and found.charter.id == peer:
                directory.merge(found.statements)
                copies.append(found)
    return copies


def _draft(
    runtime: Runtime, directory: Directory, peer: str, secret: bytes, path: Path, settings: Settings
) -> Home:
    """Return the unwritten home: the record's name and terms, a new key, a higher incarnation.

    The terms are halved by any split that the network knows of and the record lacks.
    """
    record = directory.record(peer)
    assert record
    code = record.terms
    for missed in directory.lineage.ancestry(peer)[len(code.divisions) :]:
        code = terms.of_half(code, missed, peer)
    count = terms.parameters_of(code).n
    settings = replace(located(settings, count, path), max_neighbors=code.max_neighbors)
    markers = (marker.read(runtime.disk, path / location) for location in settings.places)
    if code.recodes or any(isinstance(found, Marker) and found.pooled for found in markers):
        settings = replace(settings, members=(), disks=settings.places)
    settings.check(count)
    # The random part tells apart two restores that did not hear of each other.
    number = (record.incarnation >> _RANDOM_BITS) + 1
    incarnation = number << _RANDOM_BITS | int.from_bytes(runtime.random_bytes(_RANDOM_BITS // 8))
    return Home(
        path,
        Charter(secret, peer, record.name, runtime.random_bytes(32), code, incarnation),
        settings,
    )


def ledger_from_records(directory: Directory, home: Home, copies: Sequence[HomeCopy]) -> Ledger:
    """Return the peer's ledger, as far as the records in `directory` show it.

    Each agreement is in the records of both sides. The neighbor's is the more recent.

    | An agreement is in | The ledger has |
    |---|---|
    | The other peer's record | The mirror of that |
    | Only the peer's own, which has all its splits | That |
    | Only the peer's own, which lacks a split | Nothing |

    No record says who had caught up, so everyone is awaited until it says so again. Promises to
    heirs are lost. Only the newest of the members' `copies` says whether it was `unaccounted`.
    """
    peer, code, lineage = home.charter.id, home.charter.terms, directory.lineage
    own = directory.record(peer)
    assert own
    found: dict[str, Agreement] = {}
    if own.terms.divisions == code.divisions:
        found = {a.peer: a for old in own.agreements for a in ledger.after_splits(old, lineage)}
    for other in directory.records:
        for theirs in (a for old in other.agreements for a in ledger.after_splits(old, lineage)):
            if theirs.peer == peer:
                mine = ledger.mirrored(theirs, other.id, other.terms.divisions)
                found |= {a.peer: a for a in ledger.after_splits(mine, lineage)}
    wanted = min(code.k, ledger.equations(found.values(), ()))
    departure = directory.departures.get(peer)
    newest = max(copies, key=lambda held: held.recency, default=None)
    return Ledger(
        code.block_bytes,
        tuple(found.values()),
        wanted,
        departure=departure,
        awaited=tuple(found),
        unaccounted=bool(newest and newest.agreed.unaccounted),
    )


def adopt_disks(runtime: Runtime, home: Home, folders: Sequence[Path] | None = None) -> list[Path]:
    """Mark those of a pool's `folders`, by default all, that have no marker, and return them.

    Every folder is checked before any is changed. The daemon works out what each is to hold.
    """
    disk, blank = runtime.disk, dict[Path, Marker]()
    for root in home.folders.values() if folders is None else folders:
        if not isinstance(found := marker.read(disk, root), Marker):
            marker.check_unused(disk, root, new := home.new_disk(runtime))
            blank[root] = new
        elif not home.owns(found):
            raise InvalidError(f"{root} is a disk of another cluster: pick an unused folder")
        else:
            with sole_writer(runtime, root):
                pass
    make_folders(disk, home.path)
    disk.remove(home.layout_file)
    for root, identity in blank.items():
        marker.adopt(disk, root, identity)
    return [*blank]


def _adopt_members(runtime: Runtime, home: Home) -> None:
    """Keep the member folders that outlived the home, and mark the others as filling.

    | A folder has | It |
    |---|---|
    | A marker of this peer, even from before a split | Is kept, or refused if it is in use |
    | Any other marker | Raises an InvalidError |
    | No sound marker, but shards of another member | Is refused |
    | No sound marker otherwise | Becomes the next member that no folder survives of |

    Every folder is checked before any is changed. Member processes are left alone.
    """
    disk = runtime.disk
    wanted = {index: home.marker(index, filling=True) for index in home.folders}
    blank = []
    for root in home.folders.values():
        if not isinstance(found := marker.read(disk, root), Marker):
            blank.append(root)
            continue
        every = map(home.marker, range(len(home.settings.members)))
        if not (survivor := next((m for m in every if m.descends_from(found)), None)):
            raise InvalidError(f"{root} is a member of another cluster: pick an unused folder")
        with sole_writer(runtime, root):
            wanted.pop(survivor.member, None)
    places = list(zip(blank, wanted.values(), strict=False))
    for root, identity in places:
        marker.check_unused(disk, root, identity)
    make_folders(disk, home.path)
    for root, identity in places:
        marker.adopt(disk, root, identity)
