"""Changing a bucket's settings, and deleting a bucket."""

from contextlib import aclosing

from blake3 import blake3

from p2pstore.client.session import Channel
from p2pstore.client.transfers.multipart import list_uploads
from p2pstore.errors import InvalidError, UnsupportedError
from p2pstore.model import sizes
from p2pstore.names import Address
from p2pstore.objects.format.bucket_settings import SETTINGS, quota_change
from p2pstore.wire.messages.objects import DeleteBucket, PutObject, Written


def bucket_address(text: str) -> Address:
    """Parse `[PEER:]BUCKET`, or raise an InvalidError."""
    address = Address.parse(text)
    if address.key or not address.bucket:
        raise InvalidError("give a bucket's name with no key: [PEER:]BUCKET")
    return address


def quota_bytes(quota: int | str | None) -> int | None:
    """Return a quota in bytes, or None for no quota. Text is a size, or `none`."""
    if isinstance(quota, str):
        return None if quota.strip().lower() == "none" else sizes.parse_size(quota)
    if quota is not None and (type(quota) is not int or not 0 <= quota <= sizes.MAX_BYTES):
        raise InvalidError("a quota is a whole number of bytes, a size such as '500GB', or None")
    return quota


async def set_quota(channel: Channel, bucket: Address, quota: int | None) -> Written:
    change = quota_change(quota)
    put = PutObject(bucket.peer, SETTINGS, bucket.bucket, 0, blake3().digest(), attributes=change)
    try:
        placed = await channel.call(put)
    except InvalidError as error:  # The name and the quota are sound, so it is `SETTINGS`.
        raise UnsupportedError(
            f"the peer that keeps {bucket.bucket} is of a release without quotas: upgrade it"
        ) from error
    channel.report(placed.unprotected)
    return Written(placed.unprotected)


async def delete_bucket(channel: Channel, bucket: Address) -> Written:
    """Delete a bucket that has no objects, and then abort the uploads that it had under way."""
    async with aclosing(list_uploads(channel, bucket)) as found:
        uploads = [upload async for upload, _ in found]
    written = await channel.call(DeleteBucket(bucket.peer, bucket.bucket))
    channel.report(written.unprotected)
    for upload in uploads:
        await upload.abort()
    return written
