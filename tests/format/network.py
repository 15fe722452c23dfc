"""Makes a stored network for test_stored.py: `python -m tests.format.network NAME`.

Add one when the format gains something. Never replace one: it is what users have on their disks.
"""

import sys
import tarfile
import tempfile
from pathlib import Path

import trio

from p2pstore.client import transfer
from p2pstore.client.asynchronous import open_session
from p2pstore.client.transfers import sending
from p2pstore.client.transfers.multipart import Multipart
from p2pstore.names import Address
from p2pstore.s3.keys import Keys
from p2pstore.wire.messages.objects import Attributes, DeleteBucket, Grant
from tests.support import content
from tests.support.grid import Grid

PEERS = ("p1", "p2", "p3", "half")
SIZES = {"empty": 0, "small": 100, "한글/café": 5000, "pieces": 20_000}
OBJECTS = {f"{p}:bucket/{k}": content((p, k), n) for p in PEERS[:3] for k, n in SIZES.items()}
LATER = {"p1:spread/wide": content("wide", 12_000), "half:bucket/new": b"after the split"}
PARTS = [content("first", 3000), b"second"]
HEADERS = (("content-type", "text/plain"), ("x-amz-meta-colour", "green"))
GRANT = Grant("reader", read_only=True, buckets=("bucket",))


async def fill(grid):
    await grid.up("complete:3", k=4, r=4, delta=2, block_bytes=4096)
    client = grid["p1"]
    for address in ("p1:bucket/small", "p1:bucket/deleted", "p1:gone/key"):
        await client.put(address, b"not to be seen again")
    for address, data in OBJECTS.items():
        await client.put(address, data)
    await client.compact()
    await client.delete("bucket/deleted")
    await client.delete("gone/key")
    await client.create_bucket("spread", placement="spread")
    await grid.split("p3", "half")
    await grid.sync()
    for address, data in LATER.items():
        await grid["half"].put(address, data)
    async with open_session(grid.home("p1")) as session:
        await session.call(DeleteBucket("", "gone"))
        await Keys(session, grid.id("p1")).create(GRANT)
        upload = Multipart(session, Address("", "bucket", "parts"), "0" * 32)
        await upload.begin(Attributes())
        for number, data in enumerate(PARTS, 1):
            source = sending.source_of(data)
            await sending.upload(session, upload.part(number), source, transfer.no_progress)
        parts = [info async for _, info in upload.parts()]
        await upload.complete(parts, Attributes(headers=HEADERS))
    await grid.sync()


def anonymous(entry):
    return (
        None
        if "run" in Path(entry.name).parts
        else entry.replace(uid=0, gid=0, uname="", gname="", deep=False)
    )


async def main(name):
    with tempfile.TemporaryDirectory() as folder:
        async with trio.open_nursery() as nursery:
            grid = Grid(Path(folder), nursery)
            try:
                await fill(grid)
            finally:
                await grid.close()
        with tarfile.open(Path(__file__).with_name(f"{name}.tar.xz"), "x:xz") as archive:
            for peer in PEERS:
                archive.add(grid.home(peer), peer, filter=anonymous)


if __name__ == "__main__":
    trio.run(main, sys.argv[1])
