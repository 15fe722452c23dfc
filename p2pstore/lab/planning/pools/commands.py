"""The commands that set up a network of pools, as the arguments that follow `p2pstore`."""

from collections.abc import Mapping

from p2pstore.errors import InvalidError
from p2pstore.lab.topology import Topology
from p2pstore.lab.topology.values import shown
from p2pstore.wire.transport.sockets import join_address, split_address

TOKEN = "TOKEN"
"""Stands for what `invite` prints."""
DEFAULT_FOLDER = "/mnt/disk{n}"
SPREAD_BUCKET = ("bucket", "create", "BUCKET", "--placement", "spread")


def address(text: str) -> str:
    """Return a site's HOST:PORT, or raise an InvalidError if others could not dial it."""
    host, port = split_address(text.strip())
    if not port or host in ("0.0.0.0", "::"):
        raise InvalidError(f"{shown(text)} cannot be dialed: name the site's host, and a port")
    return join_address(host, port)


def commands(topology: Topology, folder: str, addresses: Mapping[str, str]) -> dict[str, list[str]]:
    """Return each site's `init` or `join`, in the order in which they are to be run.

    Each links to the earlier of its neighbors, as `Cooperation.cross_columns` expects. In `folder`
    and in an address, {site} stands for the site's name. {n} is a disk's number, from 1.
    """
    cooperation, found = topology.cooperation, dict[str, list[str]]()
    for name, code in cooperation.peers.items():
        arguments = [*(["join", TOKEN] if found else ["init"]), "--name", name]
        if name in addresses:
            host, port = split_address(addresses[name].replace("{site}", name))
            if " " in host:
                raise InvalidError(f"{shown(host)} cannot be a host: give {name} its own address")
            everywhere = join_address("::" if ":" in host else "0.0.0.0", port)
            arguments += ["--listen", everywhere, "--advertise", join_address(host, port)]
        arguments += ["--k", str(code.k), "--r", str(code.r), "--delta", str(code.delta)]
        if found:
            earlier = (other for other in found if other in cooperation.neighbors[name])
            arguments += ["--neighbors", ",".join(earlier)]
        found[name] = arguments + [
            x for f in _folders(topology, name, folder) for x in ("--disk", f)
        ]
    return found


def _folders(topology: Topology, name: str, pattern: str) -> list[str]:
    if (own := topology.sized.get(name)) and own.folders:
        return [*own.folders]
    numbers = range(1, topology.pools[name] + 1)
    folders = [pattern.replace("{site}", name).replace("{n}", str(n)) for n in numbers]
    if not pattern.strip() or len({*folders}) < len(folders):
        raise InvalidError(
            f"--folders is {shown(pattern)}: put {{n}} in it for the disk's number, as in "
            f"{DEFAULT_FOLDER}"
        )
    return folders
