"""Access keys.

What a key allows is an object in its issuer's namespace, so it outlives the site, and any peer can
look it up. Its id names the issuer, and its secret is derived from the id and is stored nowhere.
A peer's first key needs no record until it is revoked.
"""

import base64
import os
import re
from dataclasses import dataclass

from p2pstore import names
from p2pstore.client.listing import list_objects
from p2pstore.client.session import Channel
from p2pstore.client.transfers.sending import put_attributes
from p2pstore.errors import IncompleteError, InvalidError, NotFoundError
from p2pstore.model import codec
from p2pstore.names import Address
from p2pstore.wire.identity import derive
from p2pstore.wire.messages.objects import Attributes, Grant, OpenObject

REGION = "p2pstore"
"""Any is accepted. For one of AWS's own, boto3 would presign with Signature Version 2."""
MAX_BUCKETS = 32
MAX_NAME_CHARACTERS = 64
DEFAULT = Grant("default")
_FIRST_SERIAL = bytes(7)


@dataclass(frozen=True)
class AccessKey:
    id: str
    grant: Grant


def issuer_of(key_id: str) -> str | None:
    return base64.b32decode(key_id)[:8].hex() if re.fullmatch("[A-Z2-7]{24}", key_id) else None


def secret_of(network_secret: bytes, key_id: str) -> str:
    return derive(network_secret, "s3 secret key", key_id.encode())[:20].hex()


class Keys:
    """Those that one peer has issued."""

    def __init__(self, channel: Channel, issuer: str) -> None:
        self._channel = channel
        self._issuer = issuer

    async def find(self, key_id: str) -> Grant | None:
        """What the key allows, if it is in force."""
        try:
            opened = await self._channel.call(OpenObject(self._issuer, names.ACCESS_KEYS, key_id))
        except NotFoundError:
            return DEFAULT if key_id == self._id(_FIRST_SERIAL) else None
        except IncompleteError as error:
            raise IncompleteError(
                "part of the catalog cannot be read, and may revoke this access key: bring back "
                "what is missing, or make a newer key with `s3 key create`"
            ) from error
        grant = opened.info.attributes.grant
        return None if not grant or grant.revoked else grant

    async def listed(self) -> list[AccessKey]:
        """Those in force, oldest first."""
        place = Address(self._issuer, names.ACCESS_KEYS, "")
        records = [info async for info in list_objects(self._channel, place)]
        grants: dict[str, Grant | None] = {self._id(_FIRST_SERIAL): DEFAULT}
        grants |= {i.key: i.attributes.grant for i in sorted(records, key=lambda i: i.sequence)}
        return [
            AccessKey(key, grant) for key, grant in grants.items() if grant and not grant.revoked
        ]

    async def ensure(self, grant: Grant) -> AccessKey:
        """The oldest key with this grant, or else a new one."""
        if grant == DEFAULT and await self.find(first := self._id(_FIRST_SERIAL)):
            return AccessKey(first, grant)
        found = next((key for key in await self.listed() if key.grant == grant), None)
        return found or await self.create(grant)

    async def create(self, grant: Grant) -> AccessKey:
        if len(grant.name) > MAX_NAME_CHARACTERS or not grant.name.isprintable():
            raise InvalidError(f"a key's name is up to {MAX_NAME_CHARACTERS} printable characters")
        if len(grant.buckets) > MAX_BUCKETS:
            raise InvalidError(f"a key can be limited to at most {MAX_BUCKETS} buckets")
        for bucket in grant.buckets:
            names.check_bucket(bucket)
        return await self._store(AccessKey(self._id(os.urandom(len(_FIRST_SERIAL))), grant))

    async def revoke(self, key_id: str) -> None:
        if not (issuer_of(key_id) and (grant := await self.find(key_id))):
            raise NotFoundError(f"there is no access key {key_id[:40]!r}: `s3 key list` lists them")
        await self._store(AccessKey(key_id, codec.replace(grant, revoked=True)))

    def _id(self, serial: bytes) -> str:
        return base64.b32encode(bytes.fromhex(self._issuer) + serial).decode()

    async def _store(self, key: AccessKey) -> AccessKey:
        address = Address(self._issuer, names.ACCESS_KEYS, key.id)
        await put_attributes(self._channel, address, Attributes(grant=key.grant))
        return key
