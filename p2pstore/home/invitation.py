"""The tokens that admit a peer to a network, and a member process to a cluster."""

import base64
import binascii
from typing import ClassVar, Self

from p2pstore.disks.marker import POOL_FORMAT, Marker
from p2pstore.errors import CorruptError, InvalidError
from p2pstore.model import envelope
from p2pstore.model.codec import Bytes32, Count, Id, Value
from p2pstore.model.lineage import Division

MAGIC = b"P2IV"
MEMBER_MAGIC = b"P2MC"
_PREFIX = "p2pstore-"


class _Token(Value):
    """A value that an operator copies as one line of text. `command` is what prints it."""

    magic: ClassVar[bytes]
    command: ClassVar[str]

    @property
    def format(self) -> int:
        return envelope.FORMAT

    def token(self) -> str:
        """Return the line to copy: the value's envelope in base 32, after a fixed prefix."""
        encoded = base64.b32encode(envelope.wrap(self.magic, self, self.format))
        return _PREFIX + encoded.decode().rstrip("=").lower()

    @classmethod
    def parse(cls, token: str) -> Self:
        """Return the value in a token, or raise an InvalidError if it is not a whole one.

        Tokens get pasted through mail and chat, so white space, quotes and case are ignored.
        """
        text = "".join(token.split()).strip("\"'`\ufeff").lower().removeprefix(_PREFIX)
        try:
            packed = base64.b32decode(text + "=" * (-len(text) % 8), casefold=True)
            return envelope.unwrap(cls.magic, packed, cls, POOL_FORMAT)
        except (binascii.Error, ValueError, CorruptError) as error:
            raise InvalidError(
                f"that is not a whole invitation: copy the line that `{cls.command}` prints again"
            ) from error


class Invitation(_Token):
    """What admits a new or restored peer: the network secret, and one address to dial."""

    magic: ClassVar[bytes] = MAGIC
    command: ClassVar[str] = "invite"
    secret: Bytes32
    address: str


class Credentials(_Token):
    """What admits a member process: a key and certificate for serving one member's shards.

    They allow nothing else, and do not include the network secret.
    """

    magic: ClassVar[bytes] = MEMBER_MAGIC
    command: ClassVar[str] = "member invite"
    cluster: Id
    member: Count
    authority: bytes
    pem: bytes
    divisions: tuple[Division, ...] = ()
    pooled: bool = False
    """Whether `member` is the number of a pool's disk."""

    @property
    def format(self) -> int:
        return POOL_FORMAT if self.pooled else envelope.FORMAT

    def marker(self, *, filling: bool = False) -> Marker:
        return Marker(
            self.cluster, self.member, filling and not self.pooled, self.divisions, self.pooled
        )
