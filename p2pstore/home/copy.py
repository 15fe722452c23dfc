"""The copy of a home that each member holds, sealed with the network secret."""

from contextlib import suppress

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from p2pstore.disks import marker
from p2pstore.disks.files.place import sole_writer
from p2pstore.disks.marker import Marker
from p2pstore.errors import CorruptError, RefusedError
from p2pstore.home.home import Boot, Charter, Home
from p2pstore.mesh.agreements import ledger
from p2pstore.mesh.agreements.ledger import Ledger
from p2pstore.mesh.gossip import directory
from p2pstore.model import envelope
from p2pstore.model.codec import Bytes16, Count, Value
from p2pstore.runtime.files import read_file, replace_file
from p2pstore.runtime.seam import Runtime
from p2pstore.wire.identity import derive
from p2pstore.wire.messages.mesh import Signed, Statements

MAGIC = b"P2HC"
PLAIN_MAGIC = b"P2HP"
_NONCE = bytes(12)
"""Each copy has a key of its own."""


class OtherNetworkError(RefusedError):
    """A copy is whole, and this secret does not open it."""


class HomeCopy(Value):
    """`settings`, `ledger` and `directory` are those files, whole. `serial` rises in a start."""

    charter: Charter
    boot: Boot
    serial: Count
    settings: bytes
    ledger: bytes
    directory: bytes

    @property
    def recency(self) -> tuple[int, int, int, int]:
        charter = self.charter
        return len(charter.terms.divisions), charter.incarnation, self.boot.epoch, self.serial

    @property
    def statements(self) -> tuple[Signed, ...]:
        return envelope.unwrap(directory.MAGIC, self.directory, Statements).statements


class SealedCopy(Value):
    salt: Bytes16
    body: bytes


def seal(copy: HomeCopy, salt: bytes) -> bytes:
    plain = envelope.wrap(PLAIN_MAGIC, copy)
    body = _cipher(copy.charter.secret, salt).encrypt(_NONCE, plain, MAGIC)
    return envelope.wrap(MAGIC, SealedCopy(salt, body))


def unseal(secret: bytes, content: bytes) -> HomeCopy | None:
    """None if there is none, or it is damaged."""
    try:
        sealed = envelope.unwrap(MAGIC, content, SealedCopy)
        plain = _cipher(secret, sealed.salt).decrypt(_NONCE, sealed.body, MAGIC)
        return envelope.unwrap(PLAIN_MAGIC, plain, HomeCopy)
    except CorruptError:
        return None
    except InvalidTag:
        raise OtherNetworkError("it is of another network") from None


def store_stopped(runtime: Runtime, home: Home) -> None:
    """Copy a home to those of its members' folders that no daemon holds and that can take it."""
    disk, secret, boot = runtime.disk, home.charter.secret, home.load_boot(runtime)
    agreed, known = read_file(disk, home.agreements_file), tuple[Signed, ...]()
    with suppress(FileNotFoundError, CorruptError):
        packed = read_file(disk, home.directory_file)
        known = envelope.unwrap(directory.MAGIC, packed, Statements).statements
    own = home.record(envelope.unwrap(ledger.MAGIC, agreed, Ledger), boot.epoch << 32, boot.port)
    packed = envelope.wrap(
        directory.MAGIC, Statements((*known, directory.sign(home.identity, own)))
    )
    copy = HomeCopy(home.charter, boot, 0, home.settings.to_toml().encode(), agreed, packed)
    sealed = seal(copy, runtime.random_bytes(16))
    members = [home.marker(index) for index in range(len(home.settings.members))]
    for root in home.folders.values():
        with suppress(OSError, RefusedError):
            found = marker.read(disk, root)
            if isinstance(found, Marker) and any(m.descends_from(found) for m in members):
                old = unseal(secret, marker.read_copy(disk, root))
                if not old or old.recency < copy.recency:
                    with sole_writer(runtime, root):
                        replace_file(disk, root / marker.COPY_FILE, sealed)


def _cipher(secret: bytes, salt: bytes) -> AESGCM:
    return AESGCM(derive(secret, "home copy", salt))
