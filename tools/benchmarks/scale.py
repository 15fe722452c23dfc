"""Whether costs stay flat as the data and the network grow."""

import os
import sys
import time
import tracemalloc

import trio
from harness import (
    MIB,
    PEERS,
    median_seconds,
    network,
    peak_mib,
    report,
    timed,
    traffic,
    write_random,
)

from p2pstore import Client
from p2pstore.code.parameters import Parameters
from p2pstore.mesh.agreements.terms import make_terms
from p2pstore.mesh.gossip.directory import Directory, sign
from p2pstore.runtime.cell import Cell
from p2pstore.runtime.host.system import system_runtime
from p2pstore.wire.identity import Identity
from p2pstore.wire.messages.mesh import Agreement, PeerRecord

FLAT = 1.5
IDLE_SECONDS = 20


def in_bytes(scratch, size):
    def cost(count):
        write_random(source := scratch / "source", count, "growth")
        with network(scratch / "net") as net, Client(net / "p1") as client:
            put = timed(client.put_file, "bench/file", source)
            get = timed(client.get_file, "bench/file", os.devnull)
            return put / count, get / count, max(peak_mib(net, name) for name in PEERS)

    print(f"{10 * size // MIB} MiB against {size // MIB} MiB")
    names = "time to put a byte", "time to get a byte", "peak memory of any peer"
    for name, small, large in zip(names, cost(size), cost(10 * size), strict=True):
        report(f"  {name}", large / small, "x", FLAT)


def in_peers(scratch, count):
    def cost(peers):
        data = os.urandom(64 * MIB)
        with network(scratch / "net", "--topology", f"ring:{peers}:2") as net:
            names = [f"p{number}" for number in range(1, peers + 1)]
            for name in names:
                with Client(net / name) as client:
                    client.sync()
            time.sleep(IDLE_SECONDS / 2)  # News of the last joins dies down.
            before, began = sum(traffic(net, names).values()), time.monotonic()
            time.sleep(IDLE_SECONDS)
            idle = (sum(traffic(net, names).values()) - before) / (time.monotonic() - began) / peers
            with Client(net / "p1") as client:
                sent = client.status().traffic.sent_bytes
                put = median_seconds(lambda n: client.put(f"bench/{n}", data))
                sent = client.status().traffic.sent_bytes - sent
            report(f"  {peers} peers: an idle peer receives", idle, "B/s")
            return idle, put, sent, peak_mib(net, "p1")

    print(f"{count} peers against 5, each with four neighbors")
    names = "an idle peer's traffic", "time for a put", "bytes sent for it", "the writer's memory"
    for name, small, large in zip(names, cost(5), cost(count), strict=True):
        report(f"  {name}", large / small, "x", FLAT)


def directory(scratch, count):
    """Every peer keeps a signed record of every other: the one cost that follows the network."""
    runtime, secret = system_runtime(), os.urandom(32)
    ids, terms = [os.urandom(8).hex() for _ in range(count)], make_terms(Parameters())

    def peer(number):
        others = (ids[(number + step) % count] for step in (-2, -1, 1, 2))
        agreements = tuple(Agreement(other, b"\x0e\x0f", b"\x0e\x0f") for other in others)
        address = f"site-{number}.example.org:7000"
        record = PeerRecord(ids[number], f"site-{number}", 1, address, terms, agreements)
        return Identity(secret, ids[number], os.urandom(32)), record

    async def measure():
        identity, own = peer(0)
        cell = Cell(runtime, scratch / "directory")
        others = [sign(*peer(number)) for number in range(1, count)]
        await cell.store(Directory(identity, cell, own).pack(*others))
        report("  its file", cell.path.stat().st_size / MIB, "MiB")
        report("  loading and verifying it, at a start", timed(Directory, identity, cell, own), "s")
        tracemalloc.start()
        loaded = Directory(identity, cell, own)
        report("  its memory", tracemalloc.get_traced_memory()[0] / MIB, "MiB")
        tracemalloc.stop()
        if len(loaded.records) != count:
            sys.exit("the directory did not take every record")
        report("  packing it, to be saved after a change", 1000 * timed(loaded.pack), "ms")

    print(f"One peer's directory of {count} peers, each with four neighbors")
    trio.run(measure)
