"""The TOML format: `[defaults]`, `[peers.NAME]`, `[[links]]` and `[[cycles]]`."""

import re
import tomllib
from collections.abc import Callable, Mapping, Sequence

from p2pstore.code.layout.cycles import Cycle
from p2pstore.errors import InvalidError
from p2pstore.lab.topology.draft import Draft
from p2pstore.lab.topology.facts import SETTINGS, Setting, settings_in
from p2pstore.lab.topology.values import (
    did_you_mean,
    latency_ms,
    located,
    shown,
    whole_number,
)

_FILE_KEYS = ("defaults", "peers", "links", "cycles")
_DEFAULT_KEYS = (*SETTINGS, "pool")
_PEER_KEYS = (*_DEFAULT_KEYS, "neighbors")
_LINK_KEYS = ("source", "target", "latency_ms")
_CYCLE_KEYS = ("between", "level", "levels", "gamma")
_SYNONYMS = {
    "sides": "between",
    "γ": "gamma",
    "nodes": "peers",
    "sites": "peers",
    "edges": "links",
    "from": "source",
    "to": "target",
    "δ": "delta",
    "d": "delta",
    "delay": "latency_ms",
    "weight": "latency_ms",
}
# tomllib needs memory that grows with the square of the number of parts in a dotted key.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")


def read_toml(text: str) -> Draft:
    document = _table(_parse(text), _FILE_KEYS)
    draft = Draft()
    with located("[defaults]"):
        defaults = _table(document.get("defaults", {}), _DEFAULT_KEYS)
        draft.defaults = _settings(defaults)
    neighbors = {}
    for name, value in _peers(document.get("peers", {})):
        with located(f"peer {shown(name)}"):
            own = _table(value, _PEER_KEYS)
            listed, settings = _list(own, "neighbors"), _settings(own)
        neighbors[draft.declare(name, settings)] = listed
    peer = draft.declared if neighbors else draft.mention
    for name, others in neighbors.items():
        with located(f"the neighbors of {name}"):
            for other in others:
                draft.link(name, peer(other))
    for number, value in enumerate(_list(document, "links"), 1):
        with located(f"link {number}"):
            link = _link(value)
            ends = peer(link["source"]), peer(link["target"])
            draft.link(*ends, latency_ms(link.get("latency_ms")))
    # A file with nothing but cycles is for a network that exists, so it lists no peers.
    peer = draft.declared if draft.has_links else peer
    for number, value in enumerate(_list(document, "cycles"), 1):
        with located(f"cycle {number}"):
            draft.cycles.append(_cycle(_table(value, _CYCLE_KEYS), peer))
    return draft


def _settings(table: Mapping[str, object]) -> dict[str, Setting]:
    if "pool" not in table:
        return settings_in(table)
    if not isinstance(pool := table["pool"], bool):
        raise InvalidError(f"pool is {shown(pool)}: write true or false, without quotes")
    return settings_in(table) | {"pool": pool}


def _parse(text: str) -> dict[str, object]:
    if deep := _DEEP_KEY.search(text):
        line = text.count("\n", 0, deep.start()) + 1
        raise InvalidError(f"line {line}: the key is nested too deeply: write [peers.NAME]")
    try:
        # Text that is copied from a web page has no-break spaces, which nobody can see.
        return tomllib.loads(re.sub("[\u00a0\u202f]", " ", text))
    except ValueError as error:
        cause = str(error) if len(str(error)) <= 120 else f"...{str(error)[-80:]}"
        if at := re.search(r"at line (\d+)", cause):
            cause += " in " + shown(text.split("\n")[int(at[1]) - 1].strip())
        raise InvalidError(
            f"not valid TOML: {cause}. Check the quotes and brackets, and that no key is repeated"
        ) from error


def _table(value: object, keys: Sequence[str]) -> Mapping[str, object]:
    if not isinstance(value, dict):
        raise InvalidError(f"expected a table of {', '.join(keys)}, and found {shown(value)}")
    for key in value:
        if key not in keys:
            raise InvalidError(f"unknown key {shown(key)}{_advice(key, value[key], keys)}")
    return value


def _advice(key: str, value: object, keys: Sequence[str]) -> str:
    if key in _DEFAULT_KEYS:
        return ": put it under [defaults] or [peers.NAME]"
    if key in _FILE_KEYS:
        return ": move it above the first [table] of the file"
    close = did_you_mean(_SYNONYMS.get(key, key), keys)
    if not close and isinstance(value, dict) and keys == _PEER_KEYS:
        return ': put a name with a dot in quotes, as in [peers."a.example"]'
    return f"{close}: the keys here are {', '.join(keys)}"


def _list(table: Mapping[str, object], key: str) -> list[object]:
    value = table.get(key, [])
    if not isinstance(value, list):
        raise InvalidError(f"{key} is {shown(value)}: write a list, as in {key} = [...]")
    return value


def _peers(value: object) -> list[tuple[object, object]]:
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, list) and not any(isinstance(name, dict) for name in value):
        return [(name, {}) for name in value]
    raise InvalidError("write each peer as a table [peers.NAME], or all as peers = [NAMES]")


def _link(value: object) -> Mapping[str, object]:
    if isinstance(value, list) and len(value) in (2, 3):
        return dict(zip(_LINK_KEYS, value, strict=False))
    if isinstance(value, dict) and {"source", "target"} <= set(_table(value, _LINK_KEYS)):
        return value
    raise InvalidError(
        f'{shown(value)} is not a link: write ["a", "b"], ["a", "b", 12], '
        "or a table with source and target"
    )


def _cycle(table: Mapping[str, object], peer: Callable[[object], str]) -> Cycle:
    match table.get("between"):
        case [list(first), list(second)]:
            sides = tuple(map(peer, first)), tuple(map(peer, second))
        case _:
            raise InvalidError('give its two sides, as in between = [["a", "b"], ["c", "d"]]')
    levels = dict.fromkeys(sides[0] + sides[1], whole_number("level", table.get("level", 2)))
    if not isinstance(own := table.get("levels", {}), dict):
        raise InvalidError("write levels = { NAME = 3 } for single peers, or level = 3 for all")
    for name, level in own.items():
        if (name := peer(name)) not in levels:
            raise InvalidError(f"levels names {name}, which is on neither side")
        levels[name] = whole_number("a level", level)
    x, y = (tuple(levels[name] for name in side) for side in sides)
    return Cycle(sides, (x, y), whole_number("gamma", table.get("gamma", 1)))
