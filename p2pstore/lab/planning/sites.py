"""The sites that a suggestion is for: their disks, and which pairs may link."""

import os
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from p2pstore.errors import InvalidError
from p2pstore.lab.topology import amounts, load_facts
from p2pstore.lab.topology.amounts import Disks, disk_count
from p2pstore.lab.topology.draft import Draft, Topology, check_size
from p2pstore.lab.topology.facts import by_peer, check_commas, check_known
from p2pstore.lab.topology.values import located, shown

_ALIKE = re.compile(r"\s*([0-9]{1,9})\s*[x×]\s*([0-9]{1,9})\s*", re.IGNORECASE)
_BARE_NAME = re.compile(r"(?!\d+$)[\w.-]+")
_FILE_NAME = re.compile(r"[^=]*\.[A-Za-z]+")
_SIZE = re.compile(r"(\d+ ?x ?)?[\d.]+ ?[kmgtpe]i?b", re.IGNORECASE)
T = TypeVar("T")


@dataclass(frozen=True)
class Sites:
    """Without `links`, any two sites may link."""

    disks: Mapping[str, int]
    links: tuple[tuple[str, str], ...] = ()
    latency_ms: Mapping[frozenset[str], float] = field(default_factory=dict)
    stored_bytes: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    sized: Mapping[str, Disks] = field(default_factory=dict)
    pooled: bool = False
    """Whether a file says that any of them is a pool."""


def is_short_form(spec: str) -> bool:
    listed = _ALIKE.fullmatch(spec) or "=" in spec or "," in spec
    return bool(listed) and not _exists(spec) and os.sep not in spec


def _exists(spec: str) -> bool:
    return os.path.exists(os.path.expanduser(spec))


_Given = TypeVar("_Given", Sites, Topology)


def with_stored(given: _Given, peers: Collection[str], spec: str | None) -> _Given:
    """With the amounts of `--stored`, which lists them or names a file, in place of its own."""
    if spec is None:
        return given
    stored: dict[str, int]
    notes: list[str]
    stored, notes = _per_site("stored", spec, peers, amounts.amount, lambda t: t.stored_bytes)
    return replace(
        given, stored_bytes={**given.stored_bytes, **stored}, notes=(*given.notes, *notes)
    )


def _per_site(
    fact: str,
    spec: str,
    peers: Collection[str],
    read: Callable[[str], T],
    of_file: Callable[[Topology], Mapping[str, T]],
) -> tuple[dict[str, T], list[str]]:
    with located(f"--{fact}"):
        if not _exists(spec):
            if _FILE_NAME.fullmatch(spec):
                raise InvalidError(f"there is no file {shown(spec)}: check its path")
            return by_peer(spec, peers, read), []
        given = load_facts(spec)
        if not (values := of_file(given)):
            raise InvalidError(f"the file has no `{fact}`: add a column with that heading")
        for name in values:
            check_known(name, peers)
        return dict(values), [f"--{fact}: {note}" for note in given.notes]


def _disks_of(given: Topology) -> dict[str, Disks]:
    return {name: given.sized.get(name, Disks(count)) for name, count in given.disks.items()}


def load_sites(spec: str, disks: str | None = None) -> Sites:
    """From `oslo=12,lyon=2x4TB`, `5x12` or a topology. `disks` overrides their disks."""
    given = _short_form(spec) if is_short_form(spec) else load_facts(spec)
    peers, stated, notes = given.cooperation.peers, _disks_of(given), list[str]()
    if disks is not None:
        overrides, notes = _per_site("disks", disks, peers, amounts.disks, _disks_of)
        stated |= overrides
    counts = {name: stated[name].count if name in stated else own.n for name, own in peers.items()}
    if unstated := [name for name in peers if name not in stated]:
        if is_short_form(spec):
            raise InvalidError(f"{unstated[0]} has no disks: write NAME=DISKS, or add --disks 12")
        notes.append(
            f"No disks are given for {len(unstated):,} of the sites, so k + r is taken: "
            f"{counts[unstated[0]]} at {unstated[0]}. --disks sets them."
        )
    return Sites(
        counts,
        given.cooperation.links,
        given.latency_ms,
        given.stored_bytes,
        (*given.notes, *notes),
        {name: own for name, own in stated.items() if own.sizes},
        bool(given.pools),
    )


def _short_form(spec: str) -> Topology:
    draft, numbered = Draft(), 0
    check_commas(spec)
    for entry in filter(str.strip, spec.split(",")):
        with located(shown(entry.strip())):
            if alike := _ALIKE.fullmatch(entry):
                count, disks = int(alike[1]), disk_count(alike[2])
                if not count:
                    raise InvalidError("that is no sites: write SITESxDISKS, such as 5x12")
                check_size(count, 0)
                for number in range(numbered, numbered + count):
                    draft.declare(f"p{number + 1}", {"disks": Disks(disks)})
                numbered += count
            elif "=" in entry:
                name, _, value = entry.partition("=")
                draft.declare(name, {"disks": amounts.disks(value)})
            elif _SIZE.fullmatch(entry.strip()):
                raise InvalidError("join the disks of one site by +, as in oslo=4TB+2x1TB")
            elif _BARE_NAME.fullmatch(entry.strip()):
                draft.declare(entry, {})
            else:
                raise InvalidError("write NAME=DISKS or SITESxDISKS, such as oslo=12 or 5x12")
    return draft.finish({})
