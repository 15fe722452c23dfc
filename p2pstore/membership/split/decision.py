"""The record of a split, and the steps that turn one home into two.

Storing the record with its `outcome` is the moment of the split. Each step after it can be
repeated, so a start needs only this table:

| The `split` file | The sibling's home | The start |
|---|---|---|
| Is absent | | Does nothing |
| Has no outcome | | Goes on as one peer. `Splitting.tidy` removes the prepared files |
| Has an outcome | Has no `identity` | Divides the members, and writes both homes |
| Has an outcome | Has one | Writes only its own home, since the sibling may have run |
| Is damaged | | Fails |
"""

import logging
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from p2pstore.disks import marker
from p2pstore.disks.marker import Marker
from p2pstore.disks.remote.client import SCHEME
from p2pstore.errors import P2PStoreError
from p2pstore.home.home import RESERVED_FILE, SPLIT_FILE, Boot, Charter, Home
from p2pstore.home.places import open_place
from p2pstore.mesh.agreements import terms
from p2pstore.mesh.agreements.ledger import Ledger
from p2pstore.model import codec, envelope
from p2pstore.model.codec import Count, Id, Value
from p2pstore.model.lineage import Division
from p2pstore.runtime import tasks
from p2pstore.runtime.files import make_folders, read_file, remove_index, replace_file
from p2pstore.runtime.seam import Disk, Network, Runtime

log = logging.getLogger(__name__)

MAGIC = b"P2SP"


class Half(Value):
    """What goes into one half's home, whose path is `home`."""

    home: str
    charter: Charter
    listen: str
    advertise: str
    ledger: Ledger
    boot: Boot


class PooledDisk(Value):
    """A disk of a pool that splits, and the id of the half that it goes to."""

    place: str
    number: Count
    side: Id


class Outcome(Value):
    """All that is needed to write the two homes, without the peer that decided on them.

    `places` are where the members were, by their old numbers. The half that keeps the id is first
    in `halves`. `directory` is the directory file for both, with their new records. A pool
    has no `places`, but `disks`, and the `layout` from which each half takes its own.
    """

    places: tuple[str, ...]
    halves: tuple[Half, Half]
    directory: bytes
    disks: tuple[PooledDisk, ...] = ()
    layout: bytes = b""


class SplitRecord(Value):
    """The `split` file of a home, which exists only while a split is under way.

    Without an `outcome` the split was only begun, and its files are to be removed.
    """

    division: Division
    outcome: Outcome | None = None

    def pack(self) -> bytes:
        return envelope.wrap(MAGIC, self)


def load(disk: Disk, home: Path) -> SplitRecord | None:
    """Return the record of a split in this home, or None if there is none."""
    try:
        return envelope.unwrap(MAGIC, read_file(disk, home / SPLIT_FILE), SplitRecord)
    except FileNotFoundError:
        return None


def forget(disk: Disk, home: Path) -> None:
    """Remove the record durably, once its split is finished or tidied away."""
    disk.remove(home / SPLIT_FILE)
    disk.sync_folder(home)


def half_charter(whole: Charter, division: Division, side: str) -> Charter:
    """Return the charter with the id and terms of one half. The name and key are the whole's."""
    return codec.replace(whole, id=side, terms=terms.of_half(whole.terms, division, side))


async def finish(runtime: Runtime, network: Network, home: Home) -> Home:
    """Complete a split whose outcome is stored, and return the home as it then is.

    Without an outcome, return `home` unchanged. The sibling's home is written first and the record
    is removed last, so a crash at any point leads back here.
    """
    record = load(runtime.disk, home.path)
    if not (record and (outcome := record.outcome)):
        return home
    disk, division, (kept, given) = runtime.disk, record.division, outcome.halves
    # After a crash or a failed flush, the record may be visible and not yet durable.
    await runtime.offload(partial(replace_file, disk, home.path / SPLIT_FILE, record.pack()))
    earlier = kept.charter.terms.divisions[:-1]
    whole = Marker(division.cluster, 0, divisions=earlier)
    parts = [(at, whole.slot(i), division.side_of(i)) for i, at in enumerate(outcome.places)]
    parts += [
        (each.place, codec.replace(whole, member=each.number, pooled=True), each.side)
        for each in outcome.disks
    ]

    def settle(half: Half, path: Path) -> None:
        make_folders(disk, path)
        own = [
            (at, was.divided(division, side)) for at, was, side in parts if side == half.charter.id
        ]
        locations = (
            at
            if member.pooled and half is kept
            else _relocate(disk, home.path, at, path, index, member)
            for index, (at, member) in enumerate(own)
        )
        settings = home.settings.with_places(locations)
        made = Home(
            path, half.charter, replace(settings, listen=half.listen, advertise=half.advertise)
        )
        if outcome.layout:
            replace_file(disk, made.layout_file, outcome.layout)
        made.write(disk, half.ledger, half.boot, outcome.directory)

    if not _is_home(disk, Path(given.home)):
        async with tasks.background() as nursery:

            async def divide(part: tuple[str, Marker, str]) -> None:
                location, member, side = part
                with closing(open_place(runtime, network, nursery, home, location)) as place:
                    try:
                        await place.divide(member, division, side)
                    except P2PStoreError as error:  # It is divided when next seen, or enlisted.
                        log.debug("%s was not divided: %s", place.name, error)

            await tasks.gather(divide, parts)
        await runtime.offload(partial(settle, given, Path(given.home)))
    await runtime.offload(partial(settle, kept, home.path))
    disk.remove(Path(given.home, RESERVED_FILE))
    remove_index(
        disk,
        home.index_folder
        / f"rows-{division.cluster}-{len(earlier) + kept.charter.terms.recodes}.db",
    )
    forget(disk, home.path)
    log.info("%s has split off, with its home in %s", given.charter.name, given.home)
    return Home.load(disk, home.path)


def _is_home(disk: Disk, path: Path) -> bool:
    with suppress(FileNotFoundError):
        return bool(disk.stamp(path / "identity"))
    return False


def _relocate(
    disk: Disk, old_home: Path, location: str, home: Path, index: int, member: Marker
) -> str:
    """Move a member to its half's home if it can, and return its location for the settings.

    `member` is its marker after the split, `home` its half's home, and `index` its place there.

    | The member is | It |
    |---|---|
    | A process, or a folder outside the old home's `disks` | Stays |
    | In the half's `disks` under its new number already | Is named there |
    | At its old place, and can be renamed | Moves there |
    | Missing, a mount point, or on another disk than `home` | Stays |
    """
    if location.startswith(SCHEME):
        return location
    source, standard = old_home / location, f"disks/{index}"
    unmoved = location if home == old_home else str(source)

    def is_at(folder: Path) -> bool:
        found = marker.read(disk, folder)
        return isinstance(found, Marker) and member.descends_from(found)

    if Path(location).parent != Path("disks"):
        return unmoved
    if not is_at(home / standard):
        try:
            if not is_at(source):
                return unmoved
            make_folders(disk, home / "disks")
            disk.rename(source, home / standard)
        except OSError:  # It is a mount point, or the new home is on another disk.
            return unmoved
    for folder in (home / "disks", source.parent):
        disk.sync_folder(folder)
    return standard
