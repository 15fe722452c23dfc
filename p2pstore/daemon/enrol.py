"""Founding a network, inviting to one, joining one, and coming back to one."""

import shutil
import socket
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from cryptography.hazmat.primitives.serialization import Encoding

from p2pstore.code import pooling
from p2pstore.code.parameters import Parameters
from p2pstore.daemon.process import open_daemon
from p2pstore.disks import marker
from p2pstore.disks.files import erasing
from p2pstore.disks.files.place import sole_writer
from p2pstore.disks.marker import Marker
from p2pstore.disks.remote.client import SCHEME
from p2pstore.errors import InvalidError
from p2pstore.home import copy
from p2pstore.home.home import LAYOUT_FILE, RESERVED_FILE, RETIRED_FILE, Boot, Home, located
from p2pstore.home.invitation import Credentials, Invitation
from p2pstore.home.listening import DEFAULT_LISTEN
from p2pstore.home.settings import Settings
from p2pstore.membership import join as joining
from p2pstore.membership.restore import from_network
from p2pstore.mesh.agreements import choice, ledger
from p2pstore.mesh.agreements.book import load_ledger
from p2pstore.mesh.agreements.terms import (
    DEFAULT_BLOCK_BYTES,
    DEFAULT_MAX_NEIGHBORS,
    make_terms,
    most_members,
    parameters_of,
)
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.mesh.gossip.protocol import Gossip
from p2pstore.runtime import tasks
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.host.owners import check_owner
from p2pstore.runtime.host.system import SystemDisk, system_runtime
from p2pstore.wire.identity import Identity
from p2pstore.wire.messages.control import Joined
from p2pstore.wire.transport.links import Links
from p2pstore.wire.transport.sockets import split_address
from p2pstore.wire.transport.tls import TlsNetwork


@dataclass(frozen=True)
class PeerSpec:
    """What an operator chooses for a new peer."""

    name: str
    parameters: Parameters = field(default_factory=Parameters)
    block_bytes: int | None = None
    max_neighbors: int = DEFAULT_MAX_NEIGHBORS
    members: Sequence[str] = ()
    listen: str = DEFAULT_LISTEN
    advertise: str = ""
    disks: Sequence[str] = ()
    """A pool, in place of `members`."""
    chooses_code: bool = False
    """Whether to pick a code that suits the `disks` and the network, in place of `parameters`."""

    def settings(self, home: Path) -> Settings:
        given = Settings(
            tuple(self.members),
            self.listen,
            self.advertise,
            self.max_neighbors,
            disks=tuple(self.disks),
        )
        return located(given, self.parameters.n, home)


class Survival(NamedTuple):
    """How many disks a new pool survives alone, and the help that it lacks to survive them all."""

    code: Parameters
    disks_alone: int
    short: int


def create(path: Path, spec: PeerSpec, secret: bytes | None = None) -> Home:
    """Make a peer's home. Without a `secret`, the peer founds a new network."""
    if spec.chooses_code:
        most = most_members(spec.block_bytes or DEFAULT_BLOCK_BYTES)
        spec = replace(spec, parameters=choice.for_founder(len(spec.disks), most))
    with _creating(path, spec, secret) as (home, _):
        return home


def survival(path: Path) -> Survival:
    """For a pool that has just been made, by the agreements that it has stored."""
    runtime = system_runtime()
    home = Home.load(runtime.disk, path)
    agreed = load_ledger(Cell(runtime, home.agreements_file))
    code, held = parameters_of(home.terms), ledger.equations(agreed.agreements, ())
    alone = pooling.tolerance(code.n, code.r - code.delta, len(home.settings.disks))
    return Survival(code, alone, max(0, code.k - held))


def invite(path: Path) -> Invitation:
    runtime = system_runtime()
    home = Home.load(runtime.disk, path)
    return Invitation(home.charter.secret, home.settings.address(home.load_boot(runtime).port))


def invite_member(path: Path, index: int) -> Credentials:
    runtime = system_runtime()
    home = Home.load(runtime.disk, path)
    if home.settings.disks:
        raise InvalidError("its disks are a pool, whose processes get a token from `disk invite`")
    if not 0 <= index < (count := len(home.settings.members)):
        raise InvalidError(f"there is no member {index}: they are 0 to {count - 1}")
    return _credentials(home, home.marker(index), runtime.random_bytes(32))


def invite_disk(path: Path) -> Credentials:
    """Return the credentials of a new disk, which becomes part of a pool at `disk add`."""
    runtime = system_runtime()
    home = Home.load(runtime.disk, path)
    return _credentials(home, home.new_disk(runtime), runtime.random_bytes(32))


def _credentials(home: Home, of: Marker, key: bytes) -> Credentials:
    authority = home.identity.authority.public_bytes(Encoding.DER)
    pem = home.identity.member_pem(of.member, key)
    return Credentials(of.cluster, of.member, authority, pem, of.divisions, of.pooled)


