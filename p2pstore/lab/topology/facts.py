"""A site's facts, which are the bytes that it stores and its disks, and its other settings."""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext
from decimal import Decimal
from functools import partial

from p2pstore.errors import InvalidError
from p2pstore.lab.topology.values import did_you_mean, is_blank, located, shown, whole_number

_PREFIXES = "kmgtpe"
_NUMBER = r"\d{1,24}(?:[.,]\d{1,24})?(?:e[+-]?\d{1,2})?"
_AMOUNT = re.compile(rf"({_NUMBER})\s*(?:(b|bytes?)|([{_PREFIXES}])(b|ib?|))?")
_MAX_BYTES = 10**21


def amount(value: object) -> int:
    """Bytes. `4TB` counts in thousands; `4TiB`, and `4T` as du prints it, in 1,024s."""
    text = value.strip().casefold() if isinstance(value, str) else shown(value)
    if not (match := _AMOUNT.fullmatch(unicodedata.normalize("NFKC", text))):
        raise InvalidError(f"{shown(value)} is not an amount: write it like 500GB, 1.5TB or 2TiB")
    digits, plain, prefix, ending = match.groups()
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", digits):
        raise InvalidError(
            f"the amount {shown(value)} can be read two ways: "
            f"write {digits.replace(',', '')} or {digits.replace(',', '.')}"
        )
    number = Decimal(digits.replace(",", "."))
    if number and not (plain or prefix):
        raise InvalidError(f"the amount {shown(value)} has no unit: add one, such as B, GB or TB")
    if prefix:
        number *= (1000 if ending == "b" else 1024) ** (1 + _PREFIXES.index(prefix))
    if number > _MAX_BYTES:
        raise InvalidError(f"the amount {shown(value)} is above the limit of 1,000 EB")
    return round(number)


def amount_text(size_bytes: float, *, exact: bool = False) -> str:
    """In thousands, as disks are sold. `amount` reads an exact text back to the byte."""
    power = 0
    while power < len(_PREFIXES) and size_bytes >= 999.5 * 1000**power:
        if exact and size_bytes % 1000 ** (power + 1):
            break
        power += 1
    unit = f"{_PREFIXES[power - 1].upper()}B" if power else "B"
    if exact:
        return f"{int(size_bytes) // 1000**power} {unit}"
    return f"{float(f'{size_bytes / 1000**power:.3g}'):g} {unit}"


def disk_count(value: object) -> int:
    if not 1 <= (count := whole_number("the number of disks", value)) <= 255:
        raise InvalidError(f"the number of disks is {count}: it must be from 1 to 255")
    return count


FACTS: dict[str, Callable[[object], int]] = {"stored": amount, "disks": disk_count}

SETTINGS: dict[str, Callable[[object], int]] = {
    **{letter: partial(whole_number, letter) for letter in ("k", "r", "delta")},
    **FACTS,
}


def settings_in(attributes: Mapping[str, object]) -> dict[str, int]:
    """The code's parameters and the facts among the attributes of a node or a graph."""
    found: dict[str, int] = {}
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


def by_peer(text: str, peers: Collection[str], read: Callable[[object], int]) -> dict[str, int]:
    """From `oslo=4TB,lyon=500GB`. One value without a name is for all the other peers."""
    given: dict[str | None, int] = {}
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
