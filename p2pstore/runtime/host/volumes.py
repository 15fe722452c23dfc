"""How much room a file system has, and which others it shares that room with."""

import os
import re
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import psutil
import xxhash

from p2pstore.runtime.seam import AnyPath, Space

UNKNOWN_BYTES = 2**50
"""The size of a file system that does not tell. It is full when a write says so."""


class Mount(NamedTuple):
    source: str
    point: str
    kind: str


def space(path: AnyPath) -> Space:
    found = os.statvfs(path)
    counts_files = found.f_files and _is_count(found.f_files) and _is_count(found.f_favail)
    free = total = UNKNOWN_BYTES
    if found.f_blocks and _is_count(found.f_blocks):
        # Where a part is kept for root, what is left for others can be less than nothing.
        free = found.f_bavail * found.f_frsize if _is_count(found.f_bavail) else 0
        total = found.f_blocks * found.f_frsize
    device = _device(os.fspath(path), os.stat(path).st_dev)
    return Space(free, total, found.f_favail if counts_files else None, device)


def pool_of(path: Path, mounts: Iterable[Mount]) -> str | None:
    """Names the store behind `path`, if that can be behind several device numbers."""
    above = [mount for mount in mounts if path.is_relative_to(mount.point)]
    if not above:
        return None
    # Of two mounts at one point, the later hides the earlier.
    source, _, kind = max(reversed(above), key=lambda mount: len(mount.point))
    match kind:
        case "zfs":
            return f"zfs {source.partition('/')[0]}"
        case "btrfs" | "bcachefs":
            return f"{kind} {source}"
        case "apfs":
            return f"apfs {re.sub(r'(s[0-9]+)+$', '', source)}"
        case "ceph" | "nfs" | "nfs4":
            return f"server {source.partition(':/')[0]}"
        case "cifs" | "smb3" | "smbfs":
            return f"server {source.lstrip('/').partition('/')[0]}"
    return None


def _is_count(value: int) -> bool:
    """The kernel's -1 for "unknown" arrives signed or unsigned, depending on the Python."""
    return 0 <= value < 2**63


@lru_cache(maxsize=1024)
def _device(path: str, number: int) -> int:
    try:
        listed = psutil.disk_partitions(all=True)
    except FileNotFoundError:  # There is no /proc.
        return number
    pool = pool_of(Path(path).resolve(), (Mount(*entry[:3]) for entry in listed))
    return number if pool is None else xxhash.xxh3_64_intdigest(os.fsencode(pool))