async def join(
    path: Path, spec: PeerSpec, invitation: Invitation, neighbors: Sequence[str] | None = None
) -> Joined:
    """Make a home and negotiate its agreements. If nobody agrees, nothing is left behind."""
    needy: tuple[str, ...] = ()
    if not Home.exists(path):
        await _reclaim(invitation, path, spec.settings(path).places)
        if spec.chooses_code:
            directory = await _visit(invitation, path)
            code, needy = choice.in_network(directory, len(spec.disks), neighbors)
            spec = replace(spec, parameters=code)
    with _creating(path, spec, invitation.secret) as (_, undo):
        async with open_daemon(path, joining=True) as peer:
            try:
                wanted = None if neighbors is None else tuple(neighbors)
                return await joining.join(peer.mesh, invitation.address, wanted, needy)
            finally:
                if peer.mesh.agreements.all:  # Others may now count on this peer.
                    undo.clear()


async def restore(path: Path, invitation: Invitation, name: str, settings: Settings) -> Home:
    """Make the home of a peer that lost its own. Its daemon then rebuilds the rest."""
    check_vacant(path)
    runtime, port = system_runtime(), _free_port(settings.listen)
    identity = from_network.visitor(runtime, invitation.secret)
    return await from_network.restore(
        runtime, network_of(identity), identity, invitation, name, path, settings, port
    )


def check_vacant(path: Path) -> None:
    """Refuse a folder in which a home cannot be restored."""
    check_owner(path, "identity")
    if Home.exists(path):
        raise InvalidError(f"{path} is still a peer's home: `serve` it, or pass another --home")
    for file in (path / "index", path / RESERVED_FILE):
        if file.exists():
            raise InvalidError(f"{file} is in the way: move it, or pick another folder")


def network_of(identity: Identity) -> TlsNetwork:
    """For an identity that has no home."""
    with tempfile.TemporaryDirectory(prefix="p2pstore-") as folder:
        SystemDisk().write(pem_file := Path(folder, "tls.pem"), [identity.pem])
        return TlsNetwork(identity.authority, pem_file)


async def _visit(invitation: Invitation, path: Path) -> Directory:
    """Return what the inviter knows of the network, which learns nothing in turn."""
    runtime = system_runtime()
    identity = from_network.visitor(runtime, invitation.secret)
    directory = from_network.blank_directory(runtime, identity, path)
    async with tasks.background() as nursery:
        links = Links(network_of(identity), nursery, directory.contact)
        await from_network.meet(links, Gossip(directory, links), invitation.address)
    return directory


async def _reclaim(invitation: Invitation, path: Path, members: Sequence[str]) -> None:
    """Empty the disks of a peer that has left, where that peer did not.

    They were away when it left, or it was of a release that kept the markers.
    """
    runtime, roots = system_runtime(), (path / m for m in members if not m.startswith(SCHEME))
    found = ((root, marker.read(runtime.disk, root)) for root in roots)
    if not (used := {root: m.cluster for root, m in found if isinstance(m, Marker)}):
        return
    directory = await _visit(invitation, path)
    for root, cluster in used.items():
        # An evicted peer's disks may hold the last of what could not be decoded.
        if (
            (departure := directory.departures.get(cluster))
            and departure.final
            and departure.emptied
        ):
            with sole_writer(runtime, root):
                erasing.erase(runtime.disk, root)


@contextmanager
def _creating(
    path: Path, spec: PeerSpec, secret: bytes | None
) -> Iterator[tuple[Home, list[Path]]]:
    """Create a home. If the block fails, remove the paths that are still in the list."""
    runtime = system_runtime()
    terms = make_terms(spec.parameters, spec.block_bytes)
    home = Home.draft(runtime, path, spec.name, terms, spec.settings(path), secret)
    check_owner(path, "identity")
    _check_unused(home)
    port = _free_port(spec.listen)

    names = (
        "identity",
        "config.toml",
        "agreements",
        "directory",
        "boot",
        "index",
        "run",
        RESERVED_FILE,
        LAYOUT_FILE,
    )
    files = [path / name for name in names]
    files += [root / name for root in home.folders.values() for name in marker.OWN_NAMES]
    if taken := [file for file in files if file.exists()]:
        raise InvalidError(f"{taken[0]} is in the way: move it, or pick another folder")
    folders = {folder for file in files for folder in file.parents if not folder.exists()}
    undo = [*files, *sorted(folders, reverse=True)]
    try:
        home.create(runtime.disk)
        home.store_boot(runtime.disk, Boot(port=port))
        copy.store_stopped(runtime, home)
        yield home, undo
    except BaseException:
        for made in undo:
            with suppress(OSError):
                if made in folders:
                    made.rmdir()
                elif made.is_dir():
                    shutil.rmtree(made)
                else:
                    made.unlink()
        raise


def _check_unused(home: Home) -> None:
    if (home.path / RETIRED_FILE).exists():
        raise InvalidError(
            f"{home.path} is the home of a peer that has stopped for good: move it away, or pass "
            "another --home"
        )
    if Home.exists(home.path):
        raise InvalidError(
            f"{home.path} is already a peer's home: `serve` it, or pass another --home"
        )
    for root in home.folders.values():
        if (root / marker.FILE_NAME).exists():
            raise InvalidError(
                f"{root} is already a member of a cluster: pick an unused folder, or "
                "empty this one if its peer is gone for good"
            )


def _free_port(listen: str) -> int:
    """Choosing the port now lets `invite` name it before the peer has ever run."""
    host, port = split_address(listen)
    try:
        family, *_, target = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        with socket.create_server(target, family=family) as bound:
            return int(bound.getsockname()[1])
    except (OSError, UnicodeError) as error:
        raise InvalidError(f"cannot listen on {listen} ({error}): pick another --listen") from error
