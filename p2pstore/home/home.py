"""A peer's home folder: what is kept there, and how a new one is made.

| Path | Holds |
|---|---|
| `identity` | The `Charter` |
| `config.toml` | The `Settings` |
| `boot` | The `Boot` |
| `agreements` | The ledger: agreements, promises to heirs, and this peer's own departure |
| `directory` | The signed records and departures of the peers that it knows |
| `layout` | If the disks are a pool, which of them has each band |
| `split` | The record of a split, while one is under way |
| `retired` | Why the peer has stopped for good, if it has |
| `index/` | SQLite indexes, which can be rebuilt |
| `run/` | The daemon's lock, control socket and TLS file |
| `disks/` | The members, unless the settings put them elsewhere |
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from p2pstore import names
from p2pstore.disks import marker
from p2pstore.disks.marker import Marker
from p2pstore.disks.pool.layout import PoolLayout
from p2pstore.disks.remote.client import SCHEME
from p2pstore.errors import CorruptError, InvalidError, NotFoundError, RefusedError, RetiredError
from p2pstore.home.settings import Settings
from p2pstore.mesh.agreements.ledger import Ledger
from p2pstore.mesh.agreements.terms import parameters_of
from p2pstore.model import codec, envelope
from p2pstore.model.codec import Bytes32, Count, Id, Value
from p2pstore.runtime.files import make_folders, read_file, replace_file
from p2pstore.runtime.seam import Disk, Runtime
from p2pstore.wire import capabilities
from p2pstore.wire.identity import SECRET_BYTES, Identity
from p2pstore.wire.messages.mesh import PeerRecord, Terms

CHARTER_MAGIC = b"P2ID"
BOOT_MAGIC = b"P2BT"
SPLIT_FILE = "split"
LAYOUT_FILE = "layout"
FIRST_DISK = 256
"""The lowest number of a pool's disk. Lower ones belong to disks that were members."""
RETIRED_FILE = "retired"
RESERVED_FILE = "reserved"
"""In a folder that is to be the home of a new half. It has the id of the peer that is splitting."""
NEEDED_FILES = ("config.toml", "agreements", "directory", "boot", "run", "run/tls.pem", "run/lock")
"""What a daemon must be allowed to use in order to start, besides `identity`."""
_MINUTES_TO_2020 = 26_297_280


class Charter(Value):
    """Who a peer is: the `identity` file. It holds the network secret and the peer's own key.

    A split or a change of code rewrites it. A restore makes a new one, with a new key and a higher
    `incarnation`.
    """

    secret: Bytes32
    id: Id
    name: str
    key: Bytes32
    terms: Terms
    incarnation: Count = 0


class Boot(Value):
    """The `boot` file: the peer's epoch, and the port that it last listened on.

    The epoch rises with every start. Record versions, generations and segment numbers begin from
    it, so it must never go back.
    """

    epoch: Count = 0
    port: Count = 0


