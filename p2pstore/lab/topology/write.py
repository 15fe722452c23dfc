"""Writes a topology as TOML that the reader takes back unchanged."""

import json
from collections.abc import Iterable

from p2pstore.lab.topology.amounts import Disks, amount_text, sizes_text
from p2pstore.lab.topology.draft import Topology


def to_toml(topology: Topology, comments: Iterable[str] = ()) -> str:
    """Each comment is one printable line."""
    cooperation = topology.cooperation
    lines = [*(f"# {comment}" for comment in comments), "", "links = ["]
    for a, b in cooperation.links:
        latency = topology.latency_ms.get(frozenset((a, b)))
        lines.append(f"  {_value([a, b] if latency is None else [a, b, latency])},")
    lines.append("]")
    for name, own in cooperation.peers.items():
        lines += ["", f"[peers.{_value(name)}]"]
        lines += [f"k = {own.k}", f"r = {own.r}", f"delta = {own.delta}"]
        if name in topology.sized:
            lines.append(f"disks = {_sizes(topology.sized[name])}")
        elif name in topology.disks:
            lines.append(f"disks = {topology.disks[name]}")
        if name in topology.pools:
            lines.append("pool = true")
        if name in topology.stored_bytes:
            lines.append(f'stored = "{amount_text(topology.stored_bytes[name], exact=True)}"')
    for cycle in cooperation.cycles:
        levels = ", ".join(f"{_value(name)} = {cycle.level(name)}" for name in cycle.peers)
        lines += ["", "[[cycles]]", f"between = {_value(cycle.sides)}"]
        lines += [f"levels = {{ {levels} }}", f"gamma = {cycle.gamma}"]
    return "\n".join(lines).lstrip() + "\n"


def _sizes(disks: Disks) -> str:
    if not disks.folders:
        return _value(sizes_text(disks.sizes, exact=True))
    pairs = zip(disks.folders, (amount_text(size, exact=True) for size in disks.sizes), strict=True)
    return "{ " + ", ".join(f"{_value(folder)} = {_value(size)}" for folder, size in pairs) + " }"


def _value(value: object) -> str:
    """JSON spells names, numbers and lists as TOML does, if it leaves Unicode unescaped."""
    return json.dumps(value, ensure_ascii=False)
