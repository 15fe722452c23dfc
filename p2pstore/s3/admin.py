"""What the owner of a peer's home can do with its access keys."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from p2pstore.client.asynchronous import open_session
from p2pstore.client.session import Channel
from p2pstore.errors import NotFoundError, RefusedError
from p2pstore.home.home import Home
from p2pstore.model import codec
from p2pstore.runtime.host.system import SystemDisk
from p2pstore.s3 import keys
from p2pstore.s3.keys import AccessKey, Keys
from p2pstore.wire.messages.control import GetStatus, Status
from p2pstore.wire.messages.objects import Grant


@dataclass(frozen=True)
class KeyEntry:
    access_key: str
    name: str
    read_only: bool
    buckets: tuple[str, ...]
    peer: str


@asynccontextmanager
async def open_admin(path: Path, warn: Callable[[str], None]) -> AsyncIterator["Admin"]:
    async with open_session(path, warn) as session:
        secret = Home.load(SystemDisk(), path).charter.secret
        yield Admin(session, await session.call(GetStatus()), secret)


class Admin:
    """Peers are given by name, and stored by id."""

    def __init__(self, channel: Channel, status: Status, network_secret: bytes) -> None:
        self._channel = channel
        self._status = status
        self._secret = network_secret
        self._own = Keys(channel, status.id)
        self._names = {gone.id: gone.name for gone in status.departed}
        self._names |= {peer.id: peer.name for peer in status.peers}

    async def credentials(self, peer: str = "") -> dict[str, str]:
        if not self._status.endpoints.s3:
            raise RefusedError(
                f"{self._status.name} has no S3 endpoint: start it with `serve --s3` or "
                "`local up --s3`"
            )
        grant = self._resolved(codec.replace(keys.DEFAULT, peer=peer))
        return self._credentials(await self._own.ensure(grant))

    async def create(self, grant: Grant) -> dict[str, str]:
        return self._credentials(await self._own.create(self._resolved(grant)))

    async def listed(self) -> list[KeyEntry]:
        """Its own keys, and those of the namespaces that it has inherited."""
        status = self._status
        issuers = [status.id, *(gone.id for gone in status.departed if gone.heir == status.name)]
        return [
            KeyEntry(
                key.id,
                key.grant.name,
                key.grant.read_only,
                key.grant.buckets,
                self._names.get(key.grant.peer or issuer, key.grant.peer),
            )
            for issuer in issuers
            for key in await Keys(self._channel, issuer).listed()
        ]

    async def revoke(self, key_id: str) -> None:
        issuer = keys.issuer_of(key_id) or ""
        await (Keys(self._channel, issuer) if issuer in self._names else self._own).revoke(key_id)

    def _resolved(self, grant: Grant) -> Grant:
        if grant.peer in ("", self._status.name):
            return codec.replace(grant, peer="")
        for peer_id, name in self._names.items():
            if name == grant.peer:
                return codec.replace(grant, peer=peer_id, read_only=True)
        raise NotFoundError(f"there is no peer named {grant.peer[:80]!r}: `status` lists them")

    def _credentials(self, key: AccessKey) -> dict[str, str]:
        return {
            "endpoint": self._status.endpoints.s3,
            "region": keys.REGION,
            "access_key": key.id,
            "secret_key": keys.secret_of(self._secret, key.id),
        }