@dataclass(frozen=True)
class Home:
    """A home's path, with its charter and settings as they were loaded or are to be written."""

    path: Path
    charter: Charter
    settings: Settings

    @staticmethod
    def exists(path: Path) -> bool:
        return (path / "identity").exists()

    @classmethod
    def load(cls, disk: Disk, path: Path) -> "Home":
        """Read the home at `path`, or raise an error that tells the operator what to do."""
        try:
            charter = envelope.unwrap(CHARTER_MAGIC, read_file(disk, path / "identity"), Charter)
        except (FileNotFoundError, NotADirectoryError) as error:
            raise NotFoundError(
                f"{path} is not a peer's home: run `init` or `join` first, or pass --home"
            ) from error
        except PermissionError as error:
            raise RefusedError(
                f"{path} is another user's home, or has the wrong mode: run this as its owner"
            ) from error
        except CorruptError as error:
            raise CorruptError(f"{path / 'identity'} is damaged ({error}): restore it") from error
        config = path / "config.toml"
        members: int | None = parameters_of(charter.terms).n
        with suppress(FileNotFoundError):
            disk.stamp(path / SPLIT_FILE)
            members = None  # The two files may disagree until the split is finished.
        return cls(path, charter, Settings.from_toml(read_file(disk, config), config, members))

    @classmethod
    def draft(
        cls,
        runtime: Runtime,
        path: Path,
        name: str,
        terms: Terms,
        settings: Settings,
        secret: bytes | None,
    ) -> "Home":
        """Return a new peer's home, checked but unwritten. With no `secret` it founds a network."""
        settings.check(parameters_of(terms).n)
        charter = Charter(
            secret=secret or runtime.random_bytes(SECRET_BYTES),
            id=runtime.random_bytes(8).hex(),
            name=names.check_peer_name(name),
            key=runtime.random_bytes(32),
            terms=terms,
        )
        return cls(path, charter, settings)

    def create(self, disk: Disk) -> None:
        """Write a drafted home with no agreements, after marking its folders as its members."""
        make_folders(disk, self.path)
        blank = PoolLayout(self.charter.id).pack()
        for index, root in self.folders.items():
            if self.settings.disks:
                marker.adopt(disk, root, self.disk_marker(FIRST_DISK + index))
                replace_file(disk, root / marker.LAYOUT_FILE, blank)
            else:
                marker.adopt(disk, root, self.marker(index))
        if self.settings.disks:
            replace_file(disk, self.layout_file, blank)
        self.write(disk, Ledger(self.charter.terms.block_bytes), Boot())

    def write(self, disk: Disk, ledger: Ledger, boot: Boot, directory: bytes = b"") -> None:
        """Write the home's files durably. An empty `directory` leaves that file as it is.

        The identity is written last, so a home without one is a home that was never used.
        """
        replace_file(disk, self.config_file, self.settings.to_toml().encode())
        replace_file(disk, self.agreements_file, ledger.pack())
        if directory:
            replace_file(disk, self.directory_file, directory)
        self.store_boot(disk, boot)
        replace_file(disk, self.identity_file, self.pack_identity())

    def pack_identity(self) -> bytes:
        return envelope.wrap(CHARTER_MAGIC, self.charter)

    def marker(self, index: int, *, filling: bool = False) -> Marker:
        """Return the marker that member `index` of this peer should have."""
        return Marker(self.charter.id, index, filling, self.charter.terms.divisions)

    def disk_marker(self, number: int) -> Marker:
        """Return the marker that the disk with this number should have, in this peer's pool."""
        return Marker(self.charter.id, number, False, self.charter.terms.divisions, True)

    def new_disk(self, runtime: Runtime) -> Marker:
        """Return a marker whose number no disk has had, in any history of this home."""
        return self.disk_marker(2 * FIRST_DISK + int.from_bytes(runtime.random_bytes(6)))

    def owns(self, found: Marker) -> bool:
        """Return whether a marker is that of one of this peer's disks, even from before a split."""
        if self.settings.disks:
            return self.disk_marker(found.in_pool().member).descends_from(found)
        members = map(self.marker, range(parameters_of(self.charter.terms).n))
        return any(member.descends_from(found) for member in members)

    def record(self, ledger: Ledger, version: int, port: int) -> PeerRecord:
        """Return the record that a daemon gossips of itself when it starts at `version`.

        Proposals that have not been answered are left out.
        """
        charter, sealed = self.charter, (a for a in ledger.agreements if a.takes is not None)
        return PeerRecord(
            id=charter.id,
            name=charter.name,
            version=version,
            address=self.settings.address(port),
            terms=codec.replace(self.terms, block_bytes=ledger.block_bytes),
            agreements=tuple(sorted(sealed, key=lambda agreement: agreement.peer)),
            incarnation=charter.incarnation,
            life=version,
            capabilities=capabilities.OWN,
        )

    @cached_property
    def identity(self) -> Identity:
        return Identity(
            self.charter.secret, self.charter.id, self.charter.key, self.charter.incarnation
        )

    @property
    def terms(self) -> Terms:
        """The charter's terms, with the limit on neighbors that the settings have now."""
        return codec.replace(self.charter.terms, max_neighbors=self.settings.max_neighbors)

    @property
    def folders(self) -> dict[int, Path]:
        """The members or disks that are directories, by their position in the settings."""
        members = enumerate(self.settings.places)
        return {i: self.path / member for i, member in members if not member.startswith(SCHEME)}

    @property
    def identity_file(self) -> Path:
        return self.path / "identity"

    @property
    def config_file(self) -> Path:
        return self.path / "config.toml"

    @property
    def agreements_file(self) -> Path:
        return self.path / "agreements"

    @property
    def directory_file(self) -> Path:
        return self.path / "directory"

    @property
    def layout_file(self) -> Path:
        return self.path / LAYOUT_FILE

    @property
    def index_folder(self) -> Path:
        return self.path / "index"

    @property
    def row_index(self) -> str:
        """The name of the row index. A split or a new code begins another."""
        terms = self.charter.terms
        return f"rows-{self.charter.id}-{len(terms.divisions) + terms.recodes}"

    def check_in_service(self, disk: Disk) -> None:
        """Raise a RetiredError if the peer has stopped for good."""
        with suppress(FileNotFoundError):
            reason = read_file(disk, self.path / RETIRED_FILE).decode(errors="replace").strip()
            raise RetiredError(f"{reason}: the home in {self.path} cannot be served again")

    def retire(self, disk: Disk, reason: str) -> None:
        """Record durably why the peer has stopped for good, so that it is never served again."""
        replace_file(disk, self.path / RETIRED_FILE, f"{reason}\n".encode())

    def load_boot(self, runtime: Runtime) -> Boot:
        """Return the stored `Boot`. If it is lost or damaged, make up an epoch above any in use."""
        try:
            return envelope.unwrap(BOOT_MAGIC, read_file(runtime.disk, self.path / "boot"), Boot)
        except (FileNotFoundError, CorruptError):
            # An epoch must never be used twice, and no peer has started once a minute since 2020.
            minutes = runtime.wall_clock_ns() // (60 * 10**9) - _MINUTES_TO_2020
            return Boot(epoch=min(max(minutes, 2**20), 2**24))

    def store_boot(self, disk: Disk, boot: Boot) -> None:
        """Store `boot`, in place if it cannot be replaced, so that a peer starts on a full disk."""
        path, packed = self.path / "boot", envelope.wrap(BOOT_MAGIC, boot)
        try:
            replace_file(disk, path, packed)
        except OSError:  # A full disk still takes this. If it is torn, the epoch is made up.
            disk.write_at(path, 0, packed)


