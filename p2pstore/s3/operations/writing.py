"""Putting and deleting objects."""

from p2pstore.client.transfers import sending
from p2pstore.model import codec
from p2pstore.names import Address
from p2pstore.s3 import xml
from p2pstore.s3.errors import FAILURES, S3Error, not_implemented, translate
from p2pstore.s3.requests import checksums, metadata
from p2pstore.s3.requests.body import Content
from p2pstore.s3.requests.call import Call
from p2pstore.s3.requests.target import check_key, check_version
from p2pstore.wire.messages.objects import (
    INLINE_BYTES,
    PAGE_KEYS,
    Condition,
    DeleteObjects,
    Placed,
    PutObject,
)

MAX_PUT_BYTES = 5 * 1024**3


async def store(
    call: Call,
    address: Address,
    content: Content,
    headers: tuple[tuple[str, str], ...] = (),
    condition: Condition | None = None,
    *,
    lean: bool,
) -> Placed:
    """Nothing gets a key unless all of the content has come, and has passed its checks."""
    if content.size > MAX_PUT_BYTES:
        raise S3Error("EntityTooLarge", f"one request stores at most {MAX_PUT_BYTES} bytes")
    if content.size >= INLINE_BYTES:
        await call.check_bucket()

    def describe(put: PutObject) -> PutObject:
        attributes = codec.replace(content.attributes, headers=headers)
        return codec.replace(put, attributes=attributes, condition=condition, must_exist=True)

    source = sending.SizedSource(content.read, content.size)
    return await sending.send(call.channel, address, source, describe, lean=lean)


async def store_body(
    call: Call,
    address: Address,
    body: Content,
    headers: tuple[tuple[str, str], ...] = (),
    condition: Condition | None = None,
) -> list[tuple[str, str]]:
    """Returns the headers of the answer: the ETag, the checksum, and the checksum's type."""
    async with call.memory.transfer(body.size) as lean:
        await store(call, address, body, headers, condition, lean=lean)
    made = body.attributes
    return [("etag", metadata.quoted(made.md5.hex())), *checksums.as_headers(made.checksum)]


async def put_object(call: Call) -> None:
    headers, body = call.target.headers, call.body()
    stored, condition = metadata.to_store(headers), metadata.write_condition(headers)
    await call.respond.empty(200, await store_body(call, call.address, body, stored, condition))


async def delete_object(call: Call) -> None:
    check_version(call.target.parameters.get("versionId"))
    await call.check_bucket()
    await _delete(call, [call.target.key], metadata.write_condition(call.target.headers))
    await call.respond.empty(204)


async def delete_objects(call: Call) -> None:
    tree = await call.read_xml("Delete")
    objects = [xml.fields(element) for element in tree.findall("Object")]
    if not 0 < len(objects) <= PAGE_KEYS or any("Key" not in fields for fields in objects):
        raise xml.malformed(f"it must name from 1 to {PAGE_KEYS} keys")
    if unknown := {name for fields in objects for name in fields} - {"Key", "VersionId", "ETag"}:
        raise not_implemented(f"{min(unknown)} in a batch delete")
    await call.check_bucket()
    failures: dict[int, S3Error] = {}
    plain = []
    for position, fields in enumerate(objects):
        try:
            key = check_key(fields["Key"])
            check_version(fields.get("VersionId") or None)
            if "ETag" in fields:
                await _delete(call, [key], metadata.write_condition({"if-match": fields["ETag"]}))
            else:
                plain.append(key)
        except FAILURES as error:
            failures[position] = translate(error)
    await _delete(call, plain, None)
    quiet, results = tree.findtext("Quiet", "").strip().lower() == "true", list[xml.Field]()
    for position, fields in enumerate(objects):
        named: list[xml.Field] = [("Key", fields["Key"]), ("VersionId", fields.get("VersionId"))]
        if failure := failures.get(position):
            results.append(("Error", [*named, ("Code", failure.code), ("Message", str(failure))]))
        elif not quiet:
            results.append(("Deleted", named))
    await call.respond.document("DeleteResult", results)


async def _delete(call: Call, keys: list[str], condition: Condition | None) -> None:
    request = DeleteObjects(call.owner, call.target.bucket, tuple(keys), condition)
    call.channel.report((await call.channel.call(request)).unprotected)
