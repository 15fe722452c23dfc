"""`put`, `get`, `ls`, `stat`, `rm` and `explain`."""

import datetime
import json
import os
import re
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from dataclasses import asdict, replace
from io import FileIO
from pathlib import Path
from typing import Annotated, TypeAlias

import typer

from p2pstore.cli import completers, decoding, output
from p2pstore.cli.options import Json
from p2pstore.cli.running import with_client
from p2pstore.client.asynchronous import AsyncClient
from p2pstore.client.transfer import Progress
from p2pstore.client.transfers.trees import TreeResult
from p2pstore.errors import InvalidError, NotFoundError, P2PStoreError
from p2pstore.names import Address
from p2pstore.wire.messages.objects import ObjectInfo

_MAX_PROBLEMS = 1000

AddressArgument: TypeAlias = Annotated[
    str,
    typer.Argument(
        metavar="ADDRESS", help="[PEER:]BUCKET/KEY", autocompletion=completers.addresses
    ),
]
Recursive: TypeAlias = Annotated[
    bool, typer.Option("-r", "--recursive", help="A whole tree; ADDRESS is a prefix.")
]
AllowStale: TypeAlias = Annotated[
    bool,
    typer.Option("--allow-stale", help="Accept an older version if the latest may be unreadable."),
]


def put(
    context: typer.Context,
    source: Annotated[
        str,
        typer.Argument(metavar="SOURCE", help="A file, a folder with -r, or - for standard input."),
    ],
    address: AddressArgument,
    recursive: Recursive = False,
    as_json: Json = False,
) -> None:
    """Store a file. It is durable when the command returns."""
    target = Address.of_prefix(address)
    if source == "-" and recursive:
        raise typer.BadParameter("-r needs a folder, not standard input")
    if not source:
        raise typer.BadParameter("SOURCE is empty")
    if source != "-" and not recursive:
        if Path(source).is_dir():
            raise InvalidError(f"{source} is a folder: use put -r")
        target = replace(target, key=target.key or Path(source).name)
    if recursive and target.key and not target.key.endswith("/"):
        output.complain(f"names will follow {target.key!r} directly, as it has no final /", "note")

    async def work(client: AsyncClient, progress: Progress) -> object:
        if recursive:
            return await client.put_tree(address, source, progress=progress)
        if source == "-":
            return await client.put(address, FileIO(0, closefd=False), progress=progress)
        return await client.put_file(str(target), source, progress=progress)

    _copy(context, source, work, as_json)


def get(
    context: typer.Context,
    address: AddressArgument,
    dest: Annotated[
        str, typer.Argument(metavar="DEST", help="A file, a folder, or - for standard output.")
    ],
    recursive: Recursive = False,
    byte_range: Annotated[
        str | None,
        typer.Option("--range", metavar="FIRST-LAST", help="These bytes, from 0, both included."),
    ] = None,
    allow_stale: AllowStale = False,
    as_json: Json = False,
) -> None:
    """Read an object. A failed get leaves no partial file."""
    if recursive and (dest == "-" or byte_range is not None):
        raise typer.BadParameter("-r writes whole files into a folder")
    if not dest:
        raise typer.BadParameter("DEST is empty")
    if as_json and _is_standard_output(dest):
        raise typer.BadParameter("--json takes standard output: give a file as DEST")
    offset, length = _parse_range(byte_range)

    async def work(client: AsyncClient, progress: Progress) -> object:
        if recursive:
            return await client.get_tree(address, dest, allow_stale=allow_stale, progress=progress)
        return await client.get_file(
            address,
            FileIO(1, "w", closefd=False) if dest == "-" else _file_for(address, dest),
            offset=offset,
            length=length,
            allow_stale=allow_stale,
            progress=progress,
        )

    _copy(context, address, work, as_json)


def _is_standard_output(dest: str) -> bool:
    with suppress(OSError):
        return dest == "-" or (dest != os.devnull and os.path.samestat(os.stat(dest), os.fstat(1)))
    return False


def _parse_range(text: str | None) -> tuple[int, int | None]:
    if text is None:
        return 0, None
    match = re.fullmatch(r"([0-9]{1,18})-([0-9]{0,18})", text.strip())
    if not match or (match[2] and int(match[2]) < int(match[1])):
        raise typer.BadParameter("write it as FIRST-LAST, such as 0-1023", param_hint="--range")
    return int(match[1]), int(match[2]) - int(match[1]) + 1 if match[2] else None


def _file_for(address: str, dest: str) -> Path:
    if not (dest.endswith("/") or Path(dest).is_dir()):
        return Path(dest)
    name = Address.of_object(address).key.rpartition("/")[2]
    if name in ("", ".", "..") or "\0" in name:
        raise InvalidError(f"{dest} is a folder, and the key does not end in a name: name a file")
    return Path(dest, name)