def as_setting(home: Path, location: str) -> str:
    """Return a location as the settings should name it.

    One in the home's `disks` is made relative, so that the two can be moved together.
    """
    if location.startswith(SCHEME) or not Path(location).is_relative_to(home / "disks"):
        return location
    return str(Path(location).relative_to(home))


def located(settings: Settings, n: int, home: Path) -> Settings:
    """Return the settings with the places that an operator gave, as `member_locations` has them."""
    if settings.members and settings.disks:
        raise InvalidError("give either --member, k + r times, or --disk, and not both")
    places = member_locations(settings.places, n)
    return settings.with_places(as_setting(home, at) if settings.disks else at for at in places)


def member_locations(given: Sequence[str], count: int) -> tuple[str, ...]:
    """Return the members as settings name them: those given, or else `count` folders in the home.

    Given paths are made absolute. Raise an InvalidError if one cannot be printed, or two are the
    same place.
    """
    if not given:
        return tuple(f"disks/{index}" for index in range(count))
    locations = tuple(m if m.startswith(SCHEME) else str(Path(m).absolute()) for m in given)
    if not all(location.isprintable() for location in locations):
        raise InvalidError("a disk's path has characters that cannot be printed: rename it")
    if len({Path(location).resolve() for location in locations}) < len(given):
        raise InvalidError("two members or disks are in the same place: each needs one of its own")
    return locations
