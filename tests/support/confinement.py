"""Prefixes that run a command with less than this machine would give it."""

import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.daemons import Daemon
from tests.support.processes import COMMAND

_UNSHARE = ["unshare", "--map-root-user", "--mount"]


def _need(*trial):
    try:
        subprocess.run([*trial, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"{trial[0]} does not work here")


def bound_by_modes():
    """Root ignores owners and modes, unless it gives up the right to."""
    if os.geteuid():
        return []
    prefix = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"]
    _need(*prefix)
    return prefix


def need_mounts(folder):
    _need(*_UNSHARE, "mount", "-t", "tmpfs", folder, "--source")


@contextmanager
def small_disk(folder, size):
    """Mount one at `folder`, in a namespace. Gives the prefix to enter that, and a path into it."""
    folder.mkdir()
    need_mounts(folder)
    script = f'mount -t tmpfs -o size={size} none "$0" && echo && read _'
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*_UNSHARE, "sh", "-c", script, folder], **pipes) as holder:
        assert holder.stdout.readline()
        prefix = ["nsenter", "-t", str(holder.pid), "--user", "--mount", "--preserve-credentials"]
        yield prefix, Path(f"/proc/{holder.pid}/root{folder}")


def run(prefix, *arguments, status=0):
    done = subprocess.run([*prefix, *COMMAND, *map(str, arguments)], capture_output=True, text=True)
    assert (done.returncode, "This is a bug" in done.stderr) == (status, False), done.stderr
    return done


@contextmanager
def serving(prefix, home, log_file):
    with Daemon([*prefix, *COMMAND, "--home", home, "serve"], log_file) as process:
        try:
            process.says("is serving")
            yield process
            assert "Traceback" not in process.log, process.log
        finally:
            process.kill()
