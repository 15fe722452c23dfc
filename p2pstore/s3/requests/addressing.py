"""Finds the bucket and key of a request, or refuses it if it could mean two."""

import socket
from contextlib import suppress

from p2pstore.client.session import Channel
from p2pstore.errors import IncompleteError, NoBucketError
from p2pstore.home.home import Home
from p2pstore.http.exchange import Exchange
from p2pstore.s3 import domains
from p2pstore.s3.errors import S3Error
from p2pstore.s3.requests import hosts
from p2pstore.s3.requests.target import Target, check_bucket
from p2pstore.wire.messages.objects import ListObjects
from p2pstore.wire.transport.sockets import split_address


class Addressing:
    """`address` is the one that the endpoint was told to listen at."""

    def __init__(self, home: Home, address: str) -> None:
        self._home = home.path
        addresses = filter(None, (address, home.settings.listen, home.settings.advertise))
        own = ("localhost", socket.gethostname(), *(split_address(a)[0] for a in addresses))
        self._own = {*map(hosts.host_name, own)}

    async def target(self, exchange: Exchange, channel: Channel, owner: str) -> Target:
        host = hosts.host_name(exchange.headers.get("host", ""))
        if hosts.is_plain(host):
            return Target.of(exchange)
        reading = hosts.read(host, domains.load(self._home), self._own)
        if reading.unknown:
            raise _ambiguous(host, reading.suspects[0])
        for name in reading.suspects:
            # Once made, a bucket of this name would end all use of the host.
            creates = exchange.method == "PUT" and exchange.path.strip(b"/") == name.encode()
            if creates or await _exists(channel, owner, name):
                raise _ambiguous(host, name)
        return Target.of(exchange, reading.bucket and check_bucket(reading.bucket))


async def _exists(channel: Channel, owner: str, bucket: str) -> bool:
    """As far as is known: one unreadable segment must not close the endpoint for all objects."""
    with suppress(NoBucketError, IncompleteError):
        await channel.call(ListObjects(owner, bucket, limit=0))
        return True
    return False


def _ambiguous(host: str, bucket: str) -> S3Error:
    return S3Error(
        "InvalidRequest",
        f"cannot tell whether the host {host} names the bucket {bucket}. On the peer, run "
        f"`p2pstore s3 domain add` with {host.removeprefix(bucket + '.')} if it does, or with "
        f"{host} if the bucket is in the path",
    )
