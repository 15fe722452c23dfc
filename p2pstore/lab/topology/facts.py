"""A site's facts, which are the bytes that it stores and its disks, and its other settings."""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext
from functools import partial
from typing import TypeAlias, TypeVar

from p2pstore.errors import InvalidError
from p2pstore.lab.topology.amounts import Disks, amount, disks
from p2pstore.lab.topology.values import did_you_mean, is_blank, located, shown, whole_number

Setting: TypeAlias = int | Disks
T = TypeVar("T")

FACTS: dict[str, Callable[[object], Setting]] = {"stored": amount, "disks": disks}

SETTINGS: dict[str, Callable[[object], Setting]] = {
    **{letter: partial(whole_number, letter) for letter in ("k", "r", "delta")},
    **FACTS,
}


def settings_in(attributes: Mapping[str, object]) -> dict[str, Setting]:
    """The code's parameters and the facts among the attributes of a node or a graph."""
    found: dict[str, Setting] = {}
    for attribute, value in attributes.items():
        key = attribute.strip().casefold().replace("δ", "delta")
        if key not in SETTINGS or is_blank(value):
            continue
        # A complaint about a parameter names it already.
        with located(key) if key in FACTS else nullcontext():
            number = SETTINGS[key](value)
        if found.setdefault(key, number) != number:
            raise InvalidError(f"{key} is given twice with different values: keep one")
    return found


def check_known(name: str, peers: Collection[str]) -> None:
    if name not in peers:
        raise InvalidError(f"{shown(name)} is not a peer{did_you_mean(name, peers)}")


def check_commas(text: str) -> None:
    """Refuse a decimal comma in a list of sites' disks, where `oslo=1` is whole by itself."""
    if found := re.search(r"\d+,\d+ ?[kmgtpe]i?b?(?![^,+\s])", text, re.IGNORECASE):
        raise InvalidError(
            f"{shown(found[0])} can be read two ways: write a decimal point, or a space after a "
            "comma that separates"
        )


def by_peer(text: str, peers: Collection[str], read: Callable[[str], T]) -> dict[str, T]:
    """From `oslo=4TB,lyon=500GB`. One value without a name is for all the other peers."""
    given: dict[str | None, T] = {}
    if read is disks:
        check_commas(text)
    # The comma in `1,5TB` is a decimal one, since `1` alone is no amount.
    separator = r"(?<!\d),|,(?!\d+\s*[^\W\d]+\s*(?:,|$))" if read is amount else ","
    for entry in filter(str.strip, re.split(separator, text)):
        spelling, named, value = entry.rpartition("=")
        name = unicodedata.normalize("NFC", spelling.strip()) if named else None
        if name is not None:
            check_known(name, peers)
        if name in given:
            raise InvalidError(f"{name or 'a value without a name'} is given twice: keep one")
        given[name] = read(value)
    if not given:
        raise InvalidError("it is empty: write NAME=VALUE,NAME=VALUE, or one value for all peers")
    return {
        name: number for name in peers if (number := given.get(name, given.get(None))) is not None
    }
