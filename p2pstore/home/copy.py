"""The copy of a home that each member holds, sealed with the network secret.

It is encrypted because it includes that secret, which neither a member process nor whoever finds a
disk may learn.
"""

from contextlib import nullcontext, suppress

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
    """A copy is undamaged but this secret does not open it, so it is of another network."""


class HomeCopy(Value):
    """All that is needed to write a home again.

    `settings`, `ledger` and `directory` are those files, whole. `serial` rises with each copy that
    one start makes, and is 0 if no daemon made it.
    """

    charter: Charter
    boot: Boot
    serial: Count
    settings: bytes
    ledger: bytes
    directory: bytes

    @property
    def recency(self) -> tuple[int, int, int, int]:
        """A key by which later copies sort higher: shape, incarnation, epoch, and then serial."""
        charter = self.charter
        changes = len(charter.terms.divisions) + charter.terms.recodes
        return changes, charter.incarnation, self.boot.epoch, self.serial

    @property
    def agreed(self) -> Ledger:
        return envelope.unwrap(ledger.MAGIC, self.ledger, Ledger)

    @property
    def statements(self) -> tuple[Signed, ...]:
        """The signed records and departures in its directory, the peer's own record included."""
        return envelope.unwrap(directory.MAGIC, self.directory, Statements).statements


class SealedCopy(Value):
    """An encrypted `HomeCopy`, with the salt from which its key is derived."""

    salt: Bytes16
    body: bytes


def seal(copy: HomeCopy, salt: bytes) -> bytes:
    """Return the file that a member stores. `salt` must be new, since the nonce is fixed."""
    plain = envelope.wrap(PLAIN_MAGIC, copy)
    body = _cipher(copy.charter.secret, salt).encrypt(_NONCE, plain, MAGIC)
    return envelope.wrap(MAGIC, SealedCopy(salt, body))


def unseal(secret: bytes, content: bytes) -> HomeCopy | None:
    """Return the copy in a member's file, or None if `content` is empty or damaged.

    Raise an OtherNetworkError if `secret` does not open it, and an UnsupportedError if it is of a
    later format.
    """
    try:
        sealed = envelope.unwrap(MAGIC, content, SealedCopy)
        plain = _cipher(secret, sealed.salt).decrypt(_NONCE, sealed.body, MAGIC)
        return envelope.unwrap(PLAIN_MAGIC, plain, HomeCopy)
    except CorruptError:
        return None
    except InvalidTag:
        raise OtherNetworkError("it is of another network") from None


def store_stopped(runtime: Runtime, home: Home, *, locked: bool = False) -> None:
    """Copy a home to its members' folders without a daemon, so that a kit works at once.

    A folder is passed over if it is in use, cannot be written, is not this peer's member, or has a
    copy that is as recent or is of another network. Member processes get theirs from the daemon.
    With `locked`, this process holds the folders' locks already.
    """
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
    for root in home.folders.values():
        with suppress(OSError, RefusedError):
            found = marker.read(disk, root)
            if isinstance(found, Marker) and home.owns(found):
                old = unseal(secret, marker.read_copy(disk, root))
                if not old or old.recency < copy.recency:
                    with nullcontext() if locked else sole_writer(runtime, root):
                        replace_file(disk, root / marker.COPY_FILE, sealed)


def _cipher(secret: bytes, salt: bytes) -> AESGCM:
    return AESGCM(derive(secret, "home copy", salt))
