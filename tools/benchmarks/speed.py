"""Speed through the Python client, as ratios to Tahoe-LAFS, to the disk and to itself."""

import io
import os
import shutil
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import tahoe
import trio
from harness import (
    MIB,
    PEERS,
    RUNS,
    disk_bytes,
    lose,
    median_seconds,
    network,
    proc_number,
    read_speed,
    report,
    run,
    s3_client,
    stolen_time,
    timed,
    traffic,
)

from p2pstore import Client, connect
from p2pstore.lab.local import LocalNetwork
from p2pstore.runtime.tasks import gather

IDLE_SECONDS = 10
SMALL = os.urandom(4096)
RANGE_KIB = 256


def against(what, value, unit, whose, base, target):
    report(f"  {what}", value, unit)
    report(f"    against {whose}", value / base, "x", target=target)


@contextmanager
def processor_time(net, count, unit):
    """Reports what p1 and its neighbors spend in the block, which shows what bounds a speed."""
    processes = [LocalNetwork(net).process(name).find() for name in PEERS]
    before = [sum(process.cpu_times()[:2]) for process in processes]
    yield
    spent = [sum(p.cpu_times()[:2]) - b for p, b in zip(processes, before, strict=True)]
    report(f"  processor time for each {unit} below: the peer", 1000 * spent[0] / count, "ms")
    report("    its four neighbors together", 1000 * sum(spent[1:]) / count, "ms")


def put_speed(net, store, data):
    """`store` is given the number of the run."""
    with processor_time(net, RUNS * len(data) / 1e6, "MB"):
        return len(data) / median_seconds(store) / 1e6


def idle(net, theirs):
    processes = [LocalNetwork(net).process(name).find() for name in PEERS]
    before = [sum(process.cpu_times()[:2]) for process in processes]
    time.sleep(IDLE_SECONDS)
    spent = max(sum(p.cpu_times()[:2]) - b for p, b in zip(processes, before, strict=True))
    report("  an idle peer's share of a core", 100 * spent / IDLE_SECONDS, "%", 1)
    mib = max(process.memory_info().rss for process in processes) / MIB
    report("  its memory", mib, "MiB", round(theirs.idle_mib))


def start_up(net):
    def seconds(*arguments):
        return timed(
            lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        )

    ls = "-m", "p2pstore", "--home", net / "p1", "ls", "bench"
    ratios = [seconds(*ls) / seconds("-c", "import trio, typer") for _ in range(21)]
    report("  ls, against importing trio and typer", statistics.median(ratios), "x", 2)


def small_puts(net, client, theirs):
    def one_by_one(batch):
        for number in range(100):
            client.put(f"small/{batch}-{number}", SMALL)

    async def at_once(batch):
        async with connect(net / "p1") as shared:
            await gather(lambda n: shared.put(f"many/{batch}-{n}", SMALL), range(3000), 64)

    base, whose = theirs.small_puts, "Tahoe's one at a time"
    with processor_time(net, RUNS * 100, "put"):
        rate = 100 / median_seconds(one_by_one)
    against("4 KiB puts, one at a time", rate, "/s", whose, base, 10)
    with processor_time(net, RUNS * 3000, "put"):
        rate = 3000 / median_seconds(lambda batch: trio.run(at_once, batch))
    against("4 KiB puts, 64 at once", rate, "/s", whose, base, 200)
    (tree := net.parent / "tree").mkdir()
    for number in range(10_000):
        (tree / str(number)).write_bytes(SMALL)
    seconds, _ = run("--home", net / "p1", "put", "-r", tree, "tree")
    against("put -r of 10,000 such files", 10_000 / seconds, "/s", whose, base, 200)


def through_s3(net, data, put, get):
    s3, native = s3_client(net / "p1"), "the Python client"
    speed = put_speed(net, lambda n: s3.upload_fileobj(io.BytesIO(data), "bench", f"s3-{n}"), data)
    against("put through S3, by boto3", speed, "MB/s", native, put, 0.6)
    speed = read_speed(lambda: s3.get_object(Bucket="bench", Key="s3-0")["Body"].read(), data)
    against("get through S3", speed, "MB/s", native, get, 0.6)


def small_range(net, reader, data, state, peers):
    def counters():
        read = sum(proc_number(net, name, "io", "rchar") for name in peers)
        return read, sum(traffic(net, peers).values())

    starts = [len(data) * step // 21 for step in range(1, 21)]
    before = counters()
    for start in starts:
        if reader.get("p1:bench/large-0", offset=start, length=4096) != data[start:][:4096]:
            sys.exit("a range differs from what was stored")
    read, moved = ((b - a) / len(starts) / 1024 for a, b in zip(before, counters(), strict=True))
    report(f"  a 4 KiB range, {state}: read by all peers, sockets included", read, "KiB", 1024)
    report("    moved between them", moved, "KiB", RANGE_KIB)


def latencies(client, until):
    found = []
    while not until(found):
        found.append(timed(client.get, "probe/small"))
    return statistics.quantiles(found, n=100)[-1]


def restore_command(net):
    return sys.executable, "-m", "p2pstore", "local", "restore", net, "p1"


def rebuild(net, theirs):
    seconds = timed(lambda: subprocess.run(restore_command(net), check=True, capture_output=True))
    with Client(net / "p1") as client:
        size = client.status().usage.piece_bytes
    against("rebuilding the site", size / seconds / 1e6, "MB/s", "Tahoe's get", theirs.get, 2)


def pin(pid, cores):
    for thread in os.listdir(f"/proc/{pid}/task"):
        with suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), cores)


