"""Whether costs stay flat as the data and the network grow."""

import os
import time

from harness import (
    MIB,
    PEERS,
    median_seconds,
    network,
    peak_mib,
    report,
    timed,
    traffic,
    warm,
    write_random,
)

from p2pstore import Client

FLAT = 1.5
IDLE_SECONDS = 20


def in_bytes(scratch, size):
    def cost(count):
        write_random(source := scratch / "source", count, "growth")
        with network(scratch / "net") as net, Client(net / "p1") as client:
            warm(5 * count)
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
                put = median_seconds(lambda n: client.put(f"bench/{n}", data), 5 * len(data))
                sent = client.status().traffic.sent_bytes - sent
            report(f"  {peers} peers: an idle peer receives", idle, "B/s")
            return idle, put, sent, peak_mib(net, "p1")

    print(f"{count} peers against 5, each with four neighbors")
    names = "an idle peer's traffic", "time for a put", "bytes sent for it", "the writer's memory"
    for name, small, large in zip(names, cost(5), cost(count), strict=True):
        report(f"  {name}", large / small, "x", FLAT)
