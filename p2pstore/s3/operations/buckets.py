"""Operations on buckets."""

from p2pstore.client.listing import list_buckets as all_buckets
from p2pstore.client.transfers import buckets
from p2pstore.errors import NoBucketError
from p2pstore.s3 import xml
from p2pstore.s3.errors import S3Error, not_implemented
from p2pstore.s3.keys import REGION
from p2pstore.s3.requests.call import Call
from p2pstore.wire.messages.objects import CreateBucket

_MAX_BUCKETS = 10_000


async def list_buckets(call: Call) -> None:
    given = call.target.parameters
    limit = call.target.number("max-buckets", _MAX_BUCKETS, 1, _MAX_BUCKETS)
    prefix, after = given.get("prefix", ""), given.get("continuation-token", "")
    found = [
        bucket
        async for bucket in all_buckets(call.channel, call.owner, brief=True)
        if call.reaches(bucket.name) and bucket.name.startswith(prefix) and bucket.name > after
    ]
    if "max-buckets" not in given:
        limit = len(found)
    entries: list[xml.Field] = [
        ("Bucket", [("Name", bucket.name), ("CreationDate", xml.timestamp(bucket.created_ns))])
        for bucket in found[:limit]
    ]
    fields: list[xml.Field] = [
        ("Owner", call.owner_fields),
        ("Buckets", entries),
        ("ContinuationToken", found[limit - 1].name if len(found) > limit else None),
        ("Prefix", given.get("prefix")),
    ]
    await call.respond.document("ListAllMyBucketsResult", fields)


async def create_bucket(call: Call) -> None:
    if call.has_body:
        for setting in await call.read_xml("CreateBucketConfiguration"):
            if setting.tag != "LocationConstraint":
                raise not_implemented(f"{setting.tag} for a bucket")
    try:
        await call.check_bucket()
    except NoBucketError:
        written = await call.channel.call(CreateBucket(call.owner, call.target.bucket))
        call.channel.report(written.unprotected)
        await call.respond.empty(200, [("location", f"/{call.target.bucket}")])
    else:
        raise S3Error("BucketAlreadyOwnedByYou", f"the bucket {call.target.bucket} exists")


async def head_bucket(call: Call) -> None:
    await call.check_bucket()
    await call.respond.empty(200, [("x-amz-bucket-region", REGION)])


async def get_location(call: Call) -> None:
    await call.check_bucket()
    await call.respond.document("LocationConstraint", REGION)


async def get_versioning(call: Call) -> None:
    await call.check_bucket()
    await call.respond.document("VersioningConfiguration", "")


async def delete_bucket(call: Call) -> None:
    await buckets.delete_bucket(call.channel, call.address)
    await call.respond.empty(204)