def probe(net):
    """It reads at a neighbor, which is decoding for the rebuilt site.

    With cores in common, it also measures the scheduler. So the second time, the neighbor and its
    client have one to themselves, as a site has its own machine.
    """
    cores = os.sched_getaffinity(0)
    layouts = {"all on the same cores": (cores, cores)}
    if len(cores) > 1:
        layouts["the neighbor on its own core"] = {min(cores)}, cores - {min(cores)}
    for layout, (own, others) in layouts.items():
        for name in PEERS:
            pin(LocalNetwork(net).process(name).find().pid, own if name == "p2" else others)
        pin(os.getpid(), own)
        with Client(net / "p2") as client:
            client.put("probe/small", SMALL)
            client.sync()
            quiet = latencies(client, lambda found: len(found) == 3000)
            lose(net, "p1")
            with subprocess.Popen(restore_command(net), stdout=subprocess.DEVNULL) as running:
                pin(running.pid, others)
                busy = latencies(client, lambda _: running.poll() is not None)
        if running.returncode:
            sys.exit("a restore failed")
        report(f"  small gets in a rebuild, {layout}: p99", 1000 * busy, "ms")
        report("    against an idle network", busy / quiet, "x", 3)
    pin(os.getpid(), cores)


def compare(scratch, size):
    with stolen_time():
        theirs = tahoe.measure(scratch / "tahoe", size)
    shutil.rmtree(scratch / "tahoe")
    with stolen_time():
        measure(scratch, size, theirs)


def measure(scratch, size, theirs):
    print(f"p2pstore, {size // MIB} MiB, on the same memory file system")
    data = os.urandom(size)
    with network(scratch / "net", "--s3") as net:
        idle(net, theirs)
        with Client(net / "p1") as client, Client(net / "p2") as neighbor:
            put = put_speed(net, lambda n: client.put(f"bench/large-{n}", data), data)
            against("put", put, "MB/s", "Tahoe", theirs.put, 5)
            sent, written = sum(traffic(net, PEERS).values()), disk_bytes(net)
            report("    bytes sent between peers for each byte", sent / RUNS / size, "x")
            report("    bytes written for each byte", written / RUNS / size, "x")
            get = read_speed(lambda: client.get("bench/large-0"), data)
            against("get", get, "MB/s", "Tahoe", theirs.get, 15)
            start_up(net)
            small_range(net, client, data, "healthy", PEERS)
            for disk in (disks := [net / "p1" / "disks" / name for name in "01"]):
                disk.rename(disk.with_suffix(".away"))
            speed = read_speed(lambda: client.get("bench/large-0"), data)
            against("get with two data disks dead", speed, "MB/s", "a healthy get", get, 0.7)
            for disk in disks:
                disk.with_suffix(".away").rename(disk)
            client.sync()
            through_s3(net, data, put, get)
            lose(net, "p1")
            speed = read_speed(lambda: neighbor.get("p1:bench/large-0"), data)
            against("get of a dead site's data", speed, "MB/s", "Tahoe's get", theirs.get, 2)
            small_range(net, neighbor, data, "site dead", PEERS[1:])
        rebuild(net, theirs)
        probe(net)
    with network(scratch / "net") as net, Client(net / "p1") as client:
        small_puts(net, client, theirs)


def disk_speed(folder, size):
    """Of one large write and its fsync, in MB/s."""
    block = os.urandom(8 * MIB)

    def write(number):
        with Path(folder, f"raw-{number}").open("wb", buffering=0) as file:
            for _ in range(size // len(block)):
                file.write(block)
            os.fsync(file.fileno())

    return size / median_seconds(write) / 1e6


def on_disk(scratch, size):
    print(f"p2pstore, {size // MIB} MiB, on the real disk")
    data = os.urandom(size)
    with network(scratch / "net") as net, Client(net / "p1") as client:
        put = put_speed(net, lambda n: client.put(f"bench/large-{n}", data), data)
        factor = disk_bytes(net) / RUNS / size
        raw = disk_speed(scratch, int(factor * size))
        report("  the disk's own fsynced write", raw, "MB/s")
        against(
            "put", put, "MB/s", f"what that allows for {factor:.2f} bytes a byte", raw / factor, 0.7
        )
        report("  get", read_speed(lambda: client.get("bench/large-0"), data), "MB/s")
        seconds = timed(lambda: [client.put(f"small/{number}", SMALL) for number in range(100)])
        report("  4 KiB puts, one at a time", 100 / seconds, "/s")
