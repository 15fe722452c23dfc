"""What every form and format produces, and the checks that they share."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.layout.cycles import Cycle
from p2pstore.code.parameters import Parameters
from p2pstore.errors import InvalidError
from p2pstore.lab.topology.amounts import Disks
from p2pstore.lab.topology.facts import Setting
from p2pstore.lab.topology.values import did_you_mean, located, name_text, shown
from p2pstore.names import check_peer_name

MAX_PEERS = 10_000
MAX_LINKS = 200_000


@dataclass(frozen=True)
class Topology:
    """The mappings hold only what was stated. `notes` say what a reader left out."""

    cooperation: Cooperation
    latency_ms: Mapping[frozenset[str], float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    stored_bytes: Mapping[str, int] = field(default_factory=dict)
    disks: Mapping[str, int] = field(default_factory=dict)
    sized: Mapping[str, Disks] = field(default_factory=dict)
    """The disks of those peers whose disks' sizes are known."""
    pools: Mapping[str, int] = field(default_factory=dict)
    """How many disks each peer has that keeps them as a pool, and not as one member each."""


def check_size(peers: int, links: int) -> None:
    if peers > MAX_PEERS:
        raise InvalidError(f"{peers:,} peers are above the limit of {MAX_PEERS:,}: use fewer")
    if links > MAX_LINKS:
        raise InvalidError(f"{links:,} links are above the limit of {MAX_LINKS:,}: use fewer")


class Draft:
    """Peers and links as a reader finds them, before parameters are settled."""

    def __init__(self) -> None:
        self.defaults: dict[str, Setting] = {}
        self.cycles: list[Cycle] = []
        self._peers: dict[str, dict[str, Setting]] = {}
        self._spellings: dict[str, str] = {}
        self._links: set[frozenset[str]] = set()
        self._latency_ms: dict[frozenset[str], float] = {}
        self._notes: dict[str, None] = {}

    @property
    def has_links(self) -> bool:
        return bool(self._links)

    def note(self, sentence: str) -> None:
        self._notes[sentence] = None

    def mention(self, value: object) -> str:
        """The name of the peer that `value` spells, which is added if it is new."""
        spelling = name_text(value)
        name = unicodedata.normalize("NFC", spelling)
        # Names become folders, and many file systems ignore case and normalisation.
        first = self._spellings.setdefault(unicodedata.normalize("NFKC", name).casefold(), spelling)
        if first != spelling:
            show = ascii if unicodedata.normalize("NFC", first) == name else shown
            raise InvalidError(
                f"the names {show(first)} and {show(spelling[:80])} differ only in case or Unicode "
                "normalisation: spell them alike, or rename one"
            )
        if name not in self._peers:
            self._peers[check_peer_name(name)] = {}
            check_size(len(self._peers), 0)
        return name

    def declare(self, value: object, own: Mapping[str, Setting]) -> str:
        before = len(self._peers)
        name = self.mention(value)
        if len(self._peers) == before:
            raise InvalidError(f"the peer {name} is listed twice: remove or rename one")
        self._peers[name].update(own)
        return name

    def declared(self, value: object) -> str:
        """Where a file lists its peers, any other name in a link is a slip, not one more peer."""
        name = unicodedata.normalize("NFC", name_text(value))
        if name not in self._peers:
            raise InvalidError(
                f"{shown(name)} is not among the file's peers{did_you_mean(name, self._peers)}: "
                "list it, or correct the name"
            )
        return name

    def link(self, a: str, b: str, latency_ms: float | None = None) -> None:
        if a == b:
            raise InvalidError(f"{a} is linked to itself: remove that link")
        pair = frozenset((a, b))
        self._links.add(pair)
        check_size(0, len(self._links))
        if latency_ms is not None:
            earlier = self._latency_ms.get(pair, latency_ms)
            if earlier != latency_ms:
                self.note("Links given more than once have the lowest of their latencies.")
            self._latency_ms[pair] = min(earlier, latency_ms)

    def finish(self, arguments: Mapping[str, int]) -> Topology:
        if not self._peers:
            raise InvalidError("the file has no peers: add at least one peer or link")
        peers, stored, disks, pools = {}, {}, {}, {}
        for name, own in self._peers.items():
            settled = {**self.defaults, **arguments, **own}
            numbers = {key: value for key, value in settled.items() if isinstance(value, int)}
            if "stored" in numbers:
                stored[name] = numbers.pop("stored")
            if isinstance(stated := settled.get("disks"), Disks):
                disks[name] = stated
            with located(f"peer {name}"):
                if numbers.pop("pool", False):
                    if name not in disks:
                        raise InvalidError("a pool needs `disks`: add their count, or their sizes")
                    pools[name] = disks[name].count
                peers[name] = Parameters(**numbers, indicators=b"")
        # Neighbors follow the order of the peers, whatever order a format keeps its links in.
        names = list(peers)
        place = {name: index for index, name in enumerate(names)}
        pairs = sorted(sorted(place[name] for name in pair) for pair in self._links)
        return Topology(
            Cooperation(peers, ((names[a], names[b]) for a, b in pairs), self.cycles),
            dict(self._latency_ms),
            tuple(self._notes),
            stored,
            {name: own.count for name, own in disks.items()},
            {name: own for name, own in disks.items() if own.sizes},
            pools,
        )
