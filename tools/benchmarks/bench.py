"""Measures p2pstore on complete:5 with (8, 4, 2), and ISA-L, zfec and Tahoe-LAFS beside it.

It runs on Linux, needs about six times --stream-mib of free disk and fifty times --large-mib of
memory, and exits with 1 if a limit or a target is missed. Nothing else should be running.
"""

import argparse
import os
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path

import harness
import kernels
import limits
import scale
import speed
from harness import MIB


def main():
    parser = argparse.ArgumentParser(prog="tools/bench", description=__doc__)
    parser.add_argument("--stream-mib", type=int, default=2048, help="size of the streamed file")
    parser.add_argument("--large-mib", type=int, default=128, help="size of a timed object")
    parser.add_argument("--fill-mib", type=int, default=256, help="data at each site")
    parser.add_argument("--objects", type=int, default=100_000, help="how many small objects")
    parser.add_argument("--peers", type=int, default=50, help="size of the larger network")
    parser.add_argument("--dir", help="a folder on the real disk; by default the temporary one")
    parser.add_argument("--only", help="the parts to run, with commas between them")
    options = parser.parse_args()
    parts = {
        "kernel": (kernels.compare, 0),
        "speed": (speed.compare, options.large_mib * MIB),
        "disk": (speed.on_disk, options.large_mib * MIB),
        "bytes": (scale.in_bytes, options.large_mib * MIB),
        "peers": (scale.in_peers, options.peers),
        "directory": (scale.directory, 10_000),
        "stream": (limits.stream, options.stream_mib * MIB),
        "s3": (limits.s3_stream, options.stream_mib * MIB),
        "fill": (limits.even_fill, options.fill_mib * MIB),
        "spread": (limits.spread, options.fill_mib * MIB),
        "deletes": (limits.deletes, options.fill_mib * MIB),
        "objects": (limits.growth, options.objects),
    }
    chosen = options.only.split(",") if options.only else parts
    if not parts.keys() >= {*chosen}:
        parser.error(f"the parts are {', '.join(parts)}")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    for name in chosen:
        measure, amount = parts[name]
        place = "/dev/shm" if name in ("speed", "peers") else options.dir
        timed = name in ("speed", "disk", "bytes", "peers")
        with (
            harness.warm_memory(50 * options.large_mib * MIB) if timed else nullcontext(),
            tempfile.TemporaryDirectory(prefix="p2pstore-bench-", dir=place) as scratch,
        ):
            measure(Path(scratch), amount)
    sys.exit(1 if harness.missed else 0)


if __name__ == "__main__":
    main()
