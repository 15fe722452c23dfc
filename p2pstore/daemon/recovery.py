"""Saves a recovery kit, and restores a peer from one, on a real machine."""

import os
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from p2pstore.daemon import enrol
from p2pstore.errors import InvalidError, P2PStoreError, UnreachableError
from p2pstore.home import copy
from p2pstore.home.home import NEEDED_FILES, Home, as_setting, member_locations
from p2pstore.home.invitation import Invitation
from p2pstore.home.kit import MAX_FILE_BYTES, Kit
from p2pstore.home.listening import DEFAULT_LISTEN
from p2pstore.home.settings import Settings
from p2pstore.membership.restore import from_kit, from_network
from p2pstore.membership.restore.from_kit import NoCopyError, Rebuilt, RestoreOptions
from p2pstore.mesh.gossip import directory
from p2pstore.model import envelope
from p2pstore.runtime.files import read_file
from p2pstore.runtime.host.owners import check_owner
from p2pstore.runtime.host.system import SystemDisk, system_runtime
from p2pstore.wire.messages.mesh import Statements
from p2pstore.wire.transport.sockets import split_address

_ADDRESSES = 3
_MAX_ADDRESS_CHARACTERS = 128


def make_kit(path: Path) -> Kit:
    """Return the kit of the peer whose home is `path`, whether or not it is running.

    A kit opens the copy of the home on the members, so this also tries to give one to those that no
    daemon has given one yet.
    """
    runtime = system_runtime()
    home = Home.load(runtime.disk, path)
    home.check_in_service(runtime.disk)
    with suppress(P2PStoreError, OSError):  # The kit is worth having all the same.
        check_owner(path, "identity", NEEDED_FILES)
        copy.store_stopped(runtime, home)
    charter = home.charter
    known = from_network.blank_directory(
        runtime, from_network.visitor(runtime, charter.secret), path
    )
    with suppress(P2PStoreError, OSError):
        packed = read_file(runtime.disk, home.directory_file)
        known.merge(envelope.unwrap(directory.MAGIC, packed, Statements).statements)
    addresses = (known.contact(peer).address for peer in known.linked(charter.id))
    short = [address for address in addresses if 0 < len(address) <= _MAX_ADDRESS_CHARACTERS]
    return Kit(charter.secret, charter.id, charter.name, tuple(short[:_ADDRESSES]))


def save_kit(kit: Kit, file: Path) -> None:
    """Write the kit to `file` durably, readable by its owner alone.

    Raise an InvalidError rather than replace anything but an earlier kit of the same peer.
    """
    if os.path.lexists(file):
        try:
            old = load_kit(file) if file.is_file() else None
        except InvalidError:
            old = None
        if not old or (old.secret, old.id) != (kit.secret, kit.id):
            raise InvalidError(f"{file} exists, and is not a kit of {kit.name}: pick another name")
    disk, file = SystemDisk(), file.resolve()
    try:
        with tempfile.NamedTemporaryFile(dir=file.parent, prefix=".kit-", delete=False) as made:
            try:
                disk.write(made.name, [kit.text().encode()])
                disk.rename(made.name, file)
            finally:
                disk.remove(made.name)
        disk.sync_folder(file.parent)
    except OSError as error:
        raise InvalidError(f"cannot write {file}: {error.strerror}") from error


def load_kit(file: Path) -> Kit:
    with open(file, "rb") as opened:
        content = opened.read(MAX_FILE_BYTES + 1)
    try:
        return Kit.parse(content)
    except InvalidError as error:
        raise InvalidError(f"{file}: {error}") from error


async def restore(path: Path, kit: Kit, name: str, wishes: RestoreOptions) -> Rebuilt:
    """Make the home of the peer `name` at `path`, from a kit.

    The members are `wishes.members`, or if there are none, the numbered folders in `path/disks`.

    | The members | A peer in `wishes.meet` or the kit | The home comes from |
    |---|---|---|
    | Hold a copy of the home | Need not answer | That copy: see `from_kit` |
    | Hold none | Answers | What the network knows, as with an invitation |
    | Hold none | None answers | Nowhere: it raises a NoCopyError |
    """
    enrol.check_vacant(path)
    for address in filter(None, (wishes.listen, wishes.advertise, *wishes.meet)):
        split_address(address)
    given = wishes.members or sorted(map(str, (path / "disks").glob("[0-9]*")))
    members = [as_setting(path, location) for location in member_locations(given, 0)]
    try:
        located = RestoreOptions(members, wishes.listen, wishes.advertise, wishes.meet)
        return await from_kit.rebuild(system_runtime(), enrol.network_of, kit, name, path, located)
    except NoCopyError as error:
        settings = Settings(
            tuple(wishes.members), wishes.listen or DEFAULT_LISTEN, wishes.advertise or ""
        )
        if wishes.pool:
            settings = replace(settings, members=(), disks=settings.members)
        for address in (*wishes.meet, *kit.addresses):
            with suppress(UnreachableError):
                home = await enrol.restore(path, Invitation(kit.secret, address), name, settings)
                return Rebuilt(home, (f"{error}, so it was made from what other peers know",))
        raise NoCopyError(
            f"{error}, and no peer answers: mount the site's disks and list them with --disk "
            "or --member, or name a live peer with --meet HOST:PORT"
        ) from error
