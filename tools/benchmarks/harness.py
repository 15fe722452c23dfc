"""What the parts of tools/bench share: networks, clocks, readings from /proc, and the report."""

import filecmp
import json
import mmap
import os
import random
import shutil
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import boto3
import psutil

from p2pstore import Client
from p2pstore.lab.local import LocalNetwork

MIB = 1 << 20
RUNS = 3
PEERS = [f"p{number}" for number in range(1, 6)]
missed = []


def report(what, value, unit, limit=None, *, target=None):
    """A `limit` is the most that is allowed, and a `target` the least."""
    verdict = ""
    if limit is not None:
        verdict = f"  (limit {limit}: {'ok' if value <= limit else 'MISSED'})"
    if target is not None:
        verdict = f"  (target {target}: {'ok' if value >= target else 'MISSED'})"
    print(f"{what:<68}{value:>9.2f} {unit}{verdict}", flush=True)
    if "MISSED" in verdict:
        missed.append(what)


def run(*arguments):
    """Run a command. Returns its seconds and its peak memory in MiB."""
    started = time.monotonic()
    command = [sys.executable, "-m", "p2pstore", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(command)}")
    return time.monotonic() - started, usage.ru_maxrss / 1024


@contextmanager
def network(folder, *options):
    try:
        run("local", "up", folder, *options)
        yield folder
    finally:
        run("local", "down", folder)
        shutil.rmtree(folder)


def proc_file(net, name, file):
    return Path(f"/proc/{LocalNetwork(net).process(name).find().pid}/{file}").read_text()


def peak_mib(net, name):
    return proc_number(net, name, "status", "VmHWM") / 1024


def write_random(path, size, seed):
    rng = random.Random(seed)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        for start in range(0, size, MIB):
            file.write(rng.randbytes(min(MIB, size - start)))


def disk_bytes(folder):
    """Blocks really allocated, with indexes, logs and the folders themselves."""
    return sum(path.lstat().st_blocks * 512 for path in folder.rglob("*"))


def traffic(net, names):
    totals = {}
    for name in names:
        with Client(net / name) as client:
            totals[name] = client.status().traffic.received_bytes
    return totals


def lose(net, name):
    run("local", "kill", net, name)
    shutil.rmtree(net / name)


def check_same(original, copy):
    if not filecmp.cmp(original, copy, shallow=False):
        sys.exit(f"{copy} differs from {original}")
    copy.unlink()


def timed(work, *arguments):
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


@contextmanager
def warm_memory(size):
    """Keeps so much free memory quick to use, as all of it is on a real machine.

    A virtual machine's host may take back each free run of 2 MiB, whose next use is then very
    slow. So this touches the memory, and frees all but one page in each MiB.
    """
    with mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_POPULATE) as memory:
        for start in range(0, size, MIB):
            memory.madvise(mmap.MADV_DONTNEED, start, MIB - mmap.PAGESIZE)
        yield


@contextmanager
def stolen_time():
    """Reports how much the host of a virtual machine took. Above a few percent, measure again."""
    before = psutil.cpu_times()
    yield
    after = psutil.cpu_times()
    share = (after.steal - before.steal) / (sum(after) - sum(before))
    report("  processor time that the host withheld meanwhile", 100 * share, "%")


def warm_huge_pages(size):
    """The same for a client's large result. Nothing can hold these, so it lasts a moment."""
    with mmap.mmap(-1, size + 1, flags=mmap.MAP_PRIVATE) as memory:
        with suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
        memory[:: mmap.PAGESIZE] = bytes(size // mmap.PAGESIZE + 1)


def median_seconds(work):
    """`work` is given the number of the run."""
    return statistics.median(timed(work, number) for number in range(RUNS))


def read_speed(read, expected):
    """In MB/s. The comparison is not timed."""
    times = []
    for _ in range(5):
        warm_huge_pages(2 * len(expected))
        started = time.perf_counter()
        found = read()
        times.append(time.perf_counter() - started)
        if found != expected:
            sys.exit("a read differs from what was stored")
        del found
    return len(expected) / statistics.median(times) / 1e6


def proc_number(net, name, file, field):
    return int(proc_file(net, name, file).split(f"{field}:")[1].split()[0])


def s3_client(home):
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    command = [sys.executable, "-m", "p2pstore", "--home", home, "s3", "credentials", "--json"]
    found = json.loads(subprocess.check_output(command))
    return boto3.client(
        "s3",
        endpoint_url=found["endpoint"],
        region_name=found["region"],
        aws_access_key_id=found["access_key"],
        aws_secret_access_key=found["secret_key"],
    )


def environment(name, *packages):
    """The Python of a virtual environment that has these packages. It is kept inside .venv."""
    folder = Path(sys.prefix, "compared", name)
    python, done = folder / "bin" / "python", folder / "installed"
    if not done.exists():
        print(f"Installing {' '.join(packages)} ...", file=sys.stderr, flush=True)
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        install = subprocess.run([python, "-m", "pip", "install", *packages], capture_output=True)
        if install.returncode:
            sys.exit(install.stderr.decode())
        done.touch()
    return python
