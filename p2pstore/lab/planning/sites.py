"""The sites that a suggestion is for: their disks, and which pairs may link."""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from p2pstore.errors import InvalidError
from p2pstore.lab.topology import load_facts
from p2pstore.lab.topology.draft import Draft, Topology, check_size
from p2pstore.lab.topology.facts import FACTS, by_peer, check_known, disk_count
from p2pstore.lab.topology.values import located, shown

_ALIKE = re.compile(r"\s*([0-9]{1,9})\s*[x×]\s*([0-9]{1,9})\s*", re.IGNORECASE)
_BARE_NAME = re.compile(r"(?!\d+$)[\w.-]+")
_FILE_NAME = re.compile(r"[^=]*\.[A-Za-z]+")


@dataclass(frozen=True)
class Sites:
    """Without `links`, any two sites may link."""

    disks: Mapping[str, int]
    links: tuple[tuple[str, str], ...] = ()
    latency_ms: Mapping[frozenset[str], float] = field(default_factory=dict)
    stored_bytes: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def is_short_form(spec: str) -> bool:
    listed = _ALIKE.fullmatch(spec) or "=" in spec or "," in spec
    return bool(listed) and not _exists(spec) and os.sep not in spec


def _exists(spec: str) -> bool:
    return os.path.exists(os.path.expanduser(spec))


def per_site(fact: str, spec: str, peers: Collection[str]) -> tuple[dict[str, int], list[str]]:
    """`stored` or `disks` from an option, which lists them or names a file. Also any notes."""
    with located(f"--{fact}"):
        if not _exists(spec):
            if _FILE_NAME.fullmatch(spec):
                raise InvalidError(f"there is no file {shown(spec)}: check its path")
            return by_peer(spec, peers, FACTS[fact]), []
        given = load_facts(spec)
        if not (values := given.stored_bytes if fact == "stored" else given.disks):
            raise InvalidError(f"the file has no `{fact}`: add a column with that heading")
        for name in values:
            check_known(name, peers)
        return dict(values), [f"--{fact}: {note}" for note in given.notes]


def load_sites(spec: str, disks: str | None = None) -> Sites:
    """From `oslo=12,lyon=8`, `5x12` or a topology. `disks` overrides their counts."""
    given = _short_form(spec) if is_short_form(spec) else load_facts(spec)
    peers = given.cooperation.peers
    stated, notes = ({}, []) if disks is None else per_site("disks", disks, peers)
    stated = {**given.disks, **stated}
    counts = {name: stated.get(name, own.n) for name, own in peers.items()}
    if unstated := [name for name in peers if name not in stated]:
        if is_short_form(spec):
            raise InvalidError(f"{unstated[0]} has no disks: write NAME=DISKS, or add --disks 12")
        notes.append(
            f"No disks are given for {len(unstated):,} of the sites, so k + r is taken: "
            f"{counts[unstated[0]]} at {unstated[0]}. --disks sets them."
        )
    links = given.cooperation.links
    return Sites(counts, links, given.latency_ms, given.stored_bytes, (*given.notes, *notes))


def _short_form(spec: str) -> Topology:
    draft, numbered = Draft(), 0
    for entry in filter(str.strip, spec.split(",")):
        with located(shown(entry.strip())):
            if alike := _ALIKE.fullmatch(entry):
                count, disks = int(alike[1]), disk_count(alike[2])
                if not count:
                    raise InvalidError("that is no sites: write SITESxDISKS, such as 5x12")
                check_size(count, 0)
                for number in range(numbered, numbered + count):
                    draft.declare(f"p{number + 1}", {"disks": disks})
                numbered += count
            elif "=" in entry:
                name, _, value = entry.partition("=")
                draft.declare(name, {"disks": disk_count(value)})
            elif _BARE_NAME.fullmatch(entry.strip()):
                draft.declare(entry, {})
            else:
                raise InvalidError("write NAME=DISKS or SITESxDISKS, such as oslo=12 or 5x12")
    return draft.finish({})
