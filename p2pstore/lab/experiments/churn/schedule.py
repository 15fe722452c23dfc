"""What happens to whom, and when. It is settled before a trial, so every backend gets the same."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import count
from random import Random
from typing import Literal, TypeAlias, get_args

from p2pstore.code.parameters import Parameters
from p2pstore.errors import InvalidError
from p2pstore.lab.topology.values import did_you_mean, located, shown

Kind: TypeAlias = Literal["join", "leave", "crash", "split", "restore", "evict"]
KINDS: tuple[Kind, ...] = get_args(Kind)
OUTAGES: tuple[Kind, ...] = ("crash", "restore", "evict")
"""The kinds in which a peer is down for a while. In the last two its site is destroyed."""

MAX_EVENTS = 10_000
MAX_SECONDS = 86_400
_MIN_PEERS = 2


@dataclass(frozen=True)
class Event:
    """`new` is the half that a split makes. `line` is where a trace has the event.

    Before it is cast, an event may leave names open. After, one without a peer found none.
    """

    seconds: float
    kind: Kind
    peer: str = ""
    downtime: float = 0.0
    new: str = ""
    line: int = 0


def poisson(
    per_minute: Mapping[Kind, float], duration: float, downtime: float, rng: Random
) -> Iterator[Event]:
    """Rates are for the whole network."""
    for kind in KINDS:
        seconds, rate = 0.0, per_minute.get(kind, 0) / 60
        while rate and (seconds := seconds + rng.expovariate(rate)) < duration:
            yield Event(round(seconds, 3), kind, downtime=downtime * (kind in OUTAGES))


def cast(events: Iterable[Event], peers: Mapping[str, Parameters], rng: Random) -> list[Event]:
    """The events in order, with their open names filled in and the given ones checked."""
    ordered = sorted(events, key=lambda event: event.seconds)
    roster, done = _Roster(peers, ordered, rng), []
    for event in ordered:
        with located(f"line {event.line}"):
            done.append(roster.cast(event))
    return done


def newcomer_code(peers: Mapping[str, Parameters]) -> Parameters:
    return next(iter(peers.values()))


class _Roster:
    """Who is in the network, if every event so far has worked."""

    def __init__(self, peers: Mapping[str, Parameters], events: list[Event], rng: Random) -> None:
        self._codes = dict(peers)
        self._newcomer = newcomer_code(peers)
        self._ever = {name.casefold() for name in peers}
        self._back_at: dict[str, float] = {}
        # The last time that the trace needs each peer that it names.
        self._needed_until = {event.peer: event.seconds for event in events}
        taken = self._ever | {name.casefold() for e in events for name in (e.peer, e.new)}
        self._fresh = (name for number in count(1) if (name := f"n{number}") not in taken)
        self._rng = rng

    def cast(self, event: Event) -> Event:
        if event.kind == "join":
            return replace(event, peer=self._admit(event.peer, self._newcomer))
        if event.peer and (objection := self._objection(event.kind, event.peer)):
            raise InvalidError(objection)
        if not (name := event.peer or self._pick(event)):
            return event
        self._back_at[name] = event.seconds + event.downtime
        if event.kind in ("leave", "evict"):
            del self._codes[name]
        elif event.kind == "split":
            self._codes[name], half = _halves(self._codes[name])
            event = replace(event, new=self._admit(event.new, half))
        return replace(event, peer=name)

    def _pick(self, event: Event) -> str:
        lasting = event.kind in ("leave", "evict", "split")
        candidates = [
            name
            for name in self._codes
            if self._back_at.get(name, 0) <= event.seconds
            and not (lasting and self._needed_until.get(name, -1) >= event.seconds)
            and not self._objection(event.kind, name)
        ]
        return self._rng.choice(candidates) if candidates else ""

    def _objection(self, kind: Kind, name: str) -> str:
        if name not in self._codes:
            hint = did_you_mean(name, self._codes)
            return f"{shown(name)} is not in the network at that time{hint}: name a peer that is"
        if kind in ("leave", "evict") and len(self._codes) <= _MIN_PEERS:
            return f"at least {_MIN_PEERS} peers must stay: add a join before this"
        if kind == "split":
            try:
                _halves(self._codes[name])
            except InvalidError as error:
                return f"{name}: {error}"
        return ""

    def _admit(self, name: str, code: Parameters) -> str:
        name = name or next(self._fresh)
        if name.casefold() in self._ever:
            raise InvalidError(f"there has been a peer {shown(name)} already: pick a new name")
        self._ever.add(name.casefold())
        self._codes[name] = code
        return name


def _halves(code: Parameters) -> tuple[Parameters, Parameters]:
    """As `split` cuts by default."""
    return code.halves(*code.kept_after_giving())