def _copy(
    context: typer.Context,
    title: str,
    work: Callable[[AsyncClient, Progress], Awaitable[object]],
    as_json: bool,
) -> None:
    """Run a put or a get, and sum up one object as if it were a tree."""
    warnings: list[str] = []

    async def summed(client: AsyncClient) -> TreeResult:
        single = TreeResult(objects=1)
        with output.progress_bar(title) as show:

            def progress(done: int, expected: int) -> None:
                single.size += done
                show(done, expected)

            outcome = await work(client, progress)
        return outcome if isinstance(outcome, TreeResult) else single

    result = with_client(context, summed, warnings)
    output.report(as_json, asdict(result) | {"warnings": warnings})
    for problem in result.problems[:_MAX_PROBLEMS]:
        output.complain(problem)
    if result.problems:
        copied, problems = output.counted(result.objects, "file"), len(result.problems)
        raise P2PStoreError(f"copied {copied}, with {output.counted(problems, 'problem')}")


def ls(
    context: typer.Context,
    address: Annotated[
        str,
        typer.Argument(
            metavar="[ADDRESS]",
            help="[PEER:][BUCKET[/PREFIX]]",
            autocompletion=completers.addresses,
        ),
    ] = "",
    as_json: Json = False,
) -> None:
    """List objects. Without a bucket, list the buckets."""
    place = Address.parse(address)

    async def found(client: AsyncClient) -> AsyncIterator[tuple[str, ObjectInfo]]:
        if place.bucket:
            async for info in client.objects(address):
                yield place.bucket, info
            return
        async for bucket in client.buckets(place.peer):
            async for info in client.objects(str(replace(place, bucket=bucket.name))):
                yield bucket.name, info

    async def work(client: AsyncClient) -> None:
        if as_json:
            await _print_json_list(found(client))
        elif place.bucket:
            async for _, info in found(client):
                output.say(f"{_when(info)}  {info.size:>13}  {info.key}")
        else:
            async for bucket in client.buckets(place.peer):
                count = output.counted(bucket.objects, "object")
                output.say(f"{count:>16}  {output.size(bucket.size):>10}  {bucket.name}")

    with_client(context, work)


async def _print_json_list(found: AsyncIterator[tuple[str, ObjectInfo]]) -> None:
    """Streamed, and well formed even if the listing turns out to be incomplete."""
    opened = False
    try:
        async for bucket, info in found:
            sys.stdout.write(f"{',' if opened else '['}\n  {json.dumps(_fields(bucket, info))}")
            opened = True
        if not opened:
            print("[]")
    finally:
        if opened:
            print("\n]")


def _fields(bucket: str, info: ObjectInfo) -> dict[str, object]:
    # The digest of an object that came in parts is a hash of hashes, which nobody could check.
    in_parts = info.attributes.md5 and "-" in info.etag
    return {
        "key": info.key,
        "size": info.size,
        "bucket": bucket,
        "modified": _when(info),
        "blake3": None if in_parts else info.digest.hex(),
        "etag": info.etag,
    }


def _when(info: ObjectInfo) -> str:
    moment = datetime.datetime.fromtimestamp(info.modified_ns // 10**9, datetime.UTC)
    return moment.strftime("%Y-%m-%dT%H:%M:%SZ")


def stat(
    context: typer.Context,
    address: AddressArgument,
    as_json: Json = False,
    allow_stale: AllowStale = False,
) -> None:
    """Show an object's size, time, hashes and metadata."""
    bucket = Address.of_object(address).bucket
    info = with_client(context, lambda client: client.stat(address, allow_stale=allow_stale))
    fields, headers = _fields(bucket, info), info.attributes.headers
    if as_json:
        output.print_json(fields | {"headers": dict(headers)})
    else:
        rows = [(name, str(value)) for name, value in fields.items() if value is not None]
        output.print_columns([*rows, *headers])


def rm(
    context: typer.Context,
    address: AddressArgument,
    recursive: Annotated[
        bool, typer.Option("-r", "--recursive", help="Also everything under ADDRESS/.")
    ] = False,
    prefix: Annotated[
        bool, typer.Option("--prefix", help="Every key that starts with ADDRESS, as ls lists them.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Delete an object."""
    place = Address.of_prefix(address)

    async def work(client: AsyncClient) -> int:
        if not (recursive or prefix):
            await client.delete(address)
            return 1
        # `rm -r b/photos` must not take b/photos-2019 with it.
        as_folder = not prefix and place.key and not place.key.endswith("/")
        count = await client.delete_prefix(f"{address}/" if as_folder else address)
        if as_folder:
            with suppress(NotFoundError):
                await client.delete(address)
                count += 1
        if not count and place.key:
            hint = "--prefix deletes keys that merely start like it" if as_folder else "see `ls`"
            raise NotFoundError(f"there is nothing at or under {place}: {hint}")
        return count

    warnings: list[str] = []
    deleted = with_client(context, work, warnings)
    output.report(as_json, {"deleted": deleted, "warnings": warnings})


def explain(context: typer.Context, address: AddressArgument, as_json: Json = False) -> None:
    """Show how an object would be read now."""
    explanation = with_client(context, lambda client: client.explain(address))
    if as_json:
        output.print_json(explanation)
    elif explanation.method is None:
        output.say(f"{address} cannot be recovered now: {explanation.problem}")
    else:
        output.say(f"{address} is read {decoding.METHODS[explanation.method]}.")
        for method, count in explanation.pieces.items():
            output.say(f"  {method}: {output.counted(count, 'piece')}")
        if explanation.graph:
            output.say(f"Row {explanation.row}:")
        for line in decoding.graph_lines(explanation):
            output.say(line)
